// HTTP CONNECT and SOCKS5 proxies, which must carry everything: a direct connection would show on a censored network.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';

import { Gateway } from './lib/gateway.mjs';
import { InternetEndpoint } from './lib/internet-endpoint.mjs';
import { InternetGateway, setUpPaired } from './lib/internet-gateway.mjs';
import { hostName } from './lib/loopback.mjs';
import { startRelay } from './lib/network.mjs';
import { Node } from './lib/nodes.mjs';
import { ConnectProxy, PROXY_ADDRESS, SocksProxy } from './lib/proxies.mjs';

const callers = (server) => [...new Set(server.calls.map(({ from }) => from))];

describe('proxies', { concurrency: 6 }, () => {
  for (const [kind, Proxy] of Object.entries({ CONNECT: ConnectProxy, SOCKS5: SocksProxy })) {
    test(`${kind} with a password carries DNS, pairing and parcels, and gets the upstream's host by name`, async (t) => {
      const [upstream, proxy] = [await InternetGateway.start(t), await Proxy.start(t, 'user:open-sesame')];
      const { resolver, port } = upstream;
      const host = hostName('poweb');
      resolver.publish('gsc', upstream.address, [{ host, port }]);
      const gateway = await upstream.adopt(t, { settings: { 'upstream.url': undefined, 'network.proxy': proxy.url() } });
      const app = await Node.register(gateway);
      const [outbound, inbound] = [await app.sendToInternet(), await (await upstream.routeTo(app)).parcel()];
      upstream.enqueue(inbound);
      await gateway.untilOutbound(0);
      assert.deepEqual([upstream.delivered, await app.receive()], [[outbound], [inbound]]);
      assert.deepEqual([callers(resolver), callers(upstream)], [[PROXY_ADDRESS], [PROXY_ADDRESS]]);
      assert.deepEqual(new Set(proxy.targets), new Set([`127.0.0.1:${resolver.port}`, `${host}:${port}`]));
    });

    test(`${kind} gets a PoHTTP target by address, and only after the check for private ones`, async (t) => {
      const [endpoint, proxy] = [await InternetEndpoint.start(t), await Proxy.start(t)];
      const relay = await startRelay(t, { settings: { 'network.proxy': proxy.url() } });
      const { resolver } = relay;
      const host = hostName('pohttp');
      resolver.publish('pdc', 'service.example', [{ host, port: endpoint.port }]);
      resolver.publishHost(host);
      const parcel = await (await Node.register(relay)).sendToInternet();
      await relay.until('the refusal', () => relay.log.includes('internet.allow_private_targets'));
      assert.deepEqual(new Set(proxy.targets), new Set([`127.0.0.1:${resolver.port}`]));

      await relay.reload({ 'internet.allow_private_targets': true });
      await relay.untilOutbound(0);
      assert.deepEqual([endpoint.delivered, endpoint.requests[0].tlsName], [[parcel], host]);
      assert.deepEqual([callers(resolver), callers(endpoint)], [[PROXY_ADDRESS], [PROXY_ADDRESS]]);
      assert.deepEqual(new Set(proxy.targets), new Set([resolver, endpoint].map(({ port }) => `127.0.0.1:${port}`)));
    });

    test(`${kind} that refuses the password is reported without it, and not gone around`, async (t) => {
      const [upstream, proxy] = [await InternetGateway.start(t), await Proxy.start(t, 'user:open-sesame')];
      const settings = { ...upstream.settings, 'network.proxy': proxy.url('user:open-barley'), 'log.level': 'debug' };
      const gateway = await Gateway.start(t, { settings });
      await gateway.until('a second try', () => proxy.calls.length >= 2);
      const status = await gateway.untilUpstreamError(/proxy/i);
      assert.deepEqual(upstream.calls, []);
      assert.doesNotMatch(JSON.stringify(status) + gateway.log, /open-barley/);
      await gateway.reload({ 'network.proxy': proxy.url() });
      await gateway.untilUpstream('connected');
    });
  }

  test('one that is added by SIGHUP takes over the open links', async (t) => {
    const { upstream, gateway, app } = await setUpPaired(t);
    await app.sendToInternet('leaves a connection that could be used again');
    await gateway.untilOutbound(0);
    await gateway.reload({ 'network.proxy': (await SocksProxy.start(t)).url() });
    await gateway.until('another collection', () => upstream.collections.length > 1);
    await app.sendToInternet();
    await gateway.untilOutbound(0);
    const isProxied = (socket) => socket.remoteAddress === PROXY_ADDRESS;
    assert.equal(upstream.requests.at(-1).from, PROXY_ADDRESS);
    await gateway.until('the direct links to close', () => [...upstream.sockets].every(isProxied));
  });
});
