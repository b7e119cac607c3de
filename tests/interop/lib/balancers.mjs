// The real nginx and HAProxy, run on the files in examples/hosting with only their addresses and paths changed.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';

import { Gateway } from './gateway.mjs';
import { Link } from './listener.mjs';
import { configureProcess } from './postgres.mjs';
import { freePort, isListening, scratchDir, until } from './support.mjs';
import { TLS } from './tls.mjs';

/** Writes a copy of an example into `dir`, without its comments, and returns the path. */
function adapt(name, dir, replacements) {
  let text = readFileSync(new URL(`../../../examples/hosting/${name}`, import.meta.url), 'utf8').replace(/^ *#.*\n/gm, '');
  for (const [old, replacement] of Object.entries(replacements)) {
    assert.ok(text.includes(old), `${name} no longer has "${old}"`);
    text = text.replace(old, replacement);
  }
  for (const address of text.match(/\d+(\.\d+){3}/g)) assert.equal(address, '127.0.0.1', `${name} would leave loopback`);
  writeFileSync(join(dir, name), text);
  return join(dir, name);
}

async function run(t, name, args, port) {
  assert.ok(existsSync(`/usr/sbin/${name}`), `install ${name}`);
  const child = spawn(`/usr/sbin/${name}`, args, { stdio: ['ignore', 'ignore', 'pipe'] });
  const [exited, balancer] = [once(child, 'exit'), { port, log: '' }];
  child.stderr.on('data', (text) => (balancer.log = (balancer.log + text).slice(-10_000)));
  t.after(async () => {
    child.kill('SIGTERM');
    await exited;
    if (process.env.SHOW_LOG) console.log(balancer.log);
  });
  await until(name, () => {
    assert.equal(child.exitCode, null, `${name} exited:\n${balancer.log}`);
    return isListening(port);
  });
  return balancer;
}

/** Serves TLS on the `port` that it returns, in front of the plain listeners of two processes. */
export async function startNginx(t, [one, two]) {
  const [dir, port] = [scratchDir(), await freePort()];
  const site = adapt('nginx.conf', dir, {
    '10.0.0.11:8080': `127.0.0.1:${one.port}`,
    '10.0.0.12:8080': `127.0.0.1:${two.port}`,
    'listen 443': `listen 127.0.0.1:${port}`,
    '/etc/ssl/relay.example/fullchain.pem': TLS.certFile,
    '/etc/ssl/relay.example/privkey.pem': TLS.keyFile,
  });
  const folders = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path ${dir}/${name};`);
  const main = `
    daemon off; user ${userInfo().username}; pid ${dir}/nginx.pid; error_log stderr;
    events {}
    http { access_log off; ${folders.join(' ')} include ${site}; }
  `;
  writeFileSync(join(dir, 'main.conf'), main);
  return run(t, 'nginx', ['-p', dir, '-e', 'stderr', '-c', join(dir, 'main.conf')], port);
}

/** Passes `port` on to the TLS listeners of two or more processes from configureBackend(). */
export async function startHaproxy(t, [one, ...others], port) {
  port ??= await freePort();
  const place = ({ tlsPort, adminPort }) => `127.0.0.1:${tlsPort} port ${adminPort}`;
  const file = adapt('haproxy.cfg', scratchDir(), {
    'bind :443': `bind 127.0.0.1:${port}`,
    '10.0.0.11:8443 port 9276': place(one),
    'server two 10.0.0.12:8443 port 9276': others.map((other, index) => `server other${index} ${place(other)}`).join('\n'),
  });
  return run(t, 'haproxy', ['-db', '-n', '500', '-f', file], port);
}

/** Configures a process as the examples ask: it has an admin listener, and trusts the balancer, which is at 127.0.0.1. */
export async function configureBackend(t, postgres, settings) {
  const adminPort = await freePort();
  const own = { 'admin.listen': [`http://127.0.0.1:${adminPort}`], 'network.trusted_proxies': ['127.0.0.1'] };
  return Object.assign(await configureProcess(t, postgres, { ...own, ...settings }), { adminPort });
}

export async function startBackend(t, postgres, settings) {
  const backend = await configureBackend(t, postgres, settings);
  await backend.start();
  return backend;
}

export const healthz = async ({ adminPort }) => (await fetch(`http://127.0.0.1:${adminPort}/healthz`)).status;
export const untilHealthz = (backend, status) =>
  backend.until(`/healthz to give ${status}`, async () => (await healthz(backend)) === status, 90, 100);

/** The gateway as a client at `source` finds it through a balancer. It takes plain HTTP, and adds the TLS. */
export async function through(t, balancer, source = '127.0.0.1') {
  const { port } = await Link.start(t, balancer.port, { dials: { ca: TLS.ca, localAddress: source } });
  return Object.assign(new Gateway(), { port, url: `http://127.0.0.1:${port}`, address: 'relay.example' });
}
