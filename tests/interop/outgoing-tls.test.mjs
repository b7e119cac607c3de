// Every connection that a gateway makes is TLS 1.3, to a server that it has verified.
import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';

import { Gateway } from './lib/gateway.mjs';
import { InternetEndpoint } from './lib/internet-endpoint.mjs';
import { InternetGateway } from './lib/internet-gateway.mjs';
import { startRelay } from './lib/network.mjs';
import { Node } from './lib/nodes.mjs';
import { Resolver } from './lib/resolver.mjs';
import { scratchDir } from './lib/support.mjs';
import { TLS, makeTls } from './lib/tls.mjs';

const [untrusted, misnamed] = [makeTls(), makeTls('DNS:another.example')];

function caFileFor(...authorities) {
  const file = join(scratchDir(), 'roots.pem');
  writeFileSync(file, authorities.map(({ caFile }) => readFileSync(caFile)).join(''));
  return { 'tls.ca_file': file };
}
const roots = caFileFor(TLS, misnamed);

const FAULTS = {
  'an untrusted certificate': { tls: untrusted, error: /certificate/i },
  'a certificate for another name': { tls: misnamed, error: /certificate/i },
  'only TLS 1.2': { tls: { ...TLS, maxVersion: 'TLSv1.2' }, error: /TLS|version/i },
};

describe('outgoing tls', { concurrency: 6 }, () => {
  for (const [fault, { tls, error }] of Object.entries(FAULTS)) {
    test(`an Internet gateway with ${fault} is refused and reported`, async (t) => {
      const upstream = await InternetGateway.start(t, { tls });
      const gateway = await Gateway.start(t, { settings: { ...upstream.settings, ...roots } });
      assert.equal((await gateway.untilUpstreamError(error)).upstream.state, 'unpaired');
      assert.deepEqual(upstream.requests, []);
    });

    test(`a resolver with ${fault} is refused and reported`, async (t) => {
      const resolver = await Resolver.start(t, { tls });
      const settings = { ...resolver.settings, ...roots, 'upstream.address': 'relay.example' };
      await (await Gateway.start(t, { settings })).untilUpstreamError(error);
      assert.deepEqual(resolver.requests, []);
    });

    test(`a PoHTTP server with ${fault} is refused, and the parcel is kept`, async (t) => {
      const relay = await startRelay(t, { settings: { ...roots, 'internet.allow_private_targets': true } });
      const endpoint = await InternetEndpoint.start(t, { tls });
      relay.resolver.publish('pdc', 'service.example', [{ port: endpoint.port }]);
      await (await Node.register(relay)).sendToInternet();
      await relay.until('a second try', () => endpoint.calls.length >= 2);
      assert.deepEqual([endpoint.requests, await relay.outbound()], [[], 1]);
    });
  }

  test('SIGHUP changes the extra roots', async (t) => {
    const upstream = await InternetGateway.start(t, { tls: untrusted });
    const gateway = await Gateway.start(t, { settings: { ...upstream.settings, 'tls.ca_file': undefined } });
    await gateway.untilUpstreamError(/certificate/i);
    await gateway.reload(caFileFor(TLS, untrusted));
    assert.equal((await gateway.untilUpstream('connected')).upstream.last_error, null);
  });
});
