// An Internet gateway that holds many idle private gateways over TLS, and pushes parcels to one of them.
// Usage: benchmarks/run [BINARY] gateways [--count N] [--json]
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import http from 'node:http';
import { parseArgs } from 'node:util';

import { Collection } from '../tests/interop/lib/collection.mjs';
import { deliver } from '../tests/interop/lib/load.mjs';
import { playHome, startRelay } from '../tests/interop/lib/network.mjs';
import { Press, cheapNodes } from '../tests/interop/lib/press.mjs';
import { sleep } from '../tests/interop/lib/support.mjs';
import { TLS } from '../tests/interop/lib/tls.mjs';
import { timePush } from './lib/collecting.mjs';
import { context, cpuUs, descriptors, median, percentile, repeat, report, rssMib } from './lib/meter.mjs';

const { values: options } = parseArgs({ options: { count: { type: 'string', default: '5000' }, json: { type: 'boolean' } } });
const [count, IDLE_SECONDS] = [Number(options.count), 30];

const relay = await startRelay(context, { settings: { 'limits.registrations_per_minute': 100_000 } });
const overTls = { url: `https://127.0.0.1:${relay.tlsPort}`, ca: TLS.ca };
const { home, route } = await playHome(relay);
const [watched, press] = [await Collection.open(home, overTls), await Press.of(route, randomBytes(1024))];

/** The parcels are spread over more than one round of pings. */
async function timePushes(name) {
  const agent = new http.Agent({ keepAlive: true });
  const times = await repeat(300, async () => {
    const [delivery] = await Promise.all([press.next(), sleep(20)]);
    return timePush(watched, () => deliver(relay, delivery, agent, '/'));
  });
  agent.destroy();
  return { [`${name}_push_p50_ms`]: median(times), [`${name}_push_p99_ms`]: percentile(times, 99) };
}

const [figures, before, nodes] = [await timePushes('alone'), rssMib(relay.process), cheapNodes()];
await repeat(count, async () => Collection.open(await (await nodes.next()).value.register(relay), overTls));
await relay.untilStatus('every handshake', ({ collections }) => collections === count + 1);

const cpu = cpuUs(relay.process);
await sleep(IDLE_SECONDS * 1000); // The span measured.
figures.idle_cpu_percent = (cpuUs(relay.process) - cpu) / IDLE_SECONDS / 10_000;
Object.assign(figures, await timePushes('crowded'));

const status = await relay.status();
assert.deepEqual([status.nodes, status.collections], [count + 1, count + 1]);
const rss = rssMib(relay.process);
Object.assign(figures, { gateways: count, rss_mib: rss, each_kib: ((rss - before) * 1024) / count });
report({ ...figures, descriptors: descriptors(relay.process) }, options.json);
