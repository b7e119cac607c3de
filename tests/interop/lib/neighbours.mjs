// Homes as each other's neighbours and carriers.
import { fileWith } from './accounts.mjs';
import { courierCommand, sync } from './courier.mjs';
import { Gateway } from './gateway.mjs';
import { Link } from './listener.mjs';
import { startHome } from './network.mjs';
import { freePort } from './support.mjs';

export const listenOn = async (key) => ({ [key]: [`https://127.0.0.1:${await freePort()}`] });
export const portOf = (gateway, key) => Number(new URL(gateway.settings[key][0]).port);

/** Gives `home` the card of `other`. */
export async function addNeighbour(home, name, other, address) {
  await home.do('neighbours', 'add', name, fileWith(await other.do('neighbours', 'card')), ...(address ? ['--address', address] : []));
}

export const neighbourOf = async (home, name) => (await home.status()).neighbours.find((one) => one.name === name);

export function untilNeighbour(home, name, state) {
  const isSo = ({ neighbours }) => neighbours.find((one) => one.name === name).state === state;
  return home.untilStatus(`${name} to be ${state}`, isSo, 90);
}

/**
 * Makes the homes of two accounts neighbours, under the accounts' names, and waits until they are connected. The first
 * calls the second at `address`. With none, they have to find each other.
 */
export async function connectHomes(caller, called, address) {
  await addNeighbour(called.home, caller.name, caller.home);
  await addNeighbour(caller.home, called.name, called.home, address);
  await untilConnected(caller, called);
}

export async function untilConnected(one, other) {
  await untilNeighbour(one.home, other.name, 'connected');
  await untilNeighbour(other.home, one.name, 'connected');
}

/** Connects two homes on loopback, and returns the link between them. */
export async function linkHomes(t, caller, called) {
  const link = await Link.start(t, portOf(called.home, 'neighbours.listen'));
  await connectHomes(caller, called, `127.0.0.1:${link.port}`);
  return link;
}

/** A home that has paired with `relay`, and whose `uplink` has then been cut. */
export async function startCutOffHome(t, relay, options) {
  const uplink = await Link.start(t, relay.tlsPort);
  const home = await startHome(t, relay, { port: uplink.port, ...options });
  uplink.cut();
  return Object.assign(home, { uplink });
}

/** A home that knows the id of `relay`, and has never been able to reach it. */
export async function startNewHome(t, relay, { settings, ...options } = {}) {
  const uplink = await Link.start(t, relay.tlsPort);
  uplink.cut();
  const upstream = {
    'upstream.address': relay.address,
    'upstream.id': (await relay.status()).id,
    'upstream.url': `https://localhost:${uplink.port}/v1`,
  };
  const home = await Gateway.start(t, { ...options, settings: { ...relay.resolver.settings, ...upstream, ...settings } });
  return Object.assign(home, { uplink });
}

/** A home with no Internet gateway of its own, which carries for others. */
export async function startCarrier(t, resolver, { settings, ...options } = {}) {
  const carrying = { 'courier.carry': true, ...(await listenOn('courier.listen')) };
  return Gateway.start(t, { ...options, settings: { ...resolver.settings, ...carrying, ...settings } });
}

export const visit = (home, carrier, expectedCode) => sync(home, { port: portOf(carrier, 'courier.listen') }, expectedCode);
export const forward = (carrier, flags = [], expectedCode = 0) => courierCommand(carrier, ['forward', ...flags], expectedCode);

/** Waits until a carrier's counts are those that `wanted` names. */
export function untilCarrying(carrier, wanted) {
  const isSo = ({ carrying }) => Object.entries(wanted).every(([key, count]) => carrying[key] === count);
  return carrier.untilStatus(`the carrier to hold ${JSON.stringify(wanted)}`, isSo, 90);
}
