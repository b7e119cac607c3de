// What it costs to have a neighbour and to carry: the time that a parcel takes next door, and memory.
// Usage: benchmarks/run [BINARY] neighbours [--json]
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import http from 'node:http';
import { parseArgs } from 'node:util';

import { Account } from '../tests/interop/lib/accounts.mjs';
import { Collection } from '../tests/interop/lib/collection.mjs';
import { syncStick } from '../tests/interop/lib/courier.mjs';
import { Gateway } from '../tests/interop/lib/gateway.mjs';
import { deliver, deliverAll } from '../tests/interop/lib/load.mjs';
import { connectHomes, listenOn, portOf, startCarrier, startCutOffHome, visit } from '../tests/interop/lib/neighbours.mjs';
import { startRelay } from '../tests/interop/lib/network.mjs';
import { Node } from '../tests/interop/lib/nodes.mjs';
import { Press } from '../tests/interop/lib/press.mjs';
import { scratchDir, sleep } from '../tests/interop/lib/support.mjs';
import { collect, timePush } from './lib/collecting.mjs';
import { context, median, peakMib, percentile, repeat, report, rssMib, writtenKib } from './lib/meter.mjs';

const { values: options } = parseArgs({ options: { json: { type: 'boolean' } } });
const [figures, large] = [{}, randomBytes(8_000_000)];

async function startNeighbour(name, settings) {
  const home = await Gateway.start(context, { settings });
  return { name, home, app: await Node.register(home) };
}

async function prepare(from, to, count, payload) {
  const route = (await to.app.authorize(from.app)).to({ internetAddress: 'standalone.invalid' });
  return (await Press.of(route, payload)).batch(count);
}

const [dialler, listener] = [await startNeighbour('dialler'), await startNeighbour('listener', await listenOn('neighbours.listen'))];
await connectHomes(dialler, listener, `127.0.0.1:${portOf(listener.home, 'neighbours.listen')}`);
await Account.add(listener.home, 'Alice');
await sleep(6000); // The next round of upkeep finishes what adding the account has begun.
const written = writtenKib(listener.home.process);
await sleep(30_000); // The span measured: six rounds of pings.
figures.idle_disk_kib = writtenKib(listener.home.process) - written;
figures.idle_rss_mib = rssMib(listener.home.process);

const directions = [[dialler, listener], [listener, dialler]];
for (const [from, to] of directions) {
  const [deliveries, agent] = [await prepare(from, to, 200, randomBytes(1024)), new http.Agent({ keepAlive: true })];
  const collection = await Collection.open(to.app);
  const times = await repeat(200, (i) => timePush(collection, () => deliver(from.home, deliveries[i], agent)));
  await collection.close();
  figures[`from_${from.name}_p50_ms`] = median(times);
  figures[`from_${from.name}_p99_ms`] = percentile(times, 99);
}

const loads = await Promise.all(directions.map(([from, to]) => prepare(from, to, 8, large)));
await Promise.all(directions.map(([from], i) => deliverAll(from.home, loads[i], 8)));
for (const [from, to] of directions) {
  await from.home.untilOutbound(0);
  assert.equal(await collect(to.app), 8);
}
figures.large_peak_mib = Math.max(peakMib(dialler.home.process), peakMib(listener.home.process));

const relay = await startRelay(context);
const carrier = await startCarrier(context, relay.resolver);
const homes = await repeat(4, () => startCutOffHome(context, relay));
for (const home of homes) {
  const app = await Node.register(home);
  await repeat(4, () => app.sendToInternet(large));
}
await Promise.all(homes.map((home) => visit(home, carrier)));
assert.equal((await syncStick(carrier, scratchDir())).sent.cargoes, 16);
figures.carrier_peak_mib = peakMib(carrier.process);
report(figures, options.json);
