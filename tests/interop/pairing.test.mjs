// How a private gateway pairs with an Internet gateway, pairs again, and moves to another.
import core from '@relaycorp/relaynet-core';
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';

import { Gateway, awalad } from './lib/gateway.mjs';
import { InternetGateway, setUpPaired } from './lib/internet-gateway.mjs';
import { Node, basicConstraints, preRegister, register, setUp } from './lib/nodes.mjs';
import { ConnectProxy } from './lib/proxies.mjs';
import { assertSameParcels, toArrayBuffer } from './lib/support.mjs';

/** Fails unless the Internet gateway would take a parcel for `app`. */
async function assertReachable(app, upstream) {
  assert.equal(app.registration.internetGatewayInternetAddress, upstream.address);
  const parcel = await core.Parcel.deserialize(toArrayBuffer(await (await upstream.routeTo(app)).parcel()));
  assert.equal((await parcel.validate([upstream.certificate])).length, 4);
}

/** A paired gateway with parcels that its Internet gateway will not take, and another to move to. */
async function setUpMove(t) {
  const { upstream, gateway, app } = await setUpPaired(t);
  upstream.answer = () => 503;
  const parcels = [await app.sendToInternet('first'), await app.sendToInternet('second')];
  return { upstream, gateway, app, parcels, next: await InternetGateway.start(t, { address: 'next.example' }) };
}

