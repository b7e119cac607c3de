// A gateway that is a tunnel's relay.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import WebSocket from 'ws';

import { Gateway } from './gateway.mjs';
import { freePort, isListening } from './support.mjs';
import { TLS } from './tls.mjs';
import { Channel, START, frame, subprotocol } from './tunnel.mjs';

export const pathFor = (mode) => `/tunnel?local-proxy-mode=${mode}`;

export class Relay {
  #dials = 0;

  static async start(t, options) {
    const relay = new Relay();
    relay.port = await freePort();
    const settings = { 'tunnel.relay_listen': [`https://127.0.0.1:${relay.port}`], 'tls.certificate': TLS.certFile, 'tls.key': TLS.keyFile };
    relay.gateway = await Gateway.start(t, { settings, ...options });
    await relay.listening();
    return relay;
  }

  listening() {
    return this.gateway.until('the relay', () => isListening(this.port));
  }

  async command(...args) {
    return JSON.parse(await this.gateway.do('tunnel', ...args, '--json'));
  }

  /**
   * Resolves to a Channel or to a refusal, either of which has `status` and `id`. The relay counts failed handshakes by
   * source address, so each call comes from an address of its own.
   */
  dial(path, headers, { protocol = subprotocol(), ...options } = {}) {
    const defaults = { headers, ca: readFileSync(TLS.caFile), localAddress: `127.0.1.${++this.#dials}`, handshakeTimeout: 60_000 };
    const socket = new WebSocket(`wss://127.0.0.1:${this.port}${path}`, protocol, { ...defaults, ...options });
    const channel = new Channel(socket);
    const summary = (response) => ({ status: response.statusCode, id: response.headers['channel-id'] });
    return new Promise((resolve, reject) => {
      socket.on('upgrade', (response) => Object.assign(channel, summary(response)));
      socket.on('open', () => resolve(channel)).on('error', reject);
      socket.on('unexpected-response', (request, response) => {
        resolve(summary(response));
        request.destroy();
      });
    });
  }

  dialAs(mode, tunnel, headers, options) {
    return this.dial(pathFor(mode), { 'access-token': tunnel[`${mode}_token`], ...headers }, options);
  }

  async join(...args) {
    const channel = await this.dialAs(...args);
    assert.equal(channel.status, 101);
    await channel.ping();
    return channel;
  }

  /** Connects both ends of a tunnel, and starts stream 1 between them. */
  async pair(tunnel) {
    const [source, destination] = [await this.join('source', tunnel), await this.join('destination', tunnel)];
    source.send(frame(START, 1));
    await destination.expect(START, 1);
    return { source, destination };
  }

  untilJoined(mode, times) {
    return this.gateway.until(`the ${mode} to join`, () => this.gateway.logged(new RegExp(`${mode} has joined`)).length >= times);
  }
}
