// Sends a parcel through the https listener on the given port, and prints the payloads collected.
// It runs as a separate process, because the published client takes a CA only from NODE_EXTRA_CA_CERTS.
import core from '@relaycorp/relaynet-core';
import poweb from '@relaycorp/relaynet-poweb';

import { pair } from './nodes.mjs';
import { toArrayBuffer } from './support.mjs';

const [port, text] = process.argv.slice(2);
const { alice, bob, route } = await pair({ client: () => poweb.PoWebClient.initRemote('127.0.0.1', Number(port)) });
await alice.deliver(await route.parcel(text));
for (const parcel of await bob.collect()) {
  console.log((await core.Parcel.deserialize(toArrayBuffer(parcel))).payloadSerialized.toString());
}