describe('pairing', { concurrency: 6 }, () => {
  test("an app's PDA leads up to the Internet gateway, under the certificate that status shows", async (t) => {
    const { upstream, gateway, app } = await setUpPaired(t);
    await assertReachable(app, upstream);
    const [issued] = upstream.registrations;
    assert.ok(app.gatewayCertificate.isEqual(issued));
    assert.equal(basicConstraints(app.certificate).pathLenConstraint, 0);
    const status = await gateway.status();
    assert.deepEqual(new Date(status.certificate.not_after), issued.expiryDate);
    assert.deepEqual([status.upstream.address, status.upstream.last_error, status.warnings], ['relay.example', null, []]);
    assert.deepEqual(upstream.resolver.calls, [], 'upstream.url needs no look-up');
    assert.match(await gateway.do('ping'), /delivered and collected/);
  });

  test('nothing is contacted until an upstream is set, and what was there before then carries on', async (t) => {
    const [upstream, proxy] = [await InternetGateway.start(t), await ConnectProxy.start(t)];
    const settings = { ...upstream.resolver.settings, 'network.proxy': proxy.url() };
    const { gateway, alice, bob, route } = await setUp(t, { settings });
    const waiting = await alice.sendToInternet();
    await gateway.restart();
    await gateway.do('ping');
    assert.equal((await gateway.status()).upstream.state, 'none');
    assert.deepEqual([...proxy.calls, ...upstream.resolver.calls], []);

    await gateway.reload(upstream.settings);
    await gateway.untilOutbound(0);
    assert.deepEqual(upstream.delivered, [waiting]);
    const local = await route.parcel();
    await alice.deliver(local);
    assert.deepEqual(await bob.collect(), [local]);
    await assertReachable(await bob.register(gateway), upstream);
  });

  test('until the first pairing, both steps of registration answer 503 and status warns', async (t) => {
    const [upstream, gateway, app] = await Promise.all([InternetGateway.start(t), Gateway.start(t), Node.create()]);
    upstream.cut();
    const request = await app.pnrr((await preRegister(gateway, app)).body);
    await gateway.reload(upstream.settings);
    assert.equal(await register(gateway, request), 503);
    assert.equal((await preRegister(gateway, app)).status, 503);
    const status = await gateway.untilUpstreamError(/./);
    assert.deepEqual([status.upstream.state, status.upstream.last_success], ['unpaired', undefined]);
    assert.equal(status.warnings.length, 1);

    upstream.restore();
    assert.deepEqual((await gateway.untilUpstream('connected')).warnings, []);
    await assertReachable(await app.register(gateway), upstream);
  });

  test("the spec's pre-registration path is called when the deployed one is not found", async (t) => {
    const upstream = await InternetGateway.start(t);
    upstream.preRegistrationPath = '/v1/pre-registration';
    await upstream.adopt(t);
    const paths = upstream.requests.map(({ url }) => url);
    assert.deepEqual(paths, ['/v1/pre-registrations', '/v1/pre-registration', '/v1/nodes']);
  });

  test('a certificate for another key, or from another issuer, is no pairing', async (t) => {
    const [other, stranger] = await Promise.all([InternetGateway.start(t), Node.create()]);
    const mistakes = [
      (issue) => () => issue(stranger.keys.publicKey),
      () => (key) => other.issueCertificate(key),
    ];
    for (const mistake of mistakes) {
      const upstream = await InternetGateway.start(t);
      upstream.issueCertificate = mistake(upstream.issueCertificate.bind(upstream));
      const gateway = await Gateway.start(t, { settings: upstream.settings });
      await gateway.until('a second try', () => upstream.registrations.length >= 2);
      assert.equal((await gateway.untilUpstreamError(/./)).upstream.state, 'unpaired');
      assert.equal((await preRegister(gateway, stranger)).status, 503);
    }
  });

  test('it survives SIGKILL, and is not repeated', async (t) => {
    const { upstream, gateway, app } = await setUpPaired(t);
    await gateway.restart('SIGKILL');
    await app.sendToInternet();
    await gateway.until('both links', () => upstream.collections.length === 2 && upstream.delivered.length === 1);
    assert.equal(upstream.registrations.length, 1);
  });

  for (const status of [401, 403]) {
    test(`a delivery that gets ${status} is kept, and sent after pairing again`, async (t) => {
      const { upstream, gateway, app } = await setUpPaired(t);
      upstream.answer = () => (upstream.registrations.length === 1 ? status : 202);
      const parcel = await app.sendToInternet();
      await gateway.untilOutbound(0);
      assert.deepEqual(upstream.delivered, [parcel]);
    });
  }

  test('a collection that is closed with 1003 leads to pairing again', async (t) => {
    const { upstream, gateway } = await setUpPaired(t);
    upstream.collections[0].socket.close(1003);
    await gateway.until('another pairing', () => upstream.registrations.length > 1);
    await gateway.until('another collection', () => upstream.collections.length > 1);
    assert.equal(upstream.registrations.length, 2);
  });

  for (const how of ['SIGHUP', 'a restart']) {
    test(`a move by ${how} takes the queued parcels along, and new apps get the new address`, async (t) => {
      const { upstream, gateway, app, parcels, next } = await setUpMove(t);
      if (how === 'SIGHUP') {
        await gateway.reload(next.settings);
      } else {
        gateway.set(next.settings);
        await gateway.restart();
      }
      await gateway.untilOutbound(0);
      assertSameParcels(next.delivered, parcels);
      assert.equal((await gateway.untilUpstream('connected')).upstream.address, 'next.example');
      await gateway.until('the earlier link to close', () => upstream.openCollections.length === 0);

      const sent = await app.sendToInternet('under the earlier certificate');
      await gateway.until('the parcel', () => next.delivered.at(-1).equals(sent));
      await assertReachable(await app.register(gateway), next);
      const reply = await (await next.routeTo(app)).parcel();
      next.enqueue(reply);
      assert.deepEqual(await app.receive(), [reply]);
    });
  }

  test('a failed move loses nothing, and can be undone', async (t) => {
    const { upstream, gateway, app, parcels, next } = await setUpMove(t);
    const route = await upstream.routeTo(app);
    next.cut();
    await gateway.reload(next.settings);
    await gateway.until('an attempt', () => next.calls.length > 0);
    await gateway.restart('SIGKILL');
    const status = await gateway.untilUpstreamError(/./);
    assert.deepEqual([status.upstream.state, status.queues.outbound.parcels], ['unpaired', 2]);
    await assertReachable(await Node.register(gateway), upstream);

    upstream.answer = () => 202;
    await gateway.reload(upstream.settings);
    await gateway.untilOutbound(0);
    assertSameParcels(upstream.delivered, parcels);
    const reply = await route.parcel();
    upstream.enqueue(reply);
    assert.deepEqual(await app.receive(), [reply]);
  });

  test("a different key at the same address is reported, and needs the operator's consent", async (t) => {
    const { upstream, gateway, app } = await setUpPaired(t);
    const earlier = upstream.certificate;
    await upstream.changeKey();
    const parcel = await app.sendToInternet();
    const advice = `awalad upstream trust ${upstream.id}`;
    const untilWarned = () => gateway.untilStatus('the warning', ({ warnings }) => warnings.join().includes(advice));
    await untilWarned();

    const mistyped = await awalad(['upstream', 'trust', app.id, '--config', gateway.configFile]);
    assert.notEqual(mistyped.code, 0, 'an id that was never presented');
    await gateway.restart();
    await untilWarned();
    const { gatewayCertificate } = await Node.register(gateway);
    assert.equal(gatewayCertificate.getIssuerId(), earlier.getCommonName());
    assert.deepEqual([upstream.delivered, await gateway.outbound()], [[], 1]);

    await gateway.do('upstream', 'trust', upstream.id);
    await gateway.untilOutbound(0);
    assert.deepEqual(upstream.delivered, [parcel]);
    assert.deepEqual((await gateway.untilUpstream('connected')).warnings, []);
    await assertReachable(await app.register(gateway), upstream);
  });

  test('after key rotate the new key is paired, and each key has a collection of its own', async (t) => {
    const { upstream, gateway, app } = await setUpPaired(t);
    const oldId = (await gateway.status()).id;
    await gateway.do('key', 'rotate');
    const newId = (await gateway.status()).id;
    const collecting = () => upstream.openCollections.map(({ gatewayId }) => gatewayId).sort().join();
    await gateway.until('two collections', () => collecting() === [oldId, newId].sort().join());
    const newcomer = await Node.register(gateway);
    await assertReachable(newcomer, upstream);

    await gateway.restart();
    for (const [node, gatewayId] of [[app, oldId], [newcomer, newId]]) {
      assert.equal(node.gatewayCertificate.getCommonName(), gatewayId);
      const parcel = await (await upstream.routeTo(node)).parcel();
      upstream.enqueue(parcel, gatewayId);
      assert.deepEqual(await node.receive(), [parcel]);
      await node.sendToInternet();
    }
    await gateway.until('both parcels', () => upstream.delivered.length === 2);
  });
});
