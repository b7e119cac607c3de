// A whole network of real binaries: two Internet gateways with a home each, on a bad day.
import assert from 'node:assert/strict';
import { test } from 'node:test';

import { syncStick } from './lib/courier.mjs';
import { startSite } from './lib/network.mjs';
import { Resolver } from './lib/resolver.mjs';
import { DAY, scratchDir } from './lib/support.mjs';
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

test('network: a stick carries every parcel exactly once through a blackout that outlasts a certificate', async (t) => {
  const resolver = await Resolver.start(t);
  const sites = await Promise.all(['east', 'west'].map((name) => startSite(t, resolver, name, { fakeClock: true })));
  const [[east, west], stick, flows, batch] = [sites, scratchDir(), [], 20];
  const endOf = ({ certificate }) => new Date(certificate.not_after);
  const [firstEnd, westsFirstEnd] = [endOf(await east.home.status()), endOf(await west.home.status())];
  const setDay = (day) => sites.forEach(({ home, relay }) => [home, relay].forEach((one) => one.setClock(day * DAY)));
  east.uplink.cut();

  /** The apps register again and send, and the stick goes from the home to its Internet gateway. */
  async function setOut() {
    await Promise.all(sites.map(({ app, home }) => app.register(home)));
    const pair = [await Flow.between(east, west), await Flow.between(west, east)];
    flows.push(...pair);
    await Promise.all(pair.map(async (flow) => flow.send(await flow.prepare(batch))));
    await east.relay.untilStatus('the parcels from the west', ({ queues }) => queues.local.parcels === batch);
    await syncStick(east.home, stick);
    assert.equal((await syncStick(east.relay, stick)).received.parcels, batch);
    return pair;
  }

  const rotations = [];
  for (const day of [0, 120, 190]) {
    setDay(day);
    if (day === 120) {
      await west.home.restart();
      await west.home.untilStatus('a renewal over the Internet', (status) => endOf(status) > westsFirstEnd);
    }
    const pair = await setOut();
    rotations.push((await syncStick(east.home, stick)).received.certificates);
    await syncStick(east.relay, stick);
    await Promise.all(pair.map((flow) => flow.drain(30)));
  }
  assert.deepEqual(rotations, [0, 1, 0]);
  assert.ok(firstEnd < new Date());

  // The Internet comes back before the stick does, so these go both ways.
  const last = await setOut();
  east.uplink.restore();
  await east.home.restart();
  await Promise.all(last.map((flow) => flow.drain(30)));
  assert.equal((await syncStick(east.home, stick)).received.cargoes, 1);
  await Promise.all(last.map((flow) => flow.drain(30)));
  for (const flow of flows) assert.deepEqual(flow.tally, { missing: 0, once: batch, repeated: 0 });
});
