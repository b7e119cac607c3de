// What every page has: times in the phone's own zone, and forms that keep what was typed in them when
// the router refuses them or cannot be reached.

document.documentElement.classList.add('has-scripts');

export const byId = (id) => document.getElementById(id);
/** One of the sentences that the page has brought in the reader's language. */
export const say = (key) => byId('words').content.querySelector(`[data-key=${key}]`).textContent;
/** Nothing in the result loads or runs until it is put into the page. */
export const parse = (markup) => new DOMParser().parseFromString(markup, 'text/html');

// The phone's own variant of the page's language says whether its clock has 12 hours or 24.
const language = document.documentElement.lang;
const locale = navigator.languages.find((tag) => tag.split('-')[0] === language) ?? language;
const format = (date, options) => date.toLocaleString(locale, options);

export function dayOf(date) {
  const daysAgo = Math.round((new Date().setHours(0, 0, 0, 0) - new Date(date).setHours(0, 0, 0, 0)) / 86_400_000);
  if (daysAgo === 0 || daysAgo === 1) return say(daysAgo ? 'yesterday' : 'today');
  return format(date, { day: 'numeric', month: 'long', year: Math.abs(daysAgo) > 180 ? 'numeric' : undefined });
}

const isToday = (date) => date.toDateString() === new Date().toDateString();
const TIME_FORMS = {
  hour: (date) => format(date, { hour: 'numeric', minute: '2-digit' }),
  day: (date) => format(date, { day: 'numeric', month: 'long', year: 'numeric' }),
  full: (date) => format(date, { day: 'numeric', month: 'short', hour: 'numeric', minute: '2-digit' }),
  short(date) {
    const isOld = Date.now() - date > 180 * 86_400_000;
    return isToday(date) ? TIME_FORMS.hour(date) : format(date, { day: 'numeric', month: 'short', year: isOld ? 'numeric' : undefined });
  },
};

export function showTimes(root) {
  for (const time of root.querySelectorAll('time')) {
    const date = new Date(time.dateTime);
    time.textContent = TIME_FORMS[time.dataset.form](date);
    time.title = format(date, { dateStyle: 'full', timeStyle: 'short' });
  }
}

/** Shows why a form was not taken, or with no reason clears that. */
export function refuse(form, reason = '') {
  const place = form.querySelector('.refusal');
  place.textContent = reason;
  if (reason) place.scrollIntoView({ block: 'nearest' });
}

/** The sentence on the page with which the router has refused something. */
export const reasonIn = (markup) => parse(markup).getElementById('refusal')?.textContent ?? say('not-sent');

async function submit(form) {
  const body = new URLSearchParams(new FormData(form));
  const response = await fetch(form.getAttribute('action'), { method: 'POST', body, headers: { scripted: 'yes' } });
  if (!response.ok) return refuse(form, reasonIn(await response.text()));
  if (response.redirected) return location.replace(response.url);
  refuse(form);
  if (response.status === 204) return form.dispatchEvent(new Event('done', { bubbles: true }));
  // The answer is a page that has no address of its own, such as a new invitation.
  const page = parse(await response.text());
  document.querySelector('main').replaceWith(page.querySelector('main'));
  document.title = page.title;
  prepare(document.querySelector('main'));
  Object.assign(document.querySelector('main h1'), { tabIndex: -1 }).focus();
}

document.addEventListener('submit', async (event) => {
  const form = event.target;
  if (event.defaultPrevented) return;
  event.preventDefault();
  if (form.getAttribute('aria-busy')) return;
  if (form.getAttribute('action').endsWith('/delete') && !confirm(say('delete-confirm'))) return;
  form.setAttribute('aria-busy', true);
  // An earlier refusal stays meanwhile, or the page would shift under a second tap.
  await submit(form).catch(() => refuse(form, say('not-sent')));
  form.removeAttribute('aria-busy');
});

export const draftPrefix = `draft ${byId('app')?.dataset.account} `;

/** A browser that has been signed out, by whatever means, keeps no drafts. */
function forgetDrafts() {
  try {
    for (const key of Object.keys(localStorage)) if (key.startsWith('draft ')) localStorage.removeItem(key);
  } catch {
    // A browser that allows no storage has no drafts either.
  }
}

function invitationFile() {
  return new File([byId('invitation').value, '\n'], byId('save').dataset.name, { type: 'text/plain' });
}

const BUTTONS = {
  // It is shared as a file, since chats cut a text of this length.
  share: () => navigator.share({ files: [invitationFile()] }).catch(() => {}),
  save() {
    const link = Object.assign(document.createElement('a'), { href: URL.createObjectURL(invitationFile()) });
    link.download = byId('save').dataset.name;
    link.click();
  },
  copy() {
    // The newer way to copy needs TLS. If this fails too, the text is at least selected.
    byId('invitation').select();
    if (document.execCommand('copy')) byId('copied').textContent = say('copied');
  },
};

document.addEventListener('click', ({ target }) => {
  const button = target.closest('button[type=button]');
  if (button?.dataset.opens) byId(button.dataset.opens).click();
  else BUTTONS[button?.id]?.();
});

/** Editors on Windows may have saved an invitation in UTF-16. */
async function textOf(file) {
  const bytes = new Uint8Array(await file.arrayBuffer());
  return new TextDecoder({ 0xff: 'utf-16le', 0xfe: 'utf-16be' }[bytes[0]] ?? 'utf-8').decode(bytes);
}

document.addEventListener('change', async ({ target }) => {
  if ('reveal' in target.dataset) {
    for (const field of target.form.querySelectorAll('[autocomplete$=password]')) field.type = target.checked ? 'text' : 'password';
  } else if (target.id === 'invitation-file' && target.files.length) {
    const isSmall = target.files[0].size <= 250_000;
    refuse(target.form, isSmall ? '' : say('error-invitation-absent'));
    if (isSmall) byId('pasted').value = await textOf(target.files[0]);
    target.value = '';
  }
});

/** Makes a part of the page ready, once it is there. */
function prepare(root) {
  showTimes(root);
  if (byId('share') && navigator.canShare?.({ files: [invitationFile()] })) byId('share').hidden = false;
  else byId('save')?.classList.add('primary');
}

prepare(document);
if (byId('sign-in')) forgetDrafts();
