// Pre-registration and registration (RS-016), and the certificates that they give (RS-002).
import core from '@relaycorp/relaynet-core';
import assert from 'node:assert/strict';
import { test } from 'node:test';

import { Gateway } from './lib/gateway.mjs';
import { Node, basicConstraints, preRegister, register } from './lib/nodes.mjs';
import { DAY, HOUR, assertClientError, fromNow, sleep, toArrayBuffer } from './lib/support.mjs';

test('registration: the certificates follow RS-002', async (t) => {
  const node = await Node.register(await Gateway.start(t));
  const { certificate, gatewayCertificate } = node;
  assert.equal(certificate.getCommonName(), node.id);
  assert.equal(gatewayCertificate.getCommonName(), await gatewayCertificate.calculateSubjectId());
  assert.equal(certificate.getIssuerId(), gatewayCertificate.getCommonName());
  assert.equal((await certificate.getCertificationPath([], [gatewayCertificate])).length, 2);
  assert.deepEqual(basicConstraints(certificate), { critical: true, cA: true, pathLenConstraint: 0 });
  assert.deepEqual(basicConstraints(gatewayCertificate), { critical: true, cA: true, pathLenConstraint: 2 });
  for (const { startDate, expiryDate } of [certificate, gatewayCertificate]) {
    assert.ok(expiryDate - startDate <= 180 * DAY * 1000, 'valid for 180 days at most');
    assert.ok(startDate <= fromNow(-2 * HOUR), 'backdated for clients with a slow clock');
  }
  assert.ok(gatewayCertificate.startDate <= certificate.startDate);
  assert.ok(certificate.expiryDate <= gatewayCertificate.expiryDate);
  assert.equal(node.registration.sessionKey, null);
});

test('registration: the authorisation is signed by the gateway and expires within 10 s', async (t) => {
  const gateway = await Gateway.start(t);
  const node = await Node.register(gateway);
  const { body } = await preRegister(gateway, node);
  const { expiryDate } = await core.PrivateNodeRegistrationAuthorization.deserialize(
    toArrayBuffer(body),
    await node.gatewayCertificate.getPublicKey(),
  );
  assert.ok(expiryDate < fromNow(10));
  await sleep(10_500); // RS-016 has it expire in less than 10 s.
  assertClientError(await register(gateway, await node.pnrr(body)));
});

test('registration: both spellings of the pre-registration path work', async (t) => {
  const gateway = await Gateway.start(t);
  const node = await Node.create();
  for (const path of ['/v1/pre-registration', '/v1/pre-registrations']) {
    const { status, headers, body } = await preRegister(gateway, node, path);
    assert.equal(status, 200, path);
    assert.equal(headers['content-type'], 'application/vnd.awala.node-registration.authorization');
    assert.equal(await register(gateway, await node.pnrr(body)), 200);
  }
});

test('registration: a bad pre-registration is refused', async (t) => {
  const gateway = await Gateway.start(t);
  const post = async (type, body) => (await gateway.post('/v1/pre-registrations', type, body)).status;
  assert.equal(await post('text/plain; charset=UTF-8', 'a'.repeat(64)), 200);
  assert.equal(await post('text/plain', 'a'.repeat(63)), 400);
  assert.equal(await post('text/plain', 'z'.repeat(64)), 400);
  assert.equal(await post('application/json', 'a'.repeat(64)), 400);
  assertClientError(await post('text/plain', 'a'.repeat(65)));
});

test('registration: an authorisation works once', async (t) => {
  const gateway = await Gateway.start(t);
  const node = await Node.create();
  const pnrr = await node.pnrr((await preRegister(gateway, node)).body);
  const statuses = await Promise.all([1, 2, 3, 4].map(() => register(gateway, pnrr)));
  assert.equal(statuses.filter((status) => status === 200).length, 1, `got ${statuses}`);
  statuses.filter((status) => status !== 200).forEach(assertClientError);
});

test("registration: another node's authorisation gets 403", async (t) => {
  const gateway = await Gateway.start(t);
  const [owner, other] = await Promise.all([Node.create(), Node.create()]);
  const { body } = await preRegister(gateway, owner);
  assert.equal(await register(gateway, await other.pnrr(body)), 403);
  assert.equal(await register(gateway, await owner.pnrr(body)), 200);
});

test('registration: a malformed or badly signed request gets 400', async (t) => {
  const [gateway, elsewhere] = [await Gateway.start(t), await Gateway.start(t)];
  const node = await Node.create();
  assert.equal(await register(gateway, 'not ASN.1'), 400);
  const pnrr = Buffer.from(await node.pnrr((await preRegister(gateway, node)).body));
  pnrr[pnrr.length - 1] ^= 1;
  assert.equal(await register(gateway, pnrr), 400);
  assertClientError(await register(gateway, await node.pnrr((await preRegister(elsewhere, node)).body)));
});
