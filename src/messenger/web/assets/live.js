// Keeps a page current, says so when the router is lost, and loads more of a conversation as it is scrolled.
import { byId, dayOf, parse, say, showTimes } from './page.js';

/** The router answers within 15 seconds even if nothing has happened. */
const PATIENCE_MS = 25_000;
const RETRY_MS = 2000;
/** While a file is arriving there is always news, and a small router should not spend its time telling it. */
const PAUSE_MS = 300;

const { root, open } = byId('app').dataset;
const [scroller, messages] = [byId('scroller'), byId('messages')];
let position = byId('app').dataset.position;
let way = '';
let request;

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const numberOf = (message) => Number(message.dataset.number);
const shownMessages = () => [...messages.querySelectorAll('.message')];

/** Puts a heading above the first message of each day. Only the phone knows where its days begin. */
function markDays() {
  for (const heading of messages.querySelectorAll('.day')) heading.remove();
  let last;
  for (const message of shownMessages()) {
    const day = dayOf(new Date(message.querySelector('time').dateTime));
    if (day !== last) message.before(Object.assign(document.createElement('p'), { className: 'day', textContent: day }));
    last = day;
  }
}

/** Updates a message that is shown, without disturbing its player or its open menu. */
function update(shown, fresh) {
  const [status, hadFocus] = [fresh.querySelector('.status'), shown.querySelector('.status').contains(document.activeElement)];
  status.querySelector('.menu').open = shown.querySelector('.menu').open;
  shown.querySelector('.status').replaceWith(status);
  if (!shown.querySelector('.whole')) shown.querySelector('.attachment')?.replaceWith(fresh.querySelector('.attachment') ?? '');
  if (hadFocus) status.querySelector('summary').focus();
  showTimes(shown);
}

/** Adds a message in its place, unless that is in a part of the conversation that has not been loaded. */
function add(fresh) {
  const shown = shownMessages();
  const next = shown.find((other) => numberOf(other) > numberOf(fresh));
  if (next ? next === shown[0] && byId('older') : byId('newer')) return;
  messages.insertBefore(fresh, next ?? null);
  showTimes(fresh);
  if (!fresh.matches('.own')) byId('announcement').textContent = `${say('new-message')} ${fresh.querySelector('.text')?.textContent.slice(0, 200) ?? ''}`;
}

function applyToConversation(news) {
  // What is being typed is safe in its draft, but a file that has been picked is not.
  if (news.standing !== byId('history').dataset.standing && byId('picked')?.hidden !== false) {
    return news.standing ? location.reload() : location.replace(`${root}/`);
  }
  // The column is reversed, so its end is at zero.
  const [isAtEnd, top, height] = [scroller.scrollTop > -60, scroller.scrollTop, scroller.scrollHeight];
  for (const markup of news.messages) {
    const fresh = parse(markup).body.firstElementChild;
    if (byId(fresh.id)) update(byId(fresh.id), fresh);
    else add(fresh);
  }
  const from = news.latest?.length === 100 ? news.latest[0] : 0;
  for (const shown of news.latest ? shownMessages() : []) {
    if (numberOf(shown) >= from && !news.latest.includes(numberOf(shown))) shown.remove();
  }
  markDays();
  scroller.scrollTop = isAtEnd ? 0 : top - (scroller.scrollHeight - height);
}

/** Replaces a part of the page, and keeps the keyboard's place in it. */
function replace(part, markup) {
  const [focused, isOpen] = [part.contains(document.activeElement) && document.activeElement, part.querySelector('[open]')];
  part.replaceChildren(...parse(markup).body.childNodes);
  showTimes(part);
  if (isOpen) part.querySelector('details').open = true;
  if (focused) [...part.querySelectorAll(focused.tagName)].find((other) => other.href === focused.href)?.focus();
}

async function ask() {
  const query = new URLSearchParams({ position, way, ...(open && { open }), ...(messages && { reading: byId('newer') ? 'earlier' : 'end' }) });
  request = new AbortController();
  const timer = setTimeout(() => request.abort(), PATIENCE_MS);
  try {
    const response = await fetch(`${root}/updates?${query}`, { signal: request.signal });
    // The session has been ended, and the next page asks for the passphrase.
    if (response.status === 403) location.reload();
    if (!response.ok) throw new Error(`the router answered ${response.status}`);
    return await response.json();
  } finally {
    clearTimeout(timer);
  }
}

async function follow() {
  for (;;) {
    while (document.hidden) await new Promise((resolve) => document.addEventListener('visibilitychange', resolve, { once: true }));
    const news = await ask().catch(() => null);
    if (news) {
      byId('lost').textContent = '';
      if (news.way_digest !== way) replace(byId('way'), news.way);
      if (news.list !== null) replace(byId('list'), news.list);
      if (news.standing !== null) applyToConversation(news);
      [position, way] = [news.position, news.way_digest];
    } else if (!document.hidden && !isLeaving) {
      // With no way out to compare, the router answers the next request at once.
      [byId('lost').textContent, way] = [byId('lost').textContent || say('lost'), ''];
    }
    await sleep(news ? PAUSE_MS : RETRY_MS);
  }
}

/** Follows the link to older or newer messages, and takes them from that page into this one. */
async function loadMore(link) {
  if (link.dataset.isLoading) return;
  link.dataset.isLoading = 'yes';
  const response = await fetch(link.href).catch(() => null);
  const page = response?.ok ? parse(await response.text()) : null;
  delete link.dataset.isLoading;
  if (!page?.getElementById('messages')) return;
  const [top, height] = [scroller.scrollTop, scroller.scrollHeight];
  messages[link.id === 'older' ? 'prepend' : 'append'](...page.getElementById('messages').children);
  const next = page.getElementById(link.id);
  if (next) link.href = next.getAttribute('href');
  else link.replaceWith(link.id === 'older' ? (page.querySelector('.aside') ?? '') : '');
  showTimes(messages);
  markDays();
  scroller.scrollTop = link.id === 'older' ? top : top - (scroller.scrollHeight - height);
  // Watching afresh finds out whether the link is still in sight.
  watcher.unobserve(link);
  if (next) watcher.observe(link);
}

const watcher = new IntersectionObserver((entries) => entries.forEach((entry) => entry.isIntersecting && loadMore(entry.target)));

/** A file may only be named like a picture, or be in a format that this phone cannot play. */
const offerDownload = (medium) => medium.closest('.attachment')?.classList.remove('shown');

if (messages) {
  markDays();
  for (const link of [byId('older'), byId('newer')].filter(Boolean)) {
    watcher.observe(link);
    link.addEventListener('click', (event) => {
      event.preventDefault();
      loadMore(link);
    });
  }
  messages.addEventListener('error', ({ target }) => offerDownload(target), true);
  for (const medium of messages.querySelectorAll('img, audio, video')) {
    if (medium.error || (medium.complete && medium.currentSrc && !medium.naturalWidth)) offerDownload(medium);
  }
  messages.addEventListener('done', ({ target }) => {
    if (!target.getAttribute('action').endsWith('/delete')) return;
    target.closest('.message').remove();
    markDays();
    scroller.focus();
  });
}

// A hidden page asks nothing, so that it marks nothing as read and keeps no connection.
let isLeaving = false;
document.addEventListener('visibilitychange', () => document.hidden && request?.abort());
addEventListener('offline', () => request?.abort());
addEventListener('beforeunload', () => {
  // Some browsers end the request as soon as a link is followed, even if that is only a download.
  isLeaving = true;
  setTimeout(() => (isLeaving = false), RETRY_MS);
});
follow();
