// A home as the courier of others, between real binaries and the published libraries on either side.
import grpc from '@grpc/grpc-js';
import cogrpc from '@relaycorp/cogrpc';
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { truncateSync } from 'node:fs';
import { describe, test } from 'node:test';

import { gatherInTime, playCutOffHome } from './lib/cogrpc-clients.mjs';
import { acknowledgedIds, assertSameMessages, courierCommand, filesOn, ofKind, setUpBlackout, sync, syncStick } from './lib/courier.mjs';
import { Gateway, awalad } from './lib/gateway.mjs';
import { Link } from './lib/listener.mjs';
import { hostName } from './lib/loopback.mjs';
import { forward, listenOn, portOf, startCarrier, startCutOffHome, startNewHome, untilCarrying, visit } from './lib/neighbours.mjs';
import { playHome, postOverPoHttp, startRelay } from './lib/network.mjs';
import { Node } from './lib/nodes.mjs';
import { Resolver } from './lib/resolver.mjs';
import { scratchDir } from './lib/support.mjs';
import { makeTls } from './lib/tls.mjs';

const ALLOWS_LOOPBACK = { 'internet.allow_private_targets': true };

const at = ({ port }) => ['--address', `127.0.0.1:${port}`];

async function countsAt(carrier) {
  const { cargoes, requests } = (await carrier.status()).carrying;
  return { cargoes, requests };
}

/** An Internet gateway that couriers reach over its `front` link. No SRV record leads there until `publish` is called. */
async function startRelayForCouriers(t, options) {
  const relay = await startRelay(t, { ...options, settings: await listenOn('courier.listen') });
  const [front, host] = [await Link.start(t, portOf(relay, 'courier.listen')), hostName('couriers')];
  relay.resolver.publishHost(host);
  return Object.assign(relay, { front, publish: () => relay.resolver.publish('crc', relay.address, [{ host, port: front.port }]) });
}

/** A cut-off home with an app. `queueMail` queues parcels from it to a friend abroad, and at `relay` for it. */
async function startCorrespondent(t, relay) {
  const [home, friend] = await Promise.all([startCutOffHome(t, relay), playHome(relay)]);
  const app = await Node.register(home);
  const outward = (await friend.endpoint.authorize(app)).to({ internetAddress: relay.address });
  const inward = (await app.authorize(friend.endpoint)).to({ internetAddress: relay.address });
  async function queueMail(count = 1, size = 10) {
    const [outgoing, incoming] = [[], []];
    while (outgoing.length < count) {
      outgoing.push(await outward.parcel(randomBytes(size)));
      incoming.push(await inward.parcel(randomBytes(size)));
      assert.deepEqual([await app.post(outgoing.at(-1)), await postOverPoHttp(relay, incoming.at(-1))], [202, 202]);
    }
    return { outgoing, incoming };
  }
  return { home, app, friend: friend.home, inward, queueMail };
}

async function setUp(t, settings) {
  const relay = await startRelayForCouriers(t);
  const [carrier, correspondent] = await Promise.all([startCarrier(t, relay.resolver, { settings }), startCorrespondent(t, relay)]);
  return { relay, carrier, ...correspondent };
}

/** The published libraries play the Internet gateway: `upstream` has its keys, and `server` is its CogRPC service. */
async function setUpDeployed(t, serverOptions) {
  const { upstream, gateway: home, app, courier: server } = await setUpBlackout(t, {}, serverOptions);
  return { upstream, home, app, server, carrier: await startCarrier(t, upstream.resolver) };
}

