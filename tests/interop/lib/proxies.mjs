// Stand-in HTTP CONNECT and SOCKS5 proxies, which lead only to loopback.
import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';

import { Listener, splice } from './listener.mjs';
import { isStandInHost } from './loopback.mjs';

/** The proxies call from an address of their own, so that a server can tell who went around them. */
export const PROXY_ADDRESS = '127.0.0.2';

class Proxy extends Listener {
  /** The targets that clients have asked for, each as "host:port" and spelled as the client gave it. */
  targets = [];

  /** `credentials` is "user:password", if any are needed. */
  constructor(credentials) {
    super();
    this.credentials = credentials;
  }

  url(credentials = this.credentials) {
    return `${this.scheme}://${credentials ? `${credentials}@` : ''}127.0.0.1:${this.port}`;
  }

  async relay(near, host, port, { success, failure }) {
    this.targets.push(`${host}:${port}`);
    if (!isStandInHost(host)) return near.end(failure);
    const far = net.connect({ host: '127.0.0.1', port, localAddress: PROXY_ADDRESS });
    try {
      await once(far, 'connect');
    } catch {
      return near.end(failure);
    }
    near.write(success);
    splice(near, far);
  }
}

export class ConnectProxy extends Proxy {
  scheme = 'http';
  #server = http.createServer().on('connect', ({ url, headers }, socket) => {
    if (this.credentials && headers['proxy-authorization'] !== `Basic ${btoa(this.credentials)}`) {
      return socket.end('HTTP/1.1 407 Proxy Authentication Required\r\ncontent-length: 0\r\n\r\n');
    }
    const [, host, port] = url.match(/^(.*):(\d+)$/);
    this.relay(socket, host, Number(port), {
      success: 'HTTP/1.1 200 Connection established\r\nvia: stand-in\r\n\r\n',
      failure: 'HTTP/1.1 502 Bad Gateway\r\ncontent-length: 0\r\n\r\n',
    });
  });

  serve(socket) {
    this.#server.emit('connection', socket);
  }
}

const [NO_AUTHENTICATION, PASSWORD, NO_METHOD] = [0, 2, 0xff];
const [IPV4, NAME] = [1, 3];
const reply = (code) => Buffer.from([5, code, 0, IPV4, 0, 0, 0, 0, 0, 0]);

/** A SOCKS5 proxy (RFC 1928), with optional authentication by password (RFC 1929). */
export class SocksProxy extends Proxy {
  scheme = 'socks5';

  serve(socket) {
    this.#negotiate(socket).catch(() => socket.destroy());
  }

  async #negotiate(socket) {
    async function read(length) {
      for (;;) {
        const octets = socket.read(length);
        if (octets) return octets;
        await once(socket, 'readable');
      }
    }
    const readCounted = async () => read((await read(1))[0]);

    if ((await read(1))[0] !== 5) return socket.destroy();
    const method = this.credentials ? PASSWORD : NO_AUTHENTICATION;
    if (!(await readCounted()).includes(method)) return socket.end(Buffer.from([5, NO_METHOD]));
    socket.write(Buffer.from([5, method]));
    if (this.credentials) {
      await read(1);
      if (`${await readCounted()}:${await readCounted()}` !== this.credentials) return socket.end(Buffer.from([1, 1]));
      socket.write(Buffer.from([1, 0]));
    }
    const [, command, , type] = await read(4);
    if (command !== 1 || ![IPV4, NAME].includes(type)) return socket.end(reply(8));
    const host = type === NAME ? `${await readCounted()}` : (await read(4)).join('.');
    await this.relay(socket, host, (await read(2)).readUInt16BE(), { success: reply(0), failure: reply(5) });
  }
}
