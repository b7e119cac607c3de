// examples/app.mjs, run with its own dependencies.
import core from '@relaycorp/relaynet-core';
import assert from 'node:assert/strict';
import { test } from 'node:test';

import { Gateway } from './lib/gateway.mjs';
import { Link } from './lib/listener.mjs';
import { postOverPoHttp, startHome, startRelay } from './lib/network.mjs';
import { DAY, runScript, toArrayBuffer } from './lib/support.mjs';

const EXAMPLE = new URL('../../examples/app.mjs', import.meta.url);

/** A link that keeps what its callers have sent. */
class Tap extends Link {
  sent = [];

  serve(caller) {
    const chunks = [];
    this.sent.push(chunks);
    caller.on('data', (chunk) => chunks.push(chunk));
    super.serve(caller);
  }

  bodyOf(requestLine) {
    const stream = this.sent.map((chunks) => Buffer.concat(chunks)).find((bytes) => bytes.includes(requestLine));
    const request = stream.subarray(stream.indexOf(requestLine));
    const length = Number(/content-length: (\d+)/i.exec(request.toString('latin1'))[1]);
    return request.subarray(request.indexOf('\r\n\r\n') + 4).subarray(0, length);
  }
}

test('example: the app sends a parcel, prints it and leaves the queue empty', async (t) => {
  const gateway = await Gateway.start(t);
  const output = await runScript(EXAMPLE, [gateway.port]);
  assert.equal(output, 'Bob got: Hello, Bob!\n');
  const { nodes, queues } = await gateway.status();
  assert.deepEqual([nodes, queues.local.parcels], [2, 0]);
});

test("example: the app's parcel lasts 90 days, and its recipient's Internet gateway would take it", async (t) => {
  const relay = await startRelay(t);
  const tap = await Tap.start(t, (await startHome(t, relay)).port);
  assert.equal(await runScript(EXAMPLE, [tap.port]), 'Bob got: Hello, Bob!\n');
  const sent = tap.bodyOf('POST /v1/parcels');
  const { ttl, recipient } = await core.Parcel.deserialize(toArrayBuffer(sent));
  assert.deepEqual([ttl, recipient.internetAddress], [90 * DAY, relay.address]);
  assert.equal(await postOverPoHttp(relay, sent), 202);
});
