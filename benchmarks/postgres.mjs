// An Internet gateway on PostgreSQL, in three parts:
//   rate   parcels a second with one process and with two, beside pgbench inserting rows of the same size
//   depth  what a parcel costs with a long queue, beside a short one; the two gateways take turns
//   churn  the size of the tables under steady traffic
// Usage: benchmarks/run [BINARY] postgres [--parts rate,depth,churn] [--homes N] [--count N] [--clients N] [--rounds N]
//          [--idle N] [--short N] [--long N] [--minutes N] [--per-second N] [--records N] [--json]
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs, promisify } from 'node:util';

import { Collection } from '../tests/interop/lib/collection.mjs';
import { at } from '../tests/interop/lib/postgres.mjs';
import { scratchDir, sleep, until } from '../tests/interop/lib/support.mjs';
import { Cluster } from './lib/cluster.mjs';
import { acknowledge, collect } from './lib/collecting.mjs';
import { median, percentile, repeat, report, rssMib } from './lib/meter.mjs';
import { Poster, postAll, requestFor } from './lib/posting.mjs';

const NUMBERS = {
  homes: 200,
  count: 20_000,
  clients: 32,
  rounds: 3,
  idle: 1000,
  short: 10_000,
  long: 1_000_000,
  minutes: 60,
  'per-second': 50,
  records: 20_000,
};
const { values: options } = parseArgs({
  options: {
    ...Object.fromEntries(Object.keys(NUMBERS).map((name) => [name, { type: 'string' }])),
    parts: { type: 'string', default: 'rate,depth,churn' },
    json: { type: 'boolean' },
  },
});
for (const [name, usual] of Object.entries(NUMBERS)) {
  options[name] = Number(options[name] ?? usual);
  assert.ok(options[name] > 0, `--${name} takes a positive number`);
}
const { count, clients, rounds } = options;
const ROOMY = { 'storage.max_size': '1000GiB', 'limits.replay_records': 100_000_000 };

const mapFigures = (figures, change) => Object.fromEntries(Object.entries(figures).map(([name, value]) => change(name, value)));
const prefixed = (prefix, figures) => mapFigures(figures, (name, value) => [`${prefix}_${name}`, value]);
const medians = (results) => mapFigures(results[0], (name) => [name, median(results.map((result) => result[name]))]);
const withRate = ({ wall_us, ...costs }) => ({ per_s: 1e6 / wall_us, ...costs });

/** Requests for the homes in turn. */
const prepare = (homes, total) =>
  Promise.all(Array.from({ length: total }, (_, i) => homes[i % homes.length].press.next().then(requestFor)));

/** Delivers `total` parcels through all the processes, collects them, and returns what each step cost. */
async function cycle(cluster, homes, total, queued = 0) {
  const [requests, { processes }] = [await prepare(homes, total), cluster];
  const accepting = await cluster.measure(total, () => postAll(processes, requests, clients));
  await cluster.untilQueued(queued + total);

  const pending = homes.entries();
  const collector = async () => {
    for (const [i, { node }] of pending) {
      assert.equal(await collect(at(processes[i % processes.length], node)), Math.ceil((total - i) / homes.length) || 0);
    }
  };
  const collecting = await cluster.measure(total, async () => {
    await Promise.all(Array.from({ length: clients }, collector));
    await cluster.untilQueued(queued);
  });
  return { accept: accepting, collect: collecting };
}

/** Opens the connections to the database, prepares the statements and fills the caches. */
const warmUp = (cluster, homes, queued) => cycle(cluster, homes, 4 * homes.length, queued);

/** The row is sent as a parameter and stored without an attempt to compress it, as a parcel is. */
async function pgbench(cluster, size) {
  await cluster.sql(`CREATE TABLE yardstick (id bigserial PRIMARY KEY, data bytea NOT NULL);
    ALTER TABLE yardstick ALTER data SET STORAGE EXTERNAL`);
  const [script, each] = [join(scratchDir(), 'insert.sql'), Math.ceil(count / clients)];
  writeFileSync(script, 'INSERT INTO yardstick (data) VALUES (:data);\n');
  const flags = ['--no-vacuum', '--protocol=prepared', `--client=${clients}`, `--transactions=${each}`, `--file=${script}`];
  const args = [...flags, `--define=data=\\x${randomBytes(size).toString('hex')}`, cluster.postgres.url];
  let per_s;
  const { postgres_cpu_us, wal_bytes } = await cluster.measure(each * clients, async () => {
    const { stdout } = await promisify(execFile)(cluster.program('pgbench'), args, { env: {} });
    per_s = Number(stdout.match(/^tps = ([\d.]+)/m)[1]);
  });
  const stored = await cluster.sql(`SELECT count(*) FROM yardstick WHERE length(data) = ${size}; DROP TABLE yardstick`);
  assert.deepEqual(stored, [each * clients]);
  return { per_s, postgres_cpu_us, wal_bytes };
}

