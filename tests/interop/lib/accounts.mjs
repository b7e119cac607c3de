// Accounts of the built-in endpoint, driven through the command line.
import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { syncStick } from './courier.mjs';
import { awalad } from './gateway.mjs';
import { Link } from './listener.mjs';
import { startHome, startRelay } from './network.mjs';
import { scratchDir } from './support.mjs';

/** Writes a file in a folder of its own, and returns its path. */
export function fileWith(content, name = 'file') {
  const path = join(scratchDir(), name);
  writeFileSync(path, content);
  return path;
}

export class Account {
  static async add(home, name) {
    await home.do('accounts', 'add', name);
    return Object.assign(new Account(), { home, name });
  }

  /** Runs a command that may fail. */
  attempt(...args) {
    return awalad([...args, '--as', this.name, '--config', this.home.configFile], this.home.env);
  }

  do(...args) {
    return this.home.do(...args, '--as', this.name);
  }

  async json(...args) {
    return JSON.parse(await this.do(...args, '--json'));
  }

  /** Waits for `probe`. It pauses between tries, since each one starts a process. */
  until(what, probe) {
    return this.home.until(`${this.name}: ${what}`, probe, 90, 200);
  }

  async id() {
    return JSON.parse(await this.home.do('accounts', 'list', '--json')).find(({ name }) => name === this.name).id;
  }

  async invite(name) {
    return (await this.json('invite', name)).invitation;
  }

  /** Takes an invitation, connection parameters or an authorization. */
  accept(name, content) {
    return this.do('contacts', 'add', name, fileWith(content));
  }

  async contact(name) {
    return (await this.json('contacts', 'list')).find((contact) => contact.name === name);
  }

  untilActive(name) {
    return this.until(`${name} to be active`, async () => (await this.contact(name))?.state === 'active');
  }

  /** Returns the message's id. */
  async send(contact, ...args) {
    return (await this.json('send', contact, ...args)).id;
  }

  sendFile(contact, content, name) {
    return this.send(contact, '--file', fileWith(content, name));
  }

  messages() {
    return this.json('messages', 'list');
  }

  /** The messages that have come in whole. */
  async inbox() {
    return (await this.messages()).filter(({ state }) => state === 'received');
  }

  /** Their texts, sorted, since parcels may overtake each other. */
  async texts() {
    return (await this.inbox()).map(({ text }) => text).filter(Boolean).sort();
  }

  /** Returns a message's file, or a plain service message's content. */
  async save({ id }) {
    const path = join(scratchDir(), 'saved');
    await this.do('messages', 'save', id, path);
    return readFileSync(path);
  }

  /** Waits for a whole message whose text, file name or type is `label`, and returns it. */
  receive(label) {
    const matches = ({ text, file, type }) => [text, file?.name, type].includes(label);
    return this.until(`the message "${label}"`, async () => (await this.inbox()).find(matches));
  }

  async stateOf(id) {
    const { state, error } = (await this.messages()).find((message) => message.id === id);
    assert.notEqual(state, 'failed', error);
    return state;
  }

  untilState(id, state) {
    return this.until(`a message to be ${state}`, async () => (await this.stateOf(id)) === state);
  }
}

/** Makes two accounts contacts under their own names. Parcels must be able to pass between them. */
export async function introduce(inviter, acceptor) {
  await acceptor.accept(inviter.name, await inviter.invite(acceptor.name));
  await inviter.untilActive(acceptor.name);
}

/** Sends a text, and waits for it and for its receipt. */
export async function tell(from, to, text) {
  const id = await from.send(to.name, text);
  await to.receive(text);
  await from.untilState(id, 'delivered');
}

/** Starts a home with one account. The home reaches `relay` over the account's `link`. */
export async function startAccount(t, relay, name) {
  const link = await Link.start(t, relay.tlsPort);
  return Object.assign(await Account.add(await startHome(t, relay, { port: link.port }), name), { link });
}

/** Starts Alice and Bob, who are contacts, in two homes of one Internet gateway. */
export async function twoHomes(t) {
  const relay = await startRelay(t);
  const [alice, bob] = await Promise.all(['Alice', 'Bob'].map((name) => startAccount(t, relay, name)));
  await introduce(alice, bob);
  return { relay, alice, bob };
}

/** Takes a stick to each of these gateways in turn. */
export async function carry(stick, ...stops) {
  for (const stop of stops) await syncStick(stop, stick);
}
