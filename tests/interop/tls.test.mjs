// The https listener, with the certificate that the gateway makes for itself.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import tls from 'node:tls';

import { Gateway } from './lib/gateway.mjs';
import { runScript } from './lib/support.mjs';

async function setUp(t) {
  const gateway = await Gateway.configure(t);
  gateway.set({ 'poweb.listen': [`https://127.0.0.1:${gateway.port}`] });
  await gateway.start();
  return { port: gateway.port, caFile: join(gateway.dataDir, 'tls-certificate.pem') };
}

test('tls: the published client works over https, with the self-signed certificate as its CA', async (t) => {
  const { port, caFile } = await setUp(t);
  const exchange = (env) => runScript(new URL('lib/over-tls.mjs', import.meta.url), [port, 'in private'], env);
  assert.equal(await exchange({ NODE_EXTRA_CA_CERTS: caFile }), 'in private\n');
  await assert.rejects(exchange(), /DEPTH_ZERO_SELF_SIGNED_CERT/);
});

test('tls: version 1.3 is accepted and 1.2 is refused', async (t) => {
  const { port, caFile } = await setUp(t);
  async function negotiate(maxVersion) {
    const socket = tls.connect({ host: '127.0.0.1', port, ca: readFileSync(caFile), maxVersion });
    try {
      await once(socket, 'secureConnect');
      return socket.getProtocol();
    } finally {
      // Left open, it could be reset when the daemon is killed, and that would fail the test.
      socket.destroy();
    }
  }
  assert.equal(await negotiate('TLSv1.3'), 'TLSv1.3');
  await assert.rejects(negotiate('TLSv1.2'), { code: 'ERR_SSL_TLSV1_ALERT_PROTOCOL_VERSION' });
});
