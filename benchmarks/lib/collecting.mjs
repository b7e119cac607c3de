// Collects parcels with as little work in the client as possible, so that the figures describe the daemon.
import assert from 'node:assert/strict';

import { Collection } from '../../tests/interop/lib/collection.mjs';

export function acknowledge(collection, message) {
  // The delivery id is the first field of ParcelDelivery; a full parse would cost more than the daemon does.
  const start = 2 + (message[1] & 0x80 ? message[1] & 0x7f : 0) + 2;
  collection.socket.send(message.toString('latin1', start, start + message[start - 1]));
}

/** Acknowledges each parcel until `wanted` have come or none is left, and returns how many that was. */
export async function collect(node, wanted = Infinity) {
  const collection = await Collection.open(node, { mode: 'close-upon-completion' });
  let collected = 0;
  collection.socket.removeAllListeners('message').on('message', (message) => {
    if (collected === wanted) return;
    acknowledge(collection, message);
    if (++collected === wanted) collection.socket.close(1000);
  });
  assert.equal(await collection.closed(600), 1000);
  return collected;
}

/** Milliseconds from the start of `send` until the parcel reaches `collection`, which acknowledges it. */
export async function timePush(collection, send) {
  const start = performance.now();
  const arrived = new Promise((resolve) => collection.socket.once('message', () => resolve(performance.now())));
  await send();
  const time = (await arrived) - start;
  collection.socket.send((await collection.delivery()).id);
  return time;
}
