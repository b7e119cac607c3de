// Months in the life of a private gateway: rotation, expiry, revocation, limits and wrong clocks.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { test } from 'node:test';

import { Collection } from './lib/collection.mjs';
import { Gateway } from './lib/gateway.mjs';
import { Node, setUp } from './lib/nodes.mjs';
import { DAY, HOUR, fromNow, sleep, until } from './lib/support.mjs';

test('rotation: happens at half-life, and earlier certificates keep working', async (t) => {
  const { gateway, alice, bob, route } = await setUp(t, { fakeClock: true });
  const first = (await gateway.status()).certificate.not_after;

  gateway.setClock(88 * DAY);
  await gateway.restart();
  assert.equal((await gateway.status()).certificate.not_after, first);

  gateway.setClock(91 * DAY);
  await until('rotation', async () => (await gateway.status()).certificate.not_after !== first, 60);
  const carol = await Node.register(gateway);
  assert.ok(carol.certificate.expiryDate > fromNow(170 * DAY));
  assert.equal(carol.gatewayCertificate.getCommonName(), bob.gatewayCertificate.getCommonName());

  await alice.deliver(await route.parcel());
  await alice.deliver(await (await carol.authorize(alice)).parcel());
  assert.equal((await bob.collect()).length, 1);
  assert.equal((await carol.collect()).length, 1);
});

test('rotation: a gateway left off for a year comes back with the same id', async (t) => {
  const { gateway, alice, bob } = await setUp(t, { fakeClock: true });
  await gateway.stop();
  gateway.setClock(365 * DAY);
  await gateway.start();
  assert.equal(await (await Collection.open(bob)).closed(), 1003, 'an expired certificate');
  const id = bob.gatewayCertificate.getCommonName();
  await Promise.all([alice.register(gateway), bob.register(gateway)]);
  assert.equal(bob.gatewayCertificate.getCommonName(), id);
  await alice.deliver(await (await bob.authorize(alice)).parcel());
  assert.equal((await bob.collect()).length, 1);
});

test('key rotation: new nodes get the new key, and earlier nodes keep working', async (t) => {
  const { gateway, alice, bob, route } = await setUp(t);
  await gateway.do('key', 'rotate');
  const carol = await Node.register(gateway);
  assert.notEqual(carol.gatewayCertificate.getCommonName(), bob.gatewayCertificate.getCommonName());
  await gateway.restart();
  await carol.deliver(await (await bob.authorize(carol)).parcel());
  await alice.deliver(await route.parcel());
  assert.equal((await bob.collect()).length, 2);
});

test('expiry: an expired parcel is never handed over', async (t) => {
  const { gateway, alice, bob, route } = await setUp(t, { fakeClock: true });
  const lasting = await route.parcel('lasting', { ttl: 30 * DAY });
  await alice.deliver(await route.parcel('brief', { ttl: HOUR }));
  await alice.deliver(lasting);
  gateway.setClock(DAY);
  assert.deepEqual(await bob.collect(), [lasting]);
});

test('clock: booted in 1970, the gateway asks clients to retry and recovers by itself', async (t) => {
  const { gateway, alice, bob, route } = await setUp(t, { fakeClock: true });
  const [before, during] = [await route.parcel('before'), await route.parcel('during')];
  await alice.deliver(before);
  await gateway.stop();
  gateway.setClock(DAY - Math.floor(Date.now() / 1000), { clientsToo: false });
  await gateway.start();
  assert.equal(await alice.post(during), 503);
  assert.equal((await gateway.post('/v1/pre-registrations', 'text/plain', 'a'.repeat(64))).status, 503);
  gateway.setClock(0);
  await until('the parcel to be accepted', async () => (await alice.post(during)) === 202, 60);
  assert.deepEqual(await bob.collect(), [before, during]);
});

test('clock: a brief jump ten years ahead destroys nothing', async (t) => {
  const { gateway, alice, bob, route } = await setUp(t, { fakeClock: true });
  const parcel = await route.parcel();
  await alice.deliver(parcel);
  gateway.setClock(3650 * DAY, { clientsToo: false });
  await gateway.restart();
  await sleep(12_000); // The jump's length: enough for the upkeep to run, which must do no harm.
  gateway.setClock(0);
  await until('the step to be noticed', () => gateway.log.includes('the clock has stepped'), 60);
  assert.deepEqual(await bob.collect(), [parcel]);
  const { certificate, gatewayCertificate } = await Node.register(gateway);
  await certificate.getCertificationPath([], [gatewayCertificate]);
});

test("rate limit: a PDA's limit counts by message date and survives a restart", async (t) => {
  const { gateway, alice, bob, route } = await setUp(t, {}, { rateLimit: { limit: 2, period: 600 } });
  const dated = async (seconds) => alice.post(await route.parcel('hello', { creationDate: fromNow(seconds) }));
  assert.deepEqual([await dated(-3000), await dated(-2990), await dated(-2980)], [202, 202, 422]);
  assert.equal((await bob.collect()).length, 2);
  await gateway.restart('SIGKILL');
  assert.equal(await dated(-2970), 422);
  assert.equal(await dated(0), 202);
});

test('revocation: a revoked node is shut out at once', async (t) => {
  const { gateway, alice, bob, route } = await setUp(t);
  const open = await Collection.established(alice);
  await gateway.do('nodes', 'revoke', alice.id);
  await open.closed();
  await gateway.restart();
  assert.equal(await alice.post(await route.parcel()), 403);
  assert.equal(await (await Collection.open(alice)).closed(), 1003);
  await assert.rejects(alice.clone().register(gateway));
  assert.deepEqual(await bob.collect(), []);
});

test("storage: a recipient's full share answers 507, drops nothing and recovers", async (t) => {
  const { alice, bob, route } = await setUp(t, { settings: { 'storage.max_size': '4MiB' } });
  const statuses = [];
  while (statuses.length < 12) statuses.push(await alice.post(await route.parcel(randomBytes(500_000))));
  const accepted = statuses.indexOf(507);
  assert.ok(accepted >= 2 && accepted <= 4, `got ${statuses}`);
  assert.deepEqual(statuses, [...Array(accepted).fill(202), ...Array(12 - accepted).fill(507)]);
  const reply = await (await alice.authorize(bob)).parcel(randomBytes(500_000));
  assert.equal(await bob.post(reply), 202, 'another recipient still has room');
  assert.equal((await bob.collect()).length, accepted);
  assert.equal(await alice.post(await route.parcel(randomBytes(500_000))), 202);
});

test('backup: taken while running, it restores onto another machine', async (t) => {
  const { gateway, alice, bob, route } = await setUp(t);
  const parcel = await route.parcel();
  await alice.deliver(parcel);
  const file = join(gateway.dir, 'backup');
  await gateway.do('backup', file);
  await gateway.stop();
  const replacement = await Gateway.configure(t, { settings: { 'poweb.listen': [gateway.url] } });
  replacement.port = gateway.port;
  await replacement.do('restore', file);
  await replacement.start();
  assert.deepEqual(await bob.collect(), [parcel]);
});
