// A private gateway's peak memory under the loads that cost it most, with the default limits and with a router's.
// Usage: benchmarks/run [BINARY] memory [--only NAME] [--json]
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import { parseArgs } from 'node:util';
import tls from 'node:tls';

import { Collection } from '../tests/interop/lib/collection.mjs';
import { postOverPoHttp, startHome, startRelay } from '../tests/interop/lib/network.mjs';
import { Node, PARCEL_TYPE, pair } from '../tests/interop/lib/nodes.mjs';
import { Press } from '../tests/interop/lib/press.mjs';
import { freePort, scratchDir, sleep } from '../tests/interop/lib/support.mjs';
import { TLS } from '../tests/interop/lib/tls.mjs';
import { context, peakMib, report } from './lib/meter.mjs';

const { values: options } = parseArgs({ options: { only: { type: 'string', default: '' }, json: { type: 'boolean' } } });
const LIMITS = {
  default: { 'limits.connections': 1024 },
  router: { 'limits.connections': 128, 'limits.upload_memory': '8MiB', 'limits.nodes': 200 },
};
/** Long enough for the gateway to take in all that it is going to, and short of its time limits. */
const HOLD_MS = 5000;
const largest = randomBytes(8_300_000);

/** A paired home with every listener on, which has done a little of everything, so that its code is in memory. */
async function setUp(limits) {
  const [courier, tlsPort, adminPort] = [`127.0.0.1:${await freePort()}`, await freePort(), await freePort()];
  const relay = await startRelay(context, { settings: { 'courier.listen': [`https://${courier}`] } });
  const home = await startHome(context, relay, { settings: limits });
  home.set({
    'poweb.listen': [home.url, `https://127.0.0.1:${tlsPort}`],
    'admin.listen': [`http://127.0.0.1:${adminPort}`],
    'tls.certificate': TLS.certFile,
    'tls.key': TLS.keyFile,
  });
  await home.restart();
  const { alice, bob, route } = await pair(home);
  const inward = (await bob.authorize(await Node.create())).to({ internetAddress: relay.address });
  await home.do('courier', 'sync', '--dir', scratchDir());
  await fetch(`http://127.0.0.1:${adminPort}/`);
  const connections = limits['limits.connections'];
  return { relay, home, alice, bob, route, inward, courier, tlsPort, connections, sockets: [] };
}

/** Opens collections over TLS, each of which gets `misbehave` once it is challenged. */
async function crowd(site, count, misbehave) {
  const url = `https://localhost:${site.tlsPort}`;
  for (let i = 0; i < count; i++) {
    const collection = new Collection(site.home, { url, ca: TLS.ca });
    site.sockets.push({ destroy: () => collection.socket.terminate() });
    await new Promise((resolve) => collection.socket.once('message', resolve).once('close', resolve));
    if (!collection.closeCode) await misbehave(collection);
  }
}

/** Opens connections over TLS, each of which sends `bytes` and then nothing more. */
async function stall(site, count, bytes) {
  for (let i = 0; i < count; i++) {
    const socket = tls.connect({ host: 'localhost', port: site.tlsPort, ca: TLS.ca }).on('error', () => {});
    site.sockets.push(socket);
    await once(socket, 'secureConnect').then(() => socket.write(bytes), () => {});
  }
}

/** Uploads parcels and ignores the answers, since the gateway may refuse some when it is this busy. */
async function upload(site, count, payload, atOnce) {
  const [pending, agent] = [(await (await Press.of(site.route, payload)).batch(count)).values(), new http.Agent()];
  const connection = async () => {
    for (const delivery of pending) await site.home.request('POST', '/v1/parcels', { ...delivery, agent }).catch(() => {});
  };
  await Promise.all(Array.from({ length: atOnce }, connection));
}

const LOADS = {
  async stuck_collectors(site, share = 3 / 4) {
    await upload(site, 40, randomBytes(12_000), 1);
    await site.alice.deliver(await site.route.parcel(largest)).catch(() => {});
    await crowd(site, site.connections * share, async (collection) => {
      collection.respond([await site.bob.handshakeSigner.sign(await collection.nonce())]);
      // The small parcels are acknowledged, so that the next collection starts on the large one.
      collection.socket.on('message', (message) => collection.socket.send(message.toString('latin1', 6, 6 + message[5])));
      setTimeout(() => collection.socket.pause(), site.sockets.length > 1 ? 0 : 500);
    });
  },
  unfinished_handshakes: (site, share = 3 / 4) =>
    crowd(site, site.connections * share, ({ socket }) => socket.send(Buffer.alloc(127 << 10), { fin: false })),
  unfinished_heads: (site, share = 1) =>
    stall(site, site.connections * share + 32, `POST /v1/parcels HTTP/1.1\r\nHost: a\r\nX: ${'x'.repeat(31_000)}`),
  idle_connections: (site) => stall(site, site.connections + 32, 'POST /v1/parcels HTTP/1.1\r\n'),
  async stalled_uploads(site, share = 1) {
    const authorization = `Authorization: Relaynet-Countersignature ${await site.alice.countersign(largest)}`;
    const head = `POST /v1/parcels HTTP/1.1\r\nHost: a\r\nContent-Type: ${PARCEL_TYPE}\r\nContent-Length: 250000`;
    await stall(site, site.connections * share, `${head}\r\n${authorization}\r\n\r\n${'x'.repeat(240_000)}`);
  },
  uploads: (site) => Promise.all([upload(site, 6, largest, 6), upload(site, 400, randomBytes(200_000), site.connections / 8)]),
  async large_parcels_from_upstream(site) {
    for (let i = 0; i < 4; i++) await postOverPoHttp(site.relay, await site.inward.parcel(largest));
    await site.relay.untilStatus('their collection', ({ queues }) => queues.local.parcels === 0, 120);
  },
  async cargo(site) {
    await site.home.reload({ 'upstream.url': `https://localhost:${await freePort()}/v1` });
    for (let i = 0; i < 3; i++) {
      await site.alice.sendToInternet(largest).catch(() => {});
      await postOverPoHttp(site.relay, await site.inward.parcel(largest));
    }
    await site.home.do('courier', 'sync', '--dir', scratchDir());
    await site.home.do('courier', 'sync', '--address', site.courier);
  },
  async all_at_once(site) {
    await LOADS.stuck_collectors(site, 1 / 2);
    const heavy = LOADS.large_parcels_from_upstream(site).then(() => LOADS.cargo(site));
    await Promise.all([heavy, LOADS.uploads(site), LOADS.stalled_uploads(site, 1 / 8), LOADS.unfinished_heads(site, 1 / 8)]);
    await Promise.all([LOADS.uploads(site), LOADS.unfinished_handshakes(site, 1 / 4)]);
  },
};

const figures = {};
for (const [name, load] of Object.entries(LOADS).filter(([name]) => name.includes(options.only))) {
  for (const [kind, limits] of Object.entries(LIMITS)) {
    const site = await setUp(limits);
    await load(site);
    await sleep(HOLD_MS);
    figures[`${name}_${kind}_mib`] = peakMib(site.home.process);
    site.sockets.forEach((socket) => socket.destroy());
    await Promise.all([site.home.stop(), site.relay.stop()]);
  }
}
report(figures, options.json);
