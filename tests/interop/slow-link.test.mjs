// A large parcel on a slow link, where it could starve the pings or outlast a deadline. These mostly wait.
import poweb from '@relaycorp/relaynet-poweb';
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';

import { App } from './lib/app.mjs';
import { playHome, postOverPoHttp, startHome, startRelay } from './lib/network.mjs';
import { MAX_PARCEL_SIZE, Node, setUp } from './lib/nodes.mjs';
import { throttle } from './lib/throttle.mjs';

async function setUpSlowHome(t) {
  const relay = await startRelay(t);
  const link = await throttle(t, relay.tlsPort, 1_000_000);
  const home = await startHome(t, relay, { port: link.port });
  return { relay, link, home, app: await Node.register(home) };
}

/** An attempt that timed out would have to start from the beginning. */
function assertOneAttempt(link, home) {
  assert.ok(link.octets > MAX_PARCEL_SIZE && link.octets < 1.05 * MAX_PARCEL_SIZE, `${link.octets} octets crossed`);
  assert.deepEqual(home.logged(/ WARN /), []);
}

describe('slow link', { concurrency: true }, () => {
  test('the largest parcel is collected at 1 Mbit/s, once and on one connection', async (t) => {
    const { gateway, alice, bob, route } = await setUp(t);
    const largest = await route.largestParcel();
    assert.equal(await alice.post(largest), 202);

    const link = await throttle(t, gateway.port, 1_000_000);
    const app = new App(bob, { client: poweb.PoWebClient.initLocal(link.port) });
    await app.untilReceived([largest], 150);
    await gateway.untilQueued(0);

    // A second copy that was already on its way would arrive before this one.
    const last = await route.parcel();
    await alice.deliver(last);
    await app.untilReceived([last]);
    assert.deepEqual([app.deliveries.length, link.connections], [2, 1]);
  });

  test('the largest parcel goes from a home up to its Internet gateway at 1 Mbit/s, in one attempt', async (t) => {
    const { relay, link, home, app } = await setUpSlowHome(t);
    const neighbour = await playHome(relay);
    const largest = await neighbour.route.largestParcel();
    assert.equal(await app.post(largest), 202);
    await home.until('the transfer', () => link.octets > MAX_PARCEL_SIZE, 150);
    await home.untilOutbound(0);
    assert.deepEqual((await neighbour.home.collect()).map((parcel) => parcel.equals(largest)), [true]);
    assertOneAttempt(link, home);
  });

  test('the largest parcel comes down from an Internet gateway to its home at 1 Mbit/s, in one attempt', async (t) => {
    const { relay, link, home, app } = await setUpSlowHome(t);
    const route = (await app.authorize(await Node.create())).to({ internetAddress: relay.address });
    const largest = await route.largestParcel();
    assert.equal(await postOverPoHttp(relay, largest), 202);
    await home.until('the transfer', () => link.octets > MAX_PARCEL_SIZE, 150);
    await relay.untilStatus('the acknowledgement', ({ queues }) => queues.local.parcels === 0);
    assert.deepEqual((await app.collect()).map((parcel) => parcel.equals(largest)), [true]);
    assertOneAttempt(link, home);
  });
});
