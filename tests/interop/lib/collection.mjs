// A parcel collection driven frame by frame, for what the published client cannot be made to do.
import core from '@relaycorp/relaynet-core';
import { once } from 'node:events';
import WebSocket from 'ws';

import { toArrayBuffer, until } from './support.mjs';

export class Collection {
  messages = [];
  pings = [];

  constructor(gateway, { mode = 'keep-alive', headers, autoPong = true, url = gateway.url, ca } = {}) {
    this.socket = new WebSocket(`${url.replace('http', 'ws')}/v1/parcel-collection`, {
      headers: headers ?? { 'X-Relaynet-Streaming-Mode': mode },
      autoPong,
      ca,
    });
    this.socket.on('message', (message) => this.messages.push(message));
    this.socket.on('ping', () => this.pings.push(performance.now()));
    this.socket.on('close', (code) => (this.closeCode = code));
    this.socket.on('error', () => {});
  }

  static async open(node, options) {
    const collection = new Collection(node.gateway, options);
    collection.respond([await node.handshakeSigner.sign(await collection.nonce())]);
    return collection;
  }

  /**
   * Opens a collection and waits until its handshake is over. The gateway does not confirm one, so this waits for a
   * pushed parcel.
   */
  static async established(node) {
    const collection = await Collection.open(node);
    await node.deliver(await (await node.authorize(node)).parcel());
    collection.socket.send((await collection.delivery()).id);
    await node.gateway.untilQueued(0);
    return collection;
  }

  async #next(what, seconds) {
    return toArrayBuffer(await until(what, () => this.messages.shift(), seconds));
  }

  async nonce() {
    return core.HandshakeChallenge.deserialize(await this.#next('the challenge')).nonce;
  }

  respond(signatures) {
    this.socket.send(Buffer.from(new core.HandshakeResponse(signatures).serialize()));
  }

  async delivery(seconds) {
    const delivery = core.ParcelDelivery.deserialize(await this.#next('a parcel', seconds));
    return { id: delivery.deliveryId, parcel: Buffer.from(delivery.parcelSerialized) };
  }

  /** Pings the gateway and waits for the pong, by which time all that it had already sent has arrived. */
  async roundTrip() {
    this.socket.ping();
    await once(this.socket, 'pong', { signal: AbortSignal.timeout(10_000) });
  }

  closed(seconds) {
    return until('the connection to close', () => this.closeCode, seconds);
  }

  async close() {
    this.socket.close(1000);
    await this.closed();
  }
}
