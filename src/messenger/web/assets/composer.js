// Writing: the draft that outlasts a reload, picking files, making photos smaller, and sending.
import { byId, draftPrefix, reasonIn, refuse, say } from './page.js';

/** The limit is on the area, so that a panorama or a long screenshot stays readable. */
const MOST_PIXELS = 1600 * 1200;
const QUALITY = 0.82;
/** A caption goes in the URL, so a longer text is sent as a message of its own. */
const LONGEST_CAPTION = 1000;
/** How long a request may go without any progress, and how long a slow router may take over a whole file. */
const [STALL_MS, STORING_MS] = [30_000, 600_000];

const form = byId('composer');
const field = form?.elements.text;
const draftName = `${draftPrefix}${byId('app').dataset.open}`;
/** Each file that has been picked, with its key. */
let picked = [];
let request;
let textKey;
let isCancelled;

/** If a request's answer is lost, the same key makes sure that trying again does not send twice. */
const newKey = () => crypto.getRandomValues(new Uint32Array(4)).join('-');
const isPhoto = ({ type }) => /^image\/(jpeg|png|webp|heic|heif|avif)$/.test(type);

function saveDraft() {
  field.style.height = 'auto';
  field.style.height = `${field.scrollHeight + 2}px`;
  try {
    if (field.value) localStorage.setItem(draftName, JSON.stringify({ text: field.value, key: textKey }));
    else localStorage.removeItem(draftName);
  } catch {
    // Without storage, the text lasts as long as the page does.
  }
}

function loadDraft() {
  try {
    ({ text: field.value, key: textKey } = JSON.parse(localStorage.getItem(draftName)));
  } catch {
    textKey = newKey();
  }
  saveDraft();
}

function showPicked() {
  const [panel, files] = [byId('picked'), picked.map(({ file }) => file)];
  const [preview, photo] = [panel.querySelector('img'), files.find(isPhoto)];
  panel.hidden = !files.length;
  panel.querySelector('p').textContent = files.map(({ name }) => name).join(', ');
  panel.querySelector('label').hidden = preview.hidden = !photo;
  URL.revokeObjectURL(preview.src);
  if (photo) preview.src = URL.createObjectURL(photo);
  // The choice to give a location away must not outlast the photos that it was made for.
  if (!files.length) byId('shrink').checked = true;
}

function pick(files) {
  const fitting = [...files].filter(({ size }) => size <= Number(form.dataset.maxSize));
  refuse(form, fitting.length < files.length ? say('error-too-large') : '');
  picked.push(...fitting.map((file) => ({ file, key: newKey() })));
  showPicked();
}

/** Draws a photo anew, which leaves out all that its camera wrote into it, such as where it was taken. */
async function shrink(file) {
  const image = Object.assign(new Image(), { src: URL.createObjectURL(file) });
  try {
    await image.decode();
    const scale = Math.min(1, Math.sqrt(MOST_PIXELS / (image.naturalWidth * image.naturalHeight)));
    const [width, height] = [image.naturalWidth, image.naturalHeight].map((side) => Math.ceil(side * scale));
    const canvas = Object.assign(document.createElement('canvas'), { width, height });
    const context = Object.assign(canvas.getContext('2d'), { fillStyle: '#fff', imageSmoothingQuality: 'high' });
    context.fillRect(0, 0, width, height);
    context.drawImage(image, 0, 0, width, height);
    const encode = (type) => new Promise((resolve) => canvas.toBlob(resolve, type, QUALITY));
    const jpeg = await encode('image/jpeg');
    // A screenshot is often smaller as a PNG.
    const png = file.type === 'image/png' && (await encode('image/png'));
    const [blob, ending] = png && png.size < jpeg.size ? [png, '.png'] : [jpeg, '.jpg'];
    return new File([blob.slice()], file.name.replace(/(\.[^.]*)?$/, ending));
  } catch {
    // Sending it as it is would give its location away against the person's choice.
    throw new Error(`\u2068${file.name}\u2069: ${say('cannot-shrink')}`);
  } finally {
    URL.revokeObjectURL(image.src);
  }
}

