// Visits each screen of the web app in each language, empty, full and failing, and has axe look at it.
// With PICTURES=FOLDER, it saves a picture of each too.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';

import { Account } from './lib/accounts.mjs';
import { startRelay } from './lib/network.mjs';
import { DESKTOP, PASSPHRASE, Phone, linkFor, startBrowser, startHousehold } from './lib/phone.mjs';
import { DAY } from './lib/support.mjs';

const READERS = {
  en: { locale: 'en-GB' },
  es: { locale: 'es-MX', colorScheme: 'dark' },
  fa: { locale: 'fa-IR' },
  desktop: { locale: 'fa-IR', colorScheme: 'dark', ...DESKTOP },
};

test('every screen of the web app fits, and has no serious barrier', async (t) => {
  const [relay, browser] = await Promise.all([startRelay(t), startBrowser(t)]);
  const [alice, bob] = await Promise.all([startHousehold(t, relay, 'Alice', { fakeClock: true }), startHousehold(t, relay, 'Bob')]);
  const phones = await Promise.all(Object.values(READERS).map((options) => Phone.of(browser, alice, { deviceScaleFactor: process.env.PICTURES ? 2 : 1, ...options })));
  const [first, found] = [phones[0], []];
  const look = async (screen, reach) => {
    for (const [index, reader] of Object.keys(READERS).entries()) {
      const phone = phones[index];
      await reach(phone, reader);
      assert.equal(await phone.page.getAttribute('html', 'lang'), READERS[reader].locale.slice(0, 2));
      found.push(...(await phone.barriers()).map((barrier) => `${screen}, ${reader}: ${barrier}`));
      if (process.env.PICTURES) await phone.page.screenshot({ path: join(process.env.PICTURES, `${screen}-${reader}.png`) });
    }
  };
  const at = (path) => (phone) => phone.open(path);
  const refused = (phone) => phone.page.waitForSelector('.refusal:not(:empty)');

  const link = await linkFor(alice);
  await look('join', (phone) => phone.page.goto(link));
  await first.submit({ passphrase: PASSPHRASE, again: PASSPHRASE });
  await first.page.waitForSelector('#app');
  const session = await first.context.cookies();
  await first.context.clearCookies();
  await look('spent-link', (phone) => phone.page.goto(link));
  await look('sign-in', async (phone) => {
    await phone.open('/');
    await phone.submit({ name: 'Nobody', passphrase: 'wrong' });
    await refused(phone);
  });
  for (const { context } of phones) await context.addCookies(session);
  await look('empty', at('/'));
  await look('new', async (phone) => {
    await phone.open('/new');
    await phone.submit({ name: 'Bob', invitation: 'This is no invitation' });
    await refused(phone);
  });

  const names = { en: 'Bob', es: 'Abuela', fa: 'مادربزرگ', desktop: 'Aunt Margaret and everyone at the farm' };
  const invitations = {};
  await look('invitation', async (phone, reader) => {
    await phone.open('/new');
    await phone.submit({ name: names[reader] });
    invitations[reader] = await phone.page.inputValue('#invitation');
  });
  const grandmother = await Account.add(bob.home, 'Grandmother');
  await bob.accept('Alice', invitations.en);
  await grandmother.accept('Alice', invitations.fa);
  await bob.sendFile('Alice', await first.photo(800, 600), 'hills.jpg');
  await bob.send('Alice', 'We got here safely. This is the view!');
  await first.open('/');
  await first.see('2 unread');
  await first.openChat('Bob');
  const chat = new URL(first.page.url()).pathname;
  await first.send('Lovely! How is everyone?');
  await first.see('Delivered', '#messages');
  await bob.send('Alice', 'همه خوب هستیم. دلمان برایت تنگ شده!');
  await first.see('همه خوب', '#messages');
  await grandmother.sendFile('Alice', Buffer.alloc(30_000), 'recipes.pdf');
  await grandmother.send('Alice', `https://a.example/${'long'.repeat(20)}`);
  await grandmother.send('Alice', 'سلام عزیزم! حالت چطور است؟');
  await first.open('/');
  await first.see('3 unread');

  await look('list', at('/'));
  await look('chat', at(chat));
  await look('contact', at(chat.replace('chat', 'contact')));
  await look('invited', (phone) => phone.openChat(names.desktop));
  await look('picked', async (phone) => {
    await phone.openChat(names.fa);
    await phone.pick('garden.jpg', 'image/jpeg', await phone.photo(400, 300));
    await phone.page.locator('.menu summary').first().click();
  });
  await look('large-text', async ({ page }) => {
    await page.evaluate(() => (document.documentElement.style.fontSize = '200%'));
    const { y, height } = await page.locator('#composer .primary').boundingBox();
    assert.ok(y + height <= page.viewportSize().height, 'the button to send is off the screen');
  });
  for (const { page } of phones) await page.click('#unpick');
  await look('search', async (phone) => {
    await phone.open('/search');
    await phone.submit({ words: 'e' });
    await phone.page.waitForSelector('.hit');
  });
  await look('settings', at('/settings'));

  alice.link.cut();
  await first.open(chat);
  await first.send('The Internet is down here. We are fine.');
  await first.see('Offline since');
  await look('offline', async (phone) => {
    await phone.open(chat);
    await phone.page.click('.way summary');
  });
  // In two steps, since a session ends after 90 days without use.
  for (const days of [75, 150]) {
    alice.home.setClock(days * DAY, { clientsToo: false });
    await first.open(chat);
  }
  await first.see('Send a courier soon');
  await first.see('Send again');
  await look('failed', at(chat));
  await alice.home.stop();
  await look('lost', (phone) => phone.page.waitForSelector('#lost:not(:empty)'));

  assert.deepEqual([...found, ...phones.flatMap(({ faults }) => faults)], []);
});
