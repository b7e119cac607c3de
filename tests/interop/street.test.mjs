// A street of real binaries, each in a network namespace of its own, while cables are pulled and daemons killed.
import dns from 'dns-packet';
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { describe, test } from 'node:test';
import { fileURLToPath } from 'node:url';

import { Account, introduce, tell } from './lib/accounts.mjs';
import { courierCommand } from './lib/courier.mjs';
import { Gateway } from './lib/gateway.mjs';
import { Namespace, Switch, WITHOUT_NAMESPACES } from './lib/namespace.mjs';
import { connectHomes, forward, untilCarrying, untilConnected, untilNeighbour } from './lib/neighbours.mjs';
import { until } from './lib/support.mjs';
import { makeTls } from './lib/tls.mjs';

const [POWEB_PORT, COURIER_PORT, NEIGHBOUR_PORT] = [8443, 21473, 21474];
const LISTENS = { 'neighbours.listen': [`https://[::]:${NEIGHBOUR_PORT}`] };
const DISCOVERS = { 'neighbours.discover': true };
/** Less than a piece of a file, so that a mishap strikes in the middle of one. */
const OCTETS_BEFORE_MISHAP = 200_000;

/** Starts a home in a new namespace, and returns an account in it. */
async function moveIn(t, name, settings) {
  return Account.add(await Gateway.start(t, { namespace: await Namespace.make(t), settings }), name);
}

/** Lays a cable between two gateways, which are hosts 1 and 2 of the network with that number. */
const layCable = (network, near, far) =>
  near.namespace.cableTo(far.namespace).map((end, place) => end.assign(`10.0.${network}.${place + 1}`));

/** Makes two homes neighbours by address, over a cable of their own, and returns the caller's end of that. */
async function cableNeighbours(network, caller, called) {
  const [near, far] = layCable(network, caller.home, called.home);
  await connectHomes(caller, called, `${far.address}:${NEIGHBOUR_PORT}`);
  return near;
}

/** Records the mDNS packets that a stranger hears on a local network. */
async function overhear(t, lan, address) {
  const namespace = await Namespace.make(t);
  lan.plugIn(namespace).assign(address);
  const script = fileURLToPath(new URL('lib/print-mdns.mjs', import.meta.url));
  const [program, ...args] = [...namespace.wrapper, process.execPath, script, address];
  const stranger = spawn(program, args, { stdio: ['pipe', 'pipe', 'inherit'] });
  t.after(() => stranger.stdin.end());
  const [lines, packets] = [createInterface(stranger.stdout), []];
  lines.on('line', (line) => line !== 'ready' && packets.push(JSON.parse(line)));
  await once(lines, 'line');
  return packets;
}

/** Keeps an account of what is sent, so that each inbox can be compared with it. */
class Post {
  #sent = new Map();
  #count = 0;

