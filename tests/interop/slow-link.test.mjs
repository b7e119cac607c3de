// A large parcel on a slow link, where it could starve the pings that the client needs.
import poweb from '@relaycorp/relaynet-poweb';
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { test } from 'node:test';

import { App } from './lib/app.mjs';
import { setUp } from './lib/nodes.mjs';
import { throttle } from './lib/throttle.mjs';

const MAX_PARCEL_SIZE = 8_322_038;

test('slow link: the largest parcel is collected at 1 Mbit/s, once and on one connection', async (t) => {
  const { gateway, alice, bob, route } = await setUp(t);
  const nearly = MAX_PARCEL_SIZE - 10_000;
  const overhead = (await route.parcel(randomBytes(nearly))).length - nearly;
  const largest = await route.parcel(randomBytes(MAX_PARCEL_SIZE - overhead));
  assert.equal(largest.length, MAX_PARCEL_SIZE);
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
