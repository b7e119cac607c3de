// Three processes behind the HAProxy example, under load, while they and their database keep failing.
// Needs Debian's postgresql and haproxy. PARCELS=1000 makes it shorter.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import http from 'node:http';
import { test } from 'node:test';

import { startBackend, startHaproxy, through, untilHealthz } from './lib/balancers.mjs';
import { Postgres, playHome } from './lib/postgres.mjs';
import { Press } from './lib/press.mjs';
import { until } from './lib/support.mjs';

const PARCELS = Number(process.env.PARCELS ?? 10_000);
const [HOMES, SENDERS, ROUNDS] = [4, 16, 10];

const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)));
const digest = (parcel) => createHash('sha256').update(parcel).digest('hex');

/** Posts each parcel until it gets 202, and starts `fault` when a quarter have. Returns how many attempts failed. */
async function sendDuring(fault, front, deliveries) {
  const [pending, agent] = [deliveries.values(), new http.Agent({ keepAlive: true })];
  let [accepted, failures, strike] = [0, 0];
  const struck = new Promise((resolve) => (strike = resolve)).then(fault);
  async function attempt(delivery) {
    const { status, body } = await front.request('POST', '/', { ...delivery, agent }).catch(() => ({}));
    if (status === 202) return true;
    // A sender would drop its parcel at a 4xx.
    assert.ok(status === undefined || status === 503, `got ${status}: ${body}`);
    failures++;
  }
  const sent = times(SENDERS, async () => {
    for (const delivery of pending) {
      await until('a parcel to be accepted', () => attempt(delivery), 180, 250);
      if (++accepted >= deliveries.length / 4) strike();
    }
  });
  await Promise.all([sent, struck]).finally(() => agent.destroy());
  return failures;
}

test(`none of ${PARCELS} parcels is lost or stored twice, through kills, restarts and a failover`, async (t) => {
  // The standby must find the log that it needs, and find it soon, after the primary has restarted.
  const primary = await Postgres.start(t, { settings: { wal_keep_size: '1GB', wal_retrieve_retry_interval: '200ms' } });
  const standby = await primary.startSynchronousStandby(t);
  const url = primary.urlWith({ ports: [standby.port, primary.port] });
  const backends = await times(3, () => startBackend(t, { url }));
  const front = await through(t, await startHaproxy(t, backends));
  const homes = await times(HOMES, async () => {
    const { home, route } = await playHome(front);
    return { home, press: await Press.of(route, 'hello'), sent: new Set() };
  });

  const kill = (...victims) => Promise.all(victims.map((index) => backends[index].restart('SIGKILL')));
  const restartPrimary = (signal) => primary.stop(signal).then(() => primary.start());
  const faults = Object.entries({
    'a process is killed': () => kill(0),
    'PostgreSQL crashes': () => restartPrimary('SIGQUIT'),
    'two processes are killed': () => kill(1, 2),
    'PostgreSQL is restarted': () => restartPrimary('SIGINT'),
    'a process is restarted': () => backends[0].restart('SIGTERM'),
    'a process and PostgreSQL crash together': () => Promise.all([kill(1), restartPrimary('SIGQUIT')]),
    'every process is killed': () => kill(0, 1, 2),
    'the primary is lost, and the standby promoted': () => primary.stop().then(() => standby.promote()),
    'a process is killed after the failover': () => kill(2),
    'the new primary crashes': () => standby.stop().then(() => standby.start()),
  });
  assert.equal(faults.length, ROUNDS);
  let allFailures = 0;
  for (const [name, fault] of faults) {
    const deliveries = await times(PARCELS / ROUNDS, async (index) => {
      const { press, sent } = homes[index % HOMES];
      const { body, headers } = await press.next();
      sent.add(digest(body));
      return { body, headers };
    });
    const failures = await sendDuring(fault, front, deliveries);
    t.diagnostic(`${name}: ${failures} attempts failed`);
    allFailures += failures;
    for (const backend of backends) await untilHealthz(backend, 200);
  }
  assert.ok(allFailures > 0, 'no fault met a parcel');

  assert.equal(await standby.psql('SELECT count(*), count(DISTINCT message_id) FROM parcels'), `${PARCELS}|${PARCELS}`);
  for (const backend of backends) assert.equal((await backend.status()).queues.local.parcels, PARCELS);
  await until('HAProxy to find a process', () => front.request('GET', '/').catch(() => false));
  for (const { home, sent } of homes) {
    const collected = (await home.collect({ validate: false })).map(digest);
    assert.equal(collected.length, sent.size);
    assert.deepEqual([...sent].filter((one) => !collected.includes(one)), []);
  }
  await backends[0].untilQueued(0);
  assert.equal(await standby.psql('SELECT count(*) FROM parcels'), '0');
});
