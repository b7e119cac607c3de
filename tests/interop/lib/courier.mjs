// Couriers on the published gRPC service definition, and the command that syncs with one or with a stick.
import grpc from '@grpc/grpc-js';
import cogrpc from '@relaycorp/cogrpc';
import core from '@relaycorp/relaynet-core';
import assert from 'node:assert/strict';
import { createHash, randomUUID } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';

import { awalad } from './gateway.mjs';
import { setUpPaired } from './internet-gateway.mjs';
import { Link } from './listener.mjs';
import { toArrayBuffer } from './support.mjs';
import { TLS } from './tls.mjs';

// The gRPC library does not understand the "*" in no_proxy.
process.env.no_grpc_proxy = '127.0.0.1,localhost';

export const CHANNEL_OPTIONS = { 'grpc.max_receive_message_length': 9 << 20, 'grpc.use_local_subchannel_pool': 1 };
/** The courier app has only this version of TLS, as a server and as a client. */
export const APP_TLS = { maxVersion: 'TLSv1.2', ALPNProtocols: ['h2'] };
export const KIND = { rotation: 0x10, revocation: 0x11, parcel: 0x50, pca: 0x51 };
export const ofKind = (kind, messages) => messages.filter((message) => message[5] === KIND[kind]);

function dialect(name, scheme) {
  const rename = ([key, method]) => [key, { ...method, path: method.path.replace('relaynet', name) }];
  return { name, scheme, service: Object.fromEntries(Object.entries(cogrpc.CargoRelayService).map(rename)) };
}
export const DEPLOYED = dialect('relaynet', 'Relaynet-CCA');
export const SPECIFIED = dialect('awala', 'Awala-CCA');

/** Compares the messages by their digests, since node takes very long to show how large buffers differ. */
export function assertSameMessages(actual, expected) {
  const digests = (all) => all.map((one) => createHash('sha256').update(one).digest('hex')).sort();
  assert.deepEqual(digests(actual), digests(expected));
}

export const acknowledgedIds = (messages) =>
  ofKind('pca', messages).map((pca) => core.ParcelCollectionAck.deserialize(toArrayBuffer(pca)).parcelId).sort();

/** A sync needs a folder or a port on loopback, so that the default route is never called. */
const targetArguments = ({ dir, port }) => (dir ? ['--dir', dir] : ['--address', `127.0.0.1:${port}`]);
export const syncArguments = (gateway, target) => ['courier', 'sync', '--config', gateway.configFile, ...targetArguments(target)];

/** Runs a `courier` command, checks its exit code, and returns its JSON summary, if there is one, together with `stderr`. */
export async function courierCommand(gateway, args, expectedCode = 0) {
  const { code, stdout, stderr } = await awalad(['courier', ...args, '--json', '--config', gateway.configFile], gateway.env);
  assert.equal(code, expectedCode, `${stdout}${stderr}\n${gateway.log.slice(-2000)}`);
  return { ...JSON.parse(stdout || '{}'), stderr };
}

export const sync = (gateway, target, expectedCode) => courierCommand(gateway, ['sync', ...targetArguments(target)], expectedCode);
export const syncStick = (gateway, dir, expectedCode) => sync(gateway, { dir }, expectedCode);

export const filesOn = (stick, ending = '') =>
  readdirSync(stick, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile() && entry.name.endsWith(ending))
    .map((entry) => join(entry.parentPath, entry.name));

/** A stand-in for the courier app's CogRPC server, or for a deployed Internet gateway's, which has the same service. */
export class Courier {
  ccas = [];
  /** The cargo that it has been handed. */
  taken = [];
  /** The indexes, among the cargoes that the courier last brought, of those that were acknowledged. */
  acknowledged = [];
  /** Tests replace these two to choose what the courier brings, and how it answers cargo that it is handed. */
  brings = async () => [];
  onCargo = (call, id) => call.write({ id });
  /** If set, the gRPC status with which each collection fails. */
  refusesWith;
  #faults = [];

  static async start(t, { dialect = DEPLOYED, tls = TLS, idleMs = 10_000 } = {}) {
    const courier = new Courier();
    const server = new grpc.Server({ ...CHANNEL_OPTIONS, 'grpc.max_connection_idle_ms': idleMs });
    server.addService(dialect.service, {
      collectCargo: (call) => courier.#hand(call, dialect).catch((fault) => courier.#faults.push(fault) && call.end()),
      deliverCargo(call) {
        call.on('data', ({ id, cargo }) => courier.taken.push(cargo) && courier.onCargo(call, id));
        call.on('end', () => call.end());
      },
    });
    const port = await promisify(server.bindAsync).call(server, '127.0.0.1:0', grpc.ServerCredentials.createInsecure());
    courier.link = await Link.start(t, port, { serves: { cert: tls.cert, key: tls.key, ...APP_TLS } });
    courier.port = courier.link.port;
    t.after(() => server.forceShutdown());
    return courier;
  }

  async #hand(call, { scheme }) {
    const [givenScheme, cca] = call.metadata.get('authorization')[0].split(' ');
    assert.equal(givenScheme, scheme);
    this.ccas.push(Buffer.from(cca, 'base64'));
    if (this.refusesWith) return call.emit('error', { code: this.refusesWith });
    const cargoes = await this.brings(this.ccas.at(-1));
    const ids = cargoes.map(() => randomUUID());
    this.acknowledged = [];
    call.on('data', ({ id }) => this.acknowledged.push(ids.indexOf(id)) === ids.length && call.end());
    cargoes.forEach((cargo, place) => call.write({ id: ids[place], cargo }));
    if (cargoes.length === 0) call.end();
  }

  /** Takes out the cargo that it holds, and returns the messages that `upstream` finds in it. */
  async unload(upstream) {
    assert.deepEqual(this.#faults, []);
    const messages = [];
    for (const cargo of this.taken.splice(0)) messages.push(...(await upstream.open(core.Cargo, cargo)).messages);
    return messages.map((message) => Buffer.from(message));
  }
}

/** A paired daemon whose Internet gateway has become unreachable, an app of it, and a courier. */
export async function setUpBlackout(t, gatewayOptions, courierOptions) {
  const { upstream, gateway, app } = await setUpPaired(t, gatewayOptions);
  upstream.cut();
  const courier = await Courier.start(t, courierOptions);
  /** The courier brings one cargo with `messages`, if there are any. The summary has what it took away as `taken`. */
  async function visit(messages = [], expectedCode = 0) {
    courier.brings = async (cca) => (messages.length > 0 ? [await upstream.pack(cca, messages)] : []);
    return { ...(await sync(gateway, courier, expectedCode)), taken: await courier.unload(upstream) };
  }
  return { upstream, gateway, app, courier, visit };
}