/** A delay is negative if the push overtakes the 202. */
async function timePushes(cluster, home) {
  const [poster, collection] = [new Poster(cluster.processes[0]), await Collection.open(at(cluster.processes[1], home.node))];
  const delays = await repeat(Math.min(count, 200), async () => {
    const [[request]] = await Promise.all([prepare([home], 1), sleep(20)]);
    const pushed = once(collection.socket, 'message', { signal: AbortSignal.timeout(60_000) });
    const [accepted, arrived] = await Promise.all([poster.post(request), pushed].map((event) => event.then(() => performance.now())));
    acknowledge(collection, collection.messages.shift());
    return arrived - accepted;
  });
  await cluster.untilQueued(0);
  await collection.close();
  poster.close();
  return { push_p50_ms: median(delays), push_p99_ms: percentile(delays, 99) };
}

/** The process must be new, or the collections would reuse memory that it has freed. */
async function idleCollectionKib(gateway, homes) {
  await collect(at(gateway, homes[0].node));
  const [before, collections] = [rssMib(gateway.process), []];
  while (collections.length < options.idle) {
    const batch = Array.from({ length: Math.min(20, options.idle - collections.length) }, (_, i) => collections.length + i);
    collections.push(...(await Promise.all(batch.map((i) => Collection.open(at(gateway, homes[i % homes.length].node))))));
  }
  await until('a ping on every collection', () => collections.every(({ pings }) => pings.length > 0));
  assert.ok(collections.every(({ closeCode }) => closeCode === undefined));
  const growth = rssMib(gateway.process) - before;
  await Promise.all(collections.map((collection) => collection.close()));
  return (growth * 1024) / collections.length;
}

async function rate(t) {
  const cluster = await Cluster.start(t, ROOMY);
  const homes = await cluster.addHomes(options.homes);
  const size = (await homes[0].press.next()).body.length;
  async function load(name) {
    await warmUp(cluster, homes);
    const costs = await cycle(cluster, homes, count);
    return { ...prefixed(`${name}_accept`, withRate(costs.accept)), ...prefixed(`${name}_collect`, withRate(costs.collect)) };
  }

  const results = await repeat(rounds, async () => {
    const figures = { ...prefixed('pgbench', await pgbench(cluster, size)), ...(await load('one')) };
    const idle_collection_kib = await idleCollectionKib(await cluster.addProcess(), homes);
    Object.assign(figures, await load('two'), await timePushes(cluster, homes[0]), { idle_collection_kib });
    await cluster.removeProcess();
    return figures;
  });
  const figures = { parcel_bytes: size, ...medians(results) };
  for (const name of ['one', 'two']) figures[`${name}_over_pgbench`] = figures[`${name}_accept_per_s`] / figures.pgbench_per_s;
  return figures;
}

/** Queues copies of a real parcel and of its replay record, under other names and for owners who never collect. */
async function fill(cluster, home, length) {
  const [BATCH, owners] = [10_000, Math.ceil(length / 10)];
  await postAll(cluster.processes, await prepare([home], 1), 1);
  await cluster.sql('CREATE TEMPORARY TABLE model AS SELECT parcels.*, key FROM parcels JOIN replay_records ON parcel = id');
  assert.equal(await collect(home.node), 1);
  for (let done = 0; done < length; done += BATCH) {
    await cluster.sql(`WITH copies AS (
        INSERT INTO parcels (queue, owner, sender, message_id, recipient_id, internet_address, received_at, expires_at,
          size, checksum, head, created_at, serial)
        SELECT queue, substr(sha256(int8send(n % ${owners})), 1, length(owner)),
          substr(sha256(int8send(-1 - n % ${owners})), 1, length(sender)), gen_random_uuid(), recipient_id, internet_address,
          received_at, expires_at + n % 86400, size, checksum, head, created_at, serial
        FROM model, generate_series(${done}, ${Math.min(done + BATCH, length) - 1}) AS n
        RETURNING id, queue, owner, expires_at, sha256(message_id::bytea) AS digest)
      INSERT INTO replay_records (key, fingerprint, queue, owner, expires_at, parcel)
      SELECT substr(digest, 1, (SELECT length(key) FROM model)), digest, queue, owner, expires_at, id FROM copies`);
  }
  // Otherwise autovacuum would catch up with the filling while the parcels are measured.
  await cluster.sql('VACUUM ANALYZE parcels, replay_records, usage, totals');
  await cluster.untilQueued(length);
}

