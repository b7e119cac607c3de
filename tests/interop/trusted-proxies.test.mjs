// An Internet gateway behind a proxy that names its clients. Needs Debian's nginx-light, haproxy and postgresql.
// A client on loopback has no limit of its own, so the tests of limits name clients from the range for documentation.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import http from 'node:http';
import net from 'node:net';
import { describe, test } from 'node:test';

import { startBackend, startHaproxy, startNginx, through } from './lib/balancers.mjs';
import { Collection } from './lib/collection.mjs';
import { assertSameMessages } from './lib/courier.mjs';
import { playHome, postOverPoHttp, startRelay } from './lib/network.mjs';
import { PARCEL_TYPE } from './lib/nodes.mjs';
import { Postgres } from './lib/postgres.mjs';
import { until } from './lib/support.mjs';

const [TRUSTED, STRANGER, GREEDY, MODEST] = ['127.0.0.1', '127.0.0.2', '203.0.113.1', '203.0.113.2'];
/** One host may use a tenth of the rate, which is two. */
const LIMITED = { 'limits.registrations_per_minute': 20 };
const VERBOSE = { 'log.level': 'debug' };
const REFUSAL = /refused a .* source=(\S+) code=400/;

const octets = (address) => address.split('.').map(Number);
const forwardedFor = (client) => ({ headers: { 'x-forwarded-for': client } });
const proxyV1 = (client) => ({ preamble: `PROXY TCP4 ${client} 127.0.0.1 40000 443\r\n` });
const proxyV2 = (client) => ({
  preamble: Buffer.from([...Buffer.from('\r\n\r\n\0\r\nQUIT\n'), 0x21, 0x11, 0, 12, ...octets(client), 127, 0, 0, 1, 156, 64, 1, 187]),
});

/** Posts from the address `from`, on a connection that begins with `preamble`, and returns the HTTP status. */
async function post(gateway, path, type, body, { from, preamble = '', headers }) {
  const agent = new http.Agent();
  agent.createConnection = () => {
    const socket = net.connect({ host: '127.0.0.1', port: gateway.port, localAddress: from });
    socket.write(preamble);
    return socket;
  };
  return (await gateway.request('POST', path, { agent, headers: { 'content-type': type, ...headers }, body })).status;
}

const preRegister = (gateway, how) => post(gateway, '/v1/pre-registrations', 'text/plain', randomBytes(32).toString('hex'), how);

/** Has a parcel refused, and returns the source to which the log of one of `processes` puts that down. */
async function loggedSource(gateway, how, processes = [gateway]) {
  for (const one of processes) one.log = '';
  assert.equal(await post(gateway, '/', PARCEL_TYPE, 'not a parcel', how), 400);
  const source = () => processes.map(({ log }) => REFUSAL.exec(log)?.[1]).find(Boolean);
  return until('the refusal to be logged', source);
}

/** An allowance comes back with time, so on a slow machine a client may get more than two. */
async function assertLimitedApart(gateway, as) {
  for (const client of [GREEDY, MODEST]) {
    for (const status of [200, 200]) assert.equal(await preRegister(gateway, as(client)), status);
    await until(`${client} to be limited`, async () => (await preRegister(gateway, as(client))) === 503);
  }
}

async function setUpBehind(t, startBalancer, settings) {
  const postgres = await Postgres.start(t);
  const backends = await Promise.all([1, 2].map(() => startBackend(t, postgres, settings)));
  return { backends, balancer: await startBalancer(t, backends) };
}

