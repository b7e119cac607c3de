// `tunnel proxy` in both modes, against a stand-in for the service.
import assert from 'node:assert/strict';
import { randomBytes, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';
import { dirname, join } from 'node:path';
import { describe, test } from 'node:test';

import { Gateway } from './lib/gateway.mjs';
import { ConnectProxy, PROXY_ADDRESS, SocksProxy } from './lib/proxies.mjs';
import { DAY, freePort, scratchDir } from './lib/support.mjs';
import { TLS, makeTls } from './lib/tls.mjs';
import { DATA, IGNORABLE, RESET, SESSION_RESET, START, TOKEN, UNKNOWN_FIELD } from './lib/tunnel.mjs';
import { App, Service, TunnelProxy, eventually, fill, frame, scratchFile, subprotocol } from './lib/tunnel.mjs';

const SOURCE = ['-m', 'src'];
/** Less a little, since the two processes round their timers differently. */
const RETRY_MS = 2450;

async function destination(t, options) {
  const [service, app] = [await Service.start(t, options), await App.start(t)];
  const proxy = TunnelProxy.to(t, service, ['-d', app.address]);
  return { service, app, proxy, channel: await service.channel() };
}

/** With a client, whose stream has started. */
async function source(t, options) {
  const service = await Service.start(t, options);
  const proxy = TunnelProxy.to(t, service, SOURCE);
  const [channel, client] = [await service.channel(), await proxy.connect()];
  return { service, proxy, channel, client, stream: await channel.expect(START) };
}

describe('tunnel proxy', { concurrency: 6, timeout: 300_000 }, () => {
  test('a link whose pings go unanswered is given up, with its stream', async (t) => {
    const { service, proxy, channel, client } = await source(t, { autoPong: false });
    await client.readToEnd();
    assert.ok(channel.pings > 0);
    await proxy.logged(/stopped answering pings/);
    await service.channel(1);
  });

  test('the wait after 5xx doubles, and a success follows', async (t) => {
    const { requests } = (await destination(t, { refusals: [[500], [503], [502]] })).service;
    assert.equal(requests.length, 4);
    for (const n of [0, 1, 2]) assert.ok(requests[n + 1].at - requests[n].at >= RETRY_MS * 2 ** n, `wait ${n}`);
  });

  test('a lost link ends the stream, and is retried with the same client token and a new stream id', async (t) => {
    const { service, proxy, client, stream } = await source(t);
    service.cut();
    await client.readToEnd();
    await eventually('two failed attempts', () => service.calls.length >= 3);
    assert.ok(service.calls[2].at - service.calls[1].at >= RETRY_MS);
    service.restore();
    const channel = await service.channel(1);
    await proxy.connect();
    assert.notEqual(await channel.expect(START), stream);
    const [first, second] = service.requests.map(({ headers }) => headers['client-token']);
    assert.match(first, /^[a-zA-Z0-9-]{32,128}$/);
    assert.equal(second, first);
  });

  test('a client that stops reading holds the service back, and loses nothing', async (t) => {
    const { channel, client, stream } = await source(t);
    client.socket.pause();
    const total = await fill((block, done) => channel.socket.send(frame(DATA, stream, block), done));
    channel.send(frame(RESET, stream));
    client.socket.resume();
    assert.equal((await client.readToEnd()).length, total);
  });

  test('a service that stops reading holds the client back, and loses nothing', async (t) => {
    const { channel, client, stream } = await source(t);
    channel.socket.pause();
    const total = await fill((block, done) => client.socket.write(block, done));
    client.socket.end();
    channel.socket.resume();
    assert.equal((await channel.read(stream, total)).length, total);
    await channel.expect(RESET, stream);
  });

  test('the handshake follows the guide, over TLS 1.2 with SNI, and pings are echoed', async (t) => {
    const { service, channel } = await destination(t, { tls: { ...TLS, maxVersion: 'TLSv1.2' } });
    const [{ url, headers, tlsName, tlsVersion }] = service.requests;
    assert.deepEqual([url, tlsName, tlsVersion], ['/tunnel?local-proxy-mode=destination', 'localhost', 'TLSv1.2']);
    assert.deepEqual([headers['access-token'], headers.cookie], [TOKEN, undefined]);
    assert.equal(headers['sec-websocket-protocol'], [3, 2, 1].map(subprotocol).join(', '));
    await channel.ping();
  });

  test('frames are independent of WebSocket messages, and an app that closes flushes first', async (t) => {
    const { app, channel } = await destination(t);
    channel.send(frame(START, 7), frame(DATA, 7, 'one '), frame(DATA, 7, 'two '));
    for (const octet of frame(DATA, 7, 'three')) channel.send(Buffer.from([octet]));
    const peer = await app.peer();
    assert.equal(`${await peer.read(13)}`, 'one two three');
    peer.socket.end('bye');
    assert.equal(`${await channel.read(7, 3)}`, 'bye');
    await channel.expect(RESET, 7);
  });

  test('only the active stream counts, and early data outlives a reset', async (t) => {
    const { app, channel } = await destination(t);
    channel.send(frame(START, 1));
    const replaced = await app.peer(0);
    channel.send(frame(START, 2), frame(DATA, 1, 'stale'), frame(RESET, 1), frame(DATA, 2, 'fresh'), frame(SESSION_RESET));
    assert.equal(`${await replaced.readToEnd()}`, '');
    assert.equal(`${await (await app.peer(1)).readToEnd()}`, 'fresh');
    channel.send(frame(START, 3), frame(DATA, 3, 'last words'), frame(RESET, 3));
    assert.equal(`${await (await app.peer(2)).readToEnd()}`, 'last words');
  });

  test('unknown fields and ignorable types are skipped, and other unknown types reset the stream', async (t) => {
    const { channel, client, stream } = await source(t);
    channel.send(frame(99, stream, 'skipped', IGNORABLE), frame(DATA, stream, 'kept', UNKNOWN_FIELD), frame(99, stream));
    await channel.expect(RESET, stream);
    assert.equal(`${await client.readToEnd()}`, 'kept');
  });

  test('an app that is down resets the stream, and the log says why', async (t) => {
    const service = await Service.start(t);
    const proxy = TunnelProxy.to(t, service, ['-d', `127.0.0.1:${await freePort()}`]);
    const channel = await service.channel();
    channel.send(frame(START, 5), frame(DATA, 5, 'early'));
    assert.equal(await channel.expect(RESET), 5);
    await proxy.logged(/connection refused/i);
  });

  test('a second client waits its turn, and the first is not disturbed', async (t) => {
    const { proxy, channel, client, stream } = await source(t);
    const second = await proxy.connect();
    second.socket.write('second');
    const [up, down] = [randomBytes(2e6), randomBytes(2e6)];
    channel.write(stream, down);
    assert.ok((await client.read(down.length)).equals(down));
    client.socket.end(up);
    assert.ok((await channel.read(stream, up.length)).equals(up));
    await channel.expect(RESET, stream);
    const next = await channel.expect(START);
    assert.notEqual(next, stream);
    assert.equal(`${await channel.read(next, 6)}`, 'second');
    assert.equal(second.length, 0);
  });

  test('a source hangs up on a message that breaks a rule', async (t) => {
    for (const violation of [frame(START, 9), 'text', frame(DATA, 0, 'x'), Buffer.from([0, 1, 0xff])]) {
      const { channel, client } = await source(t);
      channel.socket.send(violation);
      assert.equal(await channel.closed(), 1002);
      assert.equal((await client.readToEnd()).length, 0);
    }
  });

  test('a close frame is answered, and ends the program once all is written', async (t) => {
    const { service, proxy, channel, client, stream } = await source(t);
    channel.send(frame(DATA, stream, 'last words'));
    channel.socket.close(1000);
    assert.equal(await channel.closed(), 1000);
    assert.equal(`${await client.readToEnd()}`, 'last words');
    assert.deepEqual([await proxy.exited(), service.calls.length], [0, 1]);
  });

  test('4xx ends the program with the reason and the channel id, and no token is logged', async (t) => {
    const clientToken = randomUUID();
    const refusal = [403, `no such tunnel: ${TOKEN} ${clientToken}`, { 'channel-id': 'channel-42' }];
    const service = await Service.start(t, { refusals: [[503, TOKEN], refusal] });
    const proxy = TunnelProxy.to(t, service, [...SOURCE, '-v', '6', '-t', TOKEN, '-i', clientToken]);
    assert.deepEqual([await proxy.exited(), service.calls.length], [1, 2]);
    assert.match(proxy.log, /403.*no such tunnel.*channel-id: channel-42/);
    assert.ok(!proxy.log.includes(TOKEN) && !proxy.log.includes(clientToken), proxy.log);
  });

  test('a token that is refused at the start is not quoted', async (t) => {
    const service = await Service.start(t);
    for (const args of [['-t', `${TOKEN} x`], ['-i', TOKEN], ['--config', scratchFile(TOKEN)]]) {
      const proxy = TunnelProxy.to(t, service, [...SOURCE, ...args]);
      assert.equal(await proxy.exited(), 2);
      assert.ok(!proxy.log.includes(TOKEN), proxy.log);
    }
  });

  test('flags beat the INI file, which beats the variables', async (t) => {
    const [service, unused, clientToken] = [await Service.start(t), await Service.start(t), randomUUID()];
    const endpoint = `localhost:${service.port}`;
    const lines = ['# A comment', `proxy-endpoint = ${endpoint}`, `capath=${dirname(TLS.caFile)}`, 'mode = src', 'access-token = ini=='];
    const config = ['--config', scratchFile(lines.join('\r\n'))];
    const cases = [
      [TOKEN, [...SOURCE, '-c', TLS.caFile], { AWSIOT_TUNNEL_ENDPOINT: endpoint }],
      ['ini==', config],
      ['ini==', ['--config', scratchFile(`\ufeff${lines.join('\n')}`)]],
      ['flag', [...config, '-t', 'flag']],
      ['file', [...config, '--access-token-file', scratchFile('file\n')]],
    ];
    for (const [index, [token, args, env]] of cases.entries()) {
      new TunnelProxy(t, args, { AWSIOT_TUNNEL_ENDPOINT: `localhost:${unused.port}`, AWSIOT_TUNNEL_CLIENT_TOKEN: clientToken, ...env });
      await service.channel(index);
      const { headers } = service.requests[index];
      assert.deepEqual([headers['access-token'], headers['client-token']], [token, clientToken]);
    }
    assert.equal(unused.calls.length, 0);
  });

  test('an INI file that is too large is refused, not cut short', async (t) => {
    const proxy = TunnelProxy.to(t, await Service.start(t), [...SOURCE, '--config', scratchFile('#'.repeat(2 ** 21 + 1))]);
    assert.equal(await proxy.exited(), 2);
    assert.match(proxy.log, /larger than 2 MiB/);
  });

  test('an app may be a Unix socket, with a name before it', async (t) => {
    const [service, path] = [await Service.start(t), join(scratchDir(), 'app')];
    const app = net.createServer((socket) => socket.on('error', () => {}).pipe(socket));
    await once(app.listen(path), 'listening');
    t.after(() => app.close());
    TunnelProxy.to(t, service, ['-d', `ECHO=${path}`, '-y', 'V1']);
    const channel = await service.channel();
    channel.send(frame(START, 1), frame(DATA, 1, 'hello'));
    assert.equal(`${await channel.read(1, 5)}`, 'hello');
  });

  test('https_proxy is honoured, with its password kept out of the log', async (t) => {
    for (const Kind of [ConnectProxy, SocksProxy]) {
      const [service, web] = [await Service.start(t), await Kind.start(t, 'user:hunter2')];
      const proxy = TunnelProxy.to(t, service, [...SOURCE, '-v', '6'], { https_proxy: web.url() });
      await proxy.logged(/connected to/);
      assert.deepEqual([web.targets, service.calls.map(({ from }) => from)], [[`localhost:${service.port}`], [PROXY_ADDRESS]]);
      assert.doesNotMatch(proxy.log, /hunter2/);
    }
  });

  test('an unknown issuer, a wrong name and a wrong clock each have their message, and get no token', async (t) => {
    const [stranger, misnamed] = [makeTls(), makeTls('DNS:other.example')];
    const clock = await Gateway.configure(t, { fakeClock: true });
    const fakeTime = Object.fromEntries(Object.entries(clock.env).filter(([name]) => /^(LD_PRELOAD|FAKETIME)/.test(name)));
    const cases = [
      [/unknown issuer/, stranger, TLS, 0],
      [/another name/, misnamed, misnamed, 0],
      [/clock is behind/, TLS, TLS, -DAY],
      [/clock is ahead/, TLS, TLS, 4000 * DAY],
    ];
    for (const [message, tls, { caFile }, offset] of cases) {
      clock.setClock(offset, { clientsToo: false });
      const service = await Service.start(t, { tls });
      const proxy = new TunnelProxy(t, [...SOURCE, '-e', `localhost:${service.port}`, '-c', caFile], fakeTime);
      await proxy.logged(message);
      proxy.process.kill();
      assert.deepEqual([await proxy.exited(), service.requests.length], [0, 0]);
    }
  });

  test('a burst of short streams in one message loses none', async (t) => {
    const { app, channel } = await destination(t);
    const ids = Array.from({ length: 40 }, (_, index) => index + 1);
    channel.send(...ids.flatMap((id) => [frame(START, id), frame(DATA, id, 'hello'), frame(RESET, id)]));
    for (const id of ids) assert.equal(`${await (await app.peer(id - 1)).read(5)}`, 'hello');
  });

  test('a token with no flag before it is refused, and not quoted', async (t) => {
    const proxy = new TunnelProxy(t, [...SOURCE, '-e', 'localhost:1', TOKEN]);
    assert.equal(await proxy.exited(), 2);
    await proxy.logged(/add -t/);
    assert.ok(!proxy.log.includes(TOKEN));
  });

  test('-k takes any certificate, with a warning', async (t) => {
    const service = await Service.start(t, { tls: makeTls('DNS:other.example') });
    const proxy = TunnelProxy.to(t, service, [...SOURCE, '-k']);
    await proxy.logged(/connected to/);
    assert.match(proxy.log, /certificate is not checked/);
  });
});
