// A shutdown of a year on a fake clock, in which one stick a month is a street's only way abroad.
import assert from 'node:assert/strict';
import { test } from 'node:test';

import { Account, introduce, tell } from './lib/accounts.mjs';
import { assertSameMessages, syncStick } from './lib/courier.mjs';
import { linkHomes, listenOn, neighbourOf, startCarrier, startCutOffHome, startNewHome, visit } from './lib/neighbours.mjs';
import { startHome, startRelay } from './lib/network.mjs';
import { pair } from './lib/nodes.mjs';
import { DAY, scratchDir } from './lib/support.mjs';

const [MONTHS, DAYS_A_MONTH, DAYS_TO_GO_ABROAD] = [12, 31, 14];
/** The months in which things happen. The stick first leaves in month 0. */
const [CAI_IS_PAIRED, DARA_STOPS, ANA_ROTATES, DARA_HAS_EXPIRED, DARA_RETURNS, DARA_IS_PAIRED] = [1, 2, 4, 6, 8, 9];

const textOf = ({ name }, month) => `${name} in month ${month}`;
const kindsOfWarning = async (gateway) => (await gateway.status()).warning_details.map(({ kind }) => kind);

/** Runs these daemons on a day. They are off between such days, so that each does at its start what has come due. */
async function onDay(day, gateways, work) {
  gateways.forEach((gateway) => gateway.setClock(day * DAY));
  await Promise.all(gateways.map((gateway) => gateway.start()));
  try {
    await work();
  } catch (cause) {
    throw new Error(`on day ${day}: ${cause.message}`, { cause });
  }
  await Promise.all(gateways.map((gateway) => gateway.stop()));
}

