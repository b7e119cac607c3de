// Slow and failing disks, proxies with a size limit, and homes that would take all the turns.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { describe, test } from 'node:test';

import { InternetEndpoint } from './lib/internet-endpoint.mjs';
import { setUpPaired } from './lib/internet-gateway.mjs';
import { Link, Listener } from './lib/listener.mjs';
import { deliverAll } from './lib/load.mjs';
import { postOverPoHttp, startHome, startRelay } from './lib/network.mjs';
import { Node, setUp } from './lib/nodes.mjs';
import { Press } from './lib/press.mjs';
import { inject } from './lib/strace.mjs';
import { assertSameParcels, freePort } from './lib/support.mjs';

const MIB = 2 ** 20;
const hasWarning = (kind) => (status) => status.warning_details.some((warning) => warning.kind === kind);

async function startRelayAndService(t) {
  const relay = await startRelay(t, { settings: { 'internet.allow_private_targets': true } });
  const service = await InternetEndpoint.start(t);
  relay.resolver.publish('pdc', 'service.example', [{ port: service.port }]);
  return { relay, service };
}

/** `nextHop` is a stand-in, which gets nginx's default limit for a while. */
async function keepsWhatGets413(gateway, sender, nextHop) {
  nextHop.answer = (request) => ((request.body ?? request).length > MIB ? 413 : 202);
  const large = await sender.sendToInternet(randomBytes(2 * MIB));
  await gateway.untilStatus('the warning', hasWarning('size_limit'));
  const small = await sender.sendToInternet('small');
  await gateway.until('the small parcel', () => nextHop.delivered.length);
  await gateway.untilOutbound(1);

  nextHop.answer = () => 202;
  await gateway.untilOutbound(0, 120);
  assertSameParcels(nextHop.delivered, [small, large]);
  assert.deepEqual((await gateway.status()).warnings, []);
}

describe('hardship', { concurrency: 2 }, () => {
  test('with syncs of 10 s, a home keeps its link and goes on collecting', async (t) => {
    const relay = await startRelay(t);
    const link = await Link.start(t, relay.tlsPort);
    const home = await startHome(t, relay, { port: link.port });
    const route = (await (await Node.register(home)).authorize(await Node.create())).to({ internetAddress: relay.address });
    const parcels = [await route.parcel(randomBytes(300_000)), ...(await route.parcels(4))];
    await inject(t, home, 'fsync,fdatasync:delay_exit=10s');
    const calls = link.calls.length;
    for (const parcel of parcels) assert.equal(await postOverPoHttp(relay, parcel), 202);
    await relay.untilStatus('the acknowledgements', ({ queues }) => queues.local.parcels === 0, 240);
    assert.equal(link.calls.length, calls, 'the link was dropped');
  });

  test('while syncs fail, the gateway says so once, and it recovers with no traffic', async (t) => {
    const admin = `http://127.0.0.1:${await freePort()}`;
    const { gateway, alice, route } = await setUp(t, { settings: { 'admin.listen': [admin] } });
    const health = async () => (await fetch(`${admin}/healthz`, { headers: { connection: 'close' } })).status;
    const parcels = await route.parcels(20);
    const heal = await inject(t, gateway, 'fsync,fdatasync:error=EIO');
    for (const parcel of parcels) assert.equal(await alice.post(parcel), 500);
    assert.equal(await health(), 503);
    assert.ok(hasWarning('disk_unwritable')(await gateway.status()));
    assert.ok(gateway.logged(/WARN|ERROR/).length <= 3, gateway.log);

    await heal();
    await gateway.until('good health', async () => (await health()) === 200, 60, 250);
    assert.deepEqual((await gateway.status()).warnings, []);
    await alice.deliver(parcels[0]);
  });

  test('a sync that does not return is a warning', async (t) => {
    const { gateway, alice, route } = await setUp(t);
    const heal = await inject(t, gateway, 'fsync,fdatasync:delay_enter=600s');
    const answer = alice.post(await route.parcel());
    await gateway.untilStatus('the warning', hasWarning('disk_hangs'), 90);
    await heal();
    assert.equal(await answer, 202);
    await gateway.untilStatus('no warning', ({ warnings }) => warnings.length === 0);
  });

  test('413 from the Internet gateway keeps the parcel until the limit is lifted', async (t) => {
    const { upstream, gateway, app } = await setUpPaired(t);
    await keepsWhatGets413(gateway, app, upstream);
  });

  test('413 over PoHTTP keeps the parcel until the limit is lifted', async (t) => {
    const { relay, service } = await startRelayAndService(t);
    await keepsWhatGets413(relay, await Node.register(relay), service);
  });

  test("addresses that hang, more than there are turns, do not hold up another home's parcel", async (t) => {
    const { relay, service } = await startRelayAndService(t);
    const [noisy, quiet, silent] = [await Node.register(relay), await Node.register(relay), await Listener.start(t)];
    const addresses = Array.from({ length: 1500 }, (_, i) => `a${String(i).padStart(4, '0')}.example`);
    const press = await Press.of((await noisy.routeToInternet()).to({ internetAddress: addresses[0] }), 'x');
    for (const address of addresses) relay.resolver.publish('pdc', address, [{ port: silent.port }]);
    await deliverAll(relay, await Promise.all(addresses.map((address) => press.to(address).next())));

    const parcel = await quiet.sendToInternet();
    const callsBefore = silent.calls.length;
    await relay.until('the parcel for the live address', () => service.delivered.length, 120);
    assertSameParcels(service.delivered, [parcel]);
    const wentFirst = silent.calls.length - callsBefore;
    assert.ok(wentFirst < addresses.length / 2, `it waited for ${wentFirst} of them`);
  });
});
