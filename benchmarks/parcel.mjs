// What a parcel costs the daemon, beside yardsticks measured in the same run:
//   library      the published JavaScript library verifying the same delivery, with no HTTP and no storage
//   floor        the two RSA verifications and two SHA-256 passes that no gateway can skip
//   large_floor  hashing 8 MB twice, and twice writing it to a new file and syncing that
// CPU is the daemon's own user + system time, so a busy machine and a slow client matter little.
// Usage: benchmarks/run [BINARY] parcel [--count N] [--steps deliver,collect,latency,idle,large] [--json]
import assert from 'node:assert/strict';
import crypto from 'node:crypto';
import { statSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { parseArgs } from 'node:util';

import { Collection } from '../tests/interop/lib/collection.mjs';
import { BINARY, Gateway } from '../tests/interop/lib/gateway.mjs';
import { deliver, deliverAll } from '../tests/interop/lib/load.mjs';
import { pair } from '../tests/interop/lib/nodes.mjs';
import { Press } from '../tests/interop/lib/press.mjs';
import { scratchDir, sleep, toArrayBuffer, until } from '../tests/interop/lib/support.mjs';
import { collect, timePush } from './lib/collecting.mjs';
import { context, cpuUs, median, peakMib, percentile, repeat, report, rssMib, writtenKib } from './lib/meter.mjs';

// The npm packages are installed in tests/interop, where an import from this folder would not find them.
const core = createRequire(new URL('../tests/interop/', import.meta.url))('@relaycorp/relaynet-core');

const { values: options } = parseArgs({
  options: {
    count: { type: 'string', default: '2000' },
    steps: { type: 'string', default: 'deliver,collect,latency,idle,large' },
    json: { type: 'boolean' },
  },
});
const count = Number(options.count);
const wanted = (step) => options.steps.split(',').includes(step);
const figures = { binary_mib: statSync(BINARY).size / 2 ** 20 };

const gateway = await Gateway.start(context);
const { alice, bob, route } = await pair(gateway);
const prepare = async (total, size) => (await Press.of(route, crypto.randomBytes(size))).batch(total);

async function ownCpuUs(times, work) {
  const before = process.cpuUsage();
  await repeat(times, work);
  const { user, system } = process.cpuUsage(before);
  return (user + system) / times;
}

async function measure(name, total, work) {
  const [cpu, written, start] = [cpuUs(gateway.process), writtenKib(gateway.process), performance.now()];
  await work();
  figures[`${name}_per_s`] = (total * 1000) / (performance.now() - start);
  figures[`${name}_cpu_us`] = (cpuUs(gateway.process) - cpu) / total;
  figures[`${name}_disk_kib`] = (writtenKib(gateway.process) - written) / total;
}

async function collectAll(name, total) {
  const work = async () => assert.equal(await collect(bob), total);
  await (wanted('collect') ? measure(name, total, work) : work());
}

await gateway.stop();
const launched = performance.now();
await gateway.start();
figures.start_ms = performance.now() - launched;
await sleep(1000); // Memory at rest, not during the start.
figures.idle_rss_mib = rssMib(gateway.process);

if (wanted('deliver')) {
  const deliveries = await prepare(count, 1024);
  figures.parcel_kib = deliveries[0].body.length / 1024;
  await measure('deliver', count, () => deliverAll(gateway, deliveries));
  await collectAll('collect', count);

  const verifier = new core.ParcelDeliveryVerifier([alice.gatewayCertificate]);
  figures.library_cpu_us = await ownCpuUs(Math.min(count, 200), async (i) => {
    const body = toArrayBuffer(deliveries[i].body);
    await verifier.verify(toArrayBuffer(Buffer.from(deliveries[i].headers.authorization.split(' ')[1], 'base64')), body);
    await (await core.Parcel.deserialize(body)).validate([alice.gatewayCertificate]);
  });
  const { publicKey, privateKey } = crypto.generateKeyPairSync('rsa', { modulusLength: 2048 });
  const padding = crypto.constants.RSA_PKCS1_PSS_PADDING;
  const signature = crypto.sign('sha256', deliveries[0].body, { key: privateKey, padding });
  const verify = () => assert.ok(crypto.verify('sha256', deliveries[0].body, { key: publicKey, padding }, signature));
  figures.floor_cpu_us = 2 * (await ownCpuUs(5000, verify));
  figures.library_over_deliver = figures.library_cpu_us / figures.deliver_cpu_us;
  figures.deliver_over_floor = figures.deliver_cpu_us / figures.floor_cpu_us;
}

if (wanted('latency')) {
  const [deliveries, agent] = [await prepare(200, 1024), new http.Agent({ keepAlive: true })];
  const collection = await Collection.open(bob);
  const times = await repeat(200, (i) => timePush(collection, () => deliver(gateway, deliveries[i], agent)));
  await collection.close();
  Object.assign(figures, { push_p50_ms: median(times), push_p99_ms: percentile(times, 99) });
}

if (wanted('idle')) {
  await gateway.restart();
  const before = rssMib(gateway.process);
  const collections = (await repeat(25, () => Promise.all(Array.from({ length: 20 }, () => Collection.open(bob))))).flat();
  await until('a ping on every collection', () => collections.every(({ pings }) => pings.length > 0), 30);
  const written = writtenKib(gateway.process);
  await sleep(11_000); // The span measured: two rounds of pings and of upkeep.
  assert.ok(collections.every((collection) => collection.closeCode === undefined));
  figures.idle_collection_kib = ((rssMib(gateway.process) - before) * 1024) / collections.length;
  figures.idle_disk_kib = writtenKib(gateway.process) - written;
  collections.forEach((collection) => collection.socket.terminate());
}

if (wanted('large')) {
  const deliveries = await prepare(8, 8_000_000);
  await gateway.restart();
  await measure('large_deliver', 8, () => deliverAll(gateway, deliveries, 8));
  await collectAll('large_collect', 8);
  figures.large_peak_rss_mib = peakMib(gateway.process);

  const [{ body }, folder] = [deliveries[0], scratchDir()];
  const hashAndWrite = (i) => {
    crypto.createHash('sha256').update(body).digest();
    writeFileSync(join(folder, `${i}`), body, { flush: true });
  };
  figures.large_floor_cpu_us = 2 * (await ownCpuUs(16, hashAndWrite));
  figures.large_deliver_over_floor = figures.large_deliver_cpu_us / figures.large_floor_cpu_us;
}

report(figures, options.json);
