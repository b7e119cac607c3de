// A private gateway while its Internet gateway cannot be reached.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';

import { setUpPaired } from './lib/internet-gateway.mjs';
import { pair } from './lib/nodes.mjs';
import { assertSameParcels, fromNow } from './lib/support.mjs';

describe('outage', { concurrency: true }, () => {
  test('everything local goes on, even after SIGKILL, and both queues drain afterwards', async (t) => {
    const { upstream, gateway, app } = await setUpPaired(t);
    upstream.cut();
    const outbound = await (await app.routeToInternet()).parcels(10);
    for (const parcel of outbound) await app.deliver(parcel);
    const inbound = await (await upstream.routeTo(app)).parcels(10);
    inbound.forEach((parcel) => upstream.enqueue(parcel));
    await gateway.restart('SIGKILL');

    const { alice, bob, route } = await pair(gateway);
    assert.ok(alice.gatewayCertificate.isEqual(upstream.registrations[0]));
    const local = await route.to({ internetAddress: upstream.address }).parcel();
    await alice.deliver(local);
    assert.deepEqual(await bob.collect(), [local]);
    await gateway.do('ping');
    const status = await gateway.status();
    assert.deepEqual([status.upstream.state, status.queues.outbound.parcels], ['offline', 10]);

    upstream.restore();
    await gateway.untilOutbound(0);
    assertSameParcels(upstream.delivered, outbound);
    assertSameParcels(await app.receive(10), inbound);
  });

  test('status has the state, the last error and the last success, and the log has one warning', async (t) => {
    const start = fromNow(-1);
    const { upstream, gateway, app } = await setUpPaired(t);
    upstream.cut();
    const atFirst = await gateway.untilUpstream('offline');
    const calls = upstream.calls.length;
    for (let i = 0; i < 3; i++) await app.sendToInternet();
    const timeOfRetries = () => upstream.calls.at(-1).at - upstream.calls[calls]?.at;
    await gateway.until('several rounds of retries', () => timeOfRetries() > 5000);

    const during = await gateway.status();
    assert.deepEqual([during.upstream.state, during.warnings], ['offline', []]);
    assert.ok(during.upstream.last_error);
    assert.match(during.upstream.last_success, /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ$/);
    const lastSuccess = new Date(during.upstream.last_success);
    assert.ok(start <= lastSuccess, `${lastSuccess}, for a start at ${start}`);
    assert.equal(during.upstream.last_success, atFirst.upstream.last_success, 'a retry that fails is no success');
    assert.ok((await gateway.do('status')).includes('offline'));
    assert.equal(gateway.logged(/ WARN | ERROR /).length, 1, gateway.log);

    upstream.restore();
    await gateway.untilOutbound(0);
    const isWell = ({ upstream }) => upstream.state === 'connected' && upstream.last_error === null;
    const after = await gateway.untilStatus('all to be well', isWell);
    assert.ok(new Date(after.upstream.last_success) > lastSuccess);
    assert.equal(gateway.logged(/ WARN | ERROR /).length, 1, gateway.log);
  });

  test('SIGTERM does not wait for an Internet gateway that hangs', async (t) => {
    const { upstream, gateway, app } = await setUpPaired(t);
    upstream.answer = () => new Promise(() => {});
    const parcel = await app.sendToInternet();
    await gateway.until('the delivery', () => upstream.attemptsAt(parcel).length > 0);
    gateway.process.kill('SIGTERM');
    await gateway.until('the exit', () => gateway.process.exitCode !== null, 20);
    assert.equal(gateway.process.exitCode, 0);
    await gateway.start();
    assert.equal(await gateway.outbound(), 1);
  });
});