describe('carrier', { concurrency: 4, timeout: 300_000 }, () => {
  test('a stick for next door leaves what is carried, and damaged files for other homes are reported', async (t) => {
    const [{ relay, carrier, home, queueMail }, stick] = [await setUp(t), scratchDir()];
    await queueMail();
    await visit(home, carrier);
    await courierCommand(carrier, ['sync', '--dir', stick, '--keep-carried']);
    assert.deepEqual([filesOn(stick), await countsAt(carrier)], [[], { cargoes: 1, requests: 1 }]);
    assert.match((await syncStick(carrier, stick)).warnings.join(), /only in its awala folder/);
    await syncStick(relay, stick);
    truncateSync(filesOn(stick, '.cgo')[0], 1000);
    assert.match((await syncStick(carrier, stick)).warnings.join(), /Skipped: 1 file for other homes/);
  });

  test('killed in the middle of each leg of a trip, it needs only that leg again', async (t) => {
    const { relay, carrier, home, app, friend, queueMail } = await setUp(t);
    const { outgoing, incoming } = await queueMail(3, 900_000);
    const door = await Link.start(t, portOf(carrier, 'courier.listen'));
    async function killDuring(link, octets, command) {
      await Promise.all([link.carried(octets).then(() => carrier.stop('SIGKILL')), command()]);
      await carrier.start();
    }
    // Each cargo has one parcel, so the kill comes in the second of three.
    const half = 1_300_000;
    await killDuring(door, half, () => sync(home, door, 1));
    await sync(home, door);

    await killDuring(relay.front, half, () => forward(carrier, at(relay.front), 1));
    const { cargoes, bytes } = (await carrier.status()).carrying;
    assert.ok(cargoes >= 2, `only ${cargoes} cargoes are left`);
    // This time the rest gets out, and the kill comes in the answer.
    await killDuring(relay.front, bytes + half, () => forward(carrier, at(relay.front), 1));
    assertSameMessages(await friend.collect(), outgoing);
    assert.equal((await countsAt(carrier)).requests, 1);
    // The Internet gateway is busy with the broken call until it has noticed the break.
    const forwards = async () => (await awalad(['courier', 'forward', ...at(relay.front), '--config', carrier.configFile])).code === 0;
    await carrier.until('the rest of the answer', forwards, 45, 1000);

    await killDuring(door, half, () => sync(home, door, 1));
    await sync(home, door);
    assertSameMessages(await app.collect(), incoming);
    assert.equal(await home.outbound(), 0);
  });

  test('forwards by itself, once the Internet gateway can be reached', async (t) => {
    const { relay, carrier, home, app, friend, queueMail } = await setUp(t, ALLOWS_LOOPBACK);
    relay.front.cut();
    relay.publish();
    const { outgoing, incoming } = await queueMail();
    await visit(home, carrier);
    await carrier.until('a call on the cut link', () => relay.front.calls.length > 0);
    assert.deepEqual(await countsAt(carrier), { cargoes: 1, requests: 1 });

    relay.front.restore();
    assertSameMessages(await friend.receive(1, 120), outgoing);
    await untilCarrying(carrier, { requests: 0 });
    await visit(home, carrier);
    assertSameMessages(await app.collect(), incoming);
  });

  test('courier forward finds each Internet gateway by SRV, and one that has no record holds up no other', async (t) => {
    const resolver = await Resolver.start(t);
    const relays = await Promise.all(['east', 'west'].map((name) => startRelayForCouriers(t, { address: `${name}.example`, resolver })));
    const carrier = await startCarrier(t, resolver, { settings: ALLOWS_LOOPBACK });
    const [east, west] = await Promise.all(relays.map((relay) => startCorrespondent(t, relay)));
    const [eastsMail, westsMail] = [await east.queueMail(), await west.queueMail()];
    for (const { home } of [east, west]) await visit(home, carrier);

    relays[1].publish();
    assert.match((await forward(carrier, [], 1)).error, /^east\.example: /);
    assertSameMessages(await west.friend.collect(), westsMail.outgoing);
    assert.deepEqual([await east.friend.collect(), await countsAt(carrier)], [[], { cargoes: 2, requests: 1 }]);
    relays[0].publish();
    await forward(carrier);
    assertSameMessages(await east.friend.collect(), eastsMail.outgoing);

    await Promise.all([east, west].map(({ home }) => visit(home, carrier)));
    assertSameMessages(await east.app.collect(), eastsMail.incoming);
    assertSameMessages(await west.app.collect(), westsMail.incoming);
  });

  test("a stranger's SRV record does not lead it to a private address", async (t) => {
    const { relay, carrier, home } = await setUp(t);
    relay.publish();
    await visit(home, carrier);
    assert.match((await forward(carrier, [], 1)).error, /private/);
    assert.deepEqual([relay.front.calls.length, (await countsAt(carrier)).requests], [0, 1]);
  });

  test('with an address and cargo for several Internet gateways, it needs --for and takes only what that names', async (t) => {
    const relays = await Promise.all(['east', 'west'].map((name) => startRelayForCouriers(t, { address: `${name}.example` })));
    const carrier = await startCarrier(t, relays[0].resolver);
    const [east, west] = await Promise.all(relays.map((relay) => startCorrespondent(t, relay)));
    const [eastsMail, westsMail] = [await east.queueMail(), await west.queueMail()];
    for (const { home } of [east, west]) await visit(home, carrier);

    assert.match((await forward(carrier, at(relays[0].front), 1)).error, /east\.example, west\.example.*--for/);
    assert.equal(relays[0].front.calls.length, 0);
    const { sent } = await forward(carrier, [...at(relays[0].front), '--for', 'east.example']);
    assert.deepEqual([sent.cargoes, sent.requests], [1, 1]);
    assertSameMessages(await east.friend.collect(), eastsMail.outgoing);
    await forward(carrier, at(relays[1].front));
    assertSameMessages(await west.friend.collect(), westsMail.outgoing);
  });

  test('forwards to a deployed Internet gateway, and uses the CCA once, even across a restart', async (t) => {
    const { upstream, home, app, server, carrier } = await setUpDeployed(t);
    const [outgoing, incoming] = [await app.sendToInternet(), await (await upstream.routeTo(app)).parcel('news', { id: 'news' })];
    server.brings = async (cca) => [await upstream.pack(cca, [incoming])];
    await visit(home, carrier);
    await forward(carrier, at(server));
    assertSameMessages(await server.unload(upstream), [outgoing]);
    await carrier.until('the acknowledgement', () => server.acknowledged.length === 1);

    await carrier.restart('SIGKILL');
    await forward(carrier, at(server));
    assert.deepEqual([server.ccas.length, server.taken.length], [1, 0]);
    await visit(home, carrier);
    assertSameMessages(await app.collect(), [incoming]);

    server.brings = async () => [];
    await forward(carrier, at(server));
    assert.deepEqual(acknowledgedIds(await server.unload(upstream)), ['news']);
    assert.equal(new Set(server.ccas.map((cca) => cca.toString('hex'))).size, 2);
    assert.deepEqual([server.ccas.length, await countsAt(carrier)], [2, { cargoes: 0, requests: 0 }]);
  });

  test('a CCA that a deployed gateway has no time for is kept, and one that it refuses is dropped', async (t) => {
    const { home, server, carrier } = await setUpDeployed(t);
    await visit(home, carrier);
    server.refusesWith = grpc.status.UNAVAILABLE;
    await forward(carrier, at(server), 1);
    assert.equal((await countsAt(carrier)).requests, 1);
    server.refusesWith = grpc.status.PERMISSION_DENIED;
    assert.equal((await forward(carrier, at(server))).sent.invalid, 1);
    assert.equal((await countsAt(carrier)).requests, 0);
  });

  test('a server whose certificate is not trusted is handed nothing', async (t) => {
    const { home, app, server, carrier } = await setUpDeployed(t, { tls: makeTls() });
    await app.sendToInternet();
    await visit(home, carrier);
    assert.match((await forward(carrier, at(server), 1)).error, /certificate/);
    assert.deepEqual([server.taken, server.ccas, await countsAt(carrier)], [[], [], { cargoes: 1, requests: 1 }]);
  });

  test('a CCA that has gone onto a stick is neither forwarded nor written again', async (t) => {
    const [{ home, server, carrier }, first, second] = [await setUpDeployed(t), scratchDir(), scratchDir()];
    await visit(home, carrier);
    for (const stick of [first, second]) await syncStick(carrier, stick);
    await forward(carrier, at(server));
    assert.deepEqual([filesOn(first, '.cca').length, filesOn(second), server.ccas], [1, [], []]);
  });

  test('the published client delivers and collects, and a CCA that it brings again is not used again', async (t) => {
    const relay = await startRelayForCouriers(t);
    const carrier = await startCarrier(t, relay.resolver);
    const [{ route, cca, pack, open }, other] = [await playCutOffHome(relay), await playCutOffHome(relay)];
    const [outgoing, incoming] = [await other.route.parcel('out', { id: 'out' }), await route.parcel()];
    assert.equal(await postOverPoHttp(relay, incoming), 202);
    const client = await cogrpc.CogRPCClient.initLan(`127.0.0.1:${portOf(carrier, 'courier.listen')}`);
    t.after(() => client.close());
    const collect = (request) => gatherInTime(() => client.collectCargo(request));

    const [request, cargo] = [await cca(), await pack(outgoing)];
    assert.deepEqual(await collect(request), []);
    assert.deepEqual(await gatherInTime(() => client.deliverCargo([{ cargo, localId: 'one' }])), ['one']);
    await forward(carrier, at(relay.front));
    assertSameMessages(await other.home.collect(), [outgoing]);

    assert.deepEqual(await collect(await other.cca()), []);
    await assert.rejects(collect(request), /PERMISSION_DENIED/);
    const messages = await open(await collect(await cca()));
    assertSameMessages(ofKind('parcel', messages), [incoming]);
    assert.deepEqual(acknowledgedIds(messages), ['out']);
    await untilCarrying(carrier, { cargoes: 0, requests: 2 });
  });

  for (const way of ['CogRPC', 'a stick']) {
    test(`a new home pairs through a carrier that goes abroad by ${way}, and its apps can then be reached`, async (t) => {
      const [relay, stick] = [await startRelayForCouriers(t), scratchDir()];
      const [carrier, home] = await Promise.all([startCarrier(t, relay.resolver), startNewHome(t, relay)]);
      async function goAbroad() {
        if (way === 'CogRPC') await forward(carrier, at(relay.front));
        else for (const stop of [carrier, relay, carrier]) await syncStick(stop, stick);
      }
      assert.equal((await visit(home, carrier)).sent.pairing_requests, 1);
      await goAbroad();
      assert.deepEqual([(await home.status()).upstream.state, (await relay.status()).nodes], ['unpaired', 1]);
      assert.equal((await visit(home, carrier)).received.certificates, 1);
      await home.untilUpstream('offline');

      // That visit has left a CCA already, so one more trip is enough.
      const app = await Node.register(home);
      const parcel = await (await app.authorize(await Node.create())).to({ internetAddress: relay.address }).parcel();
      assert.equal(await postOverPoHttp(relay, parcel), 202);
      await goAbroad();
      await visit(home, carrier);
      assertSameMessages(await app.collect(), [parcel]);
    });
  }

  test("an Internet gateway's refusal to pair comes home through a carrier", async (t) => {
    const relay = await startRelayForCouriers(t);
    const [carrier, home] = await Promise.all([startCarrier(t, relay.resolver), startNewHome(t, relay)]);
    await relay.do('nodes', 'revoke', (await home.status()).id);
    await visit(home, carrier);
    await forward(carrier, at(relay.front));
    assert.match((await visit(home, carrier, 1)).error, /relay\.example refuses to pair/);
    assert.equal((await home.status()).upstream.state, 'unpaired');
  });

  test("--for puts a home's new mail on a stick that it has never seen, and its carrier takes that", async (t) => {
    const [{ relay, carrier, home, app, inward }, stick] = [await setUp(t), scratchDir()];
    const syncFor = async (expectedCode) => courierCommand(relay, ['sync', '--dir', stick, '--for', (await home.status()).id], expectedCode);
    assert.match((await syncFor(1)).error, /cannot write for/);
    await visit(home, carrier);
    await forward(carrier, at(relay.front));

    const parcel = await inward.parcel();
    assert.equal(await postOverPoHttp(relay, parcel), 202);
    assert.deepEqual([(await syncStick(relay, stick)).sent.parcels, filesOn(stick)], [0, []]);
    assert.equal((await syncFor()).sent.parcels, 1);
    await syncStick(carrier, stick);
    await visit(home, carrier);
    assertSameMessages(await app.collect(), [parcel]);
  });

  test('the tests cannot configure a carrier with the public resolvers, or mDNS outside a namespace', async (t) => {
    await assert.rejects(Gateway.configure(t, { settings: { 'courier.carry': true } }), /network\.resolvers/);
    await assert.rejects(Gateway.configure(t, { settings: { 'neighbours.discover': true } }), /namespace/);
  });
});
