// Endpoints on the published library, which the built-in endpoint's accounts can have as contacts.
import core from '@relaycorp/relaynet-core';
import assert from 'node:assert/strict';
import { createPublicKey } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';

import { HttpsListener } from './listener.mjs';
import { postOverPoHttp } from './network.mjs';
import { Node } from './nodes.mjs';
import { DAY, HOUR, fromNow, scratchDir, toArrayBuffer } from './support.mjs';

export const AUTHORIZATION = 'application/vnd+relaycorp.awala.pda-path';
export const [PING, PONG] = ['application/vnd.awala.ping-v1.ping', 'application/vnd.awala.ping-v1.pong'];

const readAuthorization = (bytes) => core.PrivateEndpointConnParams.deserialize(toArrayBuffer(bytes));

/** A private endpoint that has one account as its peer. */
export class PrivateEndpoint extends core.Endpoint {
  channelConstructor = class extends core.Channel {};
  /** The messages that have been collected and not yet asked for, each with its `parcel`. */
  #unread = [];

  /** Registers with `home`, and swaps authorizations with `account`, which calls the endpoint `name`. */
  static async meet(account, name, home) {
    const node = await Node.register(home);
    const app = new PrivateEndpoint(node.id, node.keys, new core.MockKeyStoreSet(), {});
    const spki = createPublicKey(await account.home.do('accounts', 'key', account.name)).export({ type: 'spki', format: 'der' });
    Object.assign(app, { node, account, name, peerKey: await core.derDeserializeRSAPublicKey(spki) });
    await account.accept(name, (await app.authorize()).bytes);
    await app.importAuthorization();
    return app;
  }

  /** Issues the account an authorization with a new session key. `start` and `end` are in seconds from now. */
  async authorize({ start = -HOUR, end = 170 * DAY } = {}) {
    const { certificate, gatewayCertificate, keys, registration } = this.node;
    const pda = await core.issueDeliveryAuthorization({
      issuerCertificate: certificate,
      issuerPrivateKey: keys.privateKey,
      subjectPublicKey: this.peerKey,
      validityStartDate: fromNow(start),
      validityEndDate: fromNow(end),
    });
    const path = new core.CertificationPath(pda, [certificate, gatewayCertificate]);
    const sessionKey = await this.generateSessionKey(await core.getIdFromIdentityKey(this.peerKey));
    const address = registration.internetGatewayInternetAddress;
    const parameters = new core.PrivateEndpointConnParams(keys.publicKey, address, path, sessionKey);
    return { path, bytes: Buffer.from(await parameters.serialize()) };
  }

  /** Starts to use an authorization from the account. */
  async adopt(bytes) {
    // The library keeps a peer's session key unless the new one is dated later, so the old one is forgotten first.
    this.keyStores.publicKeyStore.clear();
    this.channel = await this.savePrivateEndpointChannel(await readAuthorization(bytes));
  }

  /** Takes the account's current authorization from a file. */
  async importAuthorization() {
    const file = join(scratchDir(), 'authorization');
    await this.account.do('contacts', 'export', this.name, file);
    await this.adopt(readFileSync(file));
  }

  async parcel(type, content) {
    const message = new core.ServiceMessage(type, Buffer.from(content));
    return Buffer.from(await this.channel.makeMessage(message, core.Parcel, { ttl: DAY }));
  }

  async send(type, content) {
    await this.node.deliver(await this.parcel(type, content));
  }

  /** Waits for the next message of a type, and returns its `content` and its `parcel`. */
  receive(type) {
    return this.account.until(`${this.name} to get ${type}`, async () => {
      for (const bytes of await this.node.collect()) {
        const parcel = await core.Parcel.deserialize(toArrayBuffer(bytes));
        const message = await this.unwrapMessagePayload(parcel);
        this.#unread.push({ type: message.type, content: message.content, parcel });
      }
      const index = this.#unread.findIndex((message) => message.type === type);
      return index >= 0 && this.#unread.splice(index, 1)[0];
    });
  }
}

/** An Internet endpoint that answers pings. A test sets `relay` to the Internet gateway that is to get the pongs. */
class PongServer extends HttpsListener {
  address = 'pong.example';
  failures = [];
  #keys = new core.MockPrivateKeyStore();

  async connectionParameters() {
    this.node = await Node.create();
    const { sessionKey, privateKey } = await core.SessionKeyPair.generate();
    await this.#keys.saveSessionKey(privateKey, sessionKey.keyId, this.node.id);
    return Buffer.from(await new core.NodeConnectionParams(this.address, this.node.keys.publicKey, sessionKey).serialize());
  }

  async respond({ body }) {
    try {
      const parcel = await core.Parcel.deserialize(toArrayBuffer(body));
      await parcel.validate();
      assert.deepEqual(parcel.recipient, { id: this.node.id, internetAddress: this.address });
      const { payload, senderSessionKey } = await parcel.unwrapPayload(this.#keys);
      await this.take(payload, await parcel.senderCertificate.calculateSubjectId(), senderSessionKey);
    } catch (error) {
      this.failures.push(error);
    }
    return { status: 202 };
  }

  async pong(content, { recipient, path, sessionKey, backdating }) {
    const plaintext = new core.ServiceMessage(PONG, Buffer.from(content)).serialize();
    const { envelopedData, dhKeyId, dhPrivateKey } = await core.SessionEnvelopedData.encrypt(plaintext, sessionKey);
    await this.#keys.saveSessionKey(dhPrivateKey, Buffer.from(dhKeyId), this.node.id, recipient.id);
    const parcel = new core.Parcel(recipient, path.leafCertificate, Buffer.from(envelopedData.serialize()), {
      creationDate: fromNow(-backdating),
      senderCaCertificateChain: path.certificateAuthorities,
      ttl: 14 * DAY,
    });
    assert.equal(await postOverPoHttp(this.relay, await parcel.serialize(this.node.keys.privateKey)), 202);
  }
}

/** Imitates Awala Pong 3, which finds all that it needs in the ping (RS-014), and answers with the ping's id. */
export class Pong3 extends PongServer {
  async take({ type, content }, id, sessionKey) {
    if (type !== PING) return;
    const ping = JSON.parse(content);
    assert.deepEqual([ping.id.length, ping.endpoint_internet_address], [36, this.relay.address]);
    const path = core.CertificationPath.deserialize(toArrayBuffer(Buffer.from(ping.pda_path, 'base64')));
    await this.pong(ping.id, { recipient: { id }, path, sessionKey, backdating: 300 });
  }
}

/** Imitates Awala Pong 4, which needs an authorization first, always uses the key in it, and answers with the whole ping. */
export class Pong4 extends PongServer {
  async take({ type, content }, id) {
    if (type === AUTHORIZATION) this.peer = await readAuthorization(content);
    if (type !== PING || !this.peer) return;
    const { internetGatewayAddress: internetAddress, deliveryAuth: path, sessionKey } = this.peer;
    await this.pong(content, { recipient: { id, internetAddress }, path, sessionKey, backdating: 3 * HOUR });
  }
}
