// What concerns the whole server: browsers, path prefixes and signals.
import assert from 'node:assert/strict';
import { test } from 'node:test';

import { Collection } from './lib/collection.mjs';
import { Gateway } from './lib/gateway.mjs';
import { Node, preRegister, register, setUp } from './lib/nodes.mjs';
import { assertClientError } from './lib/support.mjs';

test('browsers: no CORS, and a WebSocket with an Origin closes with 1008', async (t) => {
  const gateway = await Gateway.start(t);
  const origin = 'https://page.example';
  const collection = new Collection(gateway, { headers: { origin } });
  assert.equal(await collection.closed(), 1008);
  assert.deepEqual(collection.messages, []);
  const preflight = await gateway.request('OPTIONS', '/v1/parcels', {
    headers: { origin, 'access-control-request-method': 'POST' },
  });
  assert.equal(preflight.headers['access-control-allow-origin'], undefined);
  assertClientError((await gateway.post('/v1/pre-registrations', 'text/plain', 'a'.repeat(64), { origin })).status);
});

test('daemon: a listen URL may carry a path prefix', async (t) => {
  const gateway = await Gateway.start(t, { prefix: '/awala' });
  const node = await Node.create();
  assert.equal(await register(gateway, await node.pnrr((await preRegister(gateway, node)).body)), 200);
  await new Collection(gateway).nonce();
});

test('daemon: SIGTERM closes collections with 4000 and exits with 0', async (t) => {
  const gateway = await Gateway.start(t);
  const collection = await Collection.established(await Node.register(gateway));
  assert.equal(await gateway.stop('SIGTERM'), 0);
  assert.equal(await collection.closed(), 4000);
});

test('daemon: SIGKILL loses no accepted parcel and no registration', async (t) => {
  const { gateway, alice, bob, route } = await setUp(t);
  const parcels = await Promise.all(Array.from({ length: 20 }, (_, i) => route.parcel(`parcel ${i}`)));
  await Promise.all(parcels.map((parcel) => alice.deliver(parcel)));
  await gateway.restart('SIGKILL');
  assert.deepEqual((await bob.collect()).sort(Buffer.compare), parcels.sort(Buffer.compare));
  await gateway.restart('SIGKILL');
  assert.deepEqual(await bob.collect(), []);
});
