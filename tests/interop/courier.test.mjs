// A private gateway in a blackout, with a courier and an Internet gateway that the published libraries play.
import core from '@relaycorp/relaynet-core';
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { describe, test } from 'node:test';

import { Courier, SPECIFIED, acknowledgedIds, assertSameMessages, ofKind, setUpBlackout, sync, syncStick } from './lib/courier.mjs';
import { Gateway } from './lib/gateway.mjs';
import { InternetGateway } from './lib/internet-gateway.mjs';
import { Node } from './lib/nodes.mjs';
import { DAY, HOUR, fromNow, scratchDir } from './lib/support.mjs';
import { makeTls } from './lib/tls.mjs';

const NOTHING = Object.fromEntries(
  'cargoes bytes parcels acknowledgements certificates revocations requests invalid postponed'.split(' ').map((name) => [name, 0]),
);

describe('courier', { concurrency: 4, timeout: 150_000 }, () => {
  test('a courier that never acknowledges fails the sync, and the parcel waits for the next', async (t) => {
    const { gateway, app, courier, visit } = await setUpBlackout(t);
    const [parcel, acknowledge] = [await app.sendToInternet(), courier.onCargo];
    courier.onCargo = () => {};
    const { error, sent } = await visit([], 1);
    assert.match(error, /did not acknowledge|stopped answering/);
    assert.deepEqual([sent.parcels, await gateway.outbound()], [0, 1]);
    courier.onCargo = acknowledge;
    assertSameMessages((await visit()).taken, [parcel]);
  });

  test('a courier that closes an idle connection, or one in use, is dialled again', async (t) => {
    const { upstream, app, courier, visit } = await setUpBlackout(t, {}, { idleMs: 1000 });
    const [route, acknowledge] = [await app.routeToInternet(), courier.onCargo];
    const parcels = [await route.parcel(randomBytes(700_000)), await route.parcel(randomBytes(700_000))];
    for (const parcel of parcels) await app.deliver(parcel);
    courier.onCargo = (...args) => (courier.taken.length === 2 ? courier.link.sockets.forEach((socket) => socket.destroy()) : acknowledge(...args));
    const { taken, sent } = await visit([await (await upstream.routeTo(app)).parcel()]);
    assertSameMessages(ofKind('parcel', taken), [...parcels, parcels[1]]);
    assert.deepEqual([sent.parcels, courier.link.calls.length], [2, 3]);
  });

  test('auto_sync, turned on by a reload, syncs when a courier appears and not again while it stays', async (t) => {
    const { upstream, gateway, app, courier } = await setUpBlackout(t);
    const [parcel, { link }] = [await app.sendToInternet(), courier];
    await gateway.reload({ 'courier.address': `127.0.0.1:${courier.port}`, 'courier.auto_sync': true });
    await gateway.until('a sync', () => gateway.logged(/synced with a courier/).length > 0);
    assertSameMessages(await courier.unload(upstream), [parcel]);
    const calls = link.calls.length;
    await gateway.until('two more looks', () => link.calls.length >= calls + 2);
    assert.equal(courier.ccas.length, 1);
  });

  test('parcels leave in as many cargoes as they need, and stay queued until their PCAs come', async (t) => {
    const { gateway, app, visit } = await setUpBlackout(t, {}, { tls: makeTls('DNS:phone.example') });
    const [route, parcels] = [await app.routeToInternet(), []];
    for (const id of ['a', 'b', 'c']) {
      parcels.push(await route.parcel(randomBytes(3_000_000), { id }));
      assert.equal(await app.post(parcels.at(-1)), 202);
    }
    const first = await visit();
    assertSameMessages(first.taken, parcels);
    assert.deepEqual([first.sent.cargoes, await gateway.outbound()], [3, 3]);

    const pca = (sender, recipient, id) => new core.ParcelCollectionAck(sender, recipient, id).serialize();
    const [from, to] = [app.id, route.recipient.id];
    const second = await visit([pca(from, to, 'a'), pca(from, to, 'b'), pca(to, to, 'c'), pca(from, from, 'c')]);
    assertSameMessages(second.taken, [parcels[2]]);
    assert.deepEqual([second.received.acknowledgements, await gateway.outbound()], [2, 1]);
  });

  test("an app's answer leaves with the courier that brought the question, and the summary counts both", async (t) => {
    const { upstream, app, visit } = await setUpBlackout(t);
    const question = await (await upstream.routeTo(app)).parcel('anyone there?', { id: 'question' });
    const answer = await (await app.routeToInternet()).parcel('yes');
    const visiting = visit([question]);
    assertSameMessages(await app.receive(), [question]);
    await app.deliver(answer);
    const { received, sent, error, taken } = await visiting;
    assertSameMessages(ofKind('parcel', taken), [answer]);
    assert.deepEqual(acknowledgedIds(taken), ['question']);
    assert.deepEqual({ ...received, bytes: 0 }, { ...NOTHING, cargoes: 1, parcels: 1 });
    assert.deepEqual({ ...sent, bytes: 0 }, { ...NOTHING, cargoes: 1, parcels: 1, acknowledgements: 1, requests: 1 });
    assert.ok(received.bytes > question.length && sent.bytes > answer.length);
    assert.equal(error, null);
  });

  test('bad cargo and bad messages are dropped alone, and a parcel that comes twice gets one PCA', async (t) => {
    const { upstream, gateway, app, courier } = await setUpBlackout(t);
    const route = await upstream.routeTo(app);
    const [good, unseen] = [await route.parcel('news', { id: 'good' }), await route.parcel()];
    const expired = await route.parcel('old', { creationDate: fromNow(-DAY), ttl: HOUR });
    const unauthorized = await (await (await Node.create()).routeToInternet()).to({ id: app.id }).parcel();
    const bad = [Buffer.from('not a message'), good.subarray(0, 100), expired, unauthorized];
    courier.brings = async (cca) => {
      const [cargo, altered] = [await upstream.pack(cca, [...bad, good, good]), await upstream.pack(cca, [unseen])];
      altered[1000] ^= 1;
      return [Buffer.from('not a cargo'), altered, unseen, cargo, await upstream.pack(cca, [good])];
    };
    const { received } = await sync(gateway, courier);
    assert.deepEqual(courier.acknowledged, [0, 1, 2, 3, 4]);
    assert.deepEqual([received.parcels, received.invalid], [1, 3 + bad.length]);
    assertSameMessages(await app.collect(), [good]);
    assert.deepEqual(acknowledgedIds(await courier.unload(upstream)), ['good']);
  });

  test('a parcel that has come over the Internet is only acknowledged when it comes in cargo', async (t) => {
    const { upstream, gateway, app, visit } = await setUpBlackout(t);
    const parcel = await (await upstream.routeTo(app)).parcel('news', { id: 'news' });
    upstream.enqueue(parcel);
    upstream.restore();
    await gateway.restart();
    assertSameMessages(await app.receive(), [parcel]);
    assert.deepEqual(acknowledgedIds((await visit([parcel])).taken), ['news']);
    assert.equal((await app.collect()).length, 0);
  });

  test('cargo that cannot be stored is not acknowledged, and holds up nothing else', async (t) => {
    const { upstream, gateway, app, courier, visit } = await setUpBlackout(t, { settings: { 'storage.max_size': '1MiB' } });
    const route = await upstream.routeTo(app);
    const [large, small] = [await route.parcel(randomBytes(1_200_000), { id: 'large' }), await route.parcel('hi', { id: 'small' })];
    courier.brings = async (cca) => [await upstream.pack(cca, [large]), await upstream.pack(cca, [small])];
    const { received, error } = await sync(gateway, courier, 1);
    assert.match(error, /could not be stored/);
    assert.deepEqual([received.postponed, courier.acknowledged], [1, [1]]);
    assert.deepEqual(acknowledgedIds(await courier.unload(upstream)), ['small']);

    await gateway.reload({ 'storage.max_size': '8MiB' });
    await visit([large]);
    assertSameMessages(await app.collect(), [large, small]);
  });

  test('a courier that dies in the middle of either call costs nothing', async (t) => {
    const { gateway, app, courier, visit } = await setUpBlackout(t);
    const [parcel, acknowledge] = [await app.sendToInternet(), courier.onCargo];
    courier.brings = async () => (courier.link.cut(), []);
    assert.match((await sync(gateway, courier, 1)).stderr, /courier/);
    courier.link.restore();
    courier.onCargo = () => courier.link.cut();
    assert.equal((await visit([], 1)).sent.parcels, 0);
    courier.link.restore();
    courier.onCargo = acknowledge;
    assertSameMessages((await visit()).taken, [parcel]);
  });

  test("a courier with only the specification's package is understood", async (t) => {
    const { upstream, app, visit } = await setUpBlackout(t, {}, { dialect: SPECIFIED });
    const [incoming, outgoing] = [await (await upstream.routeTo(app)).parcel(), await app.sendToInternet()];
    assertSameMessages(ofKind('parcel', (await visit([incoming])).taken), [outgoing]);
    assertSameMessages(await app.collect(), [incoming]);
  });

  for (const dialect of [undefined, SPECIFIED]) {
    test(`key revoke puts a GCR in the next cargo${dialect ? ", in the specification's package too" : ''}`, async (t) => {
      const { gateway, visit } = await setUpBlackout(t, {}, { dialect });
      await gateway.do('key', 'revoke');
      const { sent, taken } = await visit();
      assert.deepEqual([sent.revocations, ofKind('revocation', taken).length, taken.length], [1, 1, 1]);
    });
  }

  test('only one sync runs at a time', async (t) => {
    const { gateway, courier } = await setUpBlackout(t);
    let finish;
    courier.brings = () => new Promise((resolve) => (finish = resolve));
    const first = sync(gateway, courier);
    await gateway.until('the first call', () => finish);
    assert.match((await sync(gateway, courier, 1)).stderr, /another sync is running/);
    assert.match((await syncStick(gateway, scratchDir(), 1)).stderr, /another sync is running/);
    finish([]);
    await first;
    assert.equal(courier.ccas.length, 1);
  });

  test('a gateway that has never paired says so, and calls nobody', async (t) => {
    const [gateway, courier] = [await Gateway.start(t), await Courier.start(t)];
    assert.match((await sync(gateway, courier, 1)).stderr, /not paired/);
    assert.equal(courier.link.calls.length, 0);
  });
});

// Alone, since it moves this process's clock.
test('courier: a rotation is taken only if it is for our key, from our Internet gateway, and newer', { timeout: 60_000 }, async (t) => {
  const { upstream, gateway, app, visit } = await setUpBlackout(t, { fakeClock: true });
  await app.sendToInternet('expires meanwhile');
  const key = await app.gatewayCertificate.getPublicKey();
  const rotation = (leaf, issuer) => new core.CertificateRotation(new core.CertificationPath(leaf, [issuer.certificate])).serialize();
  gateway.setClock(110 * DAY);
  const older = await upstream.issueCertificate(key);
  gateway.setClock(120 * DAY);
  const renewed = await upstream.issueCertificate(key);
  gateway.setClock(121 * DAY);
  const stranger = await InternetGateway.start(t);
  const wrong = [rotation(await stranger.issueCertificate(key), stranger), rotation(await upstream.issueCertificate(app.keys.publicKey), upstream)];

  const { received, taken } = await visit([...wrong, rotation(renewed, upstream), rotation(older, upstream)]);
  assert.deepEqual([received.certificates, received.invalid, taken.length], [1, 2, 0]);
  await gateway.restart();
  assert.ok((await Node.register(gateway)).gatewayCertificate.isEqual(renewed));
});
