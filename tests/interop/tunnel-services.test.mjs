// Named services and parallel connections, and peers of different versions.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';

import { Gateway, awalad } from './lib/gateway.mjs';
import { Listener } from './lib/listener.mjs';
import { LocalProxy } from './lib/localproxy.mjs';
import { Relay } from './lib/relay.mjs';
import { scratchDir } from './lib/support.mjs';
import { TLS } from './lib/tls.mjs';
import { CONNECTION_RESET, CONNECTION_START, DATA, RESET, SERVICE_IDS, START, TOKEN } from './lib/tunnel.mjs';
import { App, Peer, Service, TunnelProxy, eventually, fill, frame, scratchFile, subprotocol } from './lib/tunnel.mjs';

/** An app that says its name, and then echoes. */
class Echo extends Listener {
  static async named(t, name) {
    return Object.assign(await Echo.start(t), { name });
  }

  serve(socket) {
    socket.on('error', () => {}).write(this.name);
    socket.pipe(socket);
  }
}

const startApps = async (t) => ({ WEB: await Echo.named(t, 'WEB'), SSH: await Echo.named(t, 'SSH') });
const mapping = (apps) => Object.entries(apps).map(([name, { port }]) => `${name}=127.0.0.1:${port}`).join(',');

async function assertEchoes(client, length = 100_000) {
  const [before, request] = [client.length, randomBytes(length)];
  client.socket.write(request);
  assert.ok((await client.read(before + length)).subarray(before).equals(request));
}

async function greeted(connecting, name) {
  const client = await connecting;
  assert.equal(`${await client.read(name.length)}`, name);
  return client;
}

/** `connect(name)` gives a new client. They overlap, end singly, all end, and come again. */
async function assertParallel(connect, names) {
  for (let round = 0; round < 2; round++) {
    const clients = await Promise.all([...names, ...names, ...names].map((name) => greeted(connect(name), name)));
    await Promise.all(clients.map((client) => assertEchoes(client)));
    for (const client of clients.splice(0, names.length)) client.socket.destroy();
    await Promise.all(clients.map((client) => assertEchoes(client)));
    for (const client of clients) client.socket.end();
    await Promise.all(clients.map((client) => client.readToEnd()));
  }
}

async function withTunnel(t, ...services) {
  const relay = await Relay.start(t);
  const tunnel = await relay.command('open', ...services.flatMap((name) => ['--service', name]));
  async function start(mode, ...args) {
    const joins = relay.gateway.logged(new RegExp(`${mode} has joined`)).length;
    const proxy = TunnelProxy.to(t, relay, [...args, '-t', tunnel[`${mode}_token`], '-i', mode.repeat(6)]);
    await relay.untilJoined(mode, joins + 1);
    return proxy;
  }
  return { relay, tunnel, start };
}

async function withService(t, args, options) {
  const service = await Service.start(t, { version: 3, ...options });
  const proxy = TunnelProxy.to(t, service, args);
  return { service, proxy, channel: await service.channel() };
}

