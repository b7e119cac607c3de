// Parcels that an Internet gateway sends on into the world (RS-007).
// When each address gets its turn is tested without a clock, in src/transport/pohttp.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { after, describe, test } from 'node:test';

import { InternetEndpoint } from './lib/internet-endpoint.mjs';
import { Listener } from './lib/listener.mjs';
import { hostName } from './lib/loopback.mjs';
import { startRelay } from './lib/network.mjs';
import { Node, PARCEL_TYPE } from './lib/nodes.mjs';
import { DAY, HOUR, assertSameParcels, sleep } from './lib/support.mjs';

const ALLOW_LOOPBACK = { 'internet.allow_private_targets': true };
const shared = await startRelay({ after }, { settings: ALLOW_LOOPBACK });

const redirect = (status, location) => ({ status, headers: { location } });

/** A server at an address of its own, and a private gateway of `relay` with the route to it. */
async function setUp(t, { relay = shared } = {}) {
  const [server, home] = await Promise.all([InternetEndpoint.start(t), Node.register(relay)]);
  const address = `service-${server.port}.example`;
  relay.resolver.publish('pdc', address, [{ port: server.port }]);
  const route = (await home.routeToInternet()).to({ internetAddress: address });
  const queued = async () => JSON.parse(await relay.do('parcels', 'list', '--json', '--sender', home.id)).length;
  const untilSent = () => relay.until('an empty queue', async () => (await queued()) === 0 || sleep(200));
  const send = (payload) => home.sendToInternet(payload, address);
  return { relay, server, home, address, route, send, queued, untilSent };
}

