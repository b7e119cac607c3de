// Several processes that are one Internet gateway on PostgreSQL. Needs Debian's postgresql and pgbouncer.
import grpc from '@grpc/grpc-js';
import core from '@relaycorp/relaynet-core';
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import http from 'node:http';
import { join } from 'node:path';
import { describe, test } from 'node:test';

import { configureBackend, healthz, startBackend, untilHealthz } from './lib/balancers.mjs';
import { connect, playCutOffHome } from './lib/cogrpc-clients.mjs';
import { Collection } from './lib/collection.mjs';
import { acknowledgedIds, assertSameMessages, ofKind } from './lib/courier.mjs';
import { awalad } from './lib/gateway.mjs';
import { InternetEndpoint } from './lib/internet-endpoint.mjs';
import { configureRelay, playHome, postOverPoHttp, startRelay } from './lib/network.mjs';
import { Node, PARCEL_TYPE, preRegister, register } from './lib/nodes.mjs';
import { PgBouncer, Postgres, at, configureProcess, startCluster, startProcess } from './lib/postgres.mjs';
import { Press } from './lib/press.mjs';
import { Resolver } from './lib/resolver.mjs';
import { HOUR, freePort, isListening, scratchDir, until } from './lib/support.mjs';
import { TLS, makeTls } from './lib/tls.mjs';

const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)));
const kinds = ({ warning_details }) => warning_details.map(({ kind }) => kind);
const untilWarning = (gateway, kind) => gateway.untilStatus(kind, (status) => kinds(status).includes(kind));
const command = (gateway, ...args) => awalad([...args, '--config', gateway.configFile], gateway.env);

/** Posts over PoHTTP, again while the gateway is busy, and returns the HTTP status. */
function post(gateway, parcel) {
  const answer = async () => {
    const status = await postOverPoHttp(gateway, parcel);
    return status !== 503 && status;
  };
  return gateway.until('an answer other than 503', answer);
}

/** Takes the next parcel from an open collection, and acknowledges it. */
async function take(collection) {
  const { id, parcel } = await collection.delivery();
  collection.socket.send(id);
  return parcel;
}

/** Has `sender` accept a parcel for a home, and checks that it comes over the home's collection, which is left open. */
async function assertPushed(sender, { home, route }, collection) {
  collection ??= await Collection.open(home);
  const parcel = await route.parcel();
  assert.equal(await post(sender, parcel), 202);
  assertSameMessages([await take(collection)], [parcel]);
  return collection;
}

/** Runs a command that must fail, and returns all that it printed. */
async function assertRefused(gateway, args, reason) {
  const { code, stdout, stderr } = await command(gateway, ...args);
  assert.ok([1, 2].includes(code), `exited with ${code}: ${stderr}`);
  assert.match(stderr, reason);
  return stdout + stderr;
}

/** One process, whose first attempt to send `parcel` is held by `service` until `release` is called. */
async function setUpSending(t) {
  const [postgres, resolver, service] = [await Postgres.start(t), await Resolver.start(t), await InternetEndpoint.start(t)];
  resolver.publish('pdc', 'service.example', [{ port: service.port }]);
  const settings = { ...resolver.settings, 'internet.allow_private_targets': true };
  const [one, two] = [await startBackend(t, postgres, settings), await configureBackend(t, postgres, settings)];
  const [{ home, route }, setUp] = [await playHome(one), { one, two, service }];
  const released = new Promise((resolve) => (setUp.release = resolve));
  service.answer = () => (service.requests.length === 1 ? released : 202);
  const parcel = await home.sendToInternet();
  await one.until('the first attempt', () => service.requests.length > 0);
  await two.start();
  return { ...setUp, home, route, parcel };
}

