// Parcels that reach an Internet gateway from the world (RS-007).
import pohttp from '@relaycorp/relaynet-pohttp';
import assert from 'node:assert/strict';
import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { after, test } from 'node:test';

import { endpointOf, playHome, postOverPoHttp, startRelay } from './lib/network.mjs';
import { MAX_PARCEL_SIZE, Node, PARCEL_TYPE, setUp } from './lib/nodes.mjs';
import { DAY, HOUR, assertSameParcels, fromNow, toArrayBuffer } from './lib/support.mjs';

const relay = await startRelay({ after });
const post = (parcel, path) => postOverPoHttp(relay, parcel, path);
const dated = (route, seconds, options) => route.parcel(`at ${seconds}`, { creationDate: fromNow(seconds), ...options });

test('pohttp in: a parcel from the published client is collected by the right private gateway', async () => {
  const [{ home, route }, neighbour] = await Promise.all([playHome(relay), Node.register(relay)]);
  const parcel = await route.parcel();
  const deliver = (body) => pohttp.deliverParcel(relay.url, toArrayBuffer(body), { useTls: false, timeout: 30_000 });
  assert.equal((await deliver(parcel)).status, 202);
  const unauthorized = await (await neighbour.routeToInternet()).to(route.recipient).parcel();
  await assert.rejects(deliver(unauthorized), { name: 'PoHTTPInvalidParcelError', message: /rejected parcel: \w/ });
  await relay.restart('SIGKILL');
  assert.deepEqual(await neighbour.collect(), []);
  assert.deepEqual(await home.collect(), [parcel]);
});

test('pohttp in: the PDA must lead through a registered private gateway to us', async (t) => {
  const [{ home, endpoint, route }, revoked, elsewhere] = await Promise.all([
    playHome(relay),
    playHome(relay),
    startRelay(t).then(playHome),
  ]);
  await relay.do('nodes', 'revoke', revoked.home.id);
  const sibling = await endpointOf(home);
  const routes = {
    'without a PDA': (await sibling.routeToInternet()).to(route.recipient),
    "with another endpoint's PDA": (await sibling.authorize(sibling)).to({ id: endpoint.id }),
    'for the private gateway itself': await home.authorize(sibling),
    'through a revoked gateway': revoked.route,
    'through another Internet gateway of the same address': elsewhere.route,
  };
  for (const [name, via] of Object.entries(routes)) {
    assert.equal(await post(await via.to({ internetAddress: relay.address }).parcel()), 403, name);
  }
  assert.deepEqual(await home.collect(), []);
});

test('pohttp in: an invalid parcel gets 403, and nothing is relayed for strangers', async () => {
  const { home, route } = await playHome(relay);
  const altered = await route.parcel('pay 100');
  altered.write('pay 999', altered.indexOf('pay 100'));
  const cases = {
    altered,
    'from tomorrow': await dated(route, DAY),
    'older than its certificate': await dated(route, -6 * HOUR),
    'with a good PDA, for another address': await route.to({ internetAddress: 'other.example' }).parcel(),
    'for an Internet endpoint': await (await home.routeToInternet()).parcel(),
  };
  for (const [name, parcel] of Object.entries(cases)) assert.equal(await post(parcel), 403, name);
  assert.deepEqual([await home.collect(), await relay.outbound()], [[], 0]);
});

test('pohttp in: a request that is no parcel delivery gets 400, 405, 413 or 415', async () => {
  const { home, route } = await playHome(relay);
  const parcel = await route.parcel();
  assert.equal(await post('not a parcel'), 400);
  assert.equal(await post(parcel.subarray(0, parcel.length - 40)), 400);
  assert.equal((await relay.request('PUT', '/', { headers: { 'content-type': PARCEL_TYPE }, body: parcel })).status, 405);
  assert.equal((await relay.post('/', 'application/octet-stream', parcel)).status, 415);

  const headers = { 'content-type': PARCEL_TYPE, 'content-length': MAX_PARCEL_SIZE + 1 };
  const request = http.request(relay.url, { method: 'POST', headers, agent: false });
  request.flushHeaders();
  const [response] = await once(request, 'response', { signal: AbortSignal.timeout(10_000) });
  response.destroy();
  assert.equal(response.statusCode, 413, 'before the body is sent');
  assert.deepEqual(await home.collect(), []);
});