describe('pohttp out', { concurrency: 6 }, () => {
  test('a parcel is posted to the SRV target byte for byte, once', async (t) => {
    const { relay, server, address, send, untilSent } = await setUp(t);
    const host = hostName('pohttp');
    relay.resolver.publish('pdc', address, [{ host, port: server.port }]);
    relay.resolver.publishHost(host);
    const parcel = await send(randomBytes(2_000_000));
    await untilSent();
    assert.equal(server.requests.length, 1);
    const [{ method, url, headers, tlsName, body }] = server.requests;
    assert.deepEqual([method, url, headers['content-type']], ['POST', '/', PARCEL_TYPE]);
    assert.deepEqual([tlsName, headers.host, headers.authorization], [host, `${host}:${server.port}`, undefined]);
    assert.ok(body.equals(parcel));
  });

  test('any 2xx deletes it, and so do 400, 403 and 422', async (t) => {
    const { server, send, untilSent } = await setUp(t);
    for (const status of [200, 202, 204, 400, 403, 422]) {
      server.answer = () => status;
      const parcel = await send();
      await untilSent();
      assert.equal(server.attemptsAt(parcel).length, 1, `after ${status}`);
    }
  });

  test('any other answer, or none, keeps it for another try', async (t) => {
    const answers = [redirect(301, '/moved'), redirect(303, '/moved'), 307, 401, 404, 429, 500, 503, 507, undefined];
    const retry = async (answer) => {
      const { server, send, untilSent } = await setUp(t);
      server.answer = () => (server.requests.length === 1 ? answer : 202);
      const parcel = await send();
      await untilSent();
      assert.deepEqual(server.delivered, [parcel], `after ${JSON.stringify(answer)}`);
      assert.deepEqual(server.requests.map(({ url }) => url), ['/', '/']);
    };
    await Promise.all(answers.map(retry));
  });

  test('a parcel that keeps failing is retried, and does not block others for the same host', async (t) => {
    const { relay, server, home, route, queued } = await setUp(t);
    const [failing, ...rest] = await route.parcels(6);
    server.answer = ({ body }) => (body.equals(failing) ? 500 : 202);
    await home.deliver(failing);
    await relay.until('a retry', () => server.requests.length >= 2);
    for (const parcel of rest) await home.deliver(parcel);
    await relay.until('the others', async () => (await queued()) === 1 || sleep(200));
    assertSameParcels(server.delivered, rest);
  });

  test('a parcel waits for its address to be published, and authenticated', async (t) => {
    const relay = await startRelay(t, { settings: ALLOW_LOOPBACK });
    const { resolver } = relay;
    const server = await InternetEndpoint.start(t);
    const parcel = await (await Node.register(relay)).sendToInternet();
    const lookUps = () => resolver.questions.filter((question) => question === 'SRV _awala-pdc._tcp.service.example');
    await relay.until('a look-up', () => lookUps().length > 0);
    resolver.authenticates = false;
    resolver.publish('pdc', 'service.example', [{ port: server.port }]);
    const asked = lookUps().length;
    await relay.until('two more', () => lookUps().length >= asked + 2);
    assert.deepEqual(server.calls, []);
    resolver.authenticates = true;
    await relay.restart('SIGKILL');
    await relay.untilOutbound(0);
    assert.deepEqual(server.delivered, [parcel]);
  });

  test('a parcel is retried until it expires, and no longer', async (t) => {
    const relay = await startRelay(t, { settings: ALLOW_LOOPBACK, fakeClock: true });
    const { server, home, route } = await setUp(t, { relay });
    const [brief, lasting] = [await route.parcel('brief', { ttl: HOUR }), await route.parcel('lasting', { ttl: 30 * DAY })];
    server.answer = () => 503;
    for (const parcel of [brief, lasting]) await home.deliver(parcel);
    await relay.until('both to be tried', () => server.attemptsAt(brief).length && server.attemptsAt(lasting).length);
    relay.setClock(DAY, { clientsToo: false });
    // An attempt that began before the step may still arrive.
    const tries = server.attemptsAt(lasting).length;
    await relay.until('a retry', () => server.attemptsAt(lasting).length > tries);
    server.answer = () => 202;
    await relay.untilOutbound(0);
    assert.deepEqual(server.delivered, [lasting]);
  });

  test('the next target is tried when one cannot be reached', async (t) => {
    const { relay, server, address, send, untilSent } = await setUp(t);
    const down = await Listener.start(t);
    down.cut();
    relay.resolver.publish('pdc', address, [{ port: server.port, priority: 2 }, { port: down.port, priority: 1 }]);
    const parcel = await send();
    await untilSent();
    assert.deepEqual([down.calls.length, server.delivered], [1, [parcel]]);
  });

  test('five redirects are followed: 307 and 308, relative and to another host', async (t) => {
    const { relay, server, send, untilSent } = await setUp(t);
    const [next, host] = [await InternetEndpoint.start(t), hostName('redirected')];
    relay.resolver.publishHost(host);
    const hops = {
      '/': redirect(307, '/a/b?c=d'),
      '/a/b?c=d': redirect(308, 'e'),
      '/a/e': redirect(307, `https://${host}:${next.port}/f/g`),
      '/f/g': redirect(308, '../h'),
      '/h': redirect(307, `//${host}:${next.port}/end`),
      '/end': 202,
    };
    server.answer = next.answer = ({ url }) => hops[url] ?? 400;
    const parcel = await send();
    await untilSent();
    assert.deepEqual([...server.requests, ...next.requests].map(({ url }) => url), Object.keys(hops));
    assert.deepEqual([next.delivered, next.requests[0].tlsName], [[parcel], host]);
  });

  test('a sixth redirect is not followed, and the parcel is kept', async (t) => {
    const { relay, server, send, queued } = await setUp(t);
    server.answer = ({ url }) => redirect(307, `${url}x`);
    await send();
    await relay.until('a second try', () => server.requests.length >= 7);
    assert.deepEqual(server.requests.slice(5, 7).map(({ url }) => url), ['/xxxxx', '/']);
    assert.equal(await queued(), 1);
  });

  test('a redirect to plain HTTP is not followed, and the parcel is kept', async (t) => {
    const { relay, server, send, queued } = await setUp(t);
    const plain = await Listener.start(t);
    server.answer = () => redirect(307, `http://127.0.0.1:${plain.port}/`);
    await send();
    await relay.until('a second try', () => server.requests.length >= 2);
    assert.deepEqual([plain.calls, await queued()], [[], 1]);
  });

  test('hosts that hang are all called, and another gets its parcel', async (t) => {
    const relay = await startRelay(t, { settings: ALLOW_LOOPBACK });
    const { server, home, route } = await setUp(t, { relay });
    const dead = await Listener.start(t);
    // A backlog for one address, and then many addresses, either of which could take every slot.
    const addresses = [...Array(40).fill(0), ...Array(20).keys()].map((i) => `dead-${i}.example`);
    const parcels = [];
    for (const internetAddress of addresses) {
      relay.resolver.publish('pdc', internetAddress, [{ port: dead.port }]);
      parcels.push(await route.to({ internetAddress }).parcel());
    }
    parcels.push(await route.parcel());
    const signatures = await Promise.all(parcels.map((parcel) => home.countersign(parcel)));
    for (const [i, parcel] of parcels.entries()) {
      assert.equal(await home.post(parcel, `Relaynet-Countersignature ${signatures[i]}`), 202);
    }
    await relay.until('the parcel', () => server.delivered.length === 1);
    await relay.until('a call for each dead address', () => dead.calls.length >= 20);
  });

  test('a loopback target is never called, in any spelling, until the setting allows it', async (t) => {
    const relay = await startRelay(t);
    const { resolver } = relay;
    const [server, home] = await Promise.all([InternetEndpoint.start(t), Node.register(relay)]);
    resolver.publishHost(hostName('ipv4'));
    resolver.publishHost(hostName('mapped'), '::ffff:127.0.0.1');
    const hosts = ['localhost', '127.0.0.1', hostName('ipv4'), hostName('mapped')];
    const parcels = [];
    for (const [i, host] of hosts.entries()) {
      resolver.publish('pdc', `service-${i}.example`, [{ host, port: server.port }]);
      parcels.push(await home.sendToInternet('hello', `service-${i}.example`));
    }
    const tries = (i) => resolver.questions.filter((question) => question.endsWith(`.service-${i}.example`)).length;
    await relay.until('a second try of each', () => hosts.every((_, i) => tries(i) >= 2));
    assert.deepEqual([server.calls, await relay.outbound()], [[], hosts.length]);
    assert.match(relay.log, /internet\.allow_private_targets/);

    await relay.reload(ALLOW_LOOPBACK);
    const hasArrived = (parcel) => server.attemptsAt(parcel).length > 0;
    await relay.until('the parcels', () => hasArrived(parcels[0]) && hasArrived(parcels[2]));
  });
});
