// Accounts in neighbouring homes that have no Internet gateway, by link and by stick, through changes of key.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { describe, test } from 'node:test';

import { Account, carry, introduce, tell } from './lib/accounts.mjs';
import { Gateway } from './lib/gateway.mjs';
import { addNeighbour, linkHomes, listenOn, neighbourOf, untilConnected, untilNeighbour } from './lib/neighbours.mjs';
import { scratchDir } from './lib/support.mjs';

const idOf = async ({ home }) => (await home.status()).id;

/** Alice and Bob, each in a home of their own. Bob's listens. */
async function startAccounts(t) {
  const start = async (name, settings) => Account.add(await Gateway.start(t, { settings }), name);
  return Promise.all([start('Alice'), start('Bob', await listenOn('neighbours.listen'))]);
}

async function contactsByLink(t) {
  const [alice, bob] = await startAccounts(t);
  const link = await linkHomes(t, alice, bob);
  await introduce(alice, bob);
  return { alice, bob, link };
}

describe('neighbours', { concurrency: 4, timeout: 300_000 }, () => {
  test('accounts exchange texts and a file over a link, and what is sent while it is cut waits', async (t) => {
    const { alice, bob, link } = await contactsByLink(t);
    assert.equal((await alice.contact('Bob')).safety_number, (await bob.contact('Alice')).safety_number);
    await tell(alice, bob, 'Are you there?');
    link.cut();
    await untilNeighbour(bob.home, 'Alice', 'away');
    const photo = randomBytes(1_200_000);
    const id = await bob.sendFile('Alice', photo, 'roof.jpg');
    assert.equal(await bob.stateOf(id), 'waiting');
    assert.ok((await neighbourOf(bob.home, 'Alice')).queued.bytes > photo.length);
    link.restore();
    assert.ok(photo.equals(await alice.save(await alice.receive('roof.jpg'))));
    await bob.untilState(id, 'delivered');
  });

  test('accounts meet and talk by stick alone, and a key that is rotated needs no new card', async (t) => {
    const [[alice, bob], stick] = [await startAccounts(t), scratchDir()];
    await addNeighbour(alice.home, 'Bob', bob.home);
    await addNeighbour(bob.home, 'Alice', alice.home);
    async function tellByStick(from, to, text) {
      const id = await from.send(to.name, text);
      await from.until(`the receipt for "${text}"`, async () => {
        await carry(stick, from.home, to.home);
        return (await from.stateOf(id)) === 'delivered';
      });
    }
    await bob.accept('Alice', await alice.invite('Bob'));
    await tellByStick(bob, alice, 'We are safe');
    await alice.home.do('key', 'rotate');
    await tellByStick(alice, bob, 'I have a new key');
    assert.equal((await neighbourOf(bob.home, 'Alice')).id, await idOf(alice));
    await bob.send('Alice', 'I can see that');
    await carry(stick, bob.home, alice.home);
    await alice.receive('I can see that');
    assert.deepEqual([await alice.texts(), await bob.texts()], [['I can see that', 'We are safe'], ['I have a new key']]);
  });

  test('key rotate needs no new card at either end of a link, even if both rotate while it is cut', async (t) => {
    const { alice, bob, link } = await contactsByLink(t);
    const before = await idOf(bob);
    await bob.home.do('key', 'rotate');
    await tell(alice, bob, 'After your rotation');
    assert.notEqual(await idOf(bob), before);

    link.cut();
    for (const { home } of [alice, bob]) await home.do('key', 'rotate');
    await bob.home.restart('SIGKILL');
    link.restore();
    await tell(bob, alice, 'After both');
    await tell(alice, bob, 'And back');
    const known = [(await neighbourOf(bob.home, 'Alice')).id, (await neighbourOf(alice.home, 'Bob')).id];
    assert.deepEqual(known, [await idOf(alice), await idOf(bob)]);
  });

  test('mail from a home whose card has not been added yet stays on the stick', async (t) => {
    const [[alice, bob], stick] = [await startAccounts(t), scratchDir()];
    await addNeighbour(bob.home, 'Alice', alice.home);
    // Alice needs a neighbour to invite anyone outside her home, but it is not Bob.
    await addNeighbour(alice.home, 'Carol', await Gateway.start(t));
    await bob.accept('Alice', await alice.invite('Bob'));
    await bob.send('Alice', 'We are safe');
    await bob.until('the text to be queued', async () => (await neighbourOf(bob.home, 'Alice')).queued.parcels >= 2);
    await carry(stick, bob.home);
    const { received, warnings } = JSON.parse(await alice.home.do('courier', 'sync', '--dir', stick, '--json'));
    assert.equal(received.invalid, 0);
    assert.match(warnings.join(), /mail from 1 home whose card has not been added/);

    await addNeighbour(alice.home, 'Bob', bob.home);
    await carry(stick, alice.home);
    await alice.receive('We are safe');
  });

  test('after key revoke, nothing passes by link or by stick until the neighbour has the new card', async (t) => {
    const [{ alice, bob, link }, stick] = [await contactsByLink(t), scratchDir()];
    await tell(alice, bob, 'Before');
    const revoked = await idOf(bob);
    await bob.home.do('key', 'revoke');
    await untilNeighbour(alice.home, 'Bob', 'away');
    const [calls, id] = [link.calls.length, await bob.send('Alice', 'I have lost my key')];
    // A try is a call for each direction, so three more mean that one has come and failed.
    await alice.home.until('more calls', () => link.calls.length >= calls + 3);
    await carry(stick, bob.home, alice.home, bob.home);
    const { state, id: known, last_error: error } = await neighbourOf(alice.home, 'Bob');
    assert.deepEqual([state, known, await alice.texts(), await bob.stateOf(id)], ['away', revoked, [], 'waiting']);
    assert.match(error, /card/);

    // The address is kept from the first card.
    await addNeighbour(alice.home, 'Bob', bob.home);
    await untilConnected(alice, bob);
    await bob.untilState(id, 'delivered');
    await tell(alice, bob, 'I have your new card');
    assert.deepEqual([await alice.texts(), await bob.texts()], [['I have lost my key'], ['Before', 'I have your new card']]);
  });
});
