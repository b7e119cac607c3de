// Apps that acknowledge late or never. These tests mostly wait, so they run side by side.
import core from '@relaycorp/relaynet-core';
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { describe, test } from 'node:test';

import { App } from './lib/app.mjs';
import { setUp } from './lib/nodes.mjs';
import { sleep } from './lib/support.mjs';

async function backlog(t, count, size) {
  const { gateway, alice, bob, route } = await setUp(t);
  const parcels = [];
  while (parcels.length < count) {
    parcels.push(await route.parcel(randomBytes(size)));
    await alice.deliver(parcels.at(-1));
  }
  return { gateway, bob, parcels };
}

/** Longer than the gateway waits, so that deliveries pile up in the client, which then loses some. */
async function handleSlowly(delivery) {
  await sleep(7000);
  await delivery.ack();
}

describe('slow apps', { concurrency: true }, () => {
  for (const mode of [core.StreamingMode.KEEP_ALIVE, core.StreamingMode.CLOSE_UPON_COMPLETION]) {
    // The client stops reading its socket, and so answering pings, while it holds a larger parcel.
    for (const size of [100, 100_000]) {
      test(`an app that takes 7 s per parcel gets them all (${mode}, ${size} octets)`, async (t) => {
        const { gateway, bob, parcels } = await backlog(t, 6, size);
        let [lastAt, longestGap] = [performance.now(), 0];
        const handle = async (delivery) => {
          await handleSlowly(delivery);
          [lastAt, longestGap] = [performance.now(), Math.max(longestGap, performance.now() - lastAt)];
        };
        const app = new App(bob, { mode, handle });
        await app.untilReceived(parcels, 120);
        await gateway.untilQueued(0);
        if (mode === core.StreamingMode.CLOSE_UPON_COMPLETION) await app.until('the end', () => app.hasEnded, 30);
        // A busy machine can stretch the app's 7 s towards the 9 s after which the gateway rightly drops it.
        if (longestGap < 8000) assert.equal(app.connections, 1);
        else t.diagnostic(`the app was silent for ${Math.round(longestGap)} ms, so it may have had to reconnect`);
      });
    }
  }

  test('an app that ignores one parcel gets the others, and that one again', async (t) => {
    const { gateway, bob, parcels } = await backlog(t, 4, 100);
    const ignored = parcels[1];
    const handle = (delivery) => ignored.equals(Buffer.from(delivery.parcelSerialized)) || delivery.ack();
    const app = new App(bob, { handle });
    await app.untilReceived([ignored]);
    await app.until('a second offer', () => app.timesReceived(ignored) > 1, 120);
    assert.deepEqual([app.parcels, app.connections], [[...parcels, ignored], 1]);
    await gateway.untilQueued(1);
  });
});
