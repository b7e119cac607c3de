// What delivery, collection, `status` and the start cost with a long queue, beside a short one.
// The two gateways take turns, so that changes in the host's load affect both alike.
// Usage: benchmarks/run [BINARY] queue [--short N] [--long N] [--json]
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { parseArgs } from 'node:util';

import { Gateway } from '../tests/interop/lib/gateway.mjs';
import { deliverAll } from '../tests/interop/lib/load.mjs';
import { pair } from '../tests/interop/lib/nodes.mjs';
import { Press } from '../tests/interop/lib/press.mjs';
import { collect } from './lib/collecting.mjs';
import { context, cpuUs, median, peakMib, repeat, report } from './lib/meter.mjs';

const { values: options } = parseArgs({
  options: { short: { type: 'string', default: '1000' }, long: { type: 'string', default: '100000' }, json: { type: 'boolean' } },
});
const [BATCH, ROUNDS] = [1000, 9];

async function timeMs(work) {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

/** Returns a function that measures once, and leaves the queue as long as it was. */
async function withQueueOf(length) {
  const gateway = await Gateway.start(context, { settings: { 'storage.max_size': '100GiB' } });
  const { bob, route } = await pair(gateway);
  const press = await Press.of(route, randomBytes(1024));
  for (let left = length; left > 0; left -= BATCH) await deliverAll(gateway, await press.batch(Math.min(left, BATCH)));

  async function cpuUsEach(work) {
    const before = cpuUs(gateway.process);
    await work();
    return (cpuUs(gateway.process) - before) / BATCH;
  }

  return async () => {
    const [deliveries, figures] = [await press.batch(BATCH), {}];
    await gateway.stop();
    figures.start_ms = await timeMs(() => gateway.start({ isTimed: true }));
    const status = async () => assert.equal((await gateway.status()).queues.local.parcels, length);
    figures.status_ms = median(await repeat(9, () => timeMs(status)));
    figures.deliver_cpu_us = await cpuUsEach(() => deliverAll(gateway, deliveries));
    figures.collect_cpu_us = await cpuUsEach(async () => assert.equal(await collect(bob, BATCH), BATCH));
    figures.peak_mib = peakMib(gateway.process);
    return figures;
  };
}

const [short, long] = [await withQueueOf(Number(options.short)), await withQueueOf(Number(options.long))];
const rounds = await repeat(ROUNDS, async () => [await short(), await long()]);
const figures = {};
for (const name of Object.keys(rounds[0][0])) {
  const [few, many] = [0, 1].map((side) => median(rounds.map((round) => round[side][name])));
  Object.assign(figures, { [`short_${name}`]: few, [`long_${name}`]: many, [`${name.split('_')[0]}_ratio`]: many / few });
}
report(figures, options.json);
