// An Internet gateway as its private gateways and its operator see it.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { describe, test } from 'node:test';

import { Collection } from './lib/collection.mjs';
import { configureRelay, playHome, postOverPoHttp, startHome, startRelay } from './lib/network.mjs';
import { Node, basicConstraints, preRegister, register } from './lib/nodes.mjs';

/** The status of the first step of registration that fails, or 200. */
async function tryToRegister(relay, node) {
  const { status, body } = await preRegister(relay, node);
  return status === 200 ? register(relay, await node.pnrr(body)) : status;
}

/** The port and target of each SRV record in a zone file, by its name. */
function srvRecords(zone) {
  const records = zone.matchAll(/^(\S+)\s+(?:\d+\s+)?IN\s+SRV\s+\d+\s+\d+\s+(\d+)\s+(\S+)$/gm);
  return Object.fromEntries([...records].map(([, name, port, target]) => [name, `${target} ${port}`]));
}

describe('internet role', { concurrency: 4 }, () => {
  test('a private gateway gets a gateway certificate, the address and a session key', async (t) => {
    const relay = await startRelay(t);
    const { certificate, gatewayCertificate, registration } = await Node.register(relay);
    assert.deepEqual(basicConstraints(certificate), { critical: true, cA: true, pathLenConstraint: 1 });
    assert.deepEqual(basicConstraints(gatewayCertificate), { critical: true, cA: true, pathLenConstraint: 2 });
    assert.equal((await certificate.getCertificationPath([], [gatewayCertificate])).length, 2);
    assert.equal(registration.internetGatewayInternetAddress, 'relay.example');
    assert.equal(registration.sessionKey.publicKey.algorithm.namedCurve, 'P-256');
    assert.ok(registration.sessionKey.keyId.length >= 8);
    const { role, id, nodes, upstream } = await relay.status();
    assert.deepEqual([role, id, nodes, upstream.state], ['internet', gatewayCertificate.getCommonName(), 1, 'none']);
  });

  test('registration is open to all, under a rate limit', async (t) => {
    const relay = await startRelay(t, { settings: { 'limits.registrations_per_minute': 2 } });
    const statuses = [];
    for (const home of await Promise.all([1, 2, 3].map(() => Node.create()))) statuses.push(await tryToRegister(relay, home));
    assert.deepEqual(statuses, [200, 200, 503]);
  });

  test('with a list of gateways, others get 403 until they are added', async (t) => {
    const [listed, other] = await Promise.all([Node.create(), Node.create()]);
    const relay = await startRelay(t, { settings: { 'internet.allowed_gateways': [listed.id] } });
    assert.deepEqual([await tryToRegister(relay, listed), await tryToRegister(relay, other)], [200, 403]);
    await relay.reload({ 'internet.allowed_gateways': [listed.id, other.id] });
    assert.equal(await tryToRegister(relay, other), 200);
    await relay.reload({ 'internet.allowed_gateways': [] });
    assert.equal(await tryToRegister(relay, listed), 403, 'an empty list lets nobody in');
  });

  test('a gateway that is taken off the list is shut out', async (t) => {
    const relay = await startRelay(t);
    const [kept, { home, route }] = await Promise.all([Node.register(relay), playHome(relay)]);
    const open = await Collection.open(home);
    assert.equal(await postOverPoHttp(relay, await route.parcel()), 202);
    await open.delivery();

    await relay.reload({ 'internet.allowed_gateways': [kept.id] });
    await open.closed();
    assert.equal(await (await Collection.open(home)).closed(), 1003);
    assert.equal(await home.post(await (await home.routeToInternet()).parcel()), 403);
    assert.equal(await postOverPoHttp(relay, await route.parcel()), 403);
    assert.equal(await tryToRegister(relay, home), 403);
    await kept.sendToInternet();
  });

  test('each private gateway has a quota in each direction, beyond which comes 507', async (t) => {
    const relay = await startRelay(t, { settings: { 'internet.quota': '1MiB' } });
    const [{ home, route }, neighbour] = await Promise.all([playHome(relay), playHome(relay)]);
    const large = (via) => via.parcel(randomBytes(400_000));
    const thrice = async (send) => [await send(), await send(), await send()];

    assert.deepEqual(await thrice(async () => postOverPoHttp(relay, await large(route))), [202, 202, 507]);
    assert.equal(await neighbour.home.post(await large(route)), 507, 'by way of a neighbour');
    assert.equal(await postOverPoHttp(relay, await large(neighbour.route)), 202);
    // A sender of its own for each, since the quota is the gateway's and not its apps'.
    const outward = async () => large(await (await Node.create()).routeToInternet());
    assert.deepEqual(await thrice(async () => home.post(await outward())), [202, 202, 507]);
    assert.equal(await neighbour.home.post(await outward()), 202);

    assert.equal((await home.collect()).length, 2);
    assert.equal(await postOverPoHttp(relay, await large(route)), 202);
    await relay.reload({ 'internet.quota': '2MiB' });
    assert.equal(await home.post(await outward()), 202);
  });

  test('two of its homes exchange parcels directly, with no look-up', async (t) => {
    const relay = await startRelay(t);
    const homes = await Promise.all([startHome(t, relay), startHome(t, relay)]);
    const [alice, bob] = await Promise.all(homes.map((home) => Node.register(home)));
    for (const [from, to] of [[alice, bob], [bob, alice]]) {
      const parcel = await (await to.authorize(from)).to({ internetAddress: relay.address }).parcel();
      await from.deliver(parcel);
      assert.deepEqual(await to.receive(), [parcel]);
    }
    assert.deepEqual(relay.resolver.calls, []);
  });

  test("a parcel for its own address needs a PDA, from a neighbour too, and the sender's home drops it", async (t) => {
    const relay = await startRelay(t);
    const [{ home, route }, sending] = await Promise.all([playHome(relay), startHome(t, relay)]);
    const app = await Node.register(sending);
    const parcel = await (await app.routeToInternet()).to(route.recipient).parcel();
    assert.equal(await (await Node.register(relay)).post(parcel), 422);
    await app.deliver(parcel);
    await sending.untilOutbound(0);
    assert.deepEqual([await home.collect(), await relay.outbound()], [[], 0]);
  });

  test('ping works, even with a list of gateways, and leaves no registration', async (t) => {
    const relay = await startRelay(t, { settings: { 'internet.allowed_gateways': [(await Node.create()).id] } });
    assert.ok(JSON.parse(await relay.do('ping', '--json')).round_trip_ms > 0);
    const { nodes, queues } = await relay.status();
    assert.deepEqual([nodes, queues.local.parcels, queues.outbound.parcels], [0, 0, 0]);
  });

  test('a new address waits for a restart, and status says so', async (t) => {
    const relay = await startRelay(t);
    const address = async () => (await Node.register(relay)).registration.internetGatewayInternetAddress;
    relay.set({ 'internet.address': 'next.example' });
    relay.process.kill('SIGHUP');
    await relay.untilStatus('the warning', ({ warnings }) => /internet\.address.*restart/.test(warnings.join()));
    assert.equal(await address(), 'relay.example');
    await relay.restart();
    assert.equal(await address(), 'next.example');
  });

  test('dns-records prints both SRV records, with the port of the https listener or else 443', async (t) => {
    const relay = await configureRelay(t);
    const pointingAt = (target) => ({ '_awala-gsc._tcp.relay.example.': target, '_awala-pdc._tcp.relay.example.': target });
    assert.deepEqual(srvRecords(await relay.do('dns-records')), pointingAt(`relay.example. ${relay.tlsPort}`));
    const json = JSON.stringify(JSON.parse(await relay.do('dns-records', '--json')));
    for (const part of ['_awala-gsc._tcp', '_awala-pdc._tcp', `${relay.tlsPort}`]) assert.ok(json.includes(part), json);

    relay.set({ 'poweb.listen': undefined });
    assert.deepEqual(srvRecords(await relay.do('dns-records', '--host', 'box.example')), pointingAt('box.example. 443'));
  });
});
