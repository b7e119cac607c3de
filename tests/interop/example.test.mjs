// examples/app.mjs, run with its own dependencies.
import assert from 'node:assert/strict';
import { test } from 'node:test';

import { Gateway } from './lib/gateway.mjs';
import { runScript } from './lib/support.mjs';

test('example: the app sends a parcel, prints it and leaves the queue empty', async (t) => {
  const gateway = await Gateway.start(t);
  const output = await runScript(new URL('../../examples/app.mjs', import.meta.url), [gateway.port]);
  assert.equal(output, 'Bob got: Hello, Bob!\n');
  const { nodes, queues } = await gateway.status();
  assert.deepEqual([nodes, queues.local.parcels], [2, 0]);
});
