// The web app in Chromium, at the size of a small phone.
import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';

import axe from 'axe-core';
import { chromium } from 'playwright-core';

import { Account } from './accounts.mjs';
import { Link } from './listener.mjs';
import { startHome } from './network.mjs';
import { freePort } from './support.mjs';

export const PASSPHRASE = 'four quiet river stones';
/** Unlike localhost, a page from this name is no secure context, just as one from a router is not. */
const ROUTER = 'router.test';
const PHONE = { viewport: { width: 360, height: 700 }, isMobile: true, hasTouch: true };
export const DESKTOP = { viewport: { width: 1200, height: 700 }, isMobile: false, hasTouch: false };

/** Matches a sentence, in which invisible marks may set a name or a number apart. */
const loosely = (words) => [...words].map((letter) => letter.replace(/[$()*+.?[\\\]^{|}]/, '\\$&')).join('[\u2068\u2069]*');

export async function startBrowser(t) {
  const found = process.env.PATH.split(delimiter).map((folder) => join(folder, 'chromium'));
  const executablePath = process.env.CHROMIUM ?? found.find(existsSync);
  assert.ok(executablePath, 'these tests need chromium on the PATH, or its path in CHROMIUM');
  const names = `MAP ${ROUTER} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1`;
  const browser = await chromium.launch({ executablePath, args: [`--host-resolver-rules=${names}`, '--no-proxy-server', '--disable-quic'] });
  t.after(() => browser.close());
  return browser;
}

/** Starts a home with the web app and one account. The home reaches `relay` over the account's `link`. */
export async function startHousehold(t, relay, name, { scheme = 'http', ...options } = {}) {
  const [link, port] = [await Link.start(t, relay.tlsPort), await freePort()];
  const settings = { 'messenger.listen': [`${scheme}://127.0.0.1:${port}`], 'messenger.hosts': [ROUTER] };
  const home = await startHome(t, relay, { port: link.port, settings, ...options });
  home.site = `${scheme}://${ROUTER}:${port}`;
  return Object.assign(await Account.add(home, name), { link });
}

export async function linkFor({ home, name }) {
  return home.site + new URL(JSON.parse(await home.do('accounts', 'link', name, '--json')).url).pathname;
}

/** A browser of its own. It keeps what its scripts throw, what its policy blocks, and any request to another host. */
export class Phone {
  faults = [];

  static async of(browser, account, options = {}) {
    const context = await browser.newContext({ ...PHONE, locale: 'en-GB', ignoreHTTPSErrors: true, ...options });
    // A busy machine can take long over a passphrase or a key.
    context.setDefaultTimeout(120_000);
    const phone = Object.assign(new Phone(), { account, context, page: await context.newPage() });
    phone.page.on('pageerror', (error) => phone.faults.push(error.message));
    phone.page.on('console', (line) => /Content Security Policy/.test(line.text()) && phone.faults.push(line.text()));
    phone.page.on('request', (request) => request.url().includes(account.home.site) || phone.faults.push(request.url()));
    return phone;
  }

  /** Follows a new link, and chooses a passphrase. */
  static async join(browser, account, options) {
    const phone = await Phone.of(browser, account, options);
    await phone.page.goto(await linkFor(account));
    await phone.submit({ passphrase: PASSPHRASE, again: PASSPHRASE });
    await phone.page.waitForSelector('#app');
    return phone;
  }

  async signIn(passphrase = PASSPHRASE) {
    await this.open('/');
    await this.submit({ name: this.account.name, passphrase });
  }

  open(path) {
    return this.page.goto(this.account.home.site + path);
  }

  /** Fills in the form that has the last of these fields, and submits it. */
  async submit(fields) {
    const form = this.page.locator(`form:has([name=${Object.keys(fields).at(-1)}]:visible)`).first();
    for (const [name, value] of Object.entries(fields)) await form.locator(`[name=${name}]`).fill(value);
    await form.locator('button:not([type=button])').click();
  }

  press(name) {
    return this.page.getByRole('button', { name: new RegExp(`^${loosely(name)}\u2069?$`) }).filter({ visible: true }).click();
  }

  /** Waits until the words are shown, within what `selector` finds. */
  see(words, selector = 'body') {
    return this.page.locator(selector).getByText(new RegExp(loosely(words))).filter({ visible: true }).first().waitFor();
  }

  async openChat(name) {
    await this.open('/');
    await this.page.locator('.row', { hasText: name }).click();
    await this.page.waitForSelector('html.has-scripts #scroller');
  }

  /** Sends what has been picked, with this text, and waits until the router has it. */
  async send(text = '') {
    await this.submit({ text });
    await this.page.waitForSelector('#composer:not([aria-busy]):has(#picked[hidden]) textarea:placeholder-shown');
  }

  pick(name, mimeType, buffer) {
    return this.page.setInputFiles('#pick', { name, mimeType, buffer });
  }

  /** Clicks, and returns the file that this downloads. */
  async download(locator) {
    const [download] = await Promise.all([this.page.waitForEvent('download'), locator.click()]);
    return Buffer.concat(await (await download.createReadStream()).toArray());
  }

  /** Draws a landscape, as a JPEG. */
  async photo(width, height) {
    const draw = (size) => {
      const canvas = Object.assign(document.createElement('canvas'), size);
      const pen = canvas.getContext('2d');
      pen.scale(size.width / 100, size.height / 75);
      for (const [colour, x, y, radius] of [['#9fd3ee', 50, 40, 99], ['#ffd75e', 74, 18, 9], ['#6fae62', 85, 95, 56], ['#3f8a55', 15, 105, 60]]) {
        pen.fillStyle = colour;
        pen.beginPath();
        pen.arc(x, y, radius, 0, 7);
        pen.fill();
      }
      return canvas.toDataURL('image/jpeg', 0.95).split(',')[1];
    };
    return Buffer.from(await this.page.evaluate(draw, { width, height }), 'base64');
  }

  /** Lists what axe finds serious in the page, and whether anything sticks out at its side. */
  async barriers() {
    await this.page.evaluate(axe.source);
    return this.page.evaluate(async () => {
      const { violations } = await window.axe.run();
      const serious = violations.filter(({ impact }) => ['serious', 'critical'].includes(impact));
      const frames = [...document.querySelectorAll('html, #scroller, #list, .sheet, #top')];
      return [
        ...serious.flatMap(({ id, nodes }) => nodes.map(({ target }) => `${id} at ${target}`)),
        ...frames.filter((frame) => frame.scrollWidth > frame.clientWidth).map((frame) => `${frame.id || frame.className} is too wide`),
      ];
    });
  }
}

/** Makes two people contacts through their phones, by a saved file. */
export async function befriend(inviter, acceptor) {
  await inviter.open('/new');
  await inviter.submit({ name: acceptor.account.name });
  const buffer = await inviter.download(inviter.page.locator('#save'));
  await acceptor.open('/new');
  await acceptor.page.setInputFiles('#invitation-file', { name: 'invitation.txt', mimeType: 'text/plain', buffer });
  await acceptor.page.waitForFunction(() => document.getElementById('pasted').value);
  await acceptor.page.fill('form:has(#pasted) [name=name]', inviter.account.name);
  await acceptor.page.click('form:has(#pasted) button.primary');
  await acceptor.page.waitForSelector('html.has-scripts #composer');
  await inviter.openChat(acceptor.account.name);
  await inviter.page.waitForSelector('html.has-scripts #composer');
}
