// How a private gateway sends its outbound parcels to its Internet gateway.
// How long it waits before a retry is tested on paused time, in src/gateway/outbound.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { describe, test } from 'node:test';

import { refusal, setUpPaired } from './lib/internet-gateway.mjs';
import { assertSameParcels } from './lib/support.mjs';

const never = () => new Promise(() => {});

async function sendMany(app, count) {
  const parcels = await (await app.routeToInternet()).parcels(count);
  for (const parcel of parcels) await app.deliver(parcel);
  return parcels;
}

describe('upstream delivery', { concurrency: true }, () => {
  test('parcels go up byte for byte, once each, and are then deleted', async (t) => {
    const { upstream, gateway, app } = await setUpPaired(t);
    const parcels = [await app.sendToInternet(''), await app.sendToInternet(randomBytes(2_000_000))];
    await gateway.untilOutbound(0);
    assert.deepEqual(parcels.map((parcel) => upstream.attemptsAt(parcel).length), [1, 1]);
    assert.equal(upstream.delivered.length, 2);
  });

  test('four are sent at a time', async (t) => {
    const { upstream, gateway, app } = await setUpPaired(t);
    const held = [];
    upstream.answer = () => new Promise((resolve) => held.push(resolve));
    const parcels = await sendMany(app, 10);
    await gateway.until('four deliveries', () => held.length >= 4);
    assert.equal(await gateway.outbound(), 10);
    assert.equal(held.length, 4);
    upstream.answer = () => 202;
    held.forEach((resolve) => resolve(202));
    await gateway.untilOutbound(0);
    assertSameParcels(upstream.delivered, parcels);
  });

  test("400 and 422 delete the parcel, and the log has the server's reason", async (t) => {
    const { upstream, gateway, app } = await setUpPaired(t);
    for (const status of [400, 422]) {
      upstream.answer = () => refusal(status, `not wanted, number ${status}`);
      const parcel = await app.sendToInternet();
      await gateway.untilOutbound(0);
      assert.equal(upstream.attemptsAt(parcel).length, 1);
      await gateway.until('the reason', () => gateway.log.includes(`not wanted, number ${status}`));
    }
    assert.equal(upstream.registrations.length, 1);
  });

  test('a refusal from a server whose clock is hours from ours keeps the parcel', async (t) => {
    const { upstream, gateway, app } = await setUpPaired(t);
    const answer = refusal(422, 'it is dated in the future');
    answer.headers.date = new Date(Date.now() - 5 * 3600_000).toUTCString();
    upstream.answer = () => answer;
    const parcel = await app.sendToInternet();
    await gateway.until('a second attempt', () => upstream.attemptsAt(parcel).length >= 2);
    assert.equal(await gateway.outbound(), 1);
    upstream.answer = () => 202;
    await gateway.untilOutbound(0);
    assertSameParcels(upstream.delivered, [parcel]);
  });

  test("a server's reason cannot forge a line in the log", async (t) => {
    const { upstream, gateway, app } = await setUpPaired(t);
    upstream.answer = () => refusal(422, `not wanted\nforged\u001b[2J${'x'.repeat(20_000)}`);
    await app.sendToInternet();
    await gateway.until('the reason', () => /not wanted.*\n/.test(gateway.log));
    assert.deepEqual(gateway.logged(/^forged|.{5000}/), []);
    assert.ok(!gateway.log.includes('\u001b'));
  });

  test('any other answer, or none, keeps the parcel for another try', async (t) => {
    const { upstream, gateway, app } = await setUpPaired(t);
    const answers = [200, 204, 404, 408, 415, 429, 500, 503, 507, undefined];
    const parcels = await (await app.routeToInternet()).parcels(answers.length);
    upstream.answer = (parcel) =>
      upstream.attemptsAt(parcel).length > 1 ? 202 : answers[parcels.findIndex((each) => each.equals(parcel))];
    for (const parcel of parcels) await app.deliver(parcel);
    await gateway.untilOutbound(0, 120);
    assertSameParcels(upstream.delivered, parcels);
    assert.equal(upstream.registrations.length, 1);
  });

  test('a parcel is retried, and status has the error until a retry works', async (t) => {
    const { upstream, gateway, app } = await setUpPaired(t);
    upstream.answer = () => 503;
    const parcel = await app.sendToInternet();
    await gateway.untilUpstreamError(/503/);
    await gateway.until('a retry', () => upstream.attemptsAt(parcel).length >= 2);
    upstream.answer = () => 202;
    await gateway.untilStatus('no error', ({ upstream, queues }) => !upstream.last_error && !queues.outbound.parcels);
    assert.deepEqual(upstream.delivered, [parcel]);
  });

  test('parcels that fail or hang do not block those behind them', async (t) => {
    const { upstream, gateway, app } = await setUpPaired(t);
    const [hanging, ...failing] = await (await app.routeToInternet()).parcels(6);
    upstream.answer = (parcel) => {
      if (parcel.equals(hanging)) return never();
      return failing.some((each) => each.equals(parcel)) ? 500 : 202;
    };
    for (const parcel of [hanging, ...failing]) await app.deliver(parcel);
    const rest = await sendMany(app, 10);
    await gateway.untilOutbound(6);
    assertSameParcels(upstream.delivered, rest);
  });

  test('a parcel that was sent but not answered survives SIGKILL', async (t) => {
    const { upstream, gateway, app } = await setUpPaired(t);
    let deliveries = 0;
    upstream.answer = () => (++deliveries === 1 ? never() : 202);
    const parcel = await app.sendToInternet();
    await gateway.until('the delivery', () => deliveries === 1);
    await gateway.restart('SIGKILL');
    await gateway.untilOutbound(0);
    assert.deepEqual(upstream.delivered, [parcel]);
  });
});
