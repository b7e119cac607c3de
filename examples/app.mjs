// Alice sends Bob a parcel through the gateway on this machine. Usage: node app.mjs [PORT]
import core from '@relaycorp/relaynet-core';
import poweb from '@relaycorp/relaynet-poweb';

const [MINUTE, DAY] = [60, 86_400]; // In seconds.
const client = poweb.PoWebClient.initLocal(Number(process.argv[2] ?? 13276));

async function register() {
  const { publicKey, privateKey } = await core.generateRSAKeyPair();
  const authorization = await client.preRegisterNode(publicKey);
  const request = new core.PrivateNodeRegistrationRequest(publicKey, authorization);
  const registration = await client.registerNode(await request.serialize(privateKey));
  const id = await core.getIdFromIdentityKey(publicKey);
  const { privateNodeCertificate: certificate, gatewayCertificate } = registration;
  const internetAddress = registration.internetGatewayInternetAddress;
  return { id, internetAddress, publicKey, privateKey, certificate, gatewayCertificate };
}

const alice = await register();
const bob = await register();

// Bob gives Alice an authorization to send him parcels, and a key to encrypt them with.
const authorization = await core.issueDeliveryAuthorization({
  issuerCertificate: bob.certificate,
  issuerPrivateKey: bob.privateKey,
  subjectPublicKey: alice.publicKey,
  validityStartDate: bob.certificate.startDate,
  validityEndDate: bob.certificate.expiryDate,
});
const session = await core.SessionKeyPair.generate();

// Alice encrypts a message, and hands it to the gateway in a parcel.
const message = new core.ServiceMessage('text/plain', Buffer.from('Hello, Bob!')).serialize();
const { envelopedData } = await core.SessionEnvelopedData.encrypt(message, session.sessionKey);
// The address and the gateway's certificate let the parcel reach Bob from another home too.
const recipient = { id: bob.id, internetAddress: bob.internetAddress };
const parcel = new core.Parcel(recipient, authorization, Buffer.from(envelopedData.serialize()), {
  senderCaCertificateChain: [bob.certificate, bob.gatewayCertificate],
  // Other software refuses a date in its future, and its clock may be slow.
  creationDate: new Date(Date.now() - 5 * MINUTE * 1000),
  // The default is five minutes, and a courier may take weeks.
  ttl: 90 * DAY,
});
const sender = new core.ParcelDeliverySigner(alice.certificate, alice.privateKey);
await client.deliverParcel(await parcel.serialize(alice.privateKey), sender);

// Bob collects what is waiting. The gateway keeps each parcel until he acknowledges it.
const collector = new core.ParcelCollectionHandshakeSigner(bob.certificate, bob.privateKey);
const mode = core.StreamingMode.CLOSE_UPON_COMPLETION;
for await (const collection of client.collectParcels([collector], mode)) {
  const received = await collection.deserializeAndValidateParcel();
  const { payload } = await received.unwrapPayload(session.privateKey);
  console.log(`Bob got: ${payload.content}`);
  await collection.ack();
}
