// Parcels from the published JavaScript client, through the program that `routers` names in AWALA_BINARY.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import test from 'node:test';

import { setUp } from '../interop/lib/nodes.mjs';

test('parcels outlive a kill, and arrive unchanged', async (t) => {
  const { gateway, alice, bob, route } = await setUp(t);
  const parcels = [...(await route.parcels(3)), await route.parcel(randomBytes(1 << 20))];
  for (const parcel of parcels) await alice.deliver(parcel);

  // This leaves them in SQLite's log, whose checksums are in the machine's byte order.
  await gateway.restart('SIGKILL');
  assert.deepEqual(gateway.logged(/damage/), []);

  assert.deepEqual(await bob.collect(), parcels);
  await gateway.untilQueued(0);
});
