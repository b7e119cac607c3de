// Secure Tunneling: the frame codec, a stand-in service, local ends, and the proxy under test.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import https from 'node:https';
import net from 'node:net';
import { join } from 'node:path';
import { WebSocketServer } from 'ws';

import { cleanUpFakeClockOnExit } from './faketime.mjs';
import { BINARY } from './gateway.mjs';
import { Listener } from './listener.mjs';
import { scratchDir, until } from './support.mjs';
import { TLS } from './tls.mjs';

export const subprotocol = (version = 1) => `aws.iot.securetunneling-${version}.0`;
export const [DATA, START, RESET, SESSION_RESET, SERVICE_IDS, CONNECTION_START, CONNECTION_RESET] = [1, 2, 3, 4, 5, 6, 7];
export const MAX_PAYLOAD = 64_512;
export const IGNORABLE = [0x18, 1];
/** A protobuf field whose number is one higher than the last that V3 defines. */
export const UNKNOWN_FIELD = [0x40, 1];
export const TOKEN = 'secret-access-token';

/** Waits for `probe`, with a time limit that allows for a busy machine and for a dead link to be noticed. */
export const eventually = (what, probe) => until(what, probe, 60);

export function scratchFile(text) {
  const path = join(scratchDir(), 'file');
  writeFileSync(path, text);
  return path;
}

const varint = (n) => (n < 0x80 ? [n] : [(n & 0x7f) | 0x80, ...varint(n >>> 7)]);

const textField = (tag, text) => [tag, ...varint(Buffer.byteLength(text)), ...Buffer.from(text)];

/** An address is a stream's id, or `{ service, stream, connection }`. This gives the second form, in full. */
export function addressOf(at) {
  const { service = '', stream = 0, connection = 0 } = typeof at === 'number' ? { stream: at } : at;
  return { service, stream, connection };
}

export const serviceList = (names) => frame(SERVICE_IDS, 0, '', names.flatMap((name) => textField(0x32, name)));

/** Encodes one tunnel message. `fields` are further octets of protobuf to include in it. */
export function frame(type, at = 0, payload = '', fields = []) {
  const [bytes, { service, stream, connection }] = [Buffer.from(payload), addressOf(at)];
  const head = [0x08, type, ...(stream ? [0x10, ...varint(stream)] : []), ...fields];
  if (service) head.push(...textField(0x2a, service));
  if (connection) head.push(0x38, ...varint(connection));
  if (bytes.length) head.push(0x22, ...varint(bytes.length));
  const length = head.length + bytes.length;
  return Buffer.concat([Buffer.from([length >> 8, length & 0xff, ...head]), bytes]);
}

/** Decodes a tunnel message. Like AWS's service, it refuses a field that the link's version does not have. */
export function decode(bytes, version) {
  assert.equal(bytes.length, 2 + bytes.readUInt16BE(), "one frame in each message, as AWS's proxy needs");
  let at = 2;
  const readVarint = () => (bytes[at] < 0x80 ? bytes[at++] : (bytes[at++] & 0x7f) + 128 * readVarint());
  const message = { type: 0, ...addressOf(0), services: [], payload: Buffer.alloc(0) };
  const tags = [0x08, 0x10, 0x18, 0x22, ...(version > 1 ? [0x2a, 0x32] : []), ...(version > 2 ? [0x38] : [])];
  while (at < bytes.length) {
    const [tag, value] = [readVarint(), readVarint()];
    assert.ok(tags.includes(tag), `field tag ${tag} is not in V${version}`);
    if (tag === 0x08) message.type = value;
    if (tag === 0x10) message.stream = value;
    if (tag === 0x22) message.payload = bytes.subarray(at, (at += value));
    if (tag === 0x2a) message.service = `${bytes.subarray(at, (at += value))}`;
    if (tag === 0x32) message.services.push(`${bytes.subarray(at, (at += value))}`);
    if (tag === 0x38) message.connection = value;
  }
  assert.ok(message.payload.length <= MAX_PAYLOAD);
  return message;
}

/** One WebSocket, as a stream of tunnel messages. Its `closeCode` is 1006 if it ended with no close frame. */
export class Channel {
  messages = [];
  pings = 0;

  constructor(socket) {
    this.socket = socket;
    socket.on('message', (data) => this.messages.push(data)).on('ping', () => this.pings++);
    socket.on('close', (code) => (this.closeCode = code)).on('error', () => {});
  }

  get version() {
    return Number(this.socket.protocol.at(-3));
  }

  send(...frames) {
    this.socket.send(Buffer.concat(frames));
  }

  write(stream, bytes) {
    for (let at = 0; at < bytes.length; at += MAX_PAYLOAD) this.send(frame(DATA, stream, bytes.subarray(at, at + MAX_PAYLOAD)));
  }

  /** Pings the far end and waits for the pong, which shows that it has read all that was sent before. */
  async ping() {
    const [payload, echoes] = [`${performance.now()}`, []];
    this.socket.on('pong', (echo) => echoes.push(`${echo}`)).ping(payload);
    await eventually('the echo of a ping', () => echoes.includes(payload));
  }

  async next() {
    return decode(await eventually('a tunnel message', () => this.messages.shift()), this.version);
  }

