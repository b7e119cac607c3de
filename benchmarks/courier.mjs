// The memory that a sync takes with a long queue of large parcels at each end, by stick and over CogRPC.
// Usage: benchmarks/run [BINARY] courier [--mib N] [--json]
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { parseArgs } from 'node:util';

import { BINARY } from '../tests/interop/lib/gateway.mjs';
import { postOverPoHttp, startHome, startRelay } from '../tests/interop/lib/network.mjs';
import { Node } from '../tests/interop/lib/nodes.mjs';
import { freePort, scratchDir } from '../tests/interop/lib/support.mjs';
import { context, peakMib, report } from './lib/meter.mjs';

const { values: options } = parseArgs({ options: { mib: { type: 'string', default: '1024' }, json: { type: 'boolean' } } });
const payload = randomBytes(8_300_000);
const count = Math.ceil((Number(options.mib) * 2 ** 20) / payload.length);
const figures = {};

const [settings, courier] = [{ 'storage.max_size': '100GiB' }, `127.0.0.1:${await freePort()}`];
const relay = await startRelay(context, { settings: { ...settings, 'courier.listen': [`https://${courier}`] } });
const home = await startHome(context, relay, { settings });
await home.reload({ 'upstream.url': `https://localhost:${await freePort()}/v1` });
const app = await Node.register(home);
const routeIn = (await app.authorize(await Node.create())).to({ internetAddress: relay.address });
for (let i = 0; i < count; i++) {
  await app.sendToInternet(payload);
  assert.equal(await postOverPoHttp(relay, await routeIn.parcel(payload)), 202);
}

/** The daemons start afresh, so that their peaks are the sync's. */
async function sync(name, gateway, ...flags) {
  await Promise.all([home.restart(), relay.restart()]);
  const start = performance.now();
  const summary = await new Promise((resolve, reject) => {
    const args = ['courier', 'sync', '--json', '--config', gateway.configFile, ...flags];
    const command = execFile(BINARY, args, (error, stdout) => (error ? reject(error) : resolve(JSON.parse(stdout))));
    command.stderr.on('data', () => (figures[`${name}_command_mib`] = peakMib(command)));
  });
  figures[`${name}_s`] = (performance.now() - start) / 1000;
  figures[`${name}_daemon_mib`] = peakMib(gateway.process);
  return summary;
}

const stick = scratchDir();
assert.equal((await sync('stick_out', home, '--dir', stick)).sent.parcels, count);
// The Internet gateway plays the courier, which exercises its side too.
const { received, sent } = await sync('cogrpc', home, '--address', courier);
assert.deepEqual([received.parcels, sent.parcels], [count, count]);
figures.cogrpc_server_mib = peakMib(relay.process);
assert.equal((await sync('stick_in', relay, '--dir', stick)).received.cargoes, count);
report(figures, options.json);
