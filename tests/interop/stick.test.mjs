// A folder as the courier, between real binaries in both roles.
import assert from 'node:assert/strict';
import { execFile, spawn, spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { basename, dirname, extname, join } from 'node:path';
import { describe, test } from 'node:test';

import { assertSameMessages, filesOn, syncArguments, syncStick } from './lib/courier.mjs';
import { BINARY, awalad } from './lib/gateway.mjs';
import { Link } from './lib/listener.mjs';
import { postOverPoHttp, startHome, startRelay } from './lib/network.mjs';
import { Node } from './lib/nodes.mjs';
import { DAY, scratchDir } from './lib/support.mjs';

/** A home that has paired and is now cut off, an app of it, and a stranger's route to that. */
async function startCutOffHome(t, relay, options) {
  const link = await Link.start(t, relay.tlsPort);
  const home = await startHome(t, relay, { port: link.port, ...options });
  link.cut();
  const app = await Node.register(home);
  return { home, link, app, route: (await app.authorize(await Node.create())).to({ internetAddress: relay.address }) };
}

async function setUp(t, options) {
  const relay = await startRelay(t, options);
  return { relay, stick: scratchDir(), ...(await startCutOffHome(t, relay, options)) };
}

async function sendLarge(app, count, size) {
  for (let sent = 0; sent < count; sent++) await app.sendToInternet(randomBytes(size));
}

const canMount = spawnSync('unshare', ['--mount', 'mount', '-t', 'tmpfs', 'stick', scratchDir()]).status === 0;

/** Syncs with a file system of `size` that only the command can see, and copies what is then on it to `copy`. */
function syncHidden(gateway, dir, size, copy) {
  const script = 'dir=$1 copy=$3; mount -t tmpfs -o "size=$2" stick "$dir" || exit 9; shift 3; "$@"; code=$?; cp -r "$dir/." "$copy"; exit $code';
  const args = ['--mount', 'sh', '-c', script, 'sh', dir, size, copy, BINARY, ...syncArguments(gateway, { dir }), '--json'];
  return new Promise((resolve) => {
    execFile('unshare', args, { timeout: 60_000 }, (error, stdout) => resolve({ code: error?.code ?? 0, ...JSON.parse(stdout || '{}') }));
  });
}

describe('stick', { concurrency: 4, timeout: 150_000 }, () => {
  test('one stick serves two homes, in capitals too, and reveals no parcel', async (t) => {
    const { relay, stick, ...first } = await setUp(t);
    const homes = [first, await startCutOffHome(t, relay)];
    const parcels = [];
    for (const [from, to] of [homes, homes.toReversed()]) {
      parcels.push(await (await to.app.authorize(from.app)).to({ internetAddress: relay.address }).parcel('secret words'));
      await from.app.deliver(parcels.at(-1));
      await syncStick(from.home, stick);
    }
    for (const file of filesOn(stick)) {
      assert.match(file.slice(stick.length), /^\/awala(\/[0-9a-f]{8}){3}\.(cgo|cca)$/);
      assert.ok(!fs.readFileSync(file).includes('secret words'));
    }
    for (const name of fs.readdirSync(stick, { recursive: true }).sort().reverse()) {
      fs.renameSync(join(stick, name), join(stick, dirname(name), basename(name).toUpperCase()));
    }
    const { received } = await syncStick(relay, stick);
    assert.deepEqual([received.parcels, received.requests], [2, 2]);
    await Promise.all(homes.map(({ home }) => syncStick(home, stick)));
    assertSameMessages(await homes[1].app.collect(), [parcels[0]]);
    assertSameMessages(await homes[0].app.collect(), [parcels[1]]);
    for (const { home } of homes) assert.equal(await home.outbound(), 0);
    await syncStick(relay, stick);
    assert.equal((await relay.status()).queues.local.parcels, 0);
  });

  test('syncing twice piles up nothing, and a CCA that is put back is not answered again', async (t) => {
    const { relay, stick, home, app } = await setUp(t);
    const counts = () => ['.cgo', '.cca', ''].map((ending) => filesOn(stick, ending).length);
    await app.sendToInternet();
    await syncStick(home, stick);
    assert.match((await awalad(syncArguments(home, { dir: stick }))).stdout, /Went out +1 cargo .*1 parcel.*\n.*(can be unmounted|system's own disk)/);
    assert.deepEqual(counts(), [1, 1, 2]);
    const [cca] = filesOn(stick, '.cca');
    const bytes = fs.readFileSync(cca);
    await syncStick(relay, stick);
    fs.writeFileSync(cca, bytes);
    const { received, sent } = await syncStick(relay, stick);
    assert.deepEqual([received.invalid, sent.cargoes, counts()], [1, 0, [1, 0, 1]]);
  });

  test("strangers' files and links are left alone, and a truncated cargo costs nothing else", async (t) => {
    const { relay, stick, home, app } = await setUp(t);
    await app.sendToInternet();
    await syncStick(home, stick);
    const [[cargo], outside] = [filesOn(stick, '.cgo'), scratchDir()];
    const [folder, bait] = [dirname(cargo), join(outside, '00000001.cgo')];
    const strangers = [bait, join(stick, 'photo.jpg'), join(folder, 'notes.txt'), join(folder, 'holiday.cgo')];
    strangers.forEach((file) => fs.copyFileSync(cargo, file));
    const oddities = [join(folder, '00000002.cgo'), join(folder, '../00000003'), join(folder, '00000004.cgo'), join(folder, '00000005.cca')];
    fs.symlinkSync(bait, oddities[0]);
    fs.symlinkSync(outside, oddities[1]);
    spawnSync('mkfifo', [oddities[2]]);
    fs.mkdirSync(oddities[3]);
    fs.writeFileSync(join(folder, '00000006.cgo'), fs.readFileSync(cargo).subarray(0, 1000));
    fs.writeFileSync(join(folder, '00000007.cca'), '');

    const { received } = await syncStick(relay, stick);
    assert.deepEqual([received.cargoes, received.parcels, received.invalid], [1, 1, 2]);
    await syncStick(home, stick);
    assert.deepEqual([...strangers, ...oddities].filter((file) => !fs.existsSync(file)), []);
    assert.deepEqual(fs.readdirSync(outside), ['00000001.cgo']);
  });

  test('nothing is written through a link that stands where our folder would', async (t) => {
    const [{ stick, home }, outside] = [await setUp(t), scratchDir()];
    fs.symlinkSync(outside, join(stick, 'awala'));
    assert.match((await syncStick(home, stick, 1)).stderr, /in the way/);
    assert.deepEqual(fs.readdirSync(outside), []);
  });

  test('a command that is killed while it writes loses nothing, and leaves nothing behind the next', async (t) => {
    const { relay, stick, home, app } = await setUp(t);
    await syncStick(home, stick);
    await sendLarge(app, 3, 4_500_000);
    const folder = dirname(filesOn(stick)[0]);
    const command = spawn(BINARY, syncArguments(home, { dir: stick }), { stdio: 'ignore' });
    let hasWrittenOne = false;
    const watcher = fs.watch(folder, (_, name) => {
      if (hasWrittenOne && name.endsWith('.tmp')) command.kill('SIGKILL');
      hasWrittenOne ||= name.endsWith('.cgo');
    });
    const [, signal] = await once(command, 'exit');
    watcher.close();
    assert.equal(signal, 'SIGKILL');
    await home.until('the sync to end', () => home.logged(/a sync failed/).length > 0);

    const early = (await syncStick(relay, stick)).received;
    await syncStick(home, stick);
    assert.deepEqual(filesOn(stick, '.tmp'), []);
    const late = (await syncStick(relay, stick)).received;
    assert.deepEqual([early.invalid, late.invalid, early.parcels + late.parcels], [0, 0, 3]);
  });

  test('cargo for which the gateway has no room stays on the stick', async (t) => {
    const { relay, stick, home, app } = await setUp(t);
    await sendLarge(app, 1, 1_200_000);
    await syncStick(home, stick);
    const [cargo] = filesOn(stick, '.cgo');
    await relay.reload({ 'storage.max_size': '1MiB' });
    assert.equal((await syncStick(relay, stick, 1)).received.postponed, 1);
    await relay.reload({ 'storage.max_size': '8MiB' });
    assert.equal((await syncStick(relay, stick)).received.parcels, 1);
    assert.ok(!fs.existsSync(cargo));
  });

  test('inspect explains the files', async (t) => {
    const { relay, stick, home, app } = await setUp(t);
    await app.sendToInternet();
    await syncStick(home, stick);
    const ids = [(await home.status()).id, (await relay.status()).id];
    for (const [ending, kind] of [['.cgo', 'cargo'], ['.cca', 'cca']]) {
      const { code, stdout } = await awalad(['inspect', filesOn(stick, ending)[0], '--json']);
      const report = JSON.parse(stdout);
      assert.deepEqual([code, report.kind, report.sender_id, report.recipient_id], [0, kind, ...ids]);
      assert.match(report.session_key_id, /^[0-9a-f]+$/);
    }
  });

  test("a home's revocation reaches its Internet gateway, which says so", async (t) => {
    const { relay, stick, home, route } = await setUp(t);
    const { id } = await home.status();
    await home.do('key', 'revoke');
    await syncStick(home, stick);
    assert.equal((await syncStick(relay, stick)).received.revocations, 1);
    assert.match((await relay.status()).warnings.join(), new RegExp(`${id} has revoked its key`));
    assert.equal(await postOverPoHttp(relay, await route.parcel()), 403);
  });

  test("an Internet gateway's revocation reaches the home, which says so", async (t) => {
    const { relay, stick, home } = await setUp(t);
    await syncStick(home, stick);
    await relay.do('key', 'revoke');
    assert.equal((await syncStick(relay, stick)).sent.revocations, 1);
    await awalad(syncArguments(home, { dir: stick }));
    assert.match((await home.status()).warnings.join(), /revoked/);
    // No cargo and no CCA go to the revoked key. The home only asks to pair again.
    assert.deepEqual(filesOn(stick).map(extname), ['.req']);
  });

  test("a parcel for an app under the home's earlier key is acknowledged", async (t) => {
    const { relay, stick, home, link, app, route } = await setUp(t);
    link.restore();
    await home.do('key', 'rotate');
    await home.restart();
    await relay.untilStatus('the new key to pair', ({ nodes }) => nodes === 2);
    await home.untilUpstream('connected');
    link.cut();
    const parcel = await route.parcel();
    assert.equal(await postOverPoHttp(relay, parcel), 202);
    for (const stop of [home, relay, home, relay]) await syncStick(stop, stick);
    assertSameMessages(await app.collect(), [parcel]);
    assert.equal((await relay.status()).queues.local.parcels, 0);
  });

  if (canMount) {
    test('a folder that the daemon cannot see is synced all the same', async (t) => {
      const [{ relay, stick, home, app }, mountPoint] = [await setUp(t), scratchDir()];
      await app.sendToInternet();
      assert.equal((await syncHidden(home, mountPoint, '4m', stick)).code, 0);
      assert.deepEqual(fs.readdirSync(mountPoint), []);
      assert.equal((await syncStick(relay, stick)).received.parcels, 1);
    });

    test('a full stick holds what fits, whole, and the rest waits', async (t) => {
      const { relay, stick, home, app } = await setUp(t);
      await sendLarge(app, 4, 400_000);
      const { code, sent, error } = await syncHidden(home, scratchDir(), '1m', stick);
      assert.deepEqual([code, sent.parcels, sent.postponed, await home.outbound()], [1, 2, 2, 4]);
      assert.match(error, /stick is full/);
      const { received } = await syncStick(relay, stick);
      assert.deepEqual([received.parcels, received.requests, received.invalid], [2, 1, 0]);
    });
  }
});

// Alone, since it moves this process's clock.
test('stick: a rotation that comes home just after the old certificate has expired is taken', { timeout: 60_000 }, async (t) => {
  const { relay, stick, home } = await setUp(t, { fakeClock: true });
  const visit = (gateway, day) => {
    [home, relay].forEach((each) => each.setClock(day * DAY));
    return syncStick(gateway, stick);
  };
  await visit(home, 150);
  // This near its end, the home also asks to pair. The answer to that would bring a certificate too.
  const requests = filesOn(stick, '.req');
  assert.equal(requests.length, 1);
  fs.rmSync(requests[0]);
  assert.equal((await visit(relay, 170)).sent.certificates, 1);
  await home.stop();
  home.setClock(185 * DAY);
  await home.start();
  assert.equal((await visit(home, 185)).received.certificates, 1);
});

test('stick: cargo stays on the stick while the clock of its home is behind', { timeout: 120_000 }, async (t) => {
  const { relay, stick, home, app, route } = await setUp(t, { fakeClock: true });
  const parcel = await route.parcel('hello', { ttl: 30 * DAY });
  assert.equal(await postOverPoHttp(relay, parcel), 202);
  await syncStick(home, stick);
  relay.setClock(3 * DAY);
  await syncStick(relay, stick);
  assert.match((await syncStick(home, stick, 1)).error, /set the clock/);
  assert.match((await home.status()).warnings.join(), /a courier has brought cargo that is dated/);
  home.setClock(3 * DAY);
  assert.equal((await syncStick(home, stick)).received.parcels, 1);
  assert.doesNotMatch((await home.status()).warnings.join(), /a courier has brought/);
  assertSameMessages(await app.collect(), [parcel]);
});

test('a sync says how many parcels stay behind for want of a request', async (t) => {
  const relay = await startRelay(t);
  const [asking, silent, stick] = [await startCutOffHome(t, relay), await startCutOffHome(t, relay), scratchDir()];
  for (const { route } of [asking, silent, silent]) assert.equal(await postOverPoHttp(relay, await route.parcel()), 202);
  await syncStick(asking.home, stick);
  const { sent, unrequested_parcels: unrequested, warnings } = await syncStick(relay, join(stick, 'awala'));
  assert.deepEqual([sent.parcels, unrequested], [1, 2]);
  assert.match(warnings[0], /2 parcels for homes that had no request/);
});
