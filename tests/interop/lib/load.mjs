// Delivers parcels as fast as one process can, for the tests under load and for the benchmarks.
import assert from 'node:assert/strict';
import http from 'node:http';

export async function deliver(gateway, delivery, agent, path = '/v1/parcels') {
  const { status, body } = await gateway.request('POST', path, { ...delivery, agent });
  assert.equal(status, 202, `${body}`);
}

export async function deliverAll(gateway, deliveries, connections = 16) {
  const [pending, agent] = [deliveries.values(), new http.Agent({ keepAlive: true })];
  const connection = async () => {
    for (const delivery of pending) await deliver(gateway, delivery, agent);
  };
  await Promise.all(Array.from({ length: connections }, connection));
  agent.destroy();
}
