// The built-in endpoint, with the published library as the other end.
import core from '@relaycorp/relaynet-core';
import assert from 'node:assert/strict';
import { randomBytes, randomUUID } from 'node:crypto';
import { test } from 'node:test';

import { carry, fileWith, startAccount } from './lib/accounts.mjs';
import { AUTHORIZATION, PING, PONG, Pong3, Pong4, PrivateEndpoint } from './lib/endpoints.mjs';
import { postOverPoHttp, startHome, startRelay } from './lib/network.mjs';
import { DAY, HOUR, assertClientError, scratchDir, toArrayBuffer } from './lib/support.mjs';

/** Starts Alice, and an app that is her contact. The app is in a second home, unless `isAtHome` is set. */
async function setUp(t, { isAtHome = false } = {}) {
  const relay = await startRelay(t);
  const [alice, elsewhere] = await Promise.all([startAccount(t, relay, 'Alice'), isAtHome || startHome(t, relay)]);
  return { relay, alice, app: await PrivateEndpoint.meet(alice, 'App', isAtHome ? alice.home : elsewhere) };
}

test('messages: a text and 7 MB pass each way between an account and a private endpoint', async (t) => {
  const { relay, alice, app } = await setUp(t);
  assert.equal((await alice.contact('App')).id, app.id);
  assert.deepEqual([app.channel.peer.id, app.channel.peer.internetAddress], [await alice.id(), relay.address]);

  const id = await alice.send('App', 'Ça va?', '--type', 'text/plain');
  const { content, parcel } = await app.receive('text/plain');
  assert.equal(String(content), 'Ça va?');
  assert.ok(parcel.ttl > 89 * DAY, `it lasts ${parcel.ttl} s`);
  await alice.untilState(id, 'sent');
  await app.send('text/plain', 'Très bien');
  const answer = await alice.receive('text/plain');
  assert.deepEqual([answer.contact, String(await alice.save(answer))], ['App', 'Très bien']);

  const [type, there, back] = ['application/vnd.example.scan', randomBytes(7_000_000), randomBytes(7_000_000)];
  await alice.send('App', '--type', type, '--file', fileWith(there));
  assert.ok(there.equals((await app.receive(type)).content));
  await app.send(type, back);
  assert.ok(back.equals(await alice.save(await alice.receive(type))));
});

test('messages: an account and a private endpoint ping each other', async (t) => {
  const { relay, alice, app } = await setUp(t, { isAtHome: true });
  const path = Buffer.from((await app.authorize()).path.serialize()).toString('base64');
  const ping = { id: randomUUID(), endpoint_internet_address: relay.address, pda_path: path };
  for (const [content, pong] of [[JSON.stringify(ping), ping.id], ['any bytes', 'any bytes']]) {
    await app.send(PING, content);
    assert.equal(String((await app.receive(PONG)).content), pong);
  }

  const answer = async () => {
    const ours = JSON.parse((await app.receive(PING)).content);
    const { leafCertificate } = core.CertificationPath.deserialize(toArrayBuffer(Buffer.from(ours.pda_path, 'base64')));
    assert.deepEqual([await leafCertificate.calculateSubjectId(), ours.endpoint_internet_address], [app.id, relay.address]);
    await app.send(PONG, ours.id);
  };
  await Promise.all([alice.do('ping', 'App', '--timeout', '50s'), answer()]);
  assert.deepEqual(await alice.messages(), [], 'pings are no part of the conversation');
});

test("messages: of a private endpoint's authorizations, the one issued last is used", async (t) => {
  const { alice, app } = await setUp(t, { isAtHome: true });
  // The later one comes first and ends first, so neither the order of arrival nor the end can be what decides.
  const earlier = await app.authorize({ start: -HOUR / 2, end: 160 * DAY });
  const later = await app.authorize({ start: -HOUR / 4, end: 20 * DAY });
  for (const { bytes } of [later, earlier]) await app.send(AUTHORIZATION, bytes);
  await app.send('text/plain', 'Both are sent');
  await alice.receive('text/plain');

  await alice.send('App', 'Which one?', '--type', 'text/plain');
  assert.ok((await app.receive('text/plain')).parcel.senderCertificate.isEqual(later.path.leafCertificate));
  assert.equal((await alice.inbox()).length, 1, 'authorizations are no part of the conversation');
});

