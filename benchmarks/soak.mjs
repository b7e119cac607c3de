// Memory, descriptors and data folders over an hour of mixed traffic between two homes and their Internet gateways.
// Each figure is the median of a sixth of the run, in which it is sampled every ten seconds.
// Usage: benchmarks/run [BINARY] soak [--minutes N] [--json]
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { parseArgs } from 'node:util';

import { Collection } from '../tests/interop/lib/collection.mjs';
import { syncStick } from '../tests/interop/lib/courier.mjs';
import { deliver } from '../tests/interop/lib/load.mjs';
import { startSite } from '../tests/interop/lib/network.mjs';
import { Press } from '../tests/interop/lib/press.mjs';
import { Resolver } from '../tests/interop/lib/resolver.mjs';
import { HOUR, fromNow, scratchDir, sleep } from '../tests/interop/lib/support.mjs';
import { collect } from './lib/collecting.mjs';
import { context, descriptors, folderMib, median, report, rssMib } from './lib/meter.mjs';

const { values: options } = parseArgs({ options: { minutes: { type: 'string', default: '60' }, json: { type: 'boolean' } } });
const PARTS = 6;
const resolver = await Resolver.start(context);
const [east, west] = await Promise.all(['east', 'west'].map((name) => startSite(context, resolver, name)));
const [start, length] = [performance.now(), Number(options.minutes) * 60_000];
const progress = () => (performance.now() - start) / length;
const totals = { sent: 0, collected: 0, refused: 0 };

async function every(seconds, work) {
  while (progress() < 1) await Promise.all([work(), sleep(Math.min(seconds * 1000, (1 - progress()) * length))]);
}

/**
 * A parcel is remembered until two hours after it expires. These are backdated so as to be forgotten after
 * five minutes, which brings the steady state within the run.
 */
async function sender(from, to, size) {
  const route = (await to.app.authorize(from.app)).to({ internetAddress: to.address });
  const press = await Press.of(route, randomBytes(size), { ttl: 300 });
  return async () => {
    await deliver(from.home, await press.next(fromNow(-2 * HOUR)), false);
    totals.sent++;
  };
}

async function collectBoth() {
  for (const count of await Promise.all([east, west].map(({ app }) => collect(app)))) totals.collected += count;
}

const damaged = await (await Press.of(await east.app.authorize(east.app), randomBytes(300_000))).next();
damaged.body[100_000] ^= 1;
async function misbehave() {
  assert.equal((await east.home.request('POST', '/v1/parcels', damaged)).status, 403);
  assert.equal((await east.relay.request('POST', '/', damaged)).status, 403);
  totals.refused += 2;
  (await Collection.open(east.app)).socket.terminate();
}

async function cutLinks() {
  const links = [east.uplink, east.frontLink];
  links.forEach((link) => link.cut());
  await sleep(5000);
  links.forEach((link) => link.restore());
}

const stick = scratchDir();
async function carryStick() {
  for (const gateway of [east.home, east.relay]) await syncStick(gateway, stick);
}

const samples = {};
async function sample() {
  const part = Math.min(Math.floor(progress() * PARTS), PARTS - 1) + 1;
  for (const role of ['home', 'relay']) {
    const { process: daemon, dataDir } = east[role];
    const now = { rss_mib: rssMib(daemon), descriptors: descriptors(daemon), folder_mib: folderMib(dataDir) };
    for (const [name, value] of Object.entries(now)) (samples[`${role}_${name}_${part}`] ??= []).push(value);
    await east[role].status();
  }
}

await Promise.all([
  every(0.2, await sender(east, east, 1024)),
  every(0.2, await sender(east, west, 1024)),
  every(0.2, await sender(west, east, 1024)),
  every(7, await sender(east, west, 200_000)),
  every(61, await sender(west, east, 8_000_000)),
  every(2, collectBoth),
  every(5, misbehave),
  every(10, () => east.app.clone().register(east.home)),
  every(127, cutLinks),
  every(293, carryStick),
  every(10, sample),
]);
await east.home.until('the last parcels', async () => (await collectBoth(), totals.collected >= totals.sent), 120);
assert.equal(totals.collected, totals.sent);
const medians = Object.keys(samples).toSorted().map((name) => [name, median(samples[name])]);
report({ ...totals, ...Object.fromEntries(medians) }, options.json);
