// Leaves one parcel for the Internet with the gateway on a loopback port. Usage: node queue-parcel.mjs PORT
import poweb from '@relaycorp/relaynet-poweb';

import { Node } from './lib/nodes.mjs';

const node = await Node.register({ client: () => poweb.PoWebClient.initLocal(Number(process.argv[2])) });
await node.deliver(await (await node.routeToInternet()).parcel());
