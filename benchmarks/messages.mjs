// The time and memory of a large file between two homes, and the cost of listing a short and a long history.
// Usage: benchmarks/run [BINARY] messages [--mib N] [--long N] [--json]
import assert from 'node:assert/strict';
import { execFileSync, spawn } from 'node:child_process';
import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';

import { Account, fileWith, introduce, tell } from '../tests/interop/lib/accounts.mjs';
import { BINARY } from '../tests/interop/lib/gateway.mjs';
import { startHome, startRelay } from '../tests/interop/lib/network.mjs';
import { context, cpuUs, median, peakMib, repeat, report, writtenKib } from './lib/meter.mjs';

const { values: options } = parseArgs({
  options: { mib: { type: 'string', default: '1024' }, long: { type: 'string', default: '100000' }, json: { type: 'boolean' } },
});
const figures = {};

/** Runs a command to its end, and gives the seconds that it took, its peak memory and its output's digest. */
async function run({ home, name }, ...args) {
  const [start, digest] = [performance.now(), createHash('sha256')];
  const command = spawn(BINARY, [...args, '--as', name, '--config', home.configFile], { stdio: ['ignore', 'pipe', 'inherit'] });
  let mib = 0;
  const meter = setInterval(() => {
    try {
      mib = peakMib(command);
    } catch {
      // It has just exited.
    }
  }, 20);
  command.stdout.on('data', (bytes) => digest.update(bytes));
  assert.equal((await once(command, 'close'))[0], 0);
  clearInterval(meter);
  return { seconds: (performance.now() - start) / 1000, mib, sha256: digest.digest('hex') };
}

const relay = await startRelay(context);
const [alice, bob] = await Promise.all(['Alice', 'Bob'].map(async (name) => Account.add(await startHome(context, relay), name)));
await introduce(alice, bob);

const [file, digest] = [fileWith(''), createHash('sha256')];
await repeat(Number(options.mib), () => {
  const block = randomBytes(2 ** 20);
  appendFileSync(file, block);
  digest.update(block);
});
const start = performance.now();
const sending = await run(alice, 'send', 'Bob', '--file', file);
const isDelivered = async () => (await alice.messages())[0].state === 'delivered';
await alice.home.until('the file to be delivered', isDelivered, 3600, 1000);
Object.assign(figures, { send_s: sending.seconds, delivered_s: (performance.now() - start) / 1000 });
const saving = await run(bob, 'messages', 'save', (await bob.messages())[0].id, '-');
assert.equal(saving.sha256, digest.digest('hex'));
Object.assign(figures, { save_s: saving.seconds, command_mib: Math.max(sending.mib, saving.mib) });
for (const [name, { process }] of Object.entries({ sender: alice.home, relay, recipient: bob.home })) {
  figures[`${name}_mib`] = peakMib(process);
  figures[`${name}_cpu_s`] = cpuUs(process) / 1e6;
  figures[`${name}_written_mib`] = writtenKib(process) / 1024;
}

/** Makes Bob's history so long, by copying its one text. To send that many would take too long. */
async function lengthenTo(count) {
  await bob.home.stop();
  execFileSync('sqlite3', [
    join(bob.home.dataDir, 'messages/messages.db'),
    `CREATE TEMP TABLE copies AS WITH RECURSIVE up (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM up LIMIT ${count} - (SELECT count(*) FROM messages))
       SELECT n + (SELECT last_event FROM counters) AS n, n + (SELECT max(id) FROM secrets) AS key FROM up;
     CREATE TEMP TABLE model AS SELECT * FROM messages WHERE file IS NULL ORDER BY id LIMIT 1;
     INSERT INTO secrets SELECT key, 0, value FROM copies, model JOIN secrets ON secrets.id = secret;
     INSERT INTO messages SELECT NULL, account, contact, n, n, direction, randomblob(16), state, error, stored_at, expires_at, key,
       is_sealed, file, content_size, chunks_per_piece, pieces_done, pieces, kept, description, checksum, failure FROM copies, model;
     UPDATE counters SET last_event = (SELECT max(n) FROM copies);`,
  ]);
  await bob.home.start();
}

/** Lists all of the history, and then only what follows its last message but one. */
async function measureListing(name, marker, ...flags) {
  const list = (...more) => run(bob, 'messages', 'list', '--json', ...flags, ...more);
  const whole = await list();
  const latest = await repeat(9, async () => (await list('--after', marker)).seconds * 1000);
  Object.assign(figures, { [`${name}_all_ms`]: whole.seconds * 1000, [`${name}_latest_ms`]: median(latest) });
  Object.assign(figures, { [`${name}_command_mib`]: whole.mib, [`${name}_daemon_mib`]: peakMib(bob.home.process) });
}

await tell(alice, bob, 'A message of about the length that most messages have, to be copied many times.');
let marker;
for (const [name, count] of [['short', 1000], ['long', Number(options.long)]]) {
  await lengthenTo(count - 2);
  [marker] = await repeat(2, () => bob.send('Alice', 'One of the last two'));
  await measureListing(name, marker);
}
const passphrase = ['--passphrase-file', fileWith('a passphrase for the benchmark')];
const sealing = performance.now();
await once(spawn(BINARY, ['accounts', 'seal', 'Bob', ...passphrase, '--config', bob.home.configFile]), 'close');
figures.seal_s = (performance.now() - sealing) / 1000;
assert.ok(JSON.parse(await bob.home.do('accounts', 'list', '--json'))[0].sealed);
await measureListing('sealed', marker, ...passphrase);
report(figures, options.json);