describe('trusted proxies', { concurrency: 2, timeout: 600_000 }, () => {
  for (const [name, as] of [['X-Forwarded-For', forwardedFor], ['PROXY version 1', proxyV1], ['PROXY version 2', proxyV2]]) {
    test(`${name} from a trusted proxy names the client, for the log and the limits`, async (t) => {
      const relay = await startRelay(t, { settings: { 'network.trusted_proxies': ['127.0.0.0/31'], ...LIMITED, ...VERBOSE } });
      assert.equal(await loggedSource(relay, as(GREEDY)), GREEDY);
      assert.equal(await loggedSource(relay, {}), TRUSTED);
      await assertLimitedApart(relay, as);
    });
  }

  test('nobody else can name a client, until a reload makes them trusted', async (t) => {
    const relay = await startRelay(t, { settings: { 'network.trusted_proxies': [TRUSTED], ...VERBOSE } });
    assert.equal(await loggedSource(relay, { from: STRANGER, ...forwardedFor(GREEDY) }), STRANGER);
    assert.equal(await loggedSource(relay, forwardedFor(`${GREEDY}, ${MODEST}, ${TRUSTED}`)), MODEST);
    for (const as of [proxyV1, proxyV2]) {
      // The header is taken for a malformed request, and the rest goes unread, which may reset the connection.
      const outcome = await preRegister(relay, { from: STRANGER, ...as(GREEDY) }).catch(({ code }) => code);
      assert.ok([400, 'ECONNRESET', 'EPIPE'].includes(outcome), `got ${outcome}`);
    }

    const isWarned = async () => (await relay.status()).warning_details.some(({ kind }) => kind === 'unknown_proxy');
    assert.equal(await isWarned(), true);
    await relay.reload({ 'network.trusted_proxies': [STRANGER] });
    assert.equal(await isWarned(), false);
    for (const as of [forwardedFor, proxyV1, proxyV2]) {
      assert.equal(await loggedSource(relay, { from: STRANGER, ...as(GREEDY) }), GREEDY);
    }
    assert.equal(await loggedSource(relay, forwardedFor(GREEDY)), TRUSTED);
  });

  test('trusting every address is a warning, for as long as it is so', async (t) => {
    const relay = await startRelay(t, { settings: { 'network.trusted_proxies': ['0.0.0.0/0'] } });
    const isWarned = async () => (await relay.status()).warning_details.some(({ kind }) => kind === 'everyone_is_proxy');
    assert.equal(await isWarned(), true);
    for (const [range, holdsAll] of [['10.0.0.0/8', false], ['::/0', true]]) {
      await relay.reload({ 'network.trusted_proxies': [range] });
      assert.equal(await isWarned(), holdsAll);
    }
  });

  for (const [name, startBalancer] of [['nginx', startNginx], ['HAProxy', startHaproxy]]) {
    test(`the ${name} example carries the largest parcel and a collection, and names the client`, async (t) => {
      const { backends, balancer } = await setUpBehind(t, startBalancer, VERBOSE);
      const front = await through(t, balancer, STRANGER);
      assert.equal(await loggedSource(front, {}, backends), STRANGER);
      assert.equal(await loggedSource(front, forwardedFor(GREEDY), backends), STRANGER);

      const { home, route } = await playHome(front);
      const parcels = [await route.parcel(), await route.largestParcel()];
      const collection = await Collection.open(home);
      for (const parcel of parcels) {
        assert.equal(await postOverPoHttp(front, parcel), 202);
        const delivery = await collection.delivery();
        collection.socket.send(delivery.id);
        assertSameMessages([delivery.parcel], [parcel]);
      }
      await backends[0].untilQueued(0);
    });

    test(`the ${name} example fails no request while the processes are restarted in turn`, async (t) => {
      const { backends, balancer } = await setUpBehind(t, startBalancer, VERBOSE);
      const front = await through(t, balancer);
      const { home, route } = await playHome(front);
      const parcels = await route.parcels(8);
      for (const [index, backend] of backends.entries()) {
        await backend.stop(index ? 'SIGKILL' : 'SIGTERM');
        for (const parcel of parcels.slice(index * 4, index * 4 + 4)) assert.equal(await postOverPoHttp(front, parcel), 202);
        await backend.start();
        await until('the balancer to use it again', () => loggedSource(front, {}, backends).then(() => backend.logged(REFUSAL)[0]));
      }
      assertSameMessages(await home.collect(), parcels);
    });
  }

  test('behind the nginx example and one more trusted proxy, each client has its own limit', async (t) => {
    const { backends, balancer } = await setUpBehind(t, startNginx, { 'network.trusted_proxies': [TRUSTED, STRANGER], ...LIMITED });
    const front = await through(t, balancer, STRANGER);
    await backends[1].stop();
    await assertLimitedApart(front, forwardedFor);
  });
});
