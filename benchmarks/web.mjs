// The size of the web app's first load, and the daemon's memory with ten phones open and while it checks a passphrase.
// Usage: benchmarks/run [BINARY] web [--json]
import { writeFileSync } from 'node:fs';
import { parseArgs } from 'node:util';

import { Account, introduce } from '../tests/interop/lib/accounts.mjs';
import { startRelay } from '../tests/interop/lib/network.mjs';
import { Phone, startBrowser, startHousehold } from '../tests/interop/lib/phone.mjs';
import { context, peakMib, repeat, report, rssMib } from './lib/meter.mjs';

const { values: options } = parseArgs({ options: { json: { type: 'boolean' } } });
const [relay, browser] = await Promise.all([startRelay(context), startBrowser(context)]);
const [first, friend] = await Promise.all([startHousehold(context, relay, 'Person 0', { scheme: 'https' }), startHousehold(context, relay, 'Friend')]);
const { home } = first;

// Five people have two phones each, and a conversation with a friend abroad.
const [people, phones] = [[first], []];
await repeat(4, async () => people.push(await Account.add(home, `Person ${people.length}`)));
for (const person of people) {
  await introduce(friend, person);
  const [own, second] = [await Phone.join(browser, person), await Phone.of(browser, person)];
  await second.context.addCookies(await own.context.cookies());
  phones.push(own, second);
}
await repeat(40, () => friend.send(first.name, 'A message of an ordinary length, which takes about two lines.'));
await first.until('the history', async () => (await home.status()).queues.local.parcels === 0 && (await friend.messages()).every(({ state }) => state === 'delivered'));

const figures = {};
await home.restart();
for (const phone of phones) await phone.openChat('Friend');
for (const [index, person] of people.entries()) {
  await friend.send(person.name, 'Are you well?');
  await phones[2 * index].send('We are.');
  await phones[2 * index + 1].see('We are.', '#messages');
}
Object.assign(figures, { ten_phones_mib: rssMib(home.process), ten_phones_peak_mib: peakMib(home.process) });

// This resets the peak.
writeFileSync(`/proc/${home.process.pid}/clear_refs`, '5');
const newcomer = await Phone.of(browser, first);
await newcomer.signIn();
await newcomer.page.waitForSelector('#app');
Object.assign(figures, { passphrase_peak_mib: peakMib(home.process), after_passphrase_mib: rssMib(home.process) });

const fresh = await Phone.of(browser, first, { storageState: await newcomer.context.storageState() });
await fresh.page.goto(phones[0].page.url());
const loaded = () => [...performance.getEntriesByType('navigation'), ...performance.getEntriesByType('resource')].map(({ transferSize }) => transferSize);
figures.first_load_kb = (await fresh.page.evaluate(loaded)).reduce((sum, size) => sum + size) / 1000;
report(figures, options.json);
