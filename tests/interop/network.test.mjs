// A whole network of real binaries: two Internet gateways with a home each, on a bad day.
import assert from 'node:assert/strict';
import { test } from 'node:test';

import { startSite } from './lib/network.mjs';
import { Resolver } from './lib/resolver.mjs';
import { Flow } from './lib/traffic.mjs';

const PARCELS = 1000;
/** Some twenty parcels' worth, so that a mishap strikes in the middle of a batch. */
const OCTETS_BEFORE_MISHAP = 100_000;

const kill = (link, ...daemons) => ({
  link,
  strike: () => Promise.all(daemons.map((daemon) => daemon.restart('SIGKILL'))),
});

/** The link stays down until somebody has run into the cut. */
const cut = (link, caller) => ({
  link,
  async strike() {
    const calls = link.calls.length;
    link.cut();
    await caller.until('a call on the cut link', () => link.calls.length > calls);
    link.restore();
  },
});

/** Each strikes when its `link` is busy, so that parcels and their answers are lost on the way. */
const mishapsAt = (site, other) => [
  cut(site.uplink, site.home),
  kill(site.frontLink, site.relay),
  kill(site.uplink, site.home),
  cut(site.frontLink, other.relay),
  kill(site.uplink, site.relay, site.home, other.relay),
];

test('network: 1,000 parcels each way arrive exactly once, while links are cut and daemons killed', async (t) => {
  const resolver = await Resolver.start(t);
  const [east, west] = await Promise.all(['east', 'west'].map((name) => startSite(t, resolver, name)));
  const flows = [await Flow.between(east, west), await Flow.between(west, east)];
  const mishaps = [...mishapsAt(east, west), ...mishapsAt(west, east)];

  for (const { link, strike } of mishaps) {
    const batches = await Promise.all(flows.map((flow) => flow.prepare(PARCELS / mishaps.length)));
    await Promise.all([link.carried(OCTETS_BEFORE_MISHAP).then(strike), ...flows.map((flow, i) => flow.send(batches[i]))]);
    // Now and not at the end, so that a late copy of a parcel finds the first one gone.
    await Promise.all(flows.map((flow) => flow.collect()));
  }

  await Promise.all(flows.map((flow) => flow.drain(120)));
  for (const flow of flows) assert.deepEqual(flow.tally, { missing: 0, once: PARCELS, repeated: 0 });
  for (const { home, relay } of [east, west]) {
    for (const daemon of [home, relay]) assert.deepEqual((await daemon.status()).warnings, []);
  }
});