async function depth(t) {
  /** Returns a function that measures once, and leaves the queue as long as it was. */
  async function withQueueOf(length) {
    const cluster = await Cluster.start(t, ROOMY);
    const homes = await cluster.addHomes(options.homes);
    await fill(cluster, homes[0], length);
    await warmUp(cluster, homes, length);
    const summed = (costs) => ({ cpu_us: costs.gateway_cpu_us + costs.postgres_cpu_us, wall_us: costs.wall_us, wal_bytes: costs.wal_bytes });
    return async () => {
      const costs = await cycle(cluster, homes, count, length);
      return { ...prefixed('accept', summed(costs.accept)), ...prefixed('collect', summed(costs.collect)) };
    };
  }

  const sides = [await withQueueOf(options.short), await withQueueOf(options.long)];
  const results = await repeat(rounds, () => repeat(2, (side) => sides[side]()));
  const [short, long] = [0, 1].map((side) => medians(results.map((result) => result[side])));
  const ratios = mapFigures(short, (name, value) => [name.replace(/[^_]+$/, 'ratio'), long[name] / value]);
  return { ...prefixed('short', short), ...prefixed('long', long), ...ratios };
}

async function churn(t) {
  const cluster = await Cluster.start(t, { 'limits.replay_records': options.records });
  const homes = await cluster.addHomes(options.homes);
  await cluster.addProcess();
  const [length, total] = [options.minutes * 60_000, Math.ceil(options.minutes * 60 * options['per-second'])];
  // A parcel is known by the end of its signature, with which both its request and its push end.
  const [awaited, nameOf] = [new Set(), (bytes) => bytes.toString('latin1', bytes.length - 32)];
  let [sent, collected, reconnections, isOver] = [0, 0, 0, false];

  async function keepCollecting({ node }, i) {
    for (const gateway = cluster.processes[i % 2]; !isOver; await sleep(1000)) {
      const collection = await Collection.open(at(gateway, node)).catch(() => {});
      collection?.socket.removeAllListeners('ping').removeAllListeners('message').on('message', (message) => {
        if (awaited.delete(nameOf(message))) collected++;
        acknowledge(collection, message);
      });
      if (collection && !collection.closeCode) await new Promise((resolve) => collection.socket.once('close', resolve));
      reconnections++;
    }
  }
  homes.forEach(keepCollecting);

  const start = performance.now();
  const untilFraction = (fraction) => sleep(Math.max(0, start + fraction * length - performance.now()));
  async function send(_, i) {
    const poster = new Poster(cluster.processes[i % 2]);
    while (sent < total) {
      const number = sent++;
      await untilFraction(number / total);
      const request = requestFor(await homes[number % homes.length].press.next());
      awaited.add(nameOf(request));
      await poster.post(request);
    }
    poster.close();
  }

  const [samples, largest] = [4 * Math.ceil(options.minutes / 4), {}];
  async function sample(i) {
    await untilFraction((i + 1) / samples);
    const [parcels, replay, database, records] = await cluster.sql(`SELECT pg_total_relation_size('parcels'),
      pg_total_relation_size('replay_records'), pg_database_size(current_database()), sum(records) FROM totals`);
    const sizes = mapFigures({ parcels, replay, database }, (name, bytes) => [`${name}_mib`, bytes / 2 ** 20]);
    for (const [name, size] of Object.entries(sizes)) {
      const key = `${name}_quarter_${Math.floor((4 * i) / samples) + 1}`;
      largest[key] = Math.max(largest[key] ?? 0, size);
    }
    const now = { minute: (performance.now() - start) / 60_000, ...sizes, records, collected, awaited: awaited.size };
    console.error(Object.entries(now).map(([name, value]) => `${name} ${Number(value.toFixed(2))}`).join('  '));
  }

  const costs = await cluster.measure(total, () => Promise.all([repeat(samples, sample), ...Array.from({ length: 8 }, send)]));
  await until('every parcel to be collected', () => collected === total, 300);
  await cluster.untilQueued(0);
  isOver = true;
  return { churn_parcels: total, ...prefixed('churn', withRate(costs)), reconnections, ...Object.fromEntries(Object.entries(largest).sort()) };
}

// An exit handler cannot wait for PostgreSQL to stop, and its folder can be removed only then.
const cleanUps = [];
let stopping = Promise.resolve();
const stopAll = () => (stopping = stopping.then(() => repeat(cleanUps.length, () => cleanUps.pop()())));
let isFailing = false;
for (const event of ['SIGINT', 'SIGTERM', 'uncaughtException']) {
  process.on(event, (cause) => {
    if (isFailing) return;
    isFailing = true;
    console.error(cause);
    stopAll().finally(() => process.exit(1));
  });
}

const [PARTS, names, figures] = [{ rate, depth, churn }, options.parts.split(','), {}];
for (const name of names) assert.ok(Object.hasOwn(PARTS, name), `there is no part called ${name}`);
for (const name of names) {
  Object.assign(figures, await PARTS[name]({ after: (cleanUp) => cleanUps.push(cleanUp) }));
  await stopAll();
}
report({ ...figures, retries: Poster.retries }, options.json);