describe('services and connections', { concurrency: 4, timeout: 300_000 }, () => {
  test('a V3 service that sends no list is given up, and tried again', async (t) => {
    const { service, proxy } = await withService(t, ['-m', 'src'], { services: null });
    await proxy.logged(/no list of services came/);
    await service.channel(1);
  });

  test('named services carry parallel connections, also after a restart of the relay', async (t) => {
    const [{ relay, tunnel, start }, apps] = [await withTunnel(t, 'WEB', 'SSH'), await startApps(t)];
    await start('destination', '-d', mapping(apps));
    const source = await start('source', '-m', 'src');
    await assertParallel((name) => source.connect(name), ['WEB', 'SSH']);
    const clients = [await greeted(source.connect('WEB'), 'WEB'), await greeted(source.connect('SSH'), 'SSH')];
    await relay.gateway.restart();
    await Promise.all(clients.map((client) => client.readToEnd()));
    for (const mode of ['source', 'destination']) await relay.untilJoined(mode, 2);
    await assertParallel((name) => source.connect(name), ['WEB', 'SSH']);
    assert.deepEqual([tunnel.services, (await relay.command('list'))[0].services], Array(2).fill(['WEB', 'SSH']));
    assert.match(await relay.gateway.do('tunnel', 'list'), /connected +WEB,SSH/);
  });

  test("through our relay, a plain port's idle client keeps no other waiting", async (t) => {
    const [{ start }, app] = [await withTunnel(t), await App.start(t)];
    await start('destination', '-d', app.address);
    const source = await start('source', '-s', '0');
    await source.connect();
    await app.peer(0);
    (await source.connect()).socket.write('second');
    assert.equal(`${await (await app.peer(1)).read(6)}`, 'second');
  });

  test('more clients than can be carried at once all get their turn', async (t) => {
    const [{ start }, app] = [await withTunnel(t), await Echo.named(t, 'WEB')];
    await start('destination', '-d', `127.0.0.1:${app.port}`);
    const [source, clients] = [await start('source', '-s', '0'), []];
    for (let i = 0; i < 300; i++) clients.push(await source.connect());
    await eventually('256 greetings', () => clients.filter(({ length }) => length).length === 256);
    await assertEchoes(clients[0]);
    assert.equal(app.calls.length, 256);
    for (const client of clients.splice(0, 44)) client.socket.end();
    await Promise.all(clients.map(async (client) => assertEchoes(await greeted(client, 'WEB'), 1000)));
  });

  test("AWS's proxy works as the source, with and without named services", async (t) => {
    const apps = await startApps(t);
    for (const names of [[], ['WEB'], ['WEB', 'SSH']]) {
      const { relay, tunnel, start } = await withTunnel(t, ...names);
      await start('destination', '-d', names.length > 1 ? mapping(apps) : `127.0.0.1:${apps.WEB.port}`);
      const aws = await LocalProxy.join(t, relay, tunnel);
      await assertParallel((name) => Peer.connect(aws.port(names.length ? name : '')), names.length ? names : ['WEB']);
      assert.deepEqual([aws.crashes, aws.channel.closeCode], [[], undefined]);
    }
  });

  test("AWS's proxy works as the destination, for our source in each version", async (t) => {
    const [{ relay, tunnel, start }, apps] = [await withTunnel(t, 'WEB'), await startApps(t)];
    const aws = await LocalProxy.join(t, relay, tunnel, { apps });
    for (const flags of [[], ['-y', 'V2'], ['-y', 'V1']]) {
      const source = await start('source', '-s', '0', ...flags);
      if (!flags.length) await assertParallel(() => source.connect(), ['WEB']);
      for (const client of [await source.connect(), await source.connect()]) {
        await assertEchoes(await greeted(client, 'WEB'));
        client.socket.end();
      }
      source.process.kill();
      await source.exited();
    }
    assert.deepEqual(aws.crashes, []);
  });

  test("AWS's proxy reaches a V1 destination, one client at a time, with or without -y V1", async (t) => {
    const [{ relay, tunnel, start }, { WEB }] = [await withTunnel(t, 'WEB'), await startApps(t)];
    await start('destination', '-d', `127.0.0.1:${WEB.port}`, '-y', 'V1');
    for (const isOld of [false, true]) {
      const aws = await LocalProxy.join(t, relay, tunnel, { isOld });
      for (let turn = 0; turn < 3; turn++) {
        const [client, calls] = [await greeted(Peer.connect(aws.port('WEB')), 'WEB'), WEB.calls.length];
        if (!isOld) assert.equal((await (await Peer.connect(aws.port('WEB'))).readToEnd()).length, 0);
        await assertEchoes(client);
        assert.equal(WEB.calls.length, calls);
        client.socket.end();
        await client.readToEnd();
        await aws.channel.ping();
      }
      assert.deepEqual(aws.crashes, []);
    }
  });

  test('a second client waits its turn for a V1 destination behind our relay', async (t) => {
    const { relay, tunnel, start } = await withTunnel(t, 'SSH');
    const destination = await relay.join('destination', tunnel);
    const source = await start('source', '-s', 'SSH=0');
    for (const client of [await source.connect(), await source.connect()]) {
      const stream = await destination.expect(START);
      destination.send(frame(DATA, stream, 'hello'));
      (await greeted(client, 'hello')).socket.end('bye');
      assert.equal(`${await destination.read(stream, 3)}`, 'bye');
      await destination.expect(RESET, stream);
    }
  });

  test("behind AWS's service, the first answer shows whether a second client may come", async (t) => {
    const { proxy, channel } = await withService(t, ['-s', '0'], { services: ['SSH'] });
    const [first, second, third] = [await proxy.connect(), await proxy.connect(), await proxy.connect()];
    const at = (stream, connection) => ({ service: 'SSH', stream, connection });
    const old = await channel.expect(START, at(0, 1));
    channel.send(frame(DATA, old, 'V1'));
    (await greeted(first, 'V1')).socket.end();
    await channel.expect(RESET, at(old, 0));

    const stream = await channel.expect(START, at(0, 1));
    channel.send(frame(DATA, at(stream, 1), 'V3'));
    await channel.expect(CONNECTION_START, at(stream, 2));
    channel.send(frame(DATA, at(stream, 2), 'V3 too'));
    await greeted(second, 'V3');
    (await greeted(third, 'V3 too')).socket.end();
    await channel.expect(CONNECTION_RESET, at(stream, 2));
  });

  test('-y, or a V2 service, limits what a source sends', async (t) => {
    const cases = [
      [['-y', 'V2'], 3, 0],
      [['--config', scratchFile('destination-client-type = V2')], 3, 0],
      [[], 2, 0],
      [['-y', 'V3'], 3, 1],
    ];
    for (const [flags, version, connection] of cases) {
      const { proxy, channel } = await withService(t, ['-s', 'A=0,B=0', ...flags], { version, services: ['B', 'A'] });
      for (const service of ['A', 'B']) {
        await proxy.connect(service);
        await channel.expect(START, { service, connection });
      }
    }
  });

  test('a stalled connection holds no memory, loses nothing, and frees the others when it ends', async (t) => {
    const app = await App.start(t);
    const { proxy, channel } = await withService(t, ['-d', app.address]);
    const at = (connection) => ({ stream: 1, connection });
    const residentMib = () => readFileSync(`/proc/${proxy.process.pid}/status`, 'utf8').match(/VmRSS:\s+(\d+)/)[1] / 1024;
    channel.send(frame(START, at(1)));
    const stalled = await app.peer(0);
    channel.send(frame(CONNECTION_START, at(2)));
    const [lively, before] = [await app.peer(1), residentMib()];
    const stall = () => stalled.socket.pause() && fill((block, done) => channel.socket.send(frame(DATA, at(1), block), done));

    const total = await stall();
    assert.ok(residentMib() - before < 8, `it grew by ${residentMib() - before} MiB`);
    lively.socket.write('outward');
    assert.equal(`${await channel.read(at(2), 7)}`, 'outward');
    stalled.socket.resume();
    assert.equal((await stalled.read(total)).length, total);

    await stall();
    channel.send(frame(DATA, at(2), 'inward'));
    stalled.socket.resetAndDestroy();
    assert.equal(`${await lively.read(6)}`, 'inward');
    await channel.expect(CONNECTION_RESET, at(1));
  });

  test('a link that is full outward is still read, while connections end', async (t) => {
    const app = await App.start(t);
    const { proxy, channel } = await withService(t, ['-d', app.address]);
    const at = (connection) => ({ stream: 1, connection });
    for (const number of [1, 2, 3]) {
      channel.send(frame(number === 1 ? START : CONNECTION_START, at(number)));
      await app.peer(number - 1);
    }
    channel.socket.pause();
    await fill((block, done) => app.peers[0].socket.write(block, done));
    app.peers[1].socket.end();
    await proxy.logged(/connection has ended/);
    channel.send(frame(DATA, at(3), 'inward'));
    assert.equal(`${await app.peers[2].read(6)}`, 'inward');
  });

  test("services that are not the tunnel's end the proxy, with the tunnel's own in the message", async (t) => {
    const cases = [
      [['-d', 'A=1'], { services: ['A', 'B\u001b[2J'] }, /no app is given for the service B\?\[2J/],
      [['-s', 'A=0,C=0'], { services: ['A', 'B'] }, /no service called C; the tunnel's services are A, B/],
      [['-s', '0'], { services: ['A', 'B'] }, /needs a NAME=/],
      [['-d', 'A=1,B=2'], { version: 1 }, /only V1/],
    ];
    for (const [args, options, message] of cases) {
      const { proxy } = await withService(t, args, options);
      assert.equal(await proxy.exited(), 1);
      assert.match(proxy.log, message);
    }
  });

  test('flags that make no sense are refused before any call', async (t) => {
    const [service, folder] = [await Service.start(t), scratchDir()];
    writeFileSync(join(folder, 'token'), TOKEN);
    const cases = [
      [['-s', 'A=0,B=0', '-y', 'V1'], /need V2 or V3/],
      [['-s', 'A=0,A=0'], /named twice/],
      [['-d', 'A=1,2'], /needs a NAME=/],
      [['-s', '0', '-y', 'V4'], /V1, V2 or V3/],
      [['-m', 'dst', '--config-dir', scratchDir()], /no file in it names a service/],
      [['-m', 'dst', '--config-dir', folder], /token: line 1: expected NAME=/],
    ];
    for (const [args, message] of cases) {
      const proxy = TunnelProxy.to(t, service, args);
      assert.equal(await proxy.exited(), 2);
      assert.match(proxy.log, message);
      assert.ok(!proxy.log.includes(TOKEN));
    }
    assert.equal(service.calls.length, 0);
  });

  test('--config-dir gives the places of the services that the tunnel has', async (t) => {
    const [{ start }, { WEB, SSH }, far, near] = [await withTunnel(t, 'WEB', 'SSH'), await startApps(t), scratchDir(), scratchDir()];
    writeFileSync(join(far, 'a.ini'), `# The page\r\nWEB = 127.0.0.1:${WEB.port}\r\nSPARE = 1\r\n`);
    writeFileSync(join(far, 'b.ini'), `SSH=127.0.0.1:${SSH.port}`);
    // The spare port is taken, and so shows that it is not opened.
    writeFileSync(join(near, 'a.ini'), `WEB=0\nSPARE=${WEB.port}`);
    await start('destination', '-m', 'dst', '--config-dir', far);
    const source = await start('source', '-m', 'src', '--config-dir', near);
    for (const name of ['WEB', 'SSH']) await greeted(source.connect(name), name);
  });

  test('the relay refuses bad names, a V1 peer of several services, and a service that the tunnel lacks', async (t) => {
    const { relay, tunnel } = await withTunnel(t, 'A', 'B');
    for (const names of [['A,B'], [''], ["'; --"], ['A', 'A']]) {
      const flags = names.map((name) => `--service=${name}`);
      const { code, stderr } = await awalad(['tunnel', 'open', ...flags, '--config', relay.gateway.configFile]);
      assert.deepEqual([code, /service/.test(stderr)], [2, true], stderr);
    }
    assert.equal((await relay.dialAs('source', tunnel)).status, 400);
    const source = await relay.join('source', tunnel, {}, { protocol: [1, 2, 3].map(subprotocol) });
    const { type, services } = await source.next();
    assert.deepEqual([source.version, type, services], [3, SERVICE_IDS, ['A', 'B']]);
    source.send(frame(START, { service: 'C', stream: 1 }));
    assert.equal(await source.closed(), 1006);
  });

  test("the daemon's destination serves named services, and status follows its state", async (t) => {
    const [{ relay, tunnel, start }, apps, tokenFile] = [await withTunnel(t, 'WEB', 'SSH'), await startApps(t), join(scratchDir(), 'token')];
    const endpoint = `localhost:${relay.port}`;
    const settings = { 'tunnel.destination': `${mapping(apps)},SPARE=1`, 'tunnel.endpoint': endpoint, 'tunnel.token_file': tokenFile };
    const router = await Gateway.start(t, { settings: { ...settings, 'tls.ca_file': TLS.caFile } });
    const statusOf = async (gateway) => JSON.parse(await gateway.do('status', '--json')).tunnel;
    const reach = (state) => eventually(state, () => statusOf(router).then((status) => status?.state === state && status));
    assert.equal(await statusOf(relay.gateway), undefined);
    assert.match((await reach('no_token')).last_error, /cannot read a token/);

    writeFileSync(tokenFile, tunnel.destination_token);
    await reach('connected');
    const source = await start('source', '-s', 'WEB=0,SSH=0');
    for (const name of ['WEB', 'SSH', 'SSH']) await greeted(source.connect(name), name);
    const connected = { state: 'connected', endpoint, version: 'V3', services: ['WEB', 'SSH'], connections: 3, last_error: null };
    assert.deepEqual(await statusOf(router), connected);
    assert.match(await router.do('status'), /Tunnel +localhost:\d+, connected, 3 connections open/);

    await relay.gateway.stop();
    assert.equal((await reach('connecting')).connections, 0);
    await relay.gateway.start();
    await reach('connected');
    await relay.command('close', tunnel.id);
    await reach('closed');
    writeFileSync(tokenFile, (await relay.command('open', '--service', 'OTHER')).destination_token);
    assert.match((await reach('refused')).last_error, /no app is given for the service OTHER/);

    await router.reload(Object.fromEntries(Object.keys(settings).map((key) => [key, undefined])));
    await eventually('the tunnel to leave the status', async () => !(await statusOf(router)));
  });
});
