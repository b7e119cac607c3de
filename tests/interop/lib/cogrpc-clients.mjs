// What calls a daemon's CogRPC server: homes that the published library plays, and clients for their cargo.
import grpc from '@grpc/grpc-js';
import core from '@relaycorp/relaynet-core';
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';

import { CHANNEL_OPTIONS, DEPLOYED } from './courier.mjs';
import { playHome } from './network.mjs';
import { DAY, fromNow, toArrayBuffer } from './support.mjs';
import { TLS } from './tls.mjs';

/** A home as playHome() gives it, with its end of the channel. */
export async function playCutOffHome(relay) {
  const { home, endpoint, route } = await playHome(relay);
  const stores = new core.MockKeyStoreSet();
  await stores.privateKeyStore.saveIdentityKey(home.id, home.keys.privateKey);
  const library = await new core.PrivateGatewayManager(stores).get(home.id);
  await library.saveInternetGatewayChannel(home.certificate, home.gatewayCertificate, home.registration.sessionKey);
  const channel = await library.getChannel(await home.gatewayCertificate.calculateSubjectId(), relay.address);
  const cca = async () => Buffer.from(await channel.generateCCA());
  async function pack(...messages) {
    const batch = messages.map((message) => ({ message: Buffer.from(message), expiryDate: fromNow(DAY) }));
    return (await channel.generateCargoes(batch).next()).value;
  }
  async function open(cargoes) {
    const messages = [];
    for (const serialized of cargoes) {
      const cargo = await core.Cargo.deserialize(toArrayBuffer(serialized));
      await cargo.validate(await channel.getCDAIssuers());
      // The courier app trusts only the home's certificate, and takes that from the cargo's chain.
      assert.deepEqual(await Promise.all(cargo.senderCaCertificateChain.map((one) => one.calculateSubjectId())), [home.id]);
      await cargo.validate(cargo.senderCaCertificateChain);
      messages.push(...(await library.unwrapMessagePayload(cargo)).messages.map((message) => Buffer.from(message)));
    }
    return messages;
  }
  return { home, endpoint, route, cca, pack, open };
}

/** Unlike the published client, it shows the status, speaks either package, and has no deadline of 3 seconds. */
export function connect(t, port, { dialect = DEPLOYED, secure = false, maxMessageSize = 9 << 20 }) {
  const credentials = secure ? grpc.credentials.createSsl(readFileSync(TLS.caFile)) : grpc.credentials.createInsecure();
  const Client = grpc.makeGenericClientConstructor(dialect.service, 'CargoRelay');
  const client = new Client(`127.0.0.1:${port}`, credentials, {
    ...CHANNEL_OPTIONS,
    'grpc.max_receive_message_length': maxMessageSize,
    'grpc.ssl_target_name_override': 'localhost',
  });
  t.after(() => client.close());
  async function finish(call) {
    const answers = [];
    call.on('data', (answer) => answers.push(answer)).on('error', () => {});
    const ended = new Promise((resolve) => call.on('end', resolve));
    const { code, details } = await new Promise((resolve) => call.on('status', resolve));
    if (code === grpc.status.OK) await ended;
    return { code, details, ids: answers.map(({ id }) => id), cargoes: answers.map(({ cargo }) => cargo) };
  }
  function startCollection(cca, scheme = dialect.scheme) {
    const metadata = new grpc.Metadata();
    if (cca) metadata.add('authorization', `${scheme} ${cca.toString('base64')}`);
    return client.CollectCargo(metadata);
  }
  return {
    startCollection,
    collect(...args) {
      const call = startCollection(...args);
      return finish(call.on('data', ({ id }) => call.write({ id })));
    },
    /** Cancels the call once `count` cargoes have been acknowledged, as a deadline would, and returns those. */
    async collectSome(cca, count) {
      const [call, cargoes] = [startCollection(cca), []];
      call.on('data', ({ id, cargo }) => {
        if (cargoes.length < count) cargoes.push(cargo) && call.write({ id });
        else call.cancel();
      });
      return { ...(await finish(call)), cargoes };
    },
    /** Takes cargoes by their ids. */
    deliver(cargoes) {
      const call = client.DeliverCargo();
      Object.entries(cargoes).forEach(([id, cargo]) => call.write({ id, cargo }));
      return finish(call.end());
    },
  };
}

/** Gathers what a call yields. The published client allows it 3 seconds, so on a busy machine it is made again. */
export async function gatherInTime(call) {
  for (;;) {
    try {
      const items = [];
      for await (const item of await call()) items.push(item);
      return items;
    } catch (error) {
      if (!/DEADLINE_EXCEEDED/.test(error.message)) throw error;
    }
  }
}
