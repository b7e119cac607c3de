// The Internet role on courier.listen, called by couriers for private gateways that the published library plays.
import grpc from '@grpc/grpc-js';
import cogrpc from '@relaycorp/cogrpc';
import core from '@relaycorp/relaynet-core';
import * as asn1js from 'asn1js';
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { describe, test } from 'node:test';

import { connect, gatherInTime, playCutOffHome } from './lib/cogrpc-clients.mjs';
import { APP_TLS, DEPLOYED, SPECIFIED, acknowledgedIds, assertSameMessages, ofKind } from './lib/courier.mjs';
import { Link } from './lib/listener.mjs';
import { configureRelay, playHome, postOverPoHttp, startRelay } from './lib/network.mjs';
import { DAY, freePort, toArrayBuffer } from './lib/support.mjs';
import { TLS } from './lib/tls.mjs';

const { OK, PERMISSION_DENIED, RESOURCE_EXHAUSTED, UNAUTHENTICATED, UNAVAILABLE } = grpc.status;

async function setUp(t, { settings, fakeClock, ...options } = {}) {
  const port = await freePort();
  const listen = [`${options.secure ? 'https' : 'http'}://127.0.0.1:${port}`];
  const relay = await startRelay(t, { fakeClock, settings: { 'courier.listen': listen, ...settings } });
  return { relay, port, courier: connect(t, port, options), ...(await playCutOffHome(relay)) };
}

/** With the courier app's client, which has only TLS 1.2 and takes 4 MiB a message. */
async function setUpApp(t) {
  const { port, ...rest } = await setUp(t, { secure: true });
  const link = await Link.start(t, port, { dials: { ...APP_TLS, ca: TLS.ca } });
  return { ...rest, courier: connect(t, link.port, { maxMessageSize: 4 << 20 }) };
}

async function queue(relay, route, ...args) {
  const parcel = await route.parcel(...args);
  assert.equal(await postOverPoHttp(relay, parcel), 202);
  return parcel;
}

