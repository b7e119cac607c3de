// A slow link: a TCP proxy on loopback.
import { once } from 'node:events';
import net from 'node:net';
import { pipeline } from 'node:stream/promises';

import { sleep } from './support.mjs';

const SLICE_SIZE = 8192;

const pace = (link, bitsPerSecond) =>
  async function* (chunks) {
    for await (const chunk of chunks) {
      for (let start = 0; start < chunk.length; start += SLICE_SIZE) {
        const slice = chunk.subarray(start, start + SLICE_SIZE);
        await sleep((slice.length * 8000) / bitsPerSecond);
        link.octets += slice.length;
        yield slice;
      }
    }
  };

/** Starts a proxy to `port` that carries `bitsPerSecond` in each direction, and counts its connections and octets. */
export async function throttle(t, port, bitsPerSecond) {
  const link = { connections: 0, octets: 0 };
  const server = net.createServer((near) => {
    link.connections++;
    const far = net.connect(port, '127.0.0.1');
    const hangUp = () => [near, far].forEach((socket) => socket.destroy());
    pipeline(near, pace(link, bitsPerSecond), far).catch(hangUp);
    pipeline(far, pace(link, bitsPerSecond), near).catch(hangUp);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => server.close());
  return Object.assign(link, { port: server.address().port });
}
