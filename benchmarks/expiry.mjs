// What it costs when a full queue and a full replay table all expire at once, as after a long time switched off.
// Usage: benchmarks/run [BINARY] expiry [--parcels N] [--records N] [--minutes N] [--json]
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';

import { Gateway } from '../tests/interop/lib/gateway.mjs';
import { deliverAll } from '../tests/interop/lib/load.mjs';
import { pair } from '../tests/interop/lib/nodes.mjs';
import { Press } from '../tests/interop/lib/press.mjs';
import { collect } from './lib/collecting.mjs';
import { context, cpuUs, folderMib, report, writtenKib } from './lib/meter.mjs';

const { values: options } = parseArgs({
  options: {
    parcels: { type: 'string', default: '200000' },
    records: { type: 'string', default: '499000' },
    minutes: { type: 'string', default: '20' },
    json: { type: 'boolean' },
  },
});
const [parcels, records, ttl] = [Number(options.parcels), Number(options.records), 60 * Number(options.minutes)];
const [BATCH, GRACE_MS, QUIET_MS] = [1000, 2 * 3600_000, 12_000];

const settings = { 'storage.max_size': '100GiB', 'limits.replay_records': 4 * records };
const gateway = await Gateway.start(context, { settings });
const { bob, route } = await pair(gateway);
const press = await Press.of(route, randomBytes(1024), { ttl });
// A parcel is kept for two hours after it expires, so all have one date that is that far back.
const [date, expiry] = [new Date(Date.now() - GRACE_MS), Date.now() + 1000 * ttl];

async function deliver(count) {
  assert.ok(Date.now() < expiry - 30_000, 'the parcels expire before all are queued; raise --minutes');
  await deliverAll(gateway, await Promise.all(Array.from({ length: count }, () => press.next(date))));
}

for (let left = records - parcels; left > 0; left -= BATCH) {
  await deliver(Math.min(left, BATCH));
  await collect(bob);
}
for (let left = parcels; left > 0; left -= BATCH) await deliver(Math.min(left, BATCH));
assert.equal((await gateway.status()).queues.local.parcels, parcels);
const figures = { folder_before_mib: folderMib(gateway.dataDir) };
console.error(`The gateway is filled, and its parcels expire in ${Math.round((expiry - Date.now()) / 1000)} seconds.`);

await sleep(expiry - Date.now() - 2000);
const [cpu, before] = [cpuUs(gateway.process), writtenKib(gateway.process)];
let [written, writtenAt] = [before, Date.now()];
while (Date.now() - writtenAt < QUIET_MS) {
  await sleep(100);
  if (writtenKib(gateway.process) > written) [written, writtenAt] = [writtenKib(gateway.process), Date.now()];
}
const nodes = JSON.parse(await gateway.do('nodes', 'list', '--json'));
assert.ok(nodes.length > 0 && nodes.every((node) => node.queued_parcels === 0 && node.replay_records === 0));
report(
  {
    ...figures,
    folder_after_mib: folderMib(gateway.dataDir),
    expiry_disk_mib: (written - before) / 1024,
    expiry_cpu_s: (cpuUs(gateway.process) - cpu) / 1e6,
    expiry_s: (writtenAt - expiry) / 1000,
  },
  options.json,
);
