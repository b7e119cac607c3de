// Parcel delivery (RS-016), and which parcels are valid (RS-001).
import core from '@relaycorp/relaynet-core';
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { test } from 'node:test';

import { Gateway } from './lib/gateway.mjs';
import { Node, PARCEL_TYPE, setUp } from './lib/nodes.mjs';
import { DAY, HOUR, fromNow, toArrayBuffer } from './lib/support.mjs';

test('delivery: an encrypted message goes from one app to another', async (t) => {
  const { alice, bob, route } = await setUp(t);
  const session = await core.SessionKeyPair.generate();
  const message = new core.ServiceMessage('text/plain', Buffer.from('dinner at eight'));
  const { envelopedData } = await core.SessionEnvelopedData.encrypt(message.serialize(), session.sessionKey);
  await alice.deliver(await route.parcel(envelopedData.serialize()));
  assert.deepEqual(await alice.collect(), []);
  const [collected, ...rest] = await bob.collect();
  const parcel = await core.Parcel.deserialize(toArrayBuffer(collected));
  const { payload } = await parcel.unwrapPayload(session.privateKey);
  assert.equal(Buffer.from(payload.content).toString(), 'dinner at eight');
  assert.deepEqual([...rest, ...(await bob.collect())], []);
});

test('delivery: parcels of every size arrive in order, byte for byte', async (t) => {
  const { alice, bob, route } = await setUp(t);
  const parcels = [];
  for (const size of [0, 1, 65_536, 1_100_000, 8_300_000]) {
    parcels.push(await route.parcel(randomBytes(size)));
    assert.equal(await alice.post(parcels.at(-1)), 202, `${size} octets`);
  }
  const collected = await bob.collect();
  assert.equal(collected.length, parcels.length);
  collected.forEach((parcel, i) => assert.ok(parcel.equals(parcels[i]), `parcel ${i}`));
});

test('delivery: larger keys work', async (t) => {
  const gateway = await Gateway.start(t);
  const alice = await Node.register(gateway, { modulus: 3072 });
  const bob = await Node.register(gateway, { modulus: 4096 });
  const route = await bob.authorize(alice);
  const parcel = await route.parcel();
  await alice.deliver(parcel);
  assert.deepEqual(await bob.collect(), [parcel]);
});

test('delivery: a parcel for the Internet waits in the outbound queue', async (t) => {
  const gateway = await Gateway.start(t);
  const node = await Node.register(gateway);
  const parcel = await (await node.routeToInternet()).parcel();
  assert.equal(await node.post(parcel, `Awala-Countersignature ${await node.countersign(parcel)}`), 202);
  const status = await gateway.status();
  assert.deepEqual(status.queues.outbound, { parcels: 1, bytes: parcel.length });
  assert.equal(status.id, node.gatewayCertificate.getCommonName());
  assert.equal(status.nodes, 1);
});

test('delivery: a missing or malformed countersignature gets 401', async (t) => {
  const gateway = await Gateway.start(t);
  const node = await Node.register(gateway);
  const parcel = await (await node.routeToInternet()).parcel();
  assert.equal((await gateway.post('/v1/parcels', PARCEL_TYPE, parcel)).status, 401);
  for (const header of ['Bearer abcd', 'Awala-Countersignature', 'Awala-Countersignature bm90IENNUw==']) {
    assert.equal(await node.post(parcel, header), 401, header);
  }
});

test('delivery: an invalid countersignature gets 403', async (t) => {
  const node = await Node.register(await Gateway.start(t));
  const stranger = await Node.register(await Gateway.start(t));
  const route = await node.routeToInternet();
  const parcel = await route.parcel();
  const cases = {
    'over another parcel': await node.countersign(await route.parcel()),
    "by another gateway's node": await stranger.countersign(parcel),
    'made for a handshake': await node.countersign(parcel, node.handshakeSigner),
  };
  for (const [name, signature] of Object.entries(cases)) {
    assert.equal(await node.post(parcel, `Awala-Countersignature ${signature}`), 403, name);
  }
});

test('delivery: a malformed parcel gets 400', async (t) => {
  const node = await Node.register(await Gateway.start(t));
  const parcel = await (await node.routeToInternet()).parcel();
  assert.equal(await node.post(Buffer.from('not a parcel')), 400);
  assert.equal(await node.post(Buffer.from(parcel).fill(0x43, 5, 6)), 400, 'a cargo');
  assert.equal(await node.post(parcel.subarray(0, parcel.length - 40)), 400, 'cut short');
});

test('delivery: an invalid parcel gets 422 and reaches nobody', async (t) => {
  const { alice, bob, route } = await setUp(t);
  const altered = await route.parcel('pay 100');
  altered.write('pay 999', altered.indexOf('pay 100'));
  const fromYesterday = await alice.routeToInternet();
  const cases = {
    altered,
    expired: await fromYesterday.parcel('hello', { creationDate: fromNow(-5 * HOUR), ttl: HOUR }),
    'from tomorrow': await route.parcel('hello', { creationDate: fromNow(DAY) }),
    'older than its certificate': await route.parcel('hello', { creationDate: fromNow(-DAY), ttl: 2 * DAY }),
    'without a PDA': await fromYesterday.to({ id: bob.id }).parcel(),
    'with a PDA from someone else': await (await alice.authorize(alice)).to({ id: bob.id }).parcel(),
    'for an unknown private node': await fromYesterday.to({ internetAddress: undefined }).parcel(),
  };
  for (const [name, parcel] of Object.entries(cases)) assert.equal(await alice.post(parcel), 422, name);
  assert.deepEqual(await bob.collect({ others: [alice] }), []);
});

test('delivery: a sender whose clock is an hour fast is tolerated', async (t) => {
  const { alice, route } = await setUp(t);
  assert.equal(await alice.post(await route.parcel('hello', { creationDate: fromNow(HOUR) })), 202);
});

test('delivery: a retry is harmless and a reused id is refused', async (t) => {
  const { gateway, alice, bob, route } = await setUp(t);
  const parcel = await route.parcel('first', { id: 'same-id' });
  assert.deepEqual(await Promise.all([alice.post(parcel), alice.post(parcel)]), [202, 202]);
  assert.deepEqual(await bob.collect(), [parcel]);
  await gateway.restart();
  assert.equal(await alice.post(parcel), 202);
  assert.equal(await alice.post(await route.parcel('second', { id: 'same-id' })), 422);
  assert.deepEqual(await bob.collect(), []);
});

test('delivery: an oversized body is refused before it is sent', async (t) => {
  const node = await Node.register(await Gateway.start(t));
  assert.equal(await node.announce(50_000_000, await node.countersign(Buffer.alloc(1))), 413);
});

test('delivery: an early answer to an 8 MB upload reaches the published client', async (t) => {
  const gateway = await Gateway.start(t);
  const stranger = await Node.register(await Gateway.start(t));
  Object.assign(stranger, { gateway, client: gateway.client() });
  const parcel = await (await stranger.routeToInternet()).parcel(randomBytes(8_000_000));
  assert.equal(await stranger.announce(parcel.length, await stranger.countersign(parcel)), 403, 'before the body');
  for (let i = 0; i < 5; i++) {
    await assert.rejects(stranger.deliver(parcel), { message: 'Could not deliver parcel (HTTP 403)' });
  }
});