  /**
   * Expects a message of this type and address, and returns its stream's id. An address with no stream matches any
   * stream.
   */
  async expect(type, at = 0) {
    const [message, expected] = [await this.next(), addressOf(at)];
    assert.deepEqual([message.type, addressOf(message)], [type, { ...expected, stream: expected.stream || message.stream }]);
    return message.stream;
  }

  async read(at, length) {
    const chunks = [];
    for (let total = 0; total < length; total += chunks.at(-1).length) {
      const message = await this.next();
      assert.deepEqual([message.type, addressOf(message)], [DATA, addressOf(at)]);
      chunks.push(message.payload);
    }
    return Buffer.concat(chunks);
  }

  closed() {
    return eventually('the WebSocket to close', () => this.closeCode);
  }
}

/**
 * Plays the service and the far proxy at once, in that `version` alone. Each of `refusals`, as `[status, body, headers]`,
 * answers one handshake. With `services` set to null, it sends no list of them.
 */
export class Service extends Listener {
  requests = [];
  channels = [];

  constructor({ tls = TLS, refusals = [], autoPong = true, version = 1, services = [] } = {}) {
    super();
    this.server = https.createServer(tls);
    const verifyClient = ({ req: { url, headers, socket } }, answer) => {
      this.requests.push({ url, headers, tlsName: socket.servername, tlsVersion: socket.getProtocol(), at: performance.now() });
      answer(refusals.length === 0, ...(refusals.shift() ?? []));
    };
    const handleProtocols = (offered) => offered.has(subprotocol(version)) && subprotocol(version);
    const webSockets = new WebSocketServer({ server: this.server, maxPayload: 131_076, autoPong, verifyClient, handleProtocols });
    webSockets.on('connection', (socket) => {
      this.channels.push(new Channel(socket));
      if (version > 1 && services) socket.send(serviceList(services));
    });
  }

  serve(socket) {
    this.server.emit('connection', socket);
  }

  channel(index = 0) {
    return eventually('a proxy to connect', () => this.channels[index]);
  }
}

/** A local connection, which keeps what it receives. */
export class Peer {
  length = 0;
  #chunks = [];

  constructor(socket) {
    this.socket = socket;
    socket.on('close', () => (this.isClosed = true)).on('error', () => {});
    socket.on('data', (chunk) => {
      this.#chunks.push(chunk);
      this.length += chunk.length;
    });
  }

  static async connect(port) {
    const socket = net.connect(port, '127.0.0.1');
    await once(socket, 'connect');
    return new Peer(socket);
  }

  async read(length) {
    await eventually('data on a local connection', () => this.length >= length);
    return Buffer.concat(this.#chunks);
  }

  async readToEnd() {
    await eventually('a local connection to close', () => this.isClosed);
    return Buffer.concat(this.#chunks);
  }
}

/** The local server that a tunnel's destination connects to. */
export class App extends Listener {
  peers = [];

  get address() {
    return `127.0.0.1:${this.port}`;
  }

  serve(socket) {
    this.peers.push(new Peer(socket));
  }

  peer(index = 0) {
    return eventually('a connection to the app', () => this.peers[index]);
  }
}

export class TunnelProxy {
  log = '';

  /** Starts the proxy. It inherits no environment variables, so that none can lead it off this machine. */
  constructor(t, args, env = {}) {
    const namesRegion = args.some((arg) => /^(-r|--region)/.test(arg)) || env.AWSIOT_TUNNEL_REGION;
    assert.ok(!namesRegion, 'give an endpoint, since a region leads to AWS');
    this.process = spawn(BINARY, ['tunnel', 'proxy', ...args], { env: { AWSIOT_TUNNEL_ACCESS_TOKEN: TOKEN, ...env } });
    cleanUpFakeClockOnExit(this.process, env);
    for (const stream of [this.process.stdout, this.process.stderr]) stream.on('data', (text) => (this.log += text));
    this.process.on('close', (code, signal) => (this.exit = { code: code ?? signal }));
    t.after(() => {
      this.process.kill('SIGKILL');
      if (process.env.SHOW_LOG) console.log(this.log);
    });
  }

  static to(t, { port }, args, env) {
    return new TunnelProxy(t, ['-e', `localhost:${port}`, '-c', TLS.caFile, ...args], env);
  }

  /** Waits until the proxy's log matches `pattern`, and returns the match. */
  logged(pattern) {
    return eventually(`a line like ${pattern}`, () => this.log.match(pattern)).catch((cause) => {
      throw new Error(`${cause.message}\n${this.log}`, { cause });
    });
  }

  /** A new client of a source, for its only port or for a named service. */
  async connect(service) {
    const words = service ? `the service ${service} is at` : 'listening on';
    return Peer.connect(Number((await this.logged(new RegExp(`${words} 127\\.0\\.0\\.1:(\\d+)`)))[1]));
  }

  async exited() {
    return (await eventually('the proxy to exit', () => this.exit)).code;
  }
}

/** Calls `write(block, done)` until one has stayed undone for a while. Returns how much it wrote. */
export async function fill(write) {
  const block = Buffer.alloc(MAX_PAYLOAD);
  for (let total = block.length; ; total += block.length) {
    assert.ok(total < 100e6, 'more was taken than the sockets can hold');
    let timer;
    const isStuck = await new Promise((resolve) => {
      timer = setTimeout(resolve, 2000, true);
      write(block, () => resolve(false));
    });
    clearTimeout(timer);
    if (isStuck) return total;
  }
}