test('pohttp in: a parcel replaces a queued one with the same sender and id, unless it is older', async () => {
  const { home, endpoint, route } = await playHome(relay);
  const id = 'address-change';
  const [older, old, fresh] = await Promise.all([-300, -200, -100].map((seconds) => dated(route, seconds, { id })));
  const namesake = await (await endpoint.authorize(await Node.create())).to(route.recipient).parcel('from another sender', { id });
  const statuses = [];
  for (const parcel of [old, namesake, fresh, older, old, fresh]) statuses.push(await post(parcel));
  assert.deepEqual(statuses, [202, 202, 202, 403, 202, 202], 'the retry of a replaced parcel is only acknowledged');
  assertSameParcels(await home.collect(), [namesake, fresh]);

  const options = { id: 'same-second', creationDate: new Date() };
  const [first, second] = [await route.parcel('first', options), await route.parcel('second', options)];
  assert.deepEqual([await post(first), await post(second)], [202, 202]);
  assert.deepEqual(await home.collect(), [second]);
});

test('pohttp in: once a parcel is collected, a retry is harmless and its id cannot be used again', async () => {
  const { home, route } = await playHome(relay);
  const parcel = await dated(route, -100, { id: 'same-id' });
  assert.equal(await post(parcel), 202);
  assert.deepEqual(await home.collect(), [parcel]);
  await relay.restart('SIGKILL');
  assert.deepEqual([await post(parcel), await post(await dated(route, 0, { id: 'same-id' }))], [202, 403]);
  assert.deepEqual(await home.collect(), []);
});

test("pohttp in: a PDA's rate limit counts by arrival, with 503 here and over PoWeb", async () => {
  const { home, route } = await playHome(relay, { rateLimit: { limit: 2, period: 600 } });
  const parcels = await Promise.all([-3000, -1500, 0].map((seconds) => dated(route, seconds)));
  assert.deepEqual([await post(parcels[0]), await post(parcels[1]), await post(parcels[2])], [202, 202, 503]);
  assert.equal(await post(parcels[1]), 202, 'a retry is not counted');
  assert.equal(await (await Node.register(relay)).post(parcels[2]), 503);
  assert.deepEqual(await home.collect(), parcels.slice(0, 2));
});

test('pohttp in: a parcel over the rate limit is taken when the period has passed', async () => {
  const { home, route } = await playHome(relay, { rateLimit: { limit: 1, period: 4 } });
  const parcels = await route.parcels(2);
  assert.deepEqual([await post(parcels[0]), await post(parcels[1])], [202, 503]);
  await relay.until('the parcel to be taken', async () => (await post(parcels[1])) === 202);
  assert.deepEqual(await home.collect(), parcels);
});

test("pohttp in: it is served at the listener's prefix, with or without a slash", async (t) => {
  const prefixed = await startRelay(t, { prefix: '/awala' });
  const { origin } = new URL(prefixed.url);
  const send = async (path) => {
    const options = { method: 'POST', headers: { 'content-type': PARCEL_TYPE }, body: 'not a parcel' };
    return (await fetch(origin + path, options)).status;
  };
  assert.deepEqual(await Promise.all(['/awala', '/awala/', '/', '/awala/x'].map(send)), [400, 400, 404, 404]);
});

test('pohttp in: a private gateway does not serve it', async (t) => {
  const { gateway, bob, route } = await setUp(t);
  assert.equal(await postOverPoHttp(gateway, await route.parcel()), 404);
  assert.deepEqual(await bob.collect(), []);
});

test('pohttp in: a body that is cut short is not blamed on the parcel', async () => {
  const socket = net.connect(relay.port, '127.0.0.1');
  socket.end(`POST / HTTP/1.1\r\nhost: a\r\ncontent-type: ${PARCEL_TYPE}\r\ncontent-length: 100\r\n\r\nAwala`);
  assert.match(Buffer.concat(await socket.toArray()).toString(), /^HTTP\/1.1 503 .*\r\nretry-after: /s);
});
