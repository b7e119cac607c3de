// Accounts in homes of real binaries, through cuts, kills, moves and restores.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';

import { Account, carry, introduce, startAccount, tell, twoHomes } from './lib/accounts.mjs';
import { Gateway } from './lib/gateway.mjs';
import { startRelay, startSite } from './lib/network.mjs';
import { Resolver } from './lib/resolver.mjs';
import { scratchDir } from './lib/support.mjs';

/** Less than a piece of a file, so that a mishap strikes in the middle of one. */
const OCTETS_BEFORE_MISHAP = 300_000;

test('messages: each appears once and whole, while links are cut and daemons killed', async (t) => {
  const { relay, alice, bob } = await twoHomes(t);
  const cut = async ({ link, home }) => {
    const calls = link.calls.length;
    link.cut();
    await home.until('a call on the cut link', () => link.calls.length > calls);
    link.restore();
  };
  const mishaps = [
    [alice.link, () => cut(alice)],
    [bob.link, () => cut(bob)],
    [alice.link, () => alice.home.restart('SIGKILL')],
    [bob.link, () => bob.home.restart('SIGKILL')],
    [bob.link, () => relay.restart('SIGKILL')],
  ];
  const texts = [];
  for (const [link, strike] of mishaps) {
    const [name, photo] = [`photo ${texts.length}`, randomBytes(1_200_000)];
    texts.push(`text ${texts.length}`);
    await Promise.all([alice.send('Bob', texts.at(-1)), bob.send('Alice', texts.at(-1))]);
    // The mishap waits for `send` to return, since a command that is cut off promises nothing.
    await Promise.all([link.carried(OCTETS_BEFORE_MISHAP), alice.sendFile('Bob', photo, name)]);
    await strike();
    assert.ok(photo.equals(await bob.save(await bob.receive(name))));
  }
  for (const account of [alice, bob]) {
    const isSettled = ({ state }) => ['delivered', 'received'].includes(state);
    await account.until('every receipt', async () => (await account.messages()).every(isSettled));
  }
  for (const account of [alice, bob]) {
    assert.deepEqual([await account.texts(), (await account.messages()).length], [texts, 3 * mishaps.length]);
  }
});

test('messages: a stick brings an acceptance, a file and the receipts, and the link then repeats nothing', async (t) => {
  const relay = await startRelay(t);
  const [alice, bob] = await Promise.all(['Alice', 'Bob'].map((name) => startAccount(t, relay, name)));
  for (const { link } of [alice, bob]) link.cut();
  await bob.accept('Alice', await alice.invite('Bob'));
  const photo = randomBytes(1_200_000);
  const ids = [await bob.send('Alice', 'We are safe'), await bob.sendFile('Alice', photo, 'roof.jpg')];
  const states = () => Promise.all(ids.map((id) => bob.stateOf(id)));
  assert.deepEqual(await states(), ['waiting', 'waiting']);

  const stick = scratchDir();
  await bob.until('the receipts', async () => {
    await carry(stick, bob.home, alice.home, relay);
    return (await states()).every((state) => state === 'delivered');
  });
  assert.ok(photo.equals(await alice.save(await alice.receive('roof.jpg'))));
  assert.equal((await alice.contact('Bob')).safety_number, (await bob.contact('Alice')).safety_number);

  // The stick takes this one too, but is overtaken by the link.
  await alice.send('Bob', 'What a relief');
  await carry(stick, alice.home);
  for (const { link, home } of [alice, bob]) {
    link.restore();
    await home.restart();
  }
  await bob.receive('What a relief');
  await carry(stick, relay, bob.home, alice.home);
  await tell(alice, bob, 'Online again');
  assert.deepEqual([await bob.texts(), (await alice.inbox()).length], [['Online again', 'What a relief'], 2]);
});

test('messages: contacts follow a move to another Internet gateway, and what was stranded is sent again', async (t) => {
  const resolver = await Resolver.start(t);
  const [east, west] = await Promise.all(['east', 'west'].map((name) => startSite(t, resolver, name)));
  const [alice, bob] = await Promise.all([Account.add(east.home, 'Alice'), startAccount(t, east.relay, 'Bob')]);
  await introduce(alice, bob);
  await tell(alice, bob, 'Before the move');

  await east.home.stop();
  const stranded = await bob.send('Alice', 'Left in the east');
  await bob.untilState(stranded, 'sent');
  east.uplink.cut();
  east.home.set({ 'upstream.address': west.address });
  await east.home.start();
  await alice.receive('Left in the east');
  await bob.untilState(stranded, 'delivered');
  await tell(bob, alice, 'After the move');
  assert.deepEqual(await alice.texts(), ['After the move', 'Left in the east']);
});

