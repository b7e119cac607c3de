// TLS certificates by ACME, from Pebble. Needs Debian's pebble, postgresql and haproxy.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';

import { configureBackend, startHaproxy } from './lib/balancers.mjs';
import { Link } from './lib/listener.mjs';
import { configureRelay } from './lib/network.mjs';
import { Pebble } from './lib/pebble.mjs';
import { Postgres, configureProcess } from './lib/postgres.mjs';
import { freePort, until } from './lib/support.mjs';

const ASKING = /asking .* for a certificate/;
const failure = ({ warning_details }) => warning_details.find(({ kind }) => kind === 'acme_fails');
const certificateOf = (gateway, pebble, name) =>
  gateway.until('a certificate', () => pebble.served(gateway.tlsPort, name), 60, 200);

/** A link that keeps its callers waiting until it is opened. */
class Gate extends Link {
  #opened = new Promise((resolve) => (this.open = resolve));

  serve(caller) {
    this.#opened.then(() => super.serve(caller));
  }
}

async function setUp(t, options) {
  const relay = await configureRelay(t);
  const pebble = await Pebble.start(t, relay.tlsPort, options);
  relay.set(pebble.settings());
  await relay.start();
  return { relay, pebble, first: await certificateOf(relay, pebble) };
}

describe('acme', { concurrency: 2, timeout: 600_000 }, () => {
  test('the gateway gets a certificate for its address, and serves it from the first moment after a restart', async (t) => {
    const { relay, pebble, first } = await setUp(t);
    await relay.restart('SIGKILL');
    assert.equal(await pebble.served(relay.tlsPort), first);
    assert.deepEqual([(await relay.status()).warnings, pebble.orders], [[], 1]);
  });

  test('a certificate is renewed, with no restart or reload', async (t) => {
    const { relay, pebble, first } = await setUp(t, { lifetime: 30 });
    await relay.until('another certificate', async () => (await certificateOf(relay, pebble)) !== first, 120, 500);
    assert.equal(failure(await relay.status()), undefined);
  });

  test('a name that is added to acme.hosts gets into the certificate at a reload', async (t) => {
    const { relay, pebble } = await setUp(t);
    assert.equal(await pebble.served(relay.tlsPort, 'other.example'), null);
    await relay.reload({ 'acme.hosts': ['relay.example', 'other.example'] });
    const second = await certificateOf(relay, pebble, 'other.example');
    assert.equal(await pebble.served(relay.tlsPort), second);
  });

  test('a failed challenge gives a warning, and is not tried again at a restart, but is at a reload', async (t) => {
    const relay = await configureRelay(t);
    const firewall = await Link.start(t, relay.tlsPort);
    firewall.cut();
    const pebble = await Pebble.start(t, firewall.port);
    relay.set(pebble.settings());
    await relay.start();
    const { warnings } = await relay.untilStatus('the warning', failure);
    assert.match(warnings.join('\n'), /the challenge for relay\.example has failed/);

    // A process gives the warning only once it has decided whether to order.
    firewall.restore();
    await relay.restart();
    assert.deepEqual((await relay.untilStatus('the warning', failure)).warnings, warnings);
    assert.deepEqual([pebble.orders, relay.logged(ASKING).length], [1, 1]);

    await relay.reload({});
    await certificateOf(relay, pebble);
    await relay.untilStatus('the warning to go', (status) => !failure(status));
    assert.equal(pebble.orders, 2);
  });

  test('a process answers the challenge of an order that another has placed, and both serve the certificate', async (t) => {
    const postgres = await Postgres.start(t);
    const [hidden, reachable] = [await configureProcess(t, postgres), await configureProcess(t, postgres)];
    const pebble = await Pebble.start(t, reachable.tlsPort);
    const gate = await Gate.start(t, pebble.port);
    for (const gateway of [hidden, reachable]) gateway.set(pebble.settings(gate.port));
    await hidden.start();
    await hidden.until('the order to begin', () => gate.calls.length > 0);
    await reachable.start();
    gate.open();

    assert.equal(await certificateOf(hidden, pebble), await certificateOf(reachable, pebble));
    assert.deepEqual([pebble.orders, reachable.logged(ASKING)], [1, []]);
  });

  test('two processes behind the HAProxy example get one certificate', async (t) => {
    const [postgres, port] = [await Postgres.start(t), await freePort()];
    const pebble = await Pebble.start(t, port);
    const gate = await Gate.start(t, pebble.port);
    const backends = await Promise.all([1, 2].map(() => configureBackend(t, postgres, pebble.settings(gate.port))));
    await Promise.all(backends.map((backend) => backend.start()));
    await startHaproxy(t, backends, port);
    gate.open();

    const certificate = await until('a certificate', () => pebble.served(port), 60, 200);
    for (const backend of backends) assert.equal(await certificateOf(backend, pebble), certificate);
    assert.equal(pebble.orders, 1);
  });
});