describe('cogrpc', { concurrency: 3, timeout: 120_000 }, () => {
  for (const [dialect, secure] of [[DEPLOYED, false], [DEPLOYED, true], [SPECIFIED, false], [SPECIFIED, true]]) {
    test(`parcels and PCAs go both ways in ${dialect.name}.cogrpc, ${secure ? 'with' : 'without'} TLS`, async (t) => {
      const { relay, courier, endpoint, route, cca, pack, open } = await setUp(t, { dialect, secure });
      const neighbour = await playHome(relay);
      const outgoing = await neighbour.route.parcel('out', { id: 'out' });
      const incoming = await queue(relay, route, 'in', { id: 'in' });
      const cargo = await pack('not a message', outgoing);
      const delivery = await courier.deliver({ bad: Buffer.from('not a cargo'), good: cargo, again: cargo });
      assert.deepEqual([delivery.code, delivery.ids], [OK, ['bad', 'good', 'again']]);
      assertSameMessages(await neighbour.home.collect(), [outgoing]);

      const messages = await open((await courier.collect(await cca())).cargoes);
      assertSameMessages(ofKind('parcel', messages), [incoming]);
      assert.deepEqual([acknowledgedIds(messages), messages.length], [['out'], 2]);
      assert.equal((await relay.status()).queues.local.parcels, 1);
      await courier.deliver({ pca: await pack(new core.ParcelCollectionAck(route.sender.id, endpoint.id, 'in').serialize()) });
      assert.equal((await relay.status()).queues.local.parcels, 0);
    });
  }

  test('a parcel that the courier app cannot take holds up no smaller one, and the status tells of it', async (t) => {
    const { relay, courier, route, cca, open } = await setUpApp(t);
    const parcels = [];
    for (const size of [5_000_000, 2_000_000, 600_000, 600_000, 5]) parcels.push(await queue(relay, route, randomBytes(size)));
    const { code, cargoes } = await courier.collect(await cca());
    assert.equal(code, RESOURCE_EXHAUSTED);
    assert.deepEqual(cargoes.map((cargo) => Math.floor(cargo.length / 100_000)), [6, 6, 20]);
    assertSameMessages(await open(cargoes), parcels.slice(1));
    const kinds = async () => (await relay.status()).warning_details.map(({ kind }) => kind);
    await relay.until('the warning', async () => (await kinds()).includes('too_large_for_courier'));
    await relay.do('parcels', 'delete', '--all');
    assert.deepEqual(await kinds(), []);
  });

  test('the courier app gets a backlog over many short calls, and is then told to drop the CCA', async (t) => {
    const { relay, courier, route, cca, open } = await setUpApp(t);
    const [request, parcels, received] = [await cca(), [], []];
    while (parcels.length < 6) parcels.push(await queue(relay, route, randomBytes(600_000)));
    await relay.until('a call that ends well', async () => {
      const { code, cargoes } = await courier.collectSome(request, 1);
      assert.notEqual(code, PERMISSION_DENIED);
      return received.push(...cargoes) && code === OK;
    }, 100);
    // A cancellation may overtake the acknowledgement before it, and that cargo then comes again.
    const messages = await open(received);
    assertSameMessages(messages.filter((one, place) => messages.findIndex((other) => other.equals(one)) === place), parcels);
    const { code, details } = await courier.collect(request);
    assert.deepEqual([code, details], [PERMISSION_DENIED, '']);
  });

  test("a home can neither collect nor acknowledge another's parcels", async (t) => {
    const { relay, courier, cca, pack } = await setUp(t);
    const { endpoint, route } = await playHome(relay);
    await queue(relay, route, 'in', { id: 'in' });
    await courier.deliver({ pca: await pack(new core.ParcelCollectionAck(route.sender.id, endpoint.id, 'in').serialize()) });
    const { code, cargoes } = await courier.collect(await cca());
    assert.deepEqual([code, cargoes.length, (await relay.status()).queues.local.parcels], [OK, 0, 1]);
  });

  test('a CCA that is missing, invalid or used gets no cargo, even after a restart', async (t) => {
    const { relay, port, courier, home, route, cca, pack } = await setUp(t);
    await queue(relay, route);
    const [good, altered, foreign] = [await cca(), await cca(), await (await playCutOffHome(await startRelay(t))).cca()];
    altered[500] ^= 1;
    const outcome = async (caller, ...args) => {
      const { code, cargoes } = await caller.collect(...args);
      return [code, cargoes.length];
    };
    for (const args of [[], [Buffer.from('nonsense')], [good, 'Bearer'], [altered], [foreign], [await pack('x')]]) {
      assert.deepEqual(await outcome(courier, ...args), [UNAUTHENTICATED, 0]);
    }
    assert.deepEqual(await outcome(courier, good), [OK, 1]);
    await relay.restart('SIGKILL');
    const next = connect(t, port, {});
    assert.deepEqual(await outcome(next, good), [PERMISSION_DENIED, 0]);
    await relay.do('nodes', 'revoke', home.id);
    assert.deepEqual(await outcome(next, await cca()), [UNAUTHENTICATED, 0]);
  });

  test('a broken collection can be tried again, but only so often', async (t) => {
    const { relay, courier, route, cca, open } = await setUp(t);
    const parcel = await queue(relay, route);
    // The gateway is busy with a broken call until it has noticed the break.
    const whenFree = (attempt) => relay.until('the last call to end', async () => {
      const outcome = await attempt();
      return outcome.code !== UNAVAILABLE && outcome;
    });
    const breakOff = (request) => whenFree(async () => {
      const call = courier.startCollection(request).on('error', () => {});
      const outcome = await once(call, 'data').then(() => ({ code: OK }), (error) => error);
      call.cancel();
      return outcome;
    });
    const [first, second] = [await cca(), await cca()];
    assert.equal((await breakOff(first)).code, OK);
    const retry = await whenFree(() => courier.collect(first));
    assert.equal(retry.code, OK);
    assertSameMessages(await open(retry.cargoes), [parcel]);

    const codes = [];
    while (codes.length < 4) codes.push((await breakOff(second)).code);
    assert.deepEqual(codes, [OK, OK, OK, PERMISSION_DENIED]);
  });

  test('cargo that cannot be stored is not acknowledged, and the cargo behind it is', async (t) => {
    const { courier, home, route, pack } = await setUp(t, { settings: { 'storage.max_size': '1MiB' } });
    const [large, small] = [await route.parcel(randomBytes(1_200_000)), await route.parcel()];
    const { code, ids } = await courier.deliver({ large: await pack(large), small: await pack(small) });
    assert.deepEqual([code, ids], [UNAVAILABLE, ['small']]);
    assertSameMessages(await home.collect(), [small]);
  });

  test('dns-records prints the record by which couriers find the listener', async (t) => {
    const [relay, port] = [await configureRelay(t), await freePort()];
    assert.doesNotMatch(await relay.do('dns-records'), /_awala-crc/);
    relay.set({ 'courier.listen': [`https://127.0.0.1:${port}`] });
    assert.match(await relay.do('dns-records'), new RegExp(`^_awala-crc\\._tcp\\.relay\\.example\\..* SRV .* ${port} relay\\.example\\.$`, 'm'));
  });
});

// Alone, since the other test moves this process's clock.
test('cogrpc: the published client delivers and collects', { timeout: 120_000 }, async (t) => {
  const { port, route, cca, pack, open } = await setUp(t);
  const [parcel, client] = [await route.parcel(), await cogrpc.CogRPCClient.initLocalhost(port)];
  t.after(() => client.close());
  const cargo = await pack(parcel);
  const ids = await gatherInTime(() => client.deliverCargo([{ cargo, localId: 'one' }]));
  const cargoes = await gatherInTime(async () => client.collectCargo(await cca()));
  assert.deepEqual(ids, ['one']);
  assertSameMessages(ofKind('parcel', await open(cargoes)), [parcel]);
});

test('cogrpc: a home past its half-life gets a rotation in the form of each library', { timeout: 60_000 }, async (t) => {
  const { relay, courier, home, cca, open } = await setUp(t, { fakeClock: true });
  const rotationsOn = async (day) => {
    relay.setClock(day * DAY);
    const { code, cargoes } = await courier.collect(await cca());
    assert.equal(code, OK);
    return ofKind('rotation', await open(cargoes));
  };
  assert.equal((await rotationsOn(80)).length, 0);
  const rotations = await rotationsOn(100);
  const leafOf = (rotation) => asn1js.fromBER(toArrayBuffer(rotation.subarray(7))).result.valueBlock.value[0];
  assert.deepEqual(rotations.map((rotation) => leafOf(rotation).idBlock.isConstructed), [false, true]);
  const { leafCertificate: leaf } = core.CertificateRotation.deserialize(toArrayBuffer(rotations[0])).certificationPath;
  assert.equal(await leaf.calculateSubjectId(), home.id);
  assert.equal((await leaf.getCertificationPath([], [home.gatewayCertificate])).length, 2);
  assert.ok(leaf.expiryDate > home.certificate.expiryDate);
  assert.ok(rotations[1].includes(Buffer.from(leaf.serialize()).subarray(4)));
});
