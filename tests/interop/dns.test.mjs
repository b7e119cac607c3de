// How an Internet gateway is found: by SRV record, over DNS-over-HTTPS.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';

import { Gateway } from './lib/gateway.mjs';
import { InternetEndpoint } from './lib/internet-endpoint.mjs';
import { InternetGateway } from './lib/internet-gateway.mjs';
import { Link, Listener } from './lib/listener.mjs';
import { hostName } from './lib/loopback.mjs';
import { startRelay } from './lib/network.mjs';
import { Node } from './lib/nodes.mjs';
import { Resolver } from './lib/resolver.mjs';

const SRV_QUESTION = 'SRV _awala-gsc._tcp.relay.example';

async function setUp(t, recordOptions) {
  const upstream = await InternetGateway.start(t);
  const { resolver, address, port } = upstream;
  resolver.publish('gsc', address, [{ port }], recordOptions);
  return { upstream, resolver, settings: { ...upstream.settings, 'upstream.url': undefined } };
}

/** Makes the daemon connect again, and so look the address up again. */
async function reconnect(gateway, upstream) {
  const collection = upstream.collections.at(-1);
  collection.socket.close(4000);
  await gateway.until('a reconnection', () => upstream.collections.at(-1) !== collection);
}

describe('dns', { concurrency: 6 }, () => {
  test('a resolver that speaks only HTTP/2 is understood', async (t) => {
    const { upstream, settings } = await setUp(t);
    const resolver = await Resolver.start(t, { onlyHttp2: true });
    resolver.publish('gsc', upstream.address, [{ port: upstream.port }]);
    await upstream.adopt(t, { settings: { ...settings, ...resolver.settings } });
    assert.equal(resolver.requests[0].headers[':authority'], `127.0.0.1:${resolver.port}`);
  });

  test('the SRV target is resolved over DoH too, and is the name in TLS and in the Host header', async (t) => {
    const { upstream, resolver, settings } = await setUp(t);
    const host = hostName('poweb');
    resolver.publish('gsc', upstream.address, [{ host, port: upstream.port }]);
    resolver.publishHost(host);
    await upstream.adopt(t, { settings });
    assert.equal(resolver.questions[0], SRV_QUESTION);
    assert.ok(resolver.questions.includes(`A ${host}`));
    const [{ tlsName, headers }] = upstream.requests;
    assert.deepEqual([tlsName, headers.host], [host, `${host}:${upstream.port}`]);
    assert.equal(upstream.collections[0].headers.host, headers.host);
  });

  test('an answer is kept for its TTL, and localhost needs no query', async (t) => {
    const { upstream, resolver, settings } = await setUp(t, { ttl: 3600 });
    await reconnect(await upstream.adopt(t, { settings }), upstream);
    assert.deepEqual(resolver.questions, [SRV_QUESTION]);
  });

  test('a changed record is followed once its TTL is over', async (t) => {
    const { upstream, resolver, settings } = await setUp(t);
    const gateway = await upstream.adopt(t, { settings });
    const link = await Link.start(t, upstream.port);
    resolver.publish('gsc', upstream.address, [{ port: link.port }]);
    await reconnect(gateway, upstream);
    assert.equal(link.sockets.size, 1);
  });

  test('an answer without DNSSEC is refused and reported, and its target is never called', async (t) => {
    const { upstream, resolver, settings } = await setUp(t);
    resolver.authenticates = false;
    const gateway = await Gateway.start(t, { settings });
    await gateway.until('a second try', () => resolver.questions.length >= 2);
    assert.equal((await gateway.untilUpstreamError(/DNSSEC/)).upstream.state, 'unpaired');
    assert.deepEqual(upstream.calls, []);
    resolver.authenticates = true;
    await gateway.untilUpstream('connected');
  });

  test('an address without a record is reported by name', async (t) => {
    const { settings } = await setUp(t);
    const gateway = await Gateway.start(t, { settings: { ...settings, 'upstream.address': 'typo.example' } });
    assert.equal((await gateway.untilUpstreamError(/typo\.example/)).upstream.state, 'unpaired');
  });

  test('resolvers are tried in order, until one gives a good answer', async (t) => {
    const { upstream, resolver, settings } = await setUp(t);
    const [down, failing, garbled, lying, spare] = await Promise.all([1, 2, 3, 4, 5].map(() => Resolver.start(t)));
    const decoy = await Listener.start(t);
    down.cut();
    failing.fails = true;
    garbled.respond = () => ({ status: 200, headers: { 'content-type': 'application/dns-message' }, body: 'no DNS' });
    lying.authenticates = false;
    lying.publish('gsc', upstream.address, [{ port: decoy.port }]);
    const tried = [down, failing, garbled, lying, resolver];
    const urls = [...tried, spare].map(({ url }) => url);
    await upstream.adopt(t, { settings: { ...settings, 'network.resolvers': urls } });
    const times = tried.map(({ calls }) => calls[0].at);
    assert.deepEqual(times, times.toSorted((a, b) => a - b));
    assert.deepEqual([...decoy.calls, ...spare.calls], []);
  });

  test('a resolver that never answers is given up for the next', async (t) => {
    const { upstream, resolver, settings } = await setUp(t, { ttl: 3600 });
    const silent = await Resolver.start(t);
    silent.respond = () => new Promise(() => {});
    await upstream.adopt(t, { settings: { ...settings, 'network.resolvers': [silent.url, resolver.url] } });
    assert.ok(silent.requests.length > 0);
  });

  test('with no good answer the last good one is used, even after SIGKILL', async (t) => {
    const { upstream, resolver, settings } = await setUp(t);
    const gateway = await upstream.adopt(t, { settings });
    const decoy = await Listener.start(t);
    resolver.authenticates = false;
    resolver.publish('gsc', upstream.address, [{ port: decoy.port }]);
    const asked = resolver.questions.length;
    await reconnect(gateway, upstream);
    assert.ok(resolver.questions.length > asked);

    resolver.cut();
    await gateway.restart('SIGKILL');
    await gateway.untilUpstream('connected');
    assert.deepEqual(decoy.calls, []);
  });

  test("the last good answer includes its target's address", async (t) => {
    const { upstream, resolver, settings } = await setUp(t);
    resolver.publish('gsc', upstream.address, [{ host: hostName('poweb'), port: upstream.port }]);
    resolver.publishHost(hostName('poweb'));
    const gateway = await upstream.adopt(t, { settings });
    resolver.cut();
    await reconnect(gateway, upstream);
    await gateway.restart('SIGKILL');
    assert.equal((await gateway.untilUpstream('connected')).upstream.address, upstream.address);
  });

  test('the last good answer is not used for another address', async (t) => {
    const { upstream, resolver, settings } = await setUp(t);
    const gateway = await upstream.adopt(t, { settings });
    await gateway.stop();
    const calls = upstream.calls.length;
    resolver.fails = true;
    gateway.set({ 'upstream.address': 'next.example' });
    await gateway.start();
    assert.equal((await gateway.untilUpstreamError(/./)).upstream.state, 'unpaired');
    assert.equal(upstream.calls.length, calls);
  });

  test('SIGHUP changes the resolvers', async (t) => {
    const { resolver, settings } = await setUp(t);
    const empty = await Resolver.start(t);
    const gateway = await Gateway.start(t, { settings: { ...settings, ...empty.settings } });
    assert.equal((await gateway.untilUpstreamError(/./)).upstream.state, 'unpaired');
    await gateway.reload(resolver.settings);
    await gateway.untilUpstream('connected');
  });

  test('the lowest priority comes first, and the next when that cannot be reached', async (t) => {
    const { upstream, resolver, settings } = await setUp(t);
    const [first, second, third] = await Promise.all([1, 2, 3].map(() => Link.start(t, upstream.port)));
    resolver.publish('gsc', upstream.address, [
      { port: third.port, priority: 30, weight: 60_000 },
      { port: first.port, priority: 10, weight: 0 },
      { port: second.port, priority: 20, weight: 100 },
    ]);
    const gateway = await upstream.adopt(t, { settings });
    assert.deepEqual([...second.calls, ...third.calls], []);
    first.cut();
    await gateway.until('another collection', () => upstream.collections.length > 1);
    assert.deepEqual([second.sockets.size > 0, third.calls], [true, []]);
  });

  test('within a priority, targets are chosen by weight', async (t) => {
    const relay = await startRelay(t, { settings: { 'internet.allow_private_targets': true } });
    const [light, heavy] = [await InternetEndpoint.start(t), await InternetEndpoint.start(t)];
    const home = await Node.register(relay);
    const route = await home.routeToInternet();
    // An address for each parcel, so that every one is a fresh draw.
    for (let i = 0; i < 100; i++) {
      const internetAddress = `service-${i}.example`;
      relay.resolver.publish('pdc', internetAddress, [{ port: light.port, weight: 20 }, { port: heavy.port, weight: 80 }]);
      await home.deliver(await route.to({ internetAddress }).parcel());
    }
    await relay.untilOutbound(0);
    assert.equal(light.delivered.length + heavy.delivered.length, 100);
    // A fair draw is outside this range four times in a million.
    assert.ok(light.delivered.length >= 1 && light.delivered.length < 40, `${light.delivered.length} of 100`);
  });
});
