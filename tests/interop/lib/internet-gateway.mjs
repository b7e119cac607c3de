// A stand-in Internet gateway on the published library, issuing and demanding what the deployed one does.
import core from '@relaycorp/relaynet-core';
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { WebSocketServer } from 'ws';

import { Gateway } from './gateway.mjs';
import { HttpsListener } from './listener.mjs';
import { Node, PARCEL_TYPE, PNRR_TYPE } from './nodes.mjs';
import { Resolver } from './resolver.mjs';
import { DAY, HOUR, fromNow, toArrayBuffer } from './support.mjs';

const ok = (type, body) => ({ status: 200, headers: { 'content-type': `application/vnd.awala.${type}` }, body });
export const refusal = (status, message) => ({
  status,
  headers: { 'content-type': 'application/json' },
  body: JSON.stringify({ message }),
});

export class InternetGateway extends HttpsListener {
  preRegistrationPath = '/v1/pre-registrations';
  /** The certificates issued. */
  registrations = [];
  /** The parcels that were answered with 202. */
  delivered = [];
  /** Tests replace this function. For each parcel it returns a status or a whole answer, or returns nothing to hang up. */
  answer = () => 202;
  /** The collections whose handshake was good, each with its `socket`, `headers`, `gatewayId` and `pongs`. */
  collections = [];
  /** If set, the code with which a collection is closed straight after its handshake. */
  closesWith;
  sendsPings = true;
  onAcknowledgement;
  /** If set, the time after which each collection is cut. The hosted gateway cuts them after 5 s. */
  cutsAfterMs;
  /** How long a deletion takes. Acknowledgements that come meanwhile are read as one, which ends the collection. */
  deletionMs = 0;
  /** Whether close code 1003 is sent in that case, before the socket is torn down. */
  givesReason = true;
  joinedAcknowledgements = 0;
  /** The parcels that are not acknowledged yet, by delivery id. */
  queue = new Map();
  #sessionKeys = new Map();
  /** The private gateway's session key, from the last cargo or CCA that was opened. */
  #peerSessionKey;

  static async start(t, { address = 'relay.example', tls } = {}) {
    const upstream = await super.start(t, { tls });
    Object.assign(upstream, { address, resolver: await Resolver.start(t) });
    await upstream.changeKey();
    new WebSocketServer({ server: upstream.server, path: '/v1/parcel-collection', maxPayload: 6144 }).on(
      'connection',
      (socket, request) => upstream.#serveCollection(socket, request),
    );
    return upstream;
  }

  async changeKey() {
    const { keys, id } = await Node.create();
    const certificate = await core.issueGatewayCertificate({
      issuerPrivateKey: keys.privateKey,
      subjectPublicKey: keys.publicKey,
      validityStartDate: fromNow(-3 * HOUR),
      validityEndDate: fromNow(360 * DAY),
    });
    Object.assign(this, { keys, id, certificate });
  }

  get settings() {
    const url = `https://localhost:${this.port}/v1`;
    return { ...this.resolver.settings, 'upstream.address': this.address, 'upstream.url': url };
  }

  /** Starts a daemon, and waits until it collects from this gateway. */
  async adopt(t, options) {
    const before = this.collections.length;
    const gateway = await Gateway.start(t, { ...options, settings: { ...this.settings, ...options?.settings } });
    await gateway.until('a collection', () => this.collections.length > before);
    await gateway.untilUpstream('connected');
    return gateway;
  }

  issueCertificate(subjectPublicKey) {
    return core.issueGatewayCertificate({
      issuerCertificate: this.certificate,
      issuerPrivateKey: this.keys.privateKey,
      subjectPublicKey,
      validityStartDate: fromNow(-3 * HOUR),
      validityEndDate: fromNow(180 * DAY),
    });
  }

  async respond(request) {
    if (request.url === this.preRegistrationPath) return this.#preRegister(request);
    if (request.url === '/v1/nodes') return this.#register(request).catch((error) => refusal(400, error.message));
    if (request.url === '/v1/parcels') return this.#takeParcel(request);
    return { status: 404 };
  }

