// A stand-in for AWS's `localproxy` 3, with the habits that its source shows and its guides do not.
import { once } from 'node:events';
import net from 'node:net';

import { CONNECTION_RESET, CONNECTION_START, DATA, MAX_PAYLOAD, RESET, SERVICE_IDS, START, decode, frame, subprotocol } from './tunnel.mjs';

/**
 * - It offers only the subprotocol of V3, and needs the list of services first.
 * - It starts each service's streams at 1, and keeps a stream until the peer resets it.
 * - It finds a connection by the exact number, so it loses an answer that has none.
 * - It repeats each ConnectionReset, and does not check the stream of one.
 * - It leaves the number of its last message in a StreamReset.
 * - It loses a StreamStart that comes while the service has a stream.
 * - It crashes on a start that lacks the service's name, and on a type that it does not know.
 */
export class LocalProxy {
  /** What would have ended the real one. */
  crashes = [];
  #services = new Map();
  #lastNumber = 0;

  /** A destination has `apps`, by the names of the services. `isOld` is `-y V1`. */
  static async join(t, relay, tunnel, { apps, isOld = false } = {}) {
    const proxy = Object.assign(new LocalProxy(), { apps, isOld });
    proxy.channel = await relay.join(apps ? 'destination' : 'source', tunnel, {}, { protocol: subprotocol(3) });
    const { type, services } = await proxy.channel.next();
    if (type !== SERVICE_IDS) throw new Error('the list of services must come first');
    for (const name of services.length ? services : ['']) {
      const service = { name, stream: 0, isActive: false, highest: 0, sockets: new Map() };
      proxy.#services.set(name, service);
      if (apps) continue;
      service.server = net.createServer((socket) => proxy.#accept(service, socket));
      await once(service.server.listen(0, '127.0.0.1'), 'listening');
      t.after(() => service.server.close());
    }
    const drain = () => proxy.channel.messages.splice(0).forEach((bytes) => proxy.#receive(decode(bytes, 3)));
    proxy.channel.socket.on('message', drain);
    drain();
    return proxy;
  }

  port(name = '') {
    return this.#services.get(name).server.address().port;
  }

  #send(type, { name, stream }, connection = this.#lastNumber, payload = '') {
    this.#lastNumber = connection;
    this.channel.send(frame(type, { service: this.isOld ? '' : name, stream, connection }, payload));
  }

  #accept(service, socket) {
    const [number, isFirst] = [this.isOld ? 0 : ++service.highest, this.isOld || !service.isActive];
    if (isFirst) Object.assign(service, { stream: service.stream + 1, isActive: true });
    this.#send(isFirst ? START : CONNECTION_START, service, number);
    this.#carry(service, number, socket);
  }

  #carry(service, number, socket) {
    const isOpen = () => service.sockets.get(number) === socket;
    service.sockets.set(number, socket.on('error', () => {}));
    socket.on('data', (bytes) => {
      for (let at = 0; isOpen() && at < bytes.length; at += MAX_PAYLOAD) this.#send(DATA, service, number, bytes.subarray(at, at + MAX_PAYLOAD));
    });
    socket.on('close', () => {
      if (!isOpen()) return;
      service.sockets.delete(number);
      if (number) return this.#send(CONNECTION_RESET, service, number);
      service.isActive = false;
      this.#send(RESET, service);
    });
  }

  #reset(service) {
    for (const socket of service.sockets.values()) socket.end();
    service.sockets.clear();
    service.isActive = false;
  }

  #receive({ type, service: name, stream, connection, payload }) {
    const service = this.isOld ? [...this.#services.values()][0] : this.#services.get(name);
    if (type === START || type === CONNECTION_START) {
      if (!service || !this.apps) return this.crashes.push(`a start for "${name}"`);
      if (type === START && service.isActive) return stream !== service.stream && this.#reset(service);
      if (!service.isActive) Object.assign(service, { stream, isActive: true });
      this.#carry(service, connection, net.connect(this.apps[service.name].port, '127.0.0.1'));
    } else if (type === CONNECTION_RESET) {
      service?.sockets.get(connection)?.end();
    } else if (type !== DATA && type !== RESET) {
      this.crashes.push(`a message of type ${type}`);
    } else if (stream === service?.stream) {
      if (type === RESET) this.#reset(service);
      else service.sockets.get(connection)?.write(payload);
    }
  }
}
