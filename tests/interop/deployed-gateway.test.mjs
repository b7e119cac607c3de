// A private gateway, with an Internet gateway that has the habits of the deployed one.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';

import { InternetGateway, setUpPaired } from './lib/internet-gateway.mjs';
import { Node } from './lib/nodes.mjs';
import { assertSameParcels } from './lib/support.mjs';

describe('deployed gateway', { concurrency: true, timeout: 150_000 }, () => {
  test('cut off every 5 s with no ping, a home reports no error, gets its parcels and logs no warning', async (t) => {
    const upstream = Object.assign(await InternetGateway.start(t), { sendsPings: false, cutsAfterMs: 5000 });
    const gateway = await upstream.adopt(t);
    const [app, errors] = [await Node.register(gateway), new Set()];
    await gateway.until('three reconnections', async () => {
      errors.add((await gateway.status()).upstream.last_error);
      return upstream.collections.length > 3;
    }, 90);
    assert.deepEqual([...errors], [null]);
    await gateway.untilUpstream('connected');
    const parcel = await (await upstream.routeTo(app)).parcel();
    upstream.enqueue(parcel);
    assertSameParcels(await app.receive(), [parcel]);
    assert.deepEqual(gateway.logged(/ WARN /), []);

    upstream.cut();
    await gateway.untilUpstream('offline');
  });

  for (const givesReason of [true, false]) {
    test(`a backlog drains without pairing again when acknowledgements are joined, ${givesReason ? 'with' : 'without'} 1003`, async (t) => {
      const { upstream, gateway, app } = await setUpPaired(t);
      const parcels = await (await upstream.routeTo(app)).parcels(40);
      upstream.givesReason = givesReason;
      // Deletions are slow until two acknowledgements have been joined, so that even a slow daemon's are.
      Object.defineProperty(upstream, 'deletionMs', { get: () => (upstream.joinedAcknowledgements ? 40 : 1000) });
      parcels.forEach((parcel) => upstream.enqueue(parcel));
      await gateway.until('the backlog to drain', () => upstream.queue.size === 0, 120);
      assert.ok(upstream.joinedAcknowledgements > 0);
      assert.equal(upstream.registrations.length, 1);
      assertSameParcels(await app.collect(), parcels);
    });
  }
});