  constructor(accounts) {
    accounts.forEach((account) => this.#sent.set(account, []));
  }

  async text(from, to) {
    const label = `text ${this.#count++} from ${from.name}`;
    this.#sent.get(to).push({ label });
    return from.send(to.name, label);
  }

  async file(from, to, size) {
    const [label, content] = [`file ${this.#count++} from ${from.name}`, randomBytes(size)];
    this.#sent.get(to).push({ label, content });
    return from.sendFile(to.name, content, label);
  }

  /** Whether every message has its receipt, and no home has a parcel left. */
  async isSettled() {
    for (const account of this.#sent.keys()) {
      if (!(await account.messages()).every(({ state }) => ['delivered', 'received'].includes(state))) return false;
      const { local, outbound } = (await account.home.status()).queues;
      if (local.parcels + outbound.parcels > 0) return false;
    }
    return true;
  }

  async assertEachArrivedOnce() {
    for (const [account, sent] of this.#sent) {
      const inbox = await account.inbox();
      assert.deepEqual(inbox.map(({ text, file }) => text ?? file.name).sort(), sent.map(({ label }) => label).sort());
      for (const { label, content } of sent.filter(({ content }) => content)) {
        assert.ok(content.equals(await account.save(inbox.find(({ file }) => file?.name === label))), label);
      }
    }
  }
}

describe('street', { concurrency: 3, timeout: 600_000, skip: WITHOUT_NAMESPACES }, () => {
  test('messages between neighbours arrive once, while cables are pulled and daemons killed', async (t) => {
    // Ana, Ben and Cai share a network, on which Cai does not listen. Dara has cables to Ana and to Ben.
    const homes = { Ana: { ...LISTENS, ...DISCOVERS }, Ben: { ...LISTENS, ...DISCOVERS }, Cai: DISCOVERS, Dara: {} };
    const street = await Promise.all(Object.entries(homes).map(([name, settings]) => moveIn(t, name, settings)));
    const [[ana, ben, cai, dara], lan, post] = [street, await Switch.make(t), new Post(street)];
    const plugs = [ana, ben, cai].map(({ home }, place) => lan.plugIn(home.namespace).assign(`10.0.0.${place + 1}`));
    const found = [[ana, ben], [ben, cai], [cai, ana]];
    for (const pair of found) await connectHomes(...pair);
    const cables = [await cableNeighbours(1, dara, ana), await cableNeighbours(2, dara, ben)];
    const pairs = [...found, [dara, ana], [dara, ben]];
    await Promise.all(pairs.map((pair) => introduce(...pair)));

    const chatter = () => Promise.all(pairs.flatMap(([one, other]) => [post.text(one, other), post.text(other, one)]));
    const kill = (...accounts) => Promise.all(accounts.map(({ home }) => home.restart('SIGKILL')));
    async function flicker(end) {
      end.down();
      await chatter();
      end.up();
    }
    /** Ben is away until his neighbours have noticed, and comes back with another address, as DHCP might give him. */
    async function benMoves() {
      plugs[1].down();
      const stranded = await post.text(cai, ben);
      for (const { home } of [ana, cai]) await untilNeighbour(home, 'Ben', 'away');
      assert.equal(await cai.stateOf(stranded), 'waiting');
      plugs[1].assign('10.0.0.22').up();
    }
    const mishaps = [
      [cai, ana, plugs[2], () => kill(ana)],
      [dara, ben, cables[1], () => kill(dara)],
      [ana, dara, cables[0], () => flicker(cables[0])],
      [ana, ben, plugs[1], benMoves],
      [ben, cai, plugs[2], () => kill(...street)],
    ];
    for (const [from, to, end, strike] of mishaps) {
      await chatter();
      // The mishap waits for `send` to return, since a command that is cut off promises nothing.
      const [, id] = await Promise.all([end.carried(OCTETS_BEFORE_MISHAP), post.file(from, to, 2_500_000)]);
      await strike();
      await from.untilState(id, 'delivered');
    }

    await ana.until('every receipt, and empty queues', () => post.isSettled());
    await post.assertEachArrivedOnce();
    for (const pair of pairs) await untilConnected(...pair);
    for (const { home } of street) assert.deepEqual((await home.status()).warnings, []);
  });

  test('mDNS shows a stranger no id, and no name that outlasts a restart', async (t) => {
    const [ana, ben] = await Promise.all([moveIn(t, 'Ana', { ...LISTENS, ...DISCOVERS }), moveIn(t, 'Ben', DISCOVERS)]);
    const lan = await Switch.make(t);
    const heard = await overhear(t, lan, '10.0.0.9');
    const [plug] = [ana, ben].map(({ home }, place) => lan.plugIn(home.namespace).assign(`10.0.0.${place + 1}`));
    const packets = () => heard.map(({ hex }) => Buffer.from(hex, 'hex'));
    const announced = () => packets().flatMap((packet) => dns.decode(packet).answers);
    const aliases = () => new Set(announced().filter(({ type }) => type === 'SRV').map(({ name }) => name.split('.')[0]));
    await connectHomes(ben, ana);
    await until('an announcement', () => aliases().size > 0);

    await ana.home.stop();
    await untilNeighbour(ben.home, 'Ana', 'away');
    const before = aliases();
    await ana.home.start();
    const fresh = await until('an announcement under a new name', () => [...aliases()].find((alias) => !before.has(alias)));
    // Eight digits in common would be enough to follow a home by.
    const parts = (hex) => Array.from({ length: hex.length - 7 }, (_, start) => hex.slice(start, start + 8));
    assert.deepEqual([...before].flatMap(parts).filter((part) => fresh.includes(part)), []);

    const ids = [(await ana.home.status()).id, (await ben.home.status()).id, await ana.id(), await ben.id()];
    const shows = (packet, part) => packet.toString('latin1').toLowerCase().includes(part) || packet.toString('hex').includes(part);
    assert.deepEqual(ids.flatMap(parts).filter((part) => packets().some((packet) => shows(packet, part))), []);
    // Beside the alias, the records say only where to call.
    const rest = announced().map(({ type, name, data }) => `${type} ${name} ${type === 'SRV' ? `${data.target}:${data.port}` : data}`);
    assert.deepEqual(new Set(rest.map((record) => record.replaceAll(/[0-9a-f]{32}/g, 'ALIAS'))), new Set([
      'PTR _awalad._tcp.local ALIAS._awalad._tcp.local',
      `SRV ALIAS._awalad._tcp.local ALIAS.local:${NEIGHBOUR_PORT}`,
      'TXT ALIAS._awalad._tcp.local ',
      `A ALIAS.local ${plug.address}`,
    ]));
  });

  test('neighbours find each other on a cable that has only link-local IPv6 addresses', async (t) => {
    const [ana, ben] = await Promise.all([moveIn(t, 'Ana', { ...LISTENS, ...DISCOVERS }), moveIn(t, 'Ben', DISCOVERS)]);
    ana.home.namespace.cableTo(ben.home.namespace);
    await connectHomes(ben, ana);
    await introduce(ana, ben);
    await tell(ana, ben, 'With no router at all');
  });

  // Ana's home is no carrier. Only Eli's can reach the Internet gateway, and Dara's is a dead end.
  //
  //   Ana -- Ben -- Cai -- Eli -- Internet gateway -- Zoe
  //            \    /
  //             Fay -- Dara
  test('a chain of carriers with a ring and a dead end brings every message once, and comes to rest', async (t) => {
    const relayAddress = '10.0.9.2';
    const tls = makeTls(`DNS:localhost,IP:${relayAddress}`);
    // Nothing answers there, so the carriers forward only when they are told to.
    const common = { 'tls.ca_file': tls.caFile, 'network.resolvers': ['https://127.0.0.1:1/dns-query'] };
    const serves = { 'courier.listen': [`https://[::]:${COURIER_PORT}`] };
    const relay = await Gateway.start(t, {
      namespace: await Namespace.make(t),
      settings: {
        ...common,
        ...serves,
        role: 'internet',
        'internet.address': 'relay.example',
        'poweb.listen': [`https://[::]:${POWEB_PORT}`],
        'tls.certificate': tls.certFile,
        'tls.key': tls.keyFile,
      },
    });
    const { id } = await relay.status();
    const upstream = { 'upstream.address': 'relay.example', 'upstream.id': id, 'upstream.url': `https://${relayAddress}:${POWEB_PORT}/v1` };
    const carries = { ...common, ...serves, ...LISTENS, 'courier.carry': true };
    const [ana, zoe, dara, ben, cai, eli, fay] = await Promise.all([
      moveIn(t, 'Ana', { ...common, ...upstream }),
      moveIn(t, 'Zoe', { ...common, ...upstream }),
      moveIn(t, 'Dara', { ...carries, ...upstream, 'courier.address': '127.0.0.1' }),
      ...['Ben', 'Cai', 'Eli', 'Fay'].map((name) => moveIn(t, name, carries)),
    ]);
    const carriers = [ben, cai, dara, eli, fay].map(({ home }) => home);
    const links = [[ben, cai], [cai, fay], [fay, ben], [dara, fay], [cai, eli]];
    const cables = await Promise.all(links.map((pair, place) => cableNeighbours(place + 1, ...pair)));
    const [, bensEnd] = layCable(7, ana.home, ben.home);
    const [uplink] = layCable(9, eli.home, relay);
    const [, relaysEnd] = layCable(8, zoe.home, relay);
    zoe.home.namespace.ip(`route add ${relayAddress} via ${relaysEnd.address}`);
    await zoe.home.untilUpstream('connected');

    const anaVisits = () => courierCommand(ana.home, ['sync', '--address', `${bensEnd.address}:${COURIER_PORT}`]);
    const visits = () => Promise.all([anaVisits(), courierCommand(dara.home, ['sync'])]);
    const goAbroad = (expectedCode) => forward(eli.home, ['--address', `${relayAddress}:${COURIER_PORT}`], expectedCode);
    /** Waits until every carrier has the same totals, with so many requests, and returns those. */
    const untilAllHold = (requests) =>
      eli.until(`every carrier to hold the same, with ${requests} requests`, async () => {
        const held = await Promise.all(carriers.map(async (carrier) => (await carrier.status()).carrying));
        return new Set(held.map((one) => JSON.stringify(one))).size === 1 && held[0].requests === requests && held[0];
      });
    async function roundTrip() {
      await visits();
      await untilAllHold(2);
      await goAbroad();
      await untilAllHold(0);
    }

    // Neither home has ever been online, so they pair through the chain.
    await roundTrip();
    await visits();
    for (const { home } of [ana, dara]) await home.untilUpstream('offline');
    const post = new Post([ana, dara, zoe]);
    for (const account of [ana, dara]) await account.accept('Zoe', await zoe.invite(account.name));
    const chatter = () => Promise.all([ana, dara].flatMap((one) => [post.text(one, zoe), post.text(zoe, one)]));

    // A cargo reaches the dead end too, and crosses no cable more than once each way, however long it waits.
    const [size, before] = [400_000, cables.map((cable) => cable.octets)];
    await post.file(ana, zoe, size);
    await visits();
    assert.ok((await untilAllHold(2)).bytes > size);
    uplink.down();
    await goAbroad(1);
    uplink.up();
    await goAbroad();
    assert.ok((await untilAllHold(0)).bytes < size);
    for (const name of ['Ana', 'Dara']) await zoe.untilActive(name);
    const crossings = cables.map((cable, place) => Math.floor((cable.octets - before[place]) / size));
    assert.ok(crossings[3] >= 1 && Math.max(...crossings) <= 2, `the cables were crossed ${crossings} times`);

    // With the ring broken, cargo goes the other way round, past a carrier that is killed as it comes in.
    cables[0].down();
    await chatter();
    await post.file(ana, zoe, 900_000);
    await Promise.all([cables[2].carried(OCTETS_BEFORE_MISHAP).then(() => fay.home.restart('SIGKILL')), anaVisits()]);
    await courierCommand(dara.home, ['sync']);
    await untilAllHold(2);

    // The dead end is cut off with its copies. When it is back, it must not bring them into the ring again.
    cables[3].down();
    await post.file(zoe, dara, 900_000);
    await zoe.home.untilOutbound(0);
    await goAbroad();
    await Promise.all([eli, cai].map(({ home }) => home.restart('SIGKILL')));
    await untilCarrying(ben.home, { requests: 0 });
    await untilCarrying(dara.home, { requests: 2 });
    cables[0].up();
    cables[3].up();
    await untilAllHold(0);
    assert.equal((await goAbroad()).sent.cargoes, 0);

    await chatter();
    for (let trips = 0; !(await post.isSettled()); trips++) {
      assert.ok(trips < 8, 'the messages and their receipts should have arrived by now');
      await roundTrip();
    }
    await post.assertEachArrivedOnce();
    await relay.untilStatus('an empty queue', ({ queues }) => queues.local.parcels === 0);
    // All that is left is the last answer to each home, which waits for its next visit.
    assert.ok((await untilAllHold(0)).cargoes <= 2);
    const { sent, received } = await goAbroad();
    assert.deepEqual([sent.bytes, received.bytes], [0, 0]);
  });
});
