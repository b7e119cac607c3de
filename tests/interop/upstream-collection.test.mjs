// How a private gateway collects from its Internet gateway, and keeps that link up.
// How long it waits in each case is tested on paused time, in src/transport/poweb.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { describe, test } from 'node:test';

import { App } from './lib/app.mjs';
import { setUpPaired } from './lib/internet-gateway.mjs';
import { endpointOf } from './lib/network.mjs';
import { Node } from './lib/nodes.mjs';
import { DAY, assertSameParcels, fromNow } from './lib/support.mjs';

// One at a time: these keep this process busy, which would delay the pings of each other's stand-ins.
describe('upstream collection', () => {
  test('keep-alive mode is asked for in both spellings, and a parcel is pushed on to a waiting app', async (t) => {
    const { upstream, app } = await setUpPaired(t);
    const [{ headers }] = upstream.collections;
    assert.equal(headers['x-awala-streaming-mode'], 'keep-alive');
    assert.equal(headers['x-relaynet-streaming-mode'], 'keep-alive');
    assert.equal(headers.origin, undefined);
    const collector = new App(app);
    const parcel = await (await upstream.routeTo(app)).parcel(randomBytes(2_000_000));
    upstream.enqueue(parcel);
    await collector.untilReceived([parcel], 60);
    await collector.deliveries[0].deserializeAndValidateParcel();
    assert.equal(upstream.collections.length, 1);
  });

  test('what was acknowledged survives SIGKILL, and what is offered again arrives once', async (t) => {
    const { upstream, gateway, app } = await setUpPaired(t);
    const parcels = await (await upstream.routeTo(app)).parcels(50);
    // Killed at the first acknowledgement, with the rest still on their way.
    let killed;
    upstream.onAcknowledgement = () => (killed ??= gateway.stop('SIGKILL'));
    parcels.forEach((parcel) => upstream.enqueue(parcel));
    await gateway.until('the kill', () => gateway.process.signalCode);
    await gateway.start();
    await gateway.until('the acknowledgements', () => upstream.queue.size === 0);
    assertSameParcels(await app.collect(), parcels);

    upstream.enqueue(parcels[0]);
    await gateway.until('the acknowledgement', () => upstream.queue.size === 0);
    assert.deepEqual(await app.collect(), []);
  });

  test('what is invalid is acknowledged and dropped, and blocks nothing', async (t) => {
    const { upstream, gateway, app } = await setUpPaired(t);
    const route = await upstream.routeTo(app);
    const stranger = await Node.create();
    const altered = await route.parcel('pay 100');
    altered.write('pay 999', altered.indexOf('pay 100'));
    const neighbour = { ...stranger, certificate: await upstream.issueCertificate(stranger.keys.publicKey) };
    const valid = await route.parcel();
    const parcels = [
      Buffer.from('not a parcel'),
      altered,
      await route.parcel('from tomorrow', { creationDate: fromNow(DAY) }),
      await (await stranger.routeToInternet()).to(route.recipient).parcel('without a PDA'),
      await (await stranger.routeToInternet()).parcel('for the Internet, so it must not be sent back'),
      await (await upstream.routeTo(await endpointOf(neighbour))).parcel("for another home's app"),
      valid,
    ];
    parcels.forEach((parcel) => upstream.enqueue(parcel));
    await gateway.until('the acknowledgements', () => upstream.queue.size === 0);
    const { queues } = await gateway.status();
    assert.deepEqual([queues.local.parcels, queues.outbound.parcels, upstream.delivered.length], [1, 0, 0]);
    assert.deepEqual(await app.collect(), [valid]);
    assert.equal(upstream.collections.length, 1);
  });
});

describe('upstream link', { concurrency: true }, () => {
  test('what cannot be stored now stays unacknowledged, and is fetched once there is room', async (t) => {
    const settings = { 'storage.max_size': '1MiB', 'storage.share_percent': 100 };
    const { upstream, gateway, app } = await setUpPaired(t, { settings });
    const route = await upstream.routeTo(app);
    const large = () => route.parcel(randomBytes(600_000));
    const [first, second, small] = [await large(), await large(), await route.parcel()];
    upstream.enqueue(first);
    await gateway.until('the acknowledgement', () => upstream.queue.size === 0);
    const [secondId, smallId] = [upstream.enqueue(second), upstream.enqueue(small)];
    await gateway.until('the small parcel', () => !upstream.queue.has(smallId));
    assert.ok(upstream.queue.has(secondId));

    // The stand-in, like the deployed gateway, offers a parcel only once on a connection.
    assertSameParcels(await app.receive(3, 150), [first, second, small]);
    await gateway.until('the last acknowledgement', () => upstream.queue.size === 0);
  });

  test('pings are answered, and a link that falls silent is closed and opened again', async (t) => {
    const { upstream, gateway } = await setUpPaired(t);
    const [collection] = upstream.collections;
    await gateway.until('pongs', () => collection.pongs >= 2);
    upstream.sendsPings = false;
    await gateway.until('another collection', () => upstream.collections.length > 1);
    await gateway.until('the silent link to close', () => !upstream.openCollections.includes(collection));
  });

  test('4000 is followed by a reconnection, and no warning', async (t) => {
    const { upstream, gateway } = await setUpPaired(t);
    // Two failures in a row would be a warning, so the second 4000 comes before any sign of life.
    upstream.sendsPings = false;
    for (const count of [1, 2]) {
      upstream.collections.at(-1).socket.close(4000);
      await gateway.until('a reconnection', () => upstream.collections.length > count);
    }
    upstream.sendsPings = true;
    await gateway.until('a settled link', () => upstream.collections.at(-1).pongs >= 1);
    assert.deepEqual(gateway.logged(/ WARN /), []);
  });

  for (const code of [1000, 1011]) {
    test(`${code} straight after the handshake is a failure, which is retried without pairing again`, async (t) => {
      const { upstream, gateway } = await setUpPaired(t);
      upstream.closesWith = code;
      upstream.collections[0].socket.close(code);
      await gateway.untilUpstreamError(new RegExp(`code ${code}`));
      await gateway.until('two reconnections', () => upstream.collections.length >= 3);
      assert.equal(upstream.registrations.length, 1);
    });
  }
});
