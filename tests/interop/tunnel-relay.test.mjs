// The relay, its commands, and the destination that a daemon keeps running.
import assert from 'node:assert/strict';
import { randomBytes, randomUUID } from 'node:crypto';
import { readFileSync, readdirSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';

import { Gateway, awalad } from './lib/gateway.mjs';
import { Relay, pathFor } from './lib/relay.mjs';
import { HOUR } from './lib/support.mjs';
import { TLS } from './lib/tls.mjs';
import { DATA, IGNORABLE, MAX_PAYLOAD, RESET, SERVICE_IDS, SESSION_RESET, START, UNKNOWN_FIELD } from './lib/tunnel.mjs';
import { App, TunnelProxy, frame, scratchFile, subprotocol } from './lib/tunnel.mjs';

const NO_CLOSE_FRAME = 1006;
const cookie = (token) => `other=1; awsiot-tunnel-token=${token}`;

async function withTunnel(t, options) {
  const relay = await Relay.start(t, options);
  return { relay, tunnel: await relay.command('open') };
}

describe('the relay', { concurrency: 4, timeout: 300_000 }, () => {
  test("a daemon's own destination outlasts a reload and a restart, and follows its token file", async (t) => {
    const [{ relay, tunnel }, app] = [await withTunnel(t), await App.start(t)];
    const tokenFile = scratchFile(`${tunnel.destination_token}\n`);
    const settings = { 'tunnel.destination': app.address, 'tunnel.endpoint': `localhost:${relay.port}`, 'tunnel.token_file': tokenFile };
    const router = await Gateway.start(t, { settings: { ...settings, 'tls.ca_file': TLS.caFile } });
    async function reach(tunnel, index) {
      await relay.untilJoined('destination', index + 1);
      const source = await relay.join('source', tunnel);
      source.send(frame(START, 1), frame(DATA, 1, 'hello'));
      assert.equal(`${await (await app.peer(index)).read(5)}`, 'hello');
      return source;
    }

    const source = await reach(tunnel, 0);
    await router.reload({ 'log.level': 'debug' });
    source.send(frame(DATA, 1, ' again'));
    assert.equal(`${await app.peers[0].read(11)}`, 'hello again');
    assert.equal(relay.gateway.logged(/destination has joined/).length, 1);

    await router.restart();
    await reach(tunnel, 1);

    await relay.command('close', tunnel.id);
    await router.until('the end of the tunnel', () => router.logged(/tunnel has been closed/).length);
    const next = await relay.command('open');
    writeFileSync(tokenFile, next.destination_token);
    await reach(next, 2);
    for (const { destination_token: token } of [tunnel, next]) assert.ok(!router.log.includes(token));
  });

  test('two proxies carry a conversation, come back after a restart, and exit when it is closed', async (t) => {
    const [{ relay, tunnel }, app] = [await withTunnel(t), await App.start(t)];
    const source = TunnelProxy.to(t, relay, ['-m', 'src', '-t', tunnel.source_token]);
    const destination = TunnelProxy.to(t, relay, ['-d', app.address, '-t', tunnel.destination_token]);
    for (const round of [0, 1]) {
      if (round) await relay.gateway.restart();
      for (const mode of ['source', 'destination']) await relay.untilJoined(mode, round + 1);
      const [client, request, reply] = [await source.connect(), randomBytes(3e6), randomBytes(3e6)];
      client.socket.write(request);
      const peer = await app.peer(round);
      assert.ok((await peer.read(request.length)).equals(request));
      peer.socket.end(reply);
      assert.ok((await client.readToEnd()).equals(reply));
    }
    await relay.command('close', tunnel.id);
    assert.deepEqual([await source.exited(), await destination.exited()], [0, 0]);
  });

  test('a handshake that breaks a rule is refused, and each answer has its own channel id', async (t) => {
    const { relay, tunnel } = await withTunnel(t);
    const [path, token] = [pathFor('source'), tunnel.source_token];
    const header = { 'access-token': token };
    const cases = {
      'another path': [400, '/other?local-proxy-mode=source', header],
      'no mode': [400, '/tunnel', header],
      'an unknown mode': [400, pathFor('both'), header],
      'the wrong mode': [403, pathFor('destination'), header],
      'no token': [401, path, {}],
      'an unknown token': [403, path, { 'access-token': 'unknown' }],
      'two headers': [400, path, { 'access-token': [token, token] }],
      'two cookies': [400, path, { cookie: `${cookie(token)}; ${cookie(token)}` }],
      'a header and a cookie': [400, path, { ...header, cookie: cookie(token) }],
      'a short client token': [400, path, { ...header, 'client-token': 'short' }],
      'over 4 KiB': [431, path, { ...header, padding: 'x'.repeat(4096) }],
      'another subprotocol': [400, path, header, { protocol: 'chat' }],
      'a cookie': [101, path, { cookie: cookie(token) }],
      'TLS 1.2': [101, path, header, { maxVersion: 'TLSv1.2' }],
    };
    const ids = new Set([undefined]);
    for (const [name, [expected, ...args]] of Object.entries(cases)) {
      const { status, id } = await relay.dial(...args);
      assert.deepEqual([status, ids.has(id)], [expected, false], name);
      ids.add(id);
    }
  });

  test('a token is stored hashed, and is bound to its first client token, even after a crash', async (t) => {
    const { relay, tunnel } = await withTunnel(t);
    const [{ gateway }, ours] = [relay, { 'client-token': randomUUID() }];
    await relay.join('source', tunnel);
    await relay.join('source', tunnel, ours);
    await gateway.stop('SIGKILL');
    const files = readdirSync(gateway.dataDir, { recursive: true }).map((name) => join(gateway.dataDir, name));
    const stored = Buffer.concat(files.filter((file) => statSync(file).isFile()).map((file) => readFileSync(file)));
    assert.ok(stored.includes(tunnel.id));
    for (const token of [tunnel.source_token, tunnel.destination_token, ours['client-token']]) {
      assert.ok(!stored.includes(token) && !gateway.log.includes(token));
    }
    assert.ok(!stored.includes(Buffer.from(tunnel.source_token, 'hex')));
    await gateway.start();
    await relay.listening();
    for (const other of [{}, { 'client-token': randomUUID() }]) assert.equal((await relay.dialAs('source', tunnel, other)).status, 403);
    await relay.join('source', tunnel, ours);
    await relay.join('destination', tunnel, { 'client-token': randomUUID() });
  });

  test('frames cross whole, however they are cut, and stay in their tunnel', async (t) => {
    const { relay, tunnel } = await withTunnel(t);
    const [{ source, destination }, other] = [await relay.pair(tunnel), await relay.pair(await relay.command('open'))];
    const largest = randomBytes(MAX_PAYLOAD);
    source.send(frame(DATA, 1, largest), frame(99, 1, '', IGNORABLE));
    for (const octet of frame(DATA, 1, 'cut')) source.send(Buffer.from([octet]));
    assert.ok((await destination.read(1, MAX_PAYLOAD)).equals(largest));
    await destination.expect(99, 1);
    assert.equal(`${await destination.read(1, 3)}`, 'cut');
    other.source.send(frame(RESET, 1));
    await other.destination.expect(RESET, 1);
  });

  test('a peer that breaks a message rule is dropped, and the other is reset', async (t) => {
    const { relay, tunnel } = await withTunnel(t);
    const violations = {
      'StreamStart from a destination': frame(START, 2),
      'stream 0': frame(DATA, 0, 'x'),
      SessionReset: frame(SESSION_RESET),
      'no type': frame(0, 1),
      'an unknown type': frame(99, 1),
      'an unknown field': frame(DATA, 1, 'x', UNKNOWN_FIELD),
      'a field of V3': frame(DATA, { stream: 1, connection: 1 }, 'x'),
      'a long payload': frame(DATA, 1, Buffer.alloc(MAX_PAYLOAD + 1)),
      'a long WebSocket frame': Buffer.concat(Array(3).fill(frame(DATA, 1, Buffer.alloc(50_000)))),
      'not protobuf': Buffer.from([0, 1, 0xff]),
      text: 'text',
    };
    for (const [name, violation] of Object.entries(violations)) {
      const { source, destination } = await relay.pair(tunnel);
      destination.socket.send(violation);
      assert.equal(await destination.closed(), NO_CLOSE_FRAME, name);
      await source.expect(RESET, 1);
    }
    await relay.gateway.until('the reason', () => relay.gateway.logged(/later version than its subprotocol/).length);
  });

  test("a peer that reconnects replaces itself, and one that leaves resets the other's stream", async (t) => {
    const { relay, tunnel } = await withTunnel(t);
    const { source, destination } = await relay.pair(tunnel);
    const replacement = await relay.join('destination', tunnel);
    assert.equal(await destination.closed(), NO_CLOSE_FRAME);
    await source.expect(RESET, 1);
    source.send(frame(START, 2));
    await replacement.expect(START, 2);
    replacement.socket.close(1000);
    await source.expect(RESET, 2);
    source.send(frame(START, 3));
    await source.expect(RESET, 3);
  });

  test('only the later subprotocols are greeted, with an empty list of services', async (t) => {
    const { relay, tunnel } = await withTunnel(t);
    for (const version of [1, 2, 3]) {
      const source = await relay.join('source', tunnel, {}, { protocol: ['chat', subprotocol(version)] });
      assert.equal(source.socket.protocol, subprotocol(version));
      source.send(frame(START, 1));
      if (version > 1) await source.expect(SERVICE_IDS, 0);
      await source.expect(RESET, 1);
    }
  });

  test('a tunnel is listed until it is closed, which sends close frames', async (t) => {
    const { relay, tunnel } = await withTunnel(t);
    const { id, expires_at } = tunnel;
    const source = await relay.join('source', tunnel);
    assert.deepEqual(await relay.command('list'), [{ id, expires_at, source_connected: true, destination_connected: false }]);
    const destination = await relay.join('destination', tunnel);
    await relay.command('close', id);
    assert.deepEqual([await source.closed(), await destination.closed()], [1000, 1000]);
    assert.deepEqual([await relay.command('list'), (await relay.dialAs('source', tunnel)).status], [[], 403]);
    const { code, stderr } = await awalad(['tunnel', 'close', id, '--config', relay.gateway.configFile]);
    assert.notEqual(code, 0);
    assert.match(stderr, /no such tunnel/);
  });

  test('the end of its lifetime closes a tunnel too', async (t) => {
    const { relay, tunnel: lasting } = await withTunnel(t, { fakeClock: true });
    const tunnel = await relay.command('open', '--lifetime', '1h');
    const { source, destination } = await relay.pair(tunnel);
    relay.gateway.setClock(2 * HOUR, { clientsToo: false });
    assert.deepEqual([await source.closed(), await destination.closed()], [1000, 1000]);
    assert.equal((await relay.dialAs('source', tunnel)).status, 403);
    assert.deepEqual((await relay.command('list')).map(({ id }) => id), [lasting.id]);
  });

  test('a host that keeps failing gets 429, but for a token that has worked', async (t) => {
    const { relay, tunnel } = await withTunnel(t);
    const host = { localAddress: '127.0.2.1' };
    await relay.join('source', tunnel, {}, host);
    const guess = async (options) => (await relay.dial(pathFor('source'), { 'access-token': 'wrong' }, options)).status;
    const statuses = [];
    await relay.gateway.until('429', async () => statuses.push(await guess(host)) && statuses.at(-1) === 429);
    assert.deepEqual(statuses.slice(0, 10), Array(10).fill(403));
    await relay.join('source', tunnel, {}, host);
    assert.equal(await guess(), 403);
  });
});
