// Posts parcels over PoHTTP on bare sockets, since Node's HTTP client would cost about as much as the gateway does.
import assert from 'node:assert/strict';
import net from 'node:net';

import { sleep } from '../../tests/interop/lib/support.mjs';

const PATIENCE_MS = 300_000;

export function requestFor({ body, headers }) {
  const fields = `host: 127.0.0.1\r\ncontent-type: ${headers['content-type']}\r\ncontent-length: ${body.length}`;
  return Buffer.concat([Buffer.from(`POST / HTTP/1.1\r\n${fields}\r\n\r\n`), body]);
}

/** One kept-alive connection, with one request at a time. */
export class Poster {
  /** Of all posters together. */
  static retries = 0;

  constructor(gateway) {
    this.gateway = gateway;
  }

  #connect() {
    const socket = net.connect({ host: '127.0.0.1', port: this.gateway.port, noDelay: true });
    let received = '';
    socket.on('data', (data) => {
      received += data.toString('latin1');
      const headEnd = received.indexOf('\r\n\r\n');
      if (headEnd < 0 || received.length < headEnd + 4 + Number(received.match(/^content-length: (\d+)/im)?.[1] ?? 0)) return;
      this.answer(received);
      received = '';
    });
    socket.setTimeout(PATIENCE_MS, () => socket.destroy());
    socket.on('error', () => {});
    socket.on('close', () => {
      this.socket = undefined;
      this.answer('');
    });
    return socket;
  }

  /** Tries again after a 503 or a closed connection, and throws at any other answer than 202. */
  async post(request) {
    for (const deadline = performance.now() + PATIENCE_MS; ; Poster.retries++) {
      const answer = await new Promise((resolve) => {
        this.answer = resolve;
        (this.socket ??= this.#connect()).write(request);
      });
      if (answer.startsWith('HTTP/1.1 202')) return;
      const isPassing = answer === '' || answer.startsWith('HTTP/1.1 503');
      assert.ok(isPassing && performance.now() < deadline, `a parcel was not accepted: ${answer}\n${this.gateway.log.slice(-3000)}`);
      await sleep(100);
    }
  }

  close() {
    this.socket?.destroy();
  }
}

/** Shares the connections equally among the gateway's processes. */
export async function postAll(processes, requests, connections) {
  const pending = requests.values();
  const connection = async (_, i) => {
    const poster = new Poster(processes[i % processes.length]);
    for (const request of pending) await poster.post(request);
    poster.close();
  };
  await Promise.all(Array.from({ length: connections }, connection));
}
