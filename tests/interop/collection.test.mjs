// Parcel collection (RS-016): the handshake, both streaming modes, pings and close codes.
import assert from 'node:assert/strict';
import { test } from 'node:test';

import { App } from './lib/app.mjs';
import { Collection } from './lib/collection.mjs';
import { Gateway } from './lib/gateway.mjs';
import { Node, setUp } from './lib/nodes.mjs';
import { until } from './lib/support.mjs';

test('collection: one connection serves several nodes', async (t) => {
  const { alice, bob, route } = await setUp(t);
  await alice.deliver(await route.parcel());
  await bob.deliver(await (await alice.authorize(bob)).parcel());
  assert.equal((await alice.collect({ others: [bob] })).length, 2);
});

test('collection: keep-alive is the default and pushes new parcels', async (t) => {
  const { alice, bob, route } = await setUp(t);
  const collection = await Collection.open(bob, { headers: {} });
  for (const ack of [(id) => id, (id) => Buffer.from(id)]) {
    const parcel = await route.parcel();
    await alice.deliver(parcel);
    const delivery = await collection.delivery();
    assert.deepEqual(delivery.parcel, parcel);
    collection.socket.send(ack(delivery.id));
  }
  await collection.close();
  assert.deepEqual(await bob.collect(), []);
});

test('collection: close-upon-completion waits for acknowledgements, then closes with 1000', async (t) => {
  const { alice, bob, route } = await setUp(t);
  for (const name of ['X-Awala-Streaming-Mode', 'X-Relaynet-Streaming-Mode']) {
    await alice.deliver(await route.parcel());
    const collection = await Collection.open(bob, { headers: { [name]: 'close-upon-completion' } });
    const { id } = await collection.delivery();
    await collection.roundTrip();
    assert.equal(collection.closeCode, undefined, name);
    collection.socket.send(id);
    assert.equal(await collection.closed(), 1000, name);
  }
});

test('collection: the published client gets a whole backlog, once and in order', async (t) => {
  const { alice, bob, route } = await setUp(t);
  const parcels = [];
  for (let i = 0; i < 60; i++) {
    parcels.push(await route.parcel(`parcel ${i}`));
    await alice.deliver(parcels[i]);
  }
  const collected = await bob.collect({ validate: false });
  assert.ok(Buffer.concat(collected).equals(Buffer.concat(parcels)));
});

test('collection: an unacknowledged parcel is kept, and does not block the next', async (t) => {
  const { alice, bob, route } = await setUp(t);
  const [ignored, next] = [await route.parcel('ignored'), await route.parcel('next')];
  await alice.deliver(ignored);
  await alice.deliver(next);
  const collection = await Collection.open(bob);
  await collection.delivery();
  const delivery = await collection.delivery();
  assert.ok(delivery.parcel.equals(next));
  collection.socket.send(delivery.id);
  await collection.close();
  assert.deepEqual(await bob.collect(), [ignored]);
});

test('collection: a bad handshake or acknowledgement closes with 1003', async (t) => {
  const gateway = await Gateway.start(t);
  const node = await Node.register(gateway);
  const stranger = await Node.register(await Gateway.start(t));
  const earlier = await node.handshakeSigner.sign(await new Collection(gateway).nonce());
  const cases = {
    'no signature': async () => [],
    'a replayed signature': async () => [earlier],
    'a delivery signature': async (nonce) => [await node.deliverySigner.sign(nonce)],
    'one stranger': async (nonce) => Promise.all([node, stranger].map((n) => n.handshakeSigner.sign(nonce))),
  };
  for (const [name, sign] of Object.entries(cases)) {
    const collection = new Collection(gateway);
    collection.respond(await sign(await collection.nonce()));
    assert.equal(await collection.closed(), 1003, name);
  }
  const malformed = new Collection(gateway);
  await malformed.nonce();
  malformed.socket.send(Buffer.from('not ASN.1'));
  assert.equal(await malformed.closed(), 1003);

  const collection = await Collection.established(node);
  collection.socket.send('no-such-delivery');
  assert.equal(await collection.closed(), 1003);
});

test('collection: a client that answers pings is kept, and one that does not is told to try again', async (t) => {
  const node = await Node.register(await Gateway.start(t));
  const [alive, deaf] = await Promise.all([Collection.open(node), Collection.open(node, { autoPong: false })]);
  assert.equal(await deaf.closed(60), 4000);
  await until('three pings', () => alive.pings.length >= 3, 60);
  assert.equal(alive.closeCode, undefined);
});

test('collection: every open collection of a node gets a pushed parcel', async (t) => {
  const { alice, bob, route } = await setUp(t);
  const [first, pushed] = [await route.parcel('first'), await route.parcel('pushed')];
  await alice.deliver(first);
  // An acknowledgement deletes the parcel, so each app holds its own back until all have the parcel.
  const apps = [1, 2, 3].map(() => new App(bob, { handle: () => {} }));
  await Promise.all(apps.map((app) => app.untilReceived([first])));
  await Promise.all(apps.map((app) => app.deliveries[0].ack()));
  await alice.deliver(pushed);
  await Promise.all(apps.map((app) => app.untilReceived([pushed])));
  for (const app of apps) assert.deepEqual([app.parcels, app.connections], [[first, pushed], 1]);
});

test('collection: a parcel delivered between challenge and response is pushed', async (t) => {
  const { alice, bob, route } = await setUp(t);
  const parcel = await route.parcel();
  const signer = {
    certificate: bob.certificate,
    async sign(nonce) {
      await alice.deliver(parcel);
      return bob.handshakeSigner.sign(nonce);
    },
  };
  const app = new App(bob, { signer });
  await app.untilReceived([parcel]);
  assert.deepEqual([app.parcels, app.connections], [[parcel], 1]);
});
