// Parcels from the app of one site to that of another, with an account of what was sent and what arrived.
import core from '@relaycorp/relaynet-core';
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';

import { Collection } from './collection.mjs';
import { sleep, toArrayBuffer } from './support.mjs';

const digest = (parcel) => createHash('sha256').update(parcel).digest('hex');

export class Flow {
  /** How often each parcel that was sent has arrived, by its digest. */
  #arrivals = new Map();

  static async between(from, to) {
    const route = (await to.app.authorize(from.app)).to({ internetAddress: to.address });
    return Object.assign(new Flow(), { from, to, route });
  }

  /** Signs parcels ahead, so that they can then be sent faster than the network takes them away. */
  async prepare(count) {
    const batch = [];
    for (const parcel of await this.route.parcels(count)) {
      batch.push({ parcel, authorization: `Relaynet-Countersignature ${await this.from.app.countersign(parcel)}` });
    }
    return batch;
  }

  /** As a real app does, it sends a parcel again if the answer was lost or was a 5xx. */
  async send(batch) {
    const { app, home } = this.from;
    for (const { parcel, authorization } of batch) {
      this.#arrivals.set(digest(parcel), 0);
      const status = await home.until('an answer', async () => {
        const status = await app.post(parcel, authorization).catch(() => null);
        return status < 500 && status;
      });
      assert.equal(status, 202);
    }
  }

  /**
   * Takes what has reached the far home. That home must stay up meanwhile: killed between a delivery and
   * its acknowledgement, it would rightly offer the parcel again.
   */
  async collect() {
    const collection = await Collection.open(this.to.app, { mode: 'close-upon-completion' });
    const strays = [];
    collection.socket.on('message', (message) => {
      const { deliveryId, parcelSerialized } = core.ParcelDelivery.deserialize(toArrayBuffer(message));
      const key = digest(Buffer.from(parcelSerialized));
      if (this.#arrivals.has(key)) this.#arrivals.set(key, this.#arrivals.get(key) + 1);
      else strays.push(key);
      collection.socket.send(deliveryId);
    });
    assert.equal(await collection.closed(120), 1000);
    assert.deepEqual(strays, [], 'parcels that nobody sent');
  }

  get tally() {
    const counts = [...this.#arrivals.values()];
    const where = (check) => counts.filter(check).length;
    return { missing: where((n) => n === 0), once: where((n) => n === 1), repeated: where((n) => n > 1) };
  }

  /** Collects until no gateway on the way holds a parcel. They are asked in the parcels' order, so none slips by. */
  async drain(seconds) {
    const { from, to } = this;
    const queues = [[from.home, 'outbound'], [from.relay, 'outbound'], [to.relay, 'local'], [to.home, 'local']];
    for (const [gateway, queue] of queues) {
      const isEmpty = async () => {
        await this.collect();
        return (await gateway.status()).queues[queue].parcels === 0 || sleep(200);
      };
      await gateway.until(`an empty ${queue} queue`, isEmpty, seconds);
    }
  }
}