  async #preRegister({ headers, body }) {
    if (headers['content-type'] !== 'text/plain') return { status: 415 };
    const digest = toArrayBuffer(Buffer.from(body.toString(), 'hex'));
    const authorization = new core.PrivateNodeRegistrationAuthorization(fromNow(10), digest);
    return ok('node-registration.authorization', await authorization.serialize(this.keys.privateKey));
  }

  async #register({ headers, body }) {
    assert.equal(headers['content-type'], PNRR_TYPE);
    const { privateNodePublicKey, pnraSerialized } = await core.PrivateNodeRegistrationRequest.deserialize(
      toArrayBuffer(body),
    );
    const { gatewayData } = await core.PrivateNodeRegistrationAuthorization.deserialize(
      pnraSerialized,
      this.keys.publicKey,
    );
    assert.equal(`0${Buffer.from(gatewayData).toString('hex')}`, await core.getIdFromIdentityKey(privateNodePublicKey));
    const certificate = await this.issueCertificate(privateNodePublicKey);
    const { sessionKey, privateKey } = await core.SessionKeyPair.generate();
    this.#sessionKeys.set(sessionKey.keyId.toString('hex'), privateKey);
    this.registrations.push(certificate);
    const registration = new core.PrivateNodeRegistration(certificate, this.certificate, this.address, sessionKey);
    return ok('node-registration.registration', await registration.serialize());
  }

  async #takeParcel({ headers, body }) {
    if (headers['content-type'] !== PARCEL_TYPE) return { status: 415 };
    try {
      const [, signature] = headers.authorization.match(/^Relaynet-Countersignature (.+)$/);
      const verifier = new core.ParcelDeliveryVerifier([this.certificate]);
      await verifier.verify(toArrayBuffer(Buffer.from(signature, 'base64')), toArrayBuffer(body));
    } catch (error) {
      return refusal(401, error.message);
    }
    const given = await this.answer(body);
    if (given === 202) this.delivered.push(body);
    return typeof given === 'number' ? { status: given } : given;
  }

  attemptsAt(parcel) {
    return this.requests.filter(({ body }) => body.equals(parcel));
  }

  #serveCollection(socket, { headers }) {
    const collection = { socket, headers, pongs: 0 };
    const nonce = toArrayBuffer(Buffer.from(randomUUID()));
    // It pings more often than the deployed gateway, so that a busy test process does not look like a dead link.
    const pinger = setInterval(() => this.sendsPings && this.ping(collection), 1000);
    socket.on('close', () => clearInterval(pinger)).on('error', () => {});
    socket.on('pong', () => collection.pongs++);
    socket.once('message', async (message) => {
      try {
        const { nonceSignatures } = core.HandshakeResponse.deserialize(toArrayBuffer(message));
        assert.equal(nonceSignatures.length, 1);
        const verifier = new core.ParcelCollectionHandshakeVerifier([this.certificate]);
        collection.gatewayId = await (await verifier.verify(nonceSignatures[0], nonce)).calculateSubjectId();
      } catch {
        return socket.close(1003);
      }
      this.collections.push(collection);
      if (this.closesWith) return socket.close(this.closesWith);
      if (this.cutsAfterMs) setTimeout(() => socket.terminate(), this.cutsAfterMs).unref();
      this.#readAcknowledgements(socket);
      for (const id of this.queue.keys()) this.#offer(collection, id);
    });
    socket.send(Buffer.from(new core.HandshakeChallenge(nonce).serialize()));
  }

  #readAcknowledgements(socket) {
    const unread = [];
    let isDeleting = false;
    socket.on('message', async (message) => {
      unread.push(message.toString());
      while (unread.length > 0 && !isDeleting) {
        isDeleting = true;
        if (unread.length > 1) {
          this.joinedAcknowledgements++;
          return this.givesReason ? socket.close(1003) : socket.terminate();
        }
        const id = unread.pop();
        if (this.deletionMs) await sleep(this.deletionMs);
        this.queue.delete(id);
        this.onAcknowledgement?.();
        isDeleting = false;
      }
    });
  }

  ping(collection) {
    collection.socket.ping();
  }

  get openCollections() {
    return this.collections.filter(({ socket }) => socket.readyState === socket.OPEN);
  }

  #offer(collection, id) {
    const { parcel, gatewayId = collection.gatewayId } = this.queue.get(id);
    if (gatewayId !== collection.gatewayId) return;
    collection.socket.send(Buffer.from(new core.ParcelDelivery(id, toArrayBuffer(parcel)).serialize()));
  }

  /** Offers a parcel once on each collection (of that private gateway), and returns its delivery id. */
  enqueue(parcel, gatewayId) {
    const id = randomUUID();
    this.queue.set(id, { parcel, gatewayId });
    this.openCollections.forEach((collection) => this.#offer(collection, id));
    return id;
  }

  /** Validates a cargo or a CCA, and returns its payload. */
  async open(MessageClass, serialized) {
    const message = await MessageClass.deserialize(toArrayBuffer(serialized));
    await message.validate([this.certificate]);
    assert.deepEqual(message.recipient, { id: this.id, internetAddress: this.address });
    const keyId = core.EnvelopedData.deserialize(toArrayBuffer(message.payloadSerialized)).getRecipientKeyId();
    const { payload, senderSessionKey } = await message.unwrapPayload(this.#sessionKeys.get(keyId.toString('hex')));
    this.#peerSessionKey = senderSessionKey;
    return payload;
  }

  /** Answers a CCA with one cargo. */
  async pack(cca, messages, options) {
    const { cargoDeliveryAuthorization: cda } = await this.open(core.CargoCollectionAuthorization, cca);
    const plaintext = new core.CargoMessageSet(messages.map(toArrayBuffer)).serialize();
    const { envelopedData, dhKeyId, dhPrivateKey } = await core.SessionEnvelopedData.encrypt(plaintext, this.#peerSessionKey);
    this.#sessionKeys.set(Buffer.from(dhKeyId).toString('hex'), dhPrivateKey);
    const payload = Buffer.from(envelopedData.serialize());
    const cargo = new core.Cargo({ id: cda.getIssuerId() }, cda, payload, { ttl: 7 * DAY, ...options });
    return Buffer.from(await cargo.serialize(this.keys.privateKey));
  }

  /** The route to `app` from a new Internet endpoint. */
  async routeTo(app) {
    return (await app.authorize(await Node.create())).to({ internetAddress: this.address });
  }
}

/** A daemon that is paired with a stand-in, and an app of it. */
export async function setUpPaired(t, options) {
  const upstream = await InternetGateway.start(t);
  const gateway = await upstream.adopt(t, options);
  return { upstream, gateway, app: await Node.register(gateway) };
}
