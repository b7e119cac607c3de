// Daemons in the Internet role, the homes behind them, and networks of both.
import core from '@relaycorp/relaynet-core';

import { Gateway } from './gateway.mjs';
import { Link } from './listener.mjs';
import { hostName } from './loopback.mjs';
import { Node, PARCEL_TYPE } from './nodes.mjs';
import { Resolver } from './resolver.mjs';
import { DAY, HOUR, freePort, fromNow } from './support.mjs';
import { TLS } from './tls.mjs';

/**
 * Configures awalad as an Internet gateway, with plain HTTP on `url` for the published clients and TLS on `tlsPort` for
 * daemons.
 */
export async function configureRelay(t, { address = 'relay.example', resolver, settings, ...options } = {}) {
  const relay = await Gateway.configure(t, options);
  Object.assign(relay, { address, resolver: resolver ?? (await Resolver.start(t)), tlsPort: await freePort() });
  relay.set({
    ...relay.resolver.settings,
    role: 'internet',
    'internet.address': address,
    'poweb.listen': [relay.url, `https://127.0.0.1:${relay.tlsPort}`],
    'tls.certificate': TLS.certFile,
    'tls.key': TLS.keyFile,
    ...settings,
  });
  return relay;
}

export async function startRelay(t, options) {
  const relay = await configureRelay(t, options);
  await relay.start();
  return relay;
}

/** Delivers a parcel over PoHTTP, and returns the HTTP status. */
export const postOverPoHttp = async (relay, parcel, path = '/') => (await relay.post(path, PARCEL_TYPE, parcel)).status;

/** Starts awalad as a private gateway paired with `relay`. It connects through the link on `port`, if that is given. */
export async function startHome(t, relay, { port = relay.tlsPort, settings, ...options } = {}) {
  const upstream = { 'upstream.address': relay.address, 'upstream.url': `https://localhost:${port}/v1` };
  const home = await Gateway.start(t, { ...options, settings: { ...relay.resolver.settings, ...upstream, ...settings } });
  await home.untilUpstream('connected');
  return home;
}

/** Makes an endpoint of `home`, which is a private gateway played by the library. */
export async function endpointOf(home) {
  const endpoint = await Node.create();
  endpoint.gatewayCertificate = home.certificate;
  endpoint.certificate = await core.issueEndpointCertificate({
    issuerCertificate: home.certificate,
    issuerPrivateKey: home.keys.privateKey,
    subjectPublicKey: endpoint.keys.publicKey,
    validityStartDate: fromNow(-HOUR),
    validityEndDate: fromNow(175 * DAY),
  });
  return endpoint;
}

/**
 * Has the library play a private gateway of `relay`. Returns it, one of its endpoints, and a stranger's route to that
 * endpoint.
 */
export async function playHome(relay, authorizationOptions) {
  const [home, sender] = await Promise.all([Node.register(relay), Node.create()]);
  const endpoint = await endpointOf(home);
  const route = (await endpoint.authorize(sender, authorizationOptions)).to({ internetAddress: relay.address });
  return { home, endpoint, route };
}

/**
 * An Internet gateway with a home and an app, all found through `resolver`.
 * The home reaches it over `uplink`, and the rest of the world over `frontLink`.
 */
export async function startSite(t, resolver, name, { fakeClock } = {}) {
  const [address, host] = [`${name}.example`, hostName(name)];
  const relay = await startRelay(t, { address, resolver, fakeClock, settings: { 'internet.allow_private_targets': true } });
  const [uplink, frontLink] = [await Link.start(t, relay.tlsPort), await Link.start(t, relay.tlsPort)];
  resolver.publishHost(host);
  resolver.publish('gsc', address, [{ host, port: uplink.port }], { ttl: 1 });
  resolver.publish('pdc', address, [{ host, port: frontLink.port }], { ttl: 1 });
  const home = await startHome(t, relay, { fakeClock, settings: { 'upstream.url': undefined } });
  return { address, relay, home, uplink, frontLink, app: await Node.register(home) };
}
