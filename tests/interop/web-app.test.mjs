// Two households use the web app in Chromium: Alice over plain HTTP, and Bob over TLS.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { test } from 'node:test';

import { Account, carry } from './lib/accounts.mjs';
import { startRelay } from './lib/network.mjs';
import { PASSPHRASE, Phone, befriend, linkFor, startBrowser, startHousehold } from './lib/phone.mjs';
import { scratchDir } from './lib/support.mjs';

/** A tenth of a second of silence, as a WAV file. */
function silence() {
  const header = '52494646 44030000 57415645 666d7420 10000000 0100 0100 401f0000 401f0000 0100 0800 64617461 20030000';
  return Buffer.concat([Buffer.from(header.replaceAll(' ', ''), 'hex'), Buffer.alloc(800, 128)]);
}

/** Records a moment of a changing canvas, as WebM. It runs in the browser. */
async function film() {
  const pen = document.createElement('canvas').getContext('2d');
  const recorder = new MediaRecorder(pen.canvas.captureStream(), { mimeType: 'video/webm' });
  const [parts, painter] = [[], setInterval(() => pen.fillRect(0, 0, 99, 99), 20)];
  await new Promise((resolve) => {
    recorder.ondataavailable = ({ data }) => parts.push(data) && parts.filter(({ size }) => size).length >= 3 && recorder.state === 'recording' && recorder.stop();
    recorder.onstop = resolve;
    recorder.start(100);
  });
  clearInterval(painter);
  return [...new Uint8Array(await new Blob(parts).arrayBuffer())];
}

