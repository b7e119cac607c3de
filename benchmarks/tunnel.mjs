// Throughput and memory through two proxies and the relay, beside a plain TCP copy between the same two ends.
// Usage: benchmarks/run [BINARY] tunnel [--mib N] [--json]
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import net from 'node:net';
import { parseArgs } from 'node:util';

import { BINARY, Gateway } from '../tests/interop/lib/gateway.mjs';
import { freePort, sleep } from '../tests/interop/lib/support.mjs';
import { TLS } from '../tests/interop/lib/tls.mjs';
import { context, median, peakMib, report } from './lib/meter.mjs';

const { values: options } = parseArgs({ options: { mib: { type: 'string', default: '1024' }, json: { type: 'boolean' } } });
const [mib, block] = [Number(options.mib), Buffer.alloc(2 ** 20)];
const [relayPort, sourcePort, appPort] = [await freePort(), await freePort(), await freePort()];

const settings = { 'tls.certificate': TLS.certFile, 'tls.key': TLS.keyFile };
const relay = await Gateway.start(context, { settings: { ...settings, 'tunnel.relay_listen': [`https://127.0.0.1:${relayPort}`] } });
const tunnel = JSON.parse(await relay.do('tunnel', 'open', '--json'));
function startProxy(token, ...flags) {
  const args = ['tunnel', 'proxy', '-e', `localhost:${relayPort}`, '-c', TLS.caFile, ...flags];
  const proxy = spawn(BINARY, args, { env: { AWSIOT_TUNNEL_ACCESS_TOKEN: token }, stdio: 'ignore' });
  context.after(() => proxy.kill('SIGKILL'));
  return proxy;
}
const source = startProxy(tunnel.source_token, '-s', `${sourcePort}`);
const destination = startProxy(tunnel.destination_token, '-d', `127.0.0.1:${appPort}`);
await relay.until('both proxies', () => relay.logged(/has joined/).length === 2);
const app = net.createServer().listen(appPort, '127.0.0.1');

/** Returns MiB a second. With `stall`, the reader takes nothing for that many milliseconds first. */
async function copy(port, { isReversed = false, stall = 0 } = {}) {
  const [start, client] = [performance.now(), net.connect(port, '127.0.0.1')];
  const [server] = await once(app, 'connection');
  const [writer, reader] = isReversed ? [server, client] : [client, server];
  const write = async () => {
    for (let i = 0; i < mib; i++) if (!writer.write(block)) await once(writer, 'drain');
    writer.end();
  };
  const read = async () => {
    await sleep(stall);
    await once(reader.resume(), 'end');
  };
  await Promise.all([write(), read()]);
  assert.equal(reader.bytesRead, mib * block.length);
  return (mib * 1000) / (performance.now() - start);
}

const thrice = async (...args) => median([await copy(...args), await copy(...args), await copy(...args)]);
const figures = {
  plain_mib_per_s: await thrice(appPort),
  tunnel_mib_per_s: await thrice(sourcePort),
  tunnel_back_mib_per_s: await thrice(sourcePort, { isReversed: true }),
};
for (const isReversed of [false, true]) await copy(sourcePort, { isReversed, stall: 5000 });
const peaks = { source_peak_mib: peakMib(source), destination_peak_mib: peakMib(destination) };
report({ ...figures, ...peaks, relay_peak_mib: peakMib(relay.process) }, options.json);
