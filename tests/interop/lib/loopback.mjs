// Keeps the daemons under test away from every other machine.
import assert from 'node:assert/strict';

export const isLoopback = (host) => /^(localhost|::1|(::ffff:)?127(\.\d+){3})$/.test(host);

/** A name that only the stand-in resolver and proxies know, and that the tests' TLS certificate covers. */
export const hostName = (label) => `${label}.hosts.example`;
export const isStandInHost = (host) => isLoopback(host) || host.endsWith(hostName(''));

export function assertStaysOnLoopback(settings) {
  const resolvers = settings['network.resolvers'] ?? [];
  if (settings.role === 'internet' || settings['upstream.address'] || settings['courier.carry']) {
    assert.ok(resolvers.length > 0, 'set network.resolvers to a stand-in, since the default ones are public hosts');
  }
  const courier = settings['courier.address'] && `https://${settings['courier.address']}`;
  assert.ok(courier || !settings['courier.auto_sync'], 'set courier.address, since the default route is another machine');
  assert.ok(!settings['neighbours.discover'], 'run the daemon in a namespace, since mDNS reaches other machines');
  assert.ok(!settings['tunnel.region'], 'set tunnel.endpoint, since a region leads to AWS');
  const relay = settings['tunnel.endpoint']?.replace(/^(\w+:\/\/)?/, 'https://');
  const listeners = ['courier.listen', 'neighbours.listen', 'tunnel.relay_listen'].flatMap((key) => settings[key] ?? []);
  const urls = [...resolvers, settings['upstream.url'], settings['network.proxy'], courier, relay, ...listeners];
  for (const url of urls.filter(Boolean)) {
    assert.ok(isLoopback(new URL(url).hostname), `${url} is not on loopback`);
  }
}