test('the web app, in two homes', async (t) => {
  const [relay, browser] = await Promise.all([startRelay(t), startBrowser(t)]);
  const accounts = await Promise.all([startHousehold(t, relay, 'Alice'), startHousehold(t, relay, 'Bob', { scheme: 'https' })]);
  const [alice, bob] = await Promise.all(accounts.map((account) => Phone.join(browser, account)));
  assert.equal(await alice.page.evaluate(() => isSecureContext), false);
  await befriend(alice, bob);
  const last = ({ page }) => page.locator('.message').last();

  await t.test('a text appears by itself, stays text, and gets its receipt in words', async () => {
    const text = '<img src=x onerror=alert(1)> سلام & "hello"';
    await bob.send(text);
    await alice.see(text, '#messages');
    await bob.see('Delivered', '#messages');
    assert.equal(await alice.page.locator('#messages img').count(), 0);
  });

  await t.test('both see the same safety number', async () => {
    const numbers = [];
    for (const { page } of [alice, bob]) {
      await page.click('.who');
      numbers.push(await page.textContent('.safety'));
      await page.goBack();
    }
    assert.match(numbers[0], /^(\d{5} ){12}$/);
    assert.equal(numbers[0], numbers[1]);
  });

  await t.test('the list counts what is unread, until it has been read', async () => {
    await alice.open('/');
    await bob.send('One');
    await bob.send('Two');
    await alice.see('2 unread messages');
    await alice.openChat('Bob');
    await alice.open('/');
    assert.equal(await alice.page.locator('.count').count(), 0);
    await alice.openChat('Bob');
  });

  await t.test('a photo is made smaller and loses its location, unless the person says not to', async () => {
    const [plain, exif] = [await alice.photo(3200, 2400), Buffer.from('\xff\xe1\x00\x13Exif\0\0GPSLatitude', 'latin1')];
    const photo = Buffer.concat([plain.subarray(0, 2), exif, plain.subarray(2)]);
    for (const [name, width] of [['small.jpg', 1600], ['whole.jpg', 3200]]) {
      await alice.pick(name, 'image/jpeg', photo);
      if (width === 3200) await alice.page.uncheck('#shrink');
      await alice.send();
      await bob.page.waitForFunction(([alt, wide]) => document.querySelector(`img[alt*="${alt}"]`)?.naturalWidth === wide, [name, width]);
      await last(bob).locator('summary').click();
      const saved = await bob.download(last(bob).getByText('Save'));
      assert.deepEqual([saved.includes('GPSLatitude'), saved.equals(photo)], Array(2).fill(width === 3200));
    }

    await alice.pick('broken.jpg', 'image/jpeg', photo.subarray(0, 120));
    await alice.pick('tall.jpg', 'image/jpeg', await alice.photo(200, 4000));
    await alice.press('Send');
    await alice.see('broken.jpg: This photo can’t be made smaller');
    await bob.page.waitForFunction(() => document.querySelector('img[alt*="tall.jpg"]')?.naturalWidth === 200);
    await alice.press('Cancel');
  });

  await t.test('audio and video play, and anything else downloads whole', async () => {
    const media = [['audio', 'note.wav', silence()], ['video', 'film.webm', Buffer.from(await alice.page.evaluate(film))]];
    for (const [element, name, content] of media) {
      await alice.pick(name, 'application/octet-stream', content);
      await alice.send();
      await bob.page.locator(element).evaluate((player) => Object.assign(player, { muted: true }).play());
    }
    const content = randomBytes(1_200_000);
    await alice.pick('archive.bin', 'application/octet-stream', content);
    await alice.send('With a caption');
    assert.ok(content.equals(await bob.download(bob.page.locator('a.file', { hasText: 'archive.bin' }))));
  });

  await t.test('if the answer to an upload is lost, the file goes once, and so does what is typed since', async () => {
    const loseAnswer = async (route) => {
      const url = new URL(route.request().url().replace('router.test', '127.0.0.1'));
      await fetch(url, { method: 'POST', body: 'once', headers: { ...(await route.request().allHeaders()), origin: url.origin } });
      await route.abort();
    };
    await alice.page.route('**/file?*', loseAnswer, { times: 1 });
    await alice.pick('once.txt', 'text/plain', Buffer.from('once'));
    await alice.press('Send');
    await alice.see('That did not reach the router');
    await alice.see('once.txt', '#messages');
    await alice.send('An afterthought');
    await bob.see('An afterthought', '#messages');
    assert.equal(await alice.page.locator('.message', { hasText: 'once.txt' }).count(), 1);
  });

  await t.test('a page or a drawing from a contact is only ever a download', async () => {
    const drawing = Buffer.from('<svg xmlns="http://www.w3.org/2000/svg"><script>alert(1)</script></svg>');
    for (const name of ['drawing.svg', 'page.html', 'disguised.png']) {
      await alice.pick(name, 'application/octet-stream', drawing);
      await alice.send();
      const link = bob.page.locator('a.file:visible', { hasText: name });
      const headers = await link.evaluate(async ({ href }) => Object.fromEntries((await fetch(href.replace('/file/', '/media/'))).headers));
      assert.equal(headers['content-type'], 'application/octet-stream');
      assert.match(headers['content-disposition'], /^attachment/);
      assert.match(headers['content-security-policy'], /sandbox/);
    }
  });

  await t.test('a change needs both our origin and the proof from our page', async () => {
    const url = await alice.page.locator('#composer').evaluate(({ action }) => action.replace('router.test', '127.0.0.1'));
    const [[cookie], proof] = [await alice.context.cookies(), await alice.page.getAttribute('#app', 'data-proof')];
    assert.deepEqual([cookie.httpOnly, cookie.sameSite, (await bob.context.cookies())[0].secure], [true, 'Lax', true]);
    const own = new URL(url).origin;
    for (const [origin, given, status] of [['http://other.example', proof, 403], [own, 'a'.repeat(64), 403], [own, proof, 303]]) {
      const [headers, body] = [{ origin, cookie: `${cookie.name}=${cookie.value}` }, new URLSearchParams({ text: 'Posted', proof: given })];
      assert.equal((await fetch(url, { method: 'POST', headers, body, redirect: 'manual' })).status, status);
    }
  });

  await t.test('a long conversation pages back, and search leads into it', async () => {
    const url = await alice.page.getAttribute('#composer', 'action');
    await alice.page.evaluate(async (action) => {
      const { proof } = document.getElementById('app').dataset;
      for (let number = 1; number <= 70; number++) {
        await fetch(action, { method: 'POST', headers: { scripted: 'yes' }, body: new URLSearchParams({ text: `Line ${number}.`, proof }) });
      }
    }, url);
    await alice.page.reload();
    assert.equal(await alice.page.locator('#messages').getByText('Two').count(), 0);
    await alice.page.waitForFunction(() => {
      document.getElementById('older')?.scrollIntoView();
      return !document.getElementById('older');
    });
    await alice.see('Two', '#messages');
    await alice.open('/search');
    await alice.submit({ words: 'CAPTION' });
    await alice.page.click('.hit');
    await alice.see('With a caption', '.found');
    await bob.see('Line 70.', '#messages');
    await alice.openChat('Bob');
  });

  await t.test('a deleted message stays deleted', async () => {
    await last(alice).locator('summary').click();
    alice.page.once('dialog', (question) => question.accept());
    await alice.press('Delete for me');
    await alice.see('Line 69.', '#messages .message:last-child');
    await alice.page.reload();
    assert.match(await last(alice).textContent(), /Line 69\./);
  });

  await t.test('without the router the page says so, keeps the draft, and goes on after a restart', async () => {
    await alice.page.fill('#composer textarea', 'Half a thought');
    await alice.page.reload();
    await alice.account.home.stop('SIGKILL');
    await alice.see('Can’t reach the router');
    await alice.press('Send');
    await alice.see('That did not reach the router');
    await alice.account.home.start();
    await alice.see('Online');
    await alice.press('Send');
    await bob.see('Half a thought', '#messages');
  });

  await t.test('offline, the way out tells what waits and when the last courier came', async () => {
    alice.account.link.cut();
    await alice.see('Offline since');
    await alice.send('By courier');
    await alice.see('1 message waiting');
    await alice.see('No courier has come yet');
    await carry(scratchDir(), alice.account.home, relay, alice.account.home);
    await bob.see('By courier', '#messages');
    await alice.account.home.restart();
    await alice.open('/');
    await alice.see('Last courier');
    alice.account.link.restore();
    await alice.see('Online');
    await alice.openChat('Bob');
  });

  await t.test('a message that was turned away can be sent again', async () => {
    await bob.page.click('.who');
    await bob.page.getByText('Block', { exact: true }).click();
    await bob.press('Block Alice');
    await bob.see('You have blocked Alice');
    // Until the Internet gateway has heard of the block, it takes her messages, and they only go unanswered.
    const isRefused = async () => (await alice.page.locator('.failure').count()) || void (await alice.send('Knock'));
    await alice.account.until('a refusal', isRefused);
    await bob.page.click('.who');
    await bob.press('Unblock');
    await bob.send('Sorry');
    await alice.see('Sorry', '#messages');
    const id = await alice.page.locator('.message:has(.failure)').first().getAttribute('id');
    await alice.page.locator(`#${id}`).getByText('Send again').click();
    await alice.see('Delivered', `#${id}`);
  });

  await t.test('another phone signs in, is listed, and is signed out from the first', async () => {
    const other = await Phone.of(browser, alice.account, { javaScriptEnabled: false });
    await other.signIn('not the passphrase');
    await other.see('The name or the passphrase is wrong');
    await other.signIn();
    await other.see('Bob');
    await alice.open('/settings');
    await alice.press('Sign it out');
    await alice.page.waitForSelector('.sessions li:only-child');
    await other.open('/');
    await other.see('Your name');

    await alice.page.locator('summary', { hasText: 'Change the passphrase' }).click();
    await alice.submit({ old: PASSPHRASE, passphrase: 'a new passphrase', again: 'a new passphrase' });
    await alice.see('has been changed');
    await alice.press('Sign out');
    await alice.see('Your name');
    await alice.signIn('a new passphrase');
    await alice.see('Bob');
  });

  await t.test('a link works once, and guessing is slowed down', async () => {
    const carol = await Account.add(bob.account.home, 'Carol');
    const [phone, link] = [await Phone.of(browser, carol), await linkFor(carol)];
    await phone.page.goto(link);
    await phone.page.reload();
    await phone.see('your messages are lost for good');
    await phone.submit({ passphrase: PASSPHRASE, again: PASSPHRASE });
    await phone.see('Nobody here yet');
    await phone.context.clearCookies();
    await phone.page.goto(link);
    await phone.see('This link has been used');
    for (let guess = 0; guess < 5; guess++) {
      await phone.signIn(`guess ${guess}`);
      await phone.see('is wrong');
    }
    await phone.signIn();
    await phone.see('Too many wrong tries');
    await carol.home.do('accounts', 'reset', 'Carol', '--yes');
    await (await Phone.join(browser, carol)).see('Nobody here yet');
  });

  await t.test('after a reset the contacts are kept, and can be renamed and removed', async () => {
    await bob.page.fill('#composer textarea', 'A secret');
    await bob.account.home.do('accounts', 'reset', 'Bob', '--yes');
    await bob.see('Your name');
    await bob.page.waitForFunction(() => localStorage.length === 0);
    const anew = await Phone.join(browser, bob.account);
    await anew.openChat('Alice');
    assert.equal(await anew.page.locator('#messages').getByText('Sorry').count(), 0);
    await anew.send('A fresh start');
    await alice.see('A fresh start');
    await anew.page.click('.who');
    await anew.submit({ name: 'Aunt Alice' });
    await anew.page.locator('.who', { hasText: 'Aunt Alice' }).click();
    await anew.page.getByText('Remove', { exact: true }).click();
    await anew.press('Remove, and delete the messages');
    await anew.see('Nobody here yet');
  });

  assert.deepEqual([...alice.faults, ...bob.faults], []);
});