/** Unlike fetch(), this tells how far an upload is. It fails with a sentence for the person. */
function post(url, body, key, onProgress = () => {}) {
  return new Promise((resolve, reject) => {
    const own = (request = new XMLHttpRequest());
    let timer;
    const giveUpAfter = (ms) => {
      clearTimeout(timer);
      timer = setTimeout(() => own.abort(), ms);
    };
    own.open('POST', url);
    for (const header of Object.entries({ scripted: 'yes', proof: form.elements.proof.value, 'idempotency-key': key })) {
      own.setRequestHeader(...header);
    }
    own.upload.onprogress = ({ loaded, total }) => {
      giveUpAfter(loaded === total && body instanceof File ? STORING_MS : STALL_MS);
      onProgress(loaded / total);
    };
    own.onloadend = () => {
      clearTimeout(timer);
      if (own.status === 204) resolve();
      else reject(new Error(reasonIn(own.responseText)));
    };
    giveUpAfter(STALL_MS);
    own.send(body);
  });
}

/** Takes what has been sent out of the field, and leaves whatever has been typed since. */
function clearSent(text) {
  if (field.value.startsWith(text)) field.value = field.value.slice(text.length);
  textKey = newKey();
  saveDraft();
}

async function send() {
  const [url, key, bar] = [form.getAttribute('action'), textKey, byId('picked').querySelector('progress')];
  let text = field.value;
  let unshrunk;
  for (const next of [...picked]) {
    // A photo that cannot be made smaller stays picked, and holds up no other.
    const file = byId('shrink').checked && isPhoto(next.file) ? await shrink(next.file).catch((error) => void (unshrunk = error)) : next.file;
    if (!picked.includes(next)) return;
    if (!file) continue;
    // An earlier try may have been stored after all, so what has been typed since goes by itself.
    const caption = (next.caption ??= text.length <= LONGEST_CAPTION ? text : '');
    const query = new URLSearchParams({ name: file.name, text: caption.trim() });
    Object.assign(bar, { hidden: false, value: 0 });
    await post(`${url.replace(/text$/, 'file')}?${query}`, file, next.key, (share) => (bar.value = share || 0)).finally(() => (bar.hidden = true));
    picked = picked.filter((other) => other !== next);
    showPicked();
    if (caption && text.startsWith(caption)) {
      clearSent(caption);
      text = text.slice(caption.length);
    }
  }
  if (unshrunk) throw unshrunk;
  if (!text.trim()) return;
  await post(url, new URLSearchParams({ text, proof: form.elements.proof.value }), key);
  clearSent(text);
}

async function onSubmit(event) {
  event.preventDefault();
  if (form.getAttribute('aria-busy')) return;
  form.setAttribute('aria-busy', true);
  refuse(form);
  isCancelled = false;
  field.focus();
  try {
    await send();
    if (byId('newer')) location.replace(location.pathname);
    byId('scroller').scrollTop = 0;
  } catch ({ message }) {
    if (!isCancelled) refuse(form, message);
  }
  form.removeAttribute('aria-busy');
}

if (form) {
  loadDraft();
  byId('shrink').checked = true;
  form.addEventListener('submit', onSubmit);
  field.addEventListener('input', () => {
    textKey = newKey();
    saveDraft();
  });
  field.addEventListener('keydown', (event) => {
    // On a phone, Enter makes a new line, as it does in other messengers.
    if (event.key !== 'Enter' || event.shiftKey || event.isComposing || matchMedia('(pointer: coarse)').matches) return;
    onSubmit(event);
  });
  field.addEventListener('paste', ({ clipboardData }) => clipboardData.files.length && pick(clipboardData.files));
  for (const input of [byId('pick'), byId('take')]) {
    input.addEventListener('change', () => {
      pick(input.files);
      input.value = '';
    });
  }
  byId('picked').querySelector('img').addEventListener('error', ({ target }) => (target.hidden = true));
  byId('unpick').addEventListener('click', () => {
    [picked, isCancelled] = [[], true];
    request?.abort();
    refuse(form);
    showPicked();
    field.focus();
  });
  // A file cannot be kept in a draft, so the browser asks before it is lost.
  addEventListener('beforeunload', (event) => picked.length && event.preventDefault());
}