test('messages: after `key rotate`, a private endpoint is sent a standard authorization under the new key', async (t) => {
  const { alice, app } = await setUp(t);
  const { id } = JSON.parse(await alice.home.do('key', 'rotate', '--json'));
  // The account's greeting, under the earlier key, may still be waiting.
  const root = () => app.channel.deliveryAuthPath.certificateAuthorities.at(-1).calculateSubjectId();
  do await app.adopt((await app.receive(AUTHORIZATION)).content);
  while ((await root()) !== id);

  assert.equal(await app.channel.deliveryAuthPath.certificateAuthorities[0].calculateSubjectId(), await alice.id());
  await app.send('text/plain', 'Under the new key');
  assert.equal(String(await alice.save(await alice.receive('text/plain'))), 'Under the new key');
});

for (const way of ['link', 'stick']) {
  test(`messages: a blocked endpoint is refused at home, and the Internet gateway learns of it by ${way}`, async (t) => {
    const { relay, alice, app } = await setUp(t, { isAtHome: true });
    const friend = await PrivateEndpoint.meet(alice, 'Friend', alice.home);
    const atHome = async (sender) => sender.node.post(await sender.parcel('text/plain', 'Hello'));
    const atRelay = async (sender) => postOverPoHttp(relay, await sender.parcel('text/plain', 'Hello'));
    const spread = () => way === 'stick' && carry(scratchDir(), alice.home, relay);
    assert.deepEqual([await atHome(app), await atRelay(app)], [202, 202]);
    await alice.until('both messages', async () => (await alice.inbox()).length === 2);

    if (way === 'stick') alice.link.cut();
    await alice.do('contacts', 'block', 'App');
    assertClientError(await atHome(app));
    if (way === 'stick') assert.equal(await atRelay(app), 202);
    await spread();
    await alice.until('the Internet gateway to refuse', async () => (await atRelay(app)) !== 202);
    for (const gateway of [alice.home, relay]) await gateway.restart('SIGKILL');
    for (const status of [await atHome(app), await atRelay(app)]) assertClientError(status);
    assert.deepEqual([await atHome(friend), await atRelay(friend)], [202, 202]);

    // What the Internet gateway took before it knew must not reach the conversation either.
    if (way === 'stick') await carry(scratchDir(), alice.home, relay, alice.home);
    const from = async (name) => (await alice.inbox()).filter(({ contact }) => contact === name).length;
    await alice.until("the friend's messages", async () => (await from('Friend')) === 2);
    assert.equal(await from('App'), 2);

    await alice.do('contacts', 'unblock', 'App');
    assertClientError(await atHome(app));
    await app.importAuthorization();
    assert.deepEqual([await atHome(app), await atRelay(app)], [202, 202]);
  });
}

for (const Server of [Pong3, Pong4]) {
  test(`messages: ${Server.name} answers an account's pings, again and again`, async (t) => {
    const server = await Server.start(t);
    server.relay = await startRelay(t, { settings: { 'internet.allow_private_targets': true } });
    server.relay.resolver.publish('pdc', server.address, [{ port: server.port }]);
    const alice = await startAccount(t, server.relay, 'Alice');
    await alice.accept('Pong', await server.connectionParameters());
    assert.equal((await alice.contact('Pong')).id, server.node.id);
    for (let round = 0; round < 3; round++) {
      const { code, stderr } = await alice.attempt('ping', 'Pong', '--timeout', '50s');
      assert.deepEqual(server.failures, []);
      assert.equal(code, 0, stderr);
    }
  });
}
