// A pairing over the months. These tests move the whole process's clock, so they run one by one.
import assert from 'node:assert/strict';
import { test } from 'node:test';

import { setUpPaired } from './lib/internet-gateway.mjs';
import { postOverPoHttp, startHome, startRelay } from './lib/network.mjs';
import { Node } from './lib/nodes.mjs';
import { DAY, fromNow } from './lib/support.mjs';

const untilRenewed = (gateway) =>
  gateway.untilStatus('renewal', ({ certificate }) => new Date(certificate.not_after) > fromNow(150 * DAY));

test('renewal: happens at half-life, and earlier apps keep sending and receiving', async (t) => {
  const { upstream, gateway, app } = await setUpPaired(t, { fakeClock: true });
  const route = await upstream.routeTo(app);
  gateway.setClock(88 * DAY);
  await gateway.restart();
  await app.sendToInternet();
  await gateway.until('both links', () => upstream.collections.length > 1 && upstream.delivered.length === 1);
  assert.equal(upstream.registrations.length, 1);

  gateway.setClock(91 * DAY);
  await untilRenewed(gateway);
  assert.equal(upstream.registrations.length, 2);
  const newcomer = await Node.register(gateway);
  assert.ok(newcomer.gatewayCertificate.isEqual(upstream.registrations[1]));

  await app.sendToInternet();
  await gateway.until('the parcel', () => upstream.delivered.length === 2);
  const parcel = await route.parcel();
  upstream.enqueue(parcel);
  assert.deepEqual(await app.receive(), [parcel]);
});

test('renewal: while it fails, apps register under the pairing and never under the self-issued certificate', async (t) => {
  const { upstream, gateway } = await setUpPaired(t, { fakeClock: true });
  upstream.cut();
  gateway.setClock(120 * DAY);
  await gateway.restart();
  assert.equal((await gateway.untilUpstreamError(/./)).upstream.state, 'offline');
  assert.ok((await Node.register(gateway)).gatewayCertificate.isEqual(upstream.registrations[0]));
  upstream.restore();
  await untilRenewed(gateway);
});

test('renewal: a gateway left off until its pairing expired pairs again by itself', async (t) => {
  const { upstream, gateway, app } = await setUpPaired(t, { fakeClock: true });
  await gateway.stop();
  gateway.setClock(190 * DAY);
  await gateway.start();
  await gateway.until('a collection', () => upstream.collections.length > 1);
  await app.register(gateway);
  assert.ok(app.gatewayCertificate.isEqual(upstream.registrations[1]));
});

test("renewal: a PDA outlives both its home's and its Internet gateway's renewal", async (t) => {
  const relay = await startRelay(t, { fakeClock: true });
  const home = await startHome(t, relay, { fakeClock: true });
  const app = await Node.register(home);
  const route = (await app.authorize(await Node.create())).to({ internetAddress: relay.address });
  relay.setClock(91 * DAY);
  await untilRenewed(relay);
  home.setClock(91 * DAY);
  await untilRenewed(home);
  const parcel = await route.parcel();
  assert.equal(await postOverPoHttp(relay, parcel), 202);
  assert.deepEqual(await app.receive(), [parcel]);
});