describe('postgres', { concurrency: 2, timeout: 1_000_000 }, () => {
  for (const isPooled of [false, true]) {
    test(`processes that start together are one gateway, ${isPooled ? 'through' : 'without'} PgBouncer`, async (t) => {
      const postgres = await Postgres.start(t);
      const server = isPooled ? await PgBouncer.start(t, postgres) : postgres;
      const processes = await times(3, () => startProcess(t, server));
      const [one, two, three] = processes;
      const stranger = await Node.create();
      assert.equal(await register(two, await stranger.pnrr((await preRegister(one, stranger)).body)), 200);

      const played = await playHome(two);
      const collection = await assertPushed(one, played);
      for (const sender of processes) await assertPushed(sender, played, collection);
      await three.untilQueued(0);

      const isSettled = ({ database }) => database.processes === 3 && database.push === !isPooled;
      const statuses = await Promise.all(processes.map((gateway) => gateway.untilStatus('the others', isSettled)));
      for (const { id, certificate, nodes } of statuses) {
        assert.deepEqual([id, certificate, nodes], [statuses[0].id, statuses[0].certificate, 2]);
      }
    });
  }

  test('an open collection skips none of the parcels that both processes accept at once', async (t) => {
    const { one, two } = await startCluster(t);
    const { home, route } = await playHome(one);
    // The large ones take longer to commit, so that later ones overtake them.
    const [small, large] = [await Press.of(route, 'small'), await Press.of(route, randomBytes(100_000))];
    const parcels = await times(160, async (index) => (await (index % 5 ? small : large).next()).body);
    const [collection, unsent, taken] = [await Collection.open(home), parcels.values(), []];
    // It answers at once, so that the collection is always at the end of the queue.
    collection.socket.on('message', async () => taken.push(await take(collection)));
    await times(8, async (index) => {
      for (const parcel of unsent) assert.equal(await post([one, two][index % 2], parcel), 202);
    });
    await one.until('every parcel', () => taken.length >= parcels.length);
    assertSameMessages(taken, parcels);
  });

  test('a quota holds when both processes are offered parcels at once', async (t) => {
    const { one, two } = await startCluster(t, { 'internet.quota': '1MiB' });
    for (let round = 0; round < 2; round++) {
      const parcels = await (await Press.of((await playHome(one)).route, randomBytes(400_000))).batch(8);
      const statuses = await times(8, (index) => post([one, two][index % 2], parcels[index].body));
      assert.deepEqual(statuses.sort(), [202, 202, 507, 507, 507, 507, 507, 507]);
    }
    await two.untilQueued(4);
  });

  test('a node that is revoked on one process is shut out of the other, until it is restored', async (t) => {
    const { one, two } = await startCluster(t);
    const { home, route } = await playHome(two);
    const collection = await assertPushed(two, { home, route });
    await one.do('nodes', 'revoke', home.id);
    assert.equal(await collection.closed(), 4000);
    assert.equal(await (await Collection.open(home)).closed(), 1003);
    assert.equal(await post(two, await route.parcel()), 403);
    await two.do('nodes', 'restore', home.id);
    await one.until('a welcome', async () => (await post(one, await route.parcel())) === 202);
  });

  test('a key that is rotated on one process can be used on the other at once', async (t) => {
    const { one, two } = await startCluster(t);
    const earlier = await playHome(two);
    for (let round = 0; round < 3; round++) {
      // All that takes time is done beforehand, so that the other process has not heard of the key by itself.
      const [home, before] = [await Node.create(), (await one.status()).id];
      const parcel = await (await home.routeToInternet()).parcel();
      await one.do('key', 'rotate');
      await home.register(one);
      assert.equal(await at(two, home).post(parcel), 202);
      assert.notEqual(await home.gatewayCertificate.calculateSubjectId(), before);
      assert.deepEqual(await at(two, home).collect(), []);
    }
    await (await assertPushed(two, earlier)).close();
    const later = await playHome(one);
    await assertPushed(two, { ...later, home: at(two, later.home) });
  });

  test('a key that is revoked on one process closes the collections of the other', async (t) => {
    const { one, two } = await startCluster(t);
    const { home, route } = await playHome(two);
    const collection = await assertPushed(one, { home, route });
    await one.do('key', 'revoke');
    assert.equal(await collection.closed(), 4000);
    assert.equal(await (await Collection.open(home)).closed(), 1003);
    assert.equal(await home.post(await (await home.routeToInternet()).parcel()), 403);
    await assertPushed(one, await playHome(two));
  });

  test('a courier may deliver to one process and collect from another', async (t) => {
    const postgres = await Postgres.start(t);
    const [one, two] = await times(2, async () => {
      const port = await freePort();
      const gateway = await startProcess(t, postgres, { 'courier.listen': [`http://127.0.0.1:${port}`] });
      return Object.assign(gateway, { courier: connect(t, port, {}) });
    });
    const [{ endpoint, route, cca, pack, open }, neighbour] = [await playCutOffHome(one), await playHome(one)];
    const [outgoing, incoming] = [await neighbour.route.parcel('out', { id: 'out' }), await route.parcel('in', { id: 'in' })];
    assert.equal(await post(two, incoming), 202);
    const cargo = await pack(outgoing);
    for (const { courier } of [two, one]) assert.deepEqual((await courier.deliver({ cargo })).ids, ['cargo']);
    assertSameMessages(await neighbour.home.collect(), [outgoing]);

    const request = await cca();
    const messages = await open((await one.courier.collect(request)).cargoes);
    assertSameMessages(ofKind('parcel', messages), [incoming]);
    assert.deepEqual(acknowledgedIds(messages), ['out']);
    assert.equal((await two.courier.collect(request)).code, grpc.status.PERMISSION_DENIED);
    await two.courier.deliver({ pca: await pack(new core.ParcelCollectionAck(route.sender.id, endpoint.id, 'in').serialize()) });
    await one.untilQueued(0);
  });

  test('each outbound parcel is sent by one process, and taken over when that one dies', async (t) => {
    const { one, two, service, home, parcel } = await setUpSending(t);
    await one.stop('SIGKILL');
    await two.untilOutbound(0, 120);
    assertSameMessages(service.delivered.splice(0), [parcel]);

    await one.start();
    const parcels = await (await home.routeToInternet()).parcels(20);
    await times(20, (index) => at([one, two][index % 2], home).deliver(parcels[index]));
    await two.untilOutbound(0, 120);
    assertSameMessages(service.delivered, parcels);
  });

  test('at SIGTERM a process finishes what it has begun, and sends its clients to the others', async (t) => {
    const { one, two, service, release, home, route, parcel } = await setUpSending(t);
    const [collection, upload] = [await assertPushed(two, { home, route }), await route.parcel()];
    await two.untilQueued(0);
    const headers = { 'content-type': PARCEL_TYPE, 'content-length': upload.length, expect: '100-continue' };
    const request = http.request(one.url, { method: 'POST', headers, agent: false });
    await once(request, 'continue');
    const answered = once(request, 'response');

    const stopped = one.stop('SIGTERM');
    await until('the port to close', async () => !(await isListening(one.port)));
    const [status, ...health] = await Promise.all([one.status(), healthz(one), healthz(two)]);
    assert.deepEqual([kinds(status).includes('draining'), health], [true, [503, 200]]);
    release(202);
    assert.equal(await collection.closed(), 4000);
    request.end(upload);
    assert.equal((await answered)[0].statusCode, 202);
    assert.equal(await stopped, 0);

    await two.untilStatus('the handover', ({ database, queues }) => database.processes === 1 && queues.outbound.parcels === 0);
    assertSameMessages(service.requests.map(({ body }) => body), [parcel]);
    assertSameMessages(await at(two, home).collect(), [upload]);
  });

  test('while the database is away, a running process and a starting one answer 503; then both recover', async (t) => {
    const postgres = await Postgres.start(t);
    const running = await startBackend(t, postgres);
    const { home, route } = await playHome(running);
    const [before, ...later] = await route.parcels(3);
    assert.equal(await post(running, before), 202);

    await postgres.stop();
    const starting = await startBackend(t, postgres);
    for (const gateway of [running, starting]) {
      assert.equal(await postOverPoHttp(gateway, later[0]), 503);
      await untilHealthz(gateway, 503);
      await assertRefused(gateway, ['health'], /database/);
    }
    await untilWarning(running, 'database_away');

    await postgres.start();
    for (const [index, gateway] of [running, starting].entries()) {
      await untilHealthz(gateway, 200);
      await gateway.do('health');
      assert.equal(await post(gateway, later[index]), 202);
    }
    assertSameMessages(await at(starting, home).collect(), [before, ...later]);
  });

  test('the status warns of fsync=off, of a process with another address, and of a clock that differs', async (t) => {
    const postgres = await Postgres.start(t, { settings: { fsync: 'off' } });
    const one = await startProcess(t, postgres, {}, { fakeClock: true });
    const status = await untilWarning(one, 'database_unsafe');
    assert.deepEqual(kinds(status), ['database_unsafe']);
    assert.match(status.warnings[0], /fsync/);
    await startProcess(t, postgres, {}, { address: 'other.example' });
    assert.match((await untilWarning(one, 'processes_differ')).warnings.join('\n'), /other\.example/);
    one.setClock(HOUR, { clientsToo: false });
    await untilWarning(one, 'clocks_differ');
  });

  test('with sslmode=verify-full, a server is used only if its certificate is from the authority and for its name', async (t) => {
    const verifying = (postgres, { caFile }) => ({ url: postgres.urlWith({ query: `sslmode=verify-full&sslrootcert=${caFile}` }) });
    const postgres = await Postgres.start(t, { tls: TLS });
    const gateway = await startProcess(t, verifying(postgres, TLS));
    await assertPushed(gateway, await playHome(gateway));
    const sessions = "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE usename = 'awalad'";
    assert.equal(await postgres.psql(sessions), 't');

    const other = makeTls('DNS:other.example');
    await assertRefused(await configureProcess(t, verifying(postgres, other)), ['run'], /storage\.url.*certificate/);
    const misnamed = await Postgres.start(t, { tls: other });
    await assertRefused(await configureProcess(t, verifying(misnamed, other)), ['run'], /storage\.url.*certificate/);
  });

  test('the password is in no log, report or error', async (t) => {
    const secret = randomBytes(8).toString('hex');
    const postgres = await Postgres.start(t, { password: `${secret}/@:` });
    const [urlFile, printed] = [join(scratchDir(), 'url'), []];
    const inFile = (url) => {
      writeFileSync(urlFile, `${url}\n`, { mode: 0o600 });
      return { 'storage.url': undefined, 'storage.url_file': urlFile };
    };
    const gateway = await configureBackend(t, postgres, { 'log.level': 'trace' });
    async function report() {
      for (const args of [['config', 'show'], ['config', 'check'], ['status'], ['health']]) {
        for (const format of [[], ['--json']]) printed.push(JSON.stringify(await command(gateway, ...args, ...format)));
      }
      for (const path of ['/', '/healthz', '/metrics']) {
        printed.push(await (await fetch(`http://127.0.0.1:${gateway.adminPort}${path}`)).text());
      }
    }

    for (const give of [(url) => ({ 'storage.url': url, 'storage.url_file': undefined }), inFile]) {
      const mistakes = [
        [postgres.urlWith({ password: `${secret}-wrong` }), /password authentication failed/],
        [postgres.urlWith({ query: 'sslmode=sometimes' }), /sslmode must be/],
        [postgres.url.replace('postgres:', 'mysql:'), /expected one URL/],
      ];
      for (const [url, reason] of mistakes) {
        gateway.set(give(url));
        printed.push(await assertRefused(gateway, ['run'], reason));
      }
      gateway.set(give(postgres.url));
      await gateway.start();
      for (const stream of [gateway.process.stdout, gateway.process.stderr]) stream.on('data', (text) => printed.push(`${text}`));
      printed.push(gateway.log);
      await report();
      await postgres.stop();
      await untilHealthz(gateway, 503);
      await report();
      await postgres.start();
      await gateway.stop();
    }
    assert.ok(printed.some((text) => text.includes(`awalad:PASSWORD@127.0.0.1:${postgres.port}`)));
    assert.deepEqual(printed.filter((text) => text.includes(secret)), []);
  });

  test('a gateway moves from SQLite to PostgreSQL and back by backup and restore, and in no other way', async (t) => {
    const [postgres, relay] = [await Postgres.start(t), await startRelay(t)];
    const { home, route } = await playHome(relay);
    const parcel = await route.parcel(randomBytes(300_000));
    assert.equal(await post(relay, parcel), 202);
    await home.sendToInternet();
    const summary = async (gateway) => (({ id, nodes, queues }) => ({ id, nodes, queues }))(await gateway.status());
    const [before, there, back] = [await summary(relay), join(scratchDir(), 'there'), join(scratchDir(), 'back')];
    await relay.do('backup', there);
    await relay.stop();

    // A new identity would cut off every home.
    relay.set({ 'storage.url': postgres.url });
    await assertRefused(relay, ['run'], /restore/);
    await relay.do('restore', there);
    await relay.start();
    assert.deepEqual(await summary(relay), before);

    const other = await configureProcess(t, postgres);
    await assertRefused(other, ['restore', '--force', there], /in use by a running awalad/);
    await other.do('backup', back);
    await relay.stop();
    await assertRefused(other, ['restore', there], /already holds a gateway/);
    await postgres.stop();

    const returned = await configureRelay(t);
    await returned.do('restore', back);
    await returned.start();
    assert.deepEqual(await summary(returned), before);
    assertSameMessages(await at(returned, home).collect(), [parcel]);
  });
});
