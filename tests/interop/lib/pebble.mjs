// An ACME authority on loopback, from Debian's pebble package. To it, every name is 127.0.0.1.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, writeFileSync } from 'node:fs';
import https from 'node:https';
import { join } from 'node:path';
import tls from 'node:tls';

import { freePort, isListening, scratchDir, until } from './support.mjs';
import { TLS } from './tls.mjs';

/** Takes away the chance that Pebble adds on purpose. */
const STEADY = { PEBBLE_VA_NOSLEEP: '1', PEBBLE_WFE_NONCEREJECT: '0', PEBBLE_AUTHZREUSE: '0' };

export class Pebble {
  log = '';

  /** It validates TLS-ALPN-01 challenges at `challengePort`, in place of 443. Its certificates last `lifetime` seconds. */
  static async start(t, challengePort, { lifetime } = {}) {
    const pebble = new Pebble();
    const [port, rootPort, dnsPort, dnsAdminPort, closedPort] = await Promise.all([1, 2, 3, 4, 5].map(freePort));
    const configFile = join(scratchDir(), 'pebble.json');
    const config = {
      listenAddress: `127.0.0.1:${port}`,
      managementListenAddress: `127.0.0.1:${rootPort}`,
      certificate: TLS.certFile,
      privateKey: TLS.keyFile,
      httpPort: closedPort,
      tlsPort: challengePort,
      certificateValidityPeriod: lifetime,
    };
    writeFileSync(configFile, JSON.stringify({ pebble: config }));
    // freePort() keeps the UDP port of each number that it gives, but only on 127.0.0.1.
    const dns = `127.0.0.2:${dnsPort}`;
    await pebble.#run(t, 'pebble-challtestsrv', [dnsAdminPort], [
      `-dns01=${dns}`,
      `-management=127.0.0.1:${dnsAdminPort}`,
      ...['-defaultIPv4=127.0.0.1', '-defaultIPv6=', '-http01=', '-https01=', '-tlsalpn01='],
    ]);
    await pebble.#run(t, 'pebble', [port, rootPort], [`-config=${configFile}`, `-dnsserver=${dns}`]);
    t.after(() => process.env.SHOW_LOG && console.log(pebble.log));

    const [response] = await once(https.get(`https://127.0.0.1:${rootPort}/roots/0`, { ca: TLS.ca, agent: false }), 'response');
    return Object.assign(pebble, { port, root: Buffer.concat(await response.toArray()) });
  }

  /** The settings with which a daemon uses this authority, in place of certificate files. */
  settings(port = this.port) {
    return {
      'acme.enabled': true,
      'acme.directory': `https://127.0.0.1:${port}/dir`,
      'acme.email': 'operator@relay.example',
      'tls.ca_file': TLS.caFile,
      'tls.certificate': undefined,
      'tls.key': undefined,
    };
  }

  get orders() {
    return this.log.match(/Added order/g)?.length ?? 0;
  }

  async #run(t, name, ports, args) {
    assert.ok(existsSync(`/usr/bin/${name}`), 'install the pebble package');
    const child = spawn(`/usr/bin/${name}`, args, { env: STEADY });
    t.after(() => child.kill('SIGKILL'));
    for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (this.log += text));
    for (const port of ports) {
      await until(name, () => {
        assert.equal(child.exitCode, null, `${name} exited:\n${this.log}`);
        return isListening(port);
      });
    }
  }

  /** The fingerprint of the certificate that is served on `port`, if it is for `name` and comes from this authority. */
  served(port, name = 'relay.example') {
    return new Promise((resolve) => {
      const socket = tls.connect({ host: '127.0.0.1', port, servername: name, ca: this.root });
      socket.on('secureConnect', () => {
        resolve(socket.getPeerCertificate().fingerprint256);
        socket.destroy();
      });
      socket.on('error', () => {}).on('close', () => resolve(null));
    });
  }
}