test("messages: contacts made before a home's first pairing outlast it, and others can then be made", async (t) => {
  const [home, relay] = await Promise.all([Gateway.start(t), startRelay(t)]);
  const [alice, carol] = [await Account.add(home, 'Alice'), await Account.add(home, 'Carol')];
  const bob = await startAccount(t, relay, 'Bob');
  await introduce(alice, carol);
  await tell(carol, alice, 'With no Internet gateway');
  const { safety_number: safetyNumber } = await alice.contact('Carol');

  bob.link.cut();
  home.set(Object.fromEntries(Object.entries(bob.home.settings).filter(([key]) => /^(upstream|network|tls)\./.test(key))));
  await home.restart();
  await home.untilUpstream('unpaired');
  await tell(alice, carol, 'While the pairing is awaited');

  bob.link.restore();
  await home.untilUpstream('connected');
  await tell(carol, alice, 'After the pairing');
  assert.equal((await alice.contact('Carol')).safety_number, safetyNumber);
  await introduce(alice, bob);
  await tell(bob, alice, 'From another home');
});

test('messages: a backup taken while a file comes in restores an account that carries on', async (t) => {
  const { alice, bob } = await twoHomes(t);
  const [photo, video, backup] = [randomBytes(600_000), randomBytes(6_000_000), join(scratchDir(), 'backup')];
  await bob.sendFile('Alice', photo, 'photo.jpg');
  const before = await alice.receive('photo.jpg');

  // The link is cut with about half of the video across, so that the backup has a part of a file.
  await Promise.all([alice.link.carried(3_000_000).then(() => alice.link.cut()), bob.sendFile('Alice', video, 'video.mp4')]);
  await alice.until('a part of the video', async () => (await alice.messages()).some(({ state }) => state === 'receiving'));
  const { accounts, warnings } = JSON.parse(await alice.home.do('backup', backup, '--json'));
  assert.deepEqual([accounts, warnings], [1, []]);

  await alice.home.do('wipe', '--yes');
  await alice.home.exited;
  await alice.home.do('restore', backup);
  alice.link.restore();
  await alice.home.start();
  assert.ok(photo.equals(await alice.save(before)));
  assert.ok(video.equals(await alice.save(await alice.receive('video.mp4'))));

  // The sessions now move on, so that going back to the backup leaves Bob with keys that Alice has never had.
  await tell(alice, bob, 'After the backup');
  await tell(bob, alice, 'Also after the backup');
  await alice.home.stop();
  await alice.home.do('restore', backup, '--force');
  const waiting = await bob.send('Alice', 'While you were away');
  await bob.untilState(waiting, 'sent');
  await alice.home.start();
  await bob.untilState(waiting, 'delivered');
  await tell(alice, bob, 'I am back');
  assert.deepEqual(await bob.texts(), ['After the backup', 'I am back']);
  assert.ok((await alice.texts()).includes('While you were away'));
  assert.ok(!existsSync(join(alice.home.dataDir, 'messages', 'restored')));
});

test("messages: a contact's files that wait at the Internet gateway hold up nobody else's text", async (t) => {
  const { relay, alice, bob } = await twoHomes(t);
  const carol = await startAccount(t, relay, 'Carol');
  await introduce(alice, carol);
  await alice.home.stop();
  // Each parcel that a home leaves costs five seconds, so in their own order these would take minutes.
  const id = await bob.sendFile('Alice', randomBytes(20_000_000), 'film');
  await bob.untilState(id, 'sent');
  await carol.untilState(await carol.send('Alice', 'Hello'), 'sent');
  alice.home.set({ 'messenger.max_size': '1MiB', 'storage.max_size': '4MiB' });
  await alice.home.start();
  await alice.receive('Hello');
  await tell(alice, bob, 'His receipts pass too');
});
