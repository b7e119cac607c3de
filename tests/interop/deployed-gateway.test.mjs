// A private gateway, with an Internet gateway that has the habits of the deployed one.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';

import { InternetGateway, setUpPaired } from './lib/internet-gateway.mjs';
import { Node } from './lib/nodes.mjs';
import { assertSameParcels } from './lib/support.mjs';

describe('deployed gateway', { concurrency: true, timeout: 150_000 }, () => {
  test('cut off every 5 s with no ping, a home stays connected, gets its parcels and logs no warning', async (t) => {
    const upstream = Object.assign(await InternetGateway.start(t), { sendsPings: false, cutsAfterMs: 5000 });
    const gateway = await upstream.adopt(t);
    const [app, seen] = [await Node.register(gateway), new Set()];
    await gateway.until('three reconnections', async () => {
      const { state, last_error: error } = (await gateway.status()).upstream;
      return seen.add(`${state} ${error}`) && upstream.collections.length > 3;
    }, 90);
    assert.deepEqual([...seen], ['connected null']);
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
      Object.assign(upstream, { deletionMs: 40, givesReason });
      parcels.forEach((parcel) => upstream.enqueue(parcel));
      await gateway.until('the backlog to drain', () => upstream.queue.size === 0, 120);
      assert.ok(upstream.joinedAcknowledgements > 0);
      assert.ok(upstream.collections.length < 20, `it took ${upstream.collections.length} collections`);
      assert.equal(upstream.registrations.length, 1);
      assertSameParcels(await app.collect(), parcels);
    });
  }
});
