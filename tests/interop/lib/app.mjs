// An app that collects in the background with the published client, until its gateway is gone.
import core from '@relaycorp/relaynet-core';

import { until } from './support.mjs';

export class App {
  deliveries = [];
  /** In keep-alive mode the client reconnects silently, so handshakes are counted. */
  connections = 0;
  hasEnded = false;
  #error;

  /** `handle` gets each of the client's ParcelCollection objects; the next waits for it. */
  constructor(node, options = {}) {
    this.#collect(node, options).then(
      () => (this.hasEnded = true),
      (error) => (this.#error = error),
    );
  }

  async #collect(node, options) {
    const { client = node.client, signer = node.handshakeSigner, handle = (delivery) => delivery.ack() } = options;
    const mode = options.mode ?? core.StreamingMode.KEEP_ALIVE;
    for await (const delivery of client.collectParcels([signer], mode, () => this.connections++)) {
      this.deliveries.push(delivery);
      await handle(delivery);
    }
  }

  get parcels() {
    return this.deliveries.map((delivery) => Buffer.from(delivery.parcelSerialized));
  }

  timesReceived(parcel) {
    return this.parcels.filter((received) => received.equals(parcel)).length;
  }

  /** Waits for `probe`, but fails with the client's own error if the client has one. */
  until(what, probe, seconds) {
    const checked = () => {
      if (this.#error) throw this.#error;
      return probe();
    };
    return until(what, checked, seconds);
  }

  untilReceived(parcels, seconds) {
    return this.until('the parcels', () => parcels.every((parcel) => this.timesReceived(parcel) > 0), seconds);
  }
}