test('year: with one stick a month, every message arrives once, while homes join, rotate and expire', { timeout: 900_000 }, async (t) => {
  const [options, stick] = [{ fakeClock: true }, scratchDir()];
  const relay = await startRelay(t, options);
  // Ben's home is the carrier, and the neighbour of Ana's and Dara's. Cai's has never been online. Zoe lives abroad.
  const homes = {
    Ana: startCutOffHome(t, relay, options),
    Ben: startCarrier(t, relay.resolver, { ...options, settings: await listenOn('neighbours.listen') }),
    Cai: startNewHome(t, relay, options),
    Dara: startCutOffHome(t, relay, options),
    Zoe: startHome(t, relay, options),
  };
  const accounts = await Promise.all(Object.entries(homes).map(async ([name, home]) => Account.add(await home, name)));
  const [ana, ben, cai, dara, zoe] = accounts;
  const [street, abroad, carrier] = [[ana, ben, cai, dara].map(({ home }) => home), [relay, zoe.home], ben.home];
  for (const account of [ana, dara]) {
    await linkHomes(t, account, ben);
    await introduce(account, ben);
    await account.accept('Zoe', await zoe.invite(account.name));
  }
  await Promise.all([...street, ...abroad].map((gateway) => gateway.stop()));

  /** The texts that have been sent to each account. */
  const sent = new Map(accounts.map((account) => [account, []]));
  function compose(from, to, month) {
    sent.get(to).push(textOf(from, month));
    return textOf(from, month);
  }
  async function assertHasAllOnce(account) {
    const wanted = sent.get(account).toSorted();
    const missing = async () => {
      const texts = await account.texts();
      return wanted.filter((text) => !texts.includes(text));
    };
    await account.until('the mail', async () => (await missing()).length === 0).catch(async (cause) => {
      assert.fail(`${await missing()} did not come. ${cause.message}`);
    });
    assert.deepEqual(await account.texts(), wanted);
  }
  const isAway = (account, month) => account === dara && month >= DARA_STOPS && month < DARA_RETURNS;
  const visitorsIn = (month) => [ana, cai, dara].filter((one) => !isAway(one, month) && (one !== cai || month >= CAI_IS_PAIRED));
  /** Those who write to Zoe in a month. Dara does so only when she will be there for the answer. */
  const writersIn = (month) => visitorsIn(month).filter((one) => one !== dara || month + 1 < DARA_STOPS || month >= DARA_IS_PAIRED);
  const callAtCarrier = (month) => Promise.all(visitorsIn(month).map(({ home }) => visit(home, carrier)));
  const invitations = new Map();

  async function stickComesHome(month) {
    if (month === CAI_IS_PAIRED) {
      assert.equal((await cai.home.status()).upstream.state, 'unpaired');
      assert.equal((await syncStick(cai.home, stick)).received.certificates, 1);
    }
    await syncStick(carrier, stick);
    await callAtCarrier(month);
    await Promise.all(visitorsIn(month).map(assertHasAllOnce));
  }

  async function liveThrough(month) {
    if (month === 0) assert.equal((await syncStick(cai.home, stick)).sent.pairing_requests, 1);
    if (month === CAI_IS_PAIRED) await cai.accept('Zoe', invitations.get(cai));
    if (month === ANA_ROTATES) {
      const { id } = await ana.home.status();
      await ana.home.do('key', 'rotate');
      assert.notEqual((await ana.home.status()).id, id);
    }
    const hasExpired = month >= DARA_HAS_EXPIRED && month < DARA_IS_PAIRED;
    assert.equal((await kindsOfWarning(dara.home)).includes('pairing_expired'), hasExpired);
    if (hasExpired) {
      const { alice, bob, route } = await pair(dara.home);
      const parcel = await route.parcel();
      await alice.deliver(parcel);
      assertSameMessages(await bob.collect(), [parcel]);
    }
    // This one has to wait for her new pairing, and for Zoe's new invitation. Only then is it counted as due.
    if (month === DARA_RETURNS - 1) await dara.send('Zoe', textOf(dara, month));
    if (month === DARA_IS_PAIRED) {
      assert.equal((await dara.contact('Zoe')).state, 'lapsed');
      await dara.accept('Zoe', invitations.get(dara));
      compose(dara, zoe, DARA_RETURNS - 1);
    }
    const nextDoor = [[ana, ben], [ben, ana], [dara, ben], [ben, dara]];
    await Promise.all(nextDoor.map(([from, to]) => tell(from, to, compose(from, to, month))));
    await Promise.all(writersIn(month).map((writer) => writer.send('Zoe', compose(writer, zoe, month))));
  }

  async function stickGoesAbroad(month) {
    await zoe.home.untilUpstream('connected');
    assert.equal((await syncStick(relay, stick)).received.invalid, 0);
    await assertHasAllOnce(zoe);
    for (const writer of writersIn(month)) await zoe.untilState(await zoe.send(writer.name, compose(zoe, writer, month)), 'sent');
    await zoe.home.untilOutbound(0);
    // The second sync adds her answers, so that they do not wait a month.
    await syncStick(relay, stick);
    if (month + 1 === CAI_IS_PAIRED) invitations.set(cai, await zoe.invite('Cai'));
    if (month + 1 === DARA_IS_PAIRED) invitations.set(dara, await zoe.invite('Dara'));
  }

  for (let month = 0; month < MONTHS; month++) {
    await onDay(month * DAYS_A_MONTH, street, async () => {
      if (month > 0) await stickComesHome(month);
      await liveThrough(month);
      await callAtCarrier(month);
      await syncStick(carrier, stick);
    });
    await onDay(month * DAYS_A_MONTH + DAYS_TO_GO_ABROAD, abroad, () => stickGoesAbroad(month));
  }

  let ids;
  await onDay(MONTHS * DAYS_A_MONTH, street, async () => {
    await stickComesHome(MONTHS);
    await assertHasAllOnce(ben);
    for (const account of [ana, ben, cai, dara]) {
      const isSettled = ({ state }) => ['delivered', 'received'].includes(state);
      await account.until('every receipt', async () => (await account.messages()).every(isSettled));
    }
    // Some of Dara's parcels expired while she was away. They count as a recent loss until they are deleted, for which
    // the clock has to stand for half an hour.
    assert.deepEqual(await Promise.all(street.map(kindsOfWarning)), [[], [], [], ['parcels_expired']]);
    for (const { home } of [ana, cai, dara]) assert.equal((await home.status()).upstream.state, 'offline');
    assert.equal((await neighbourOf(carrier, 'Ana')).id, (await ana.home.status()).id);
    ids = await Promise.all([ana, cai, dara].map(async ({ home }) => (await home.status()).id));
  });
  await onDay(MONTHS * DAYS_A_MONTH, abroad, async () => {
    await assertHasAllOnce(zoe);
    const known = JSON.parse(await relay.do('nodes', 'list', '--json')).map(({ id }) => id);
    assert.deepEqual(ids.filter((id) => !known.includes(id)), []);
  });
});
