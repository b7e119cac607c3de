// Makes parcels and keys in bulk. The library is too slow for that: it takes 10 ms for a parcel, and 100 ms for a key.
import core from '@relaycorp/relaynet-core';
import { fromBER } from 'asn1js';
import { constants, createHash, createPrivateKey, createPublicKey, generatePrimeSync, randomUUID, sign } from 'node:crypto';
import { promisify } from 'node:util';

import { Node, PARCEL_TYPE } from './nodes.mjs';

const FORMAT_SIGNATURE_LENGTH = 7;
const RAMF_DATE = /20\d{12}/;
const inside = (element) => element.valueBlock.value;

/** A SignedData that the library made, signed again in place for other content of the same length. */
class Mould {
  constructor(bytes, offset, key) {
    const root = fromBER(bytes.subarray(offset)).result;
    // The parser works on a copy.
    const positionOf = ({ byteOffset }) => offset + byteOffset - root.valueBeforeDecodeView.byteOffset;
    const view = (part) => bytes.subarray(positionOf(part), positionOf(part) + part.length);
    const fields = inside(inside(inside(root)[1])[0]);
    const signer = inside(inside(fields.at(-1))[0]);
    const digest = inside(signer[3]).map((attribute) => inside(inside(attribute)[1])[0]).at(-1);
    this.key = { key, padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: 32 };
    this.attributes = view(signer[3].valueBeforeDecodeView);
    this.digest = view(digest.valueBlock.valueHexView);
    this.signatureAt = positionOf(signer.at(-1).valueBlock.valueHexView);
    this.bytes = bytes;
    const content = inside(fields[2])[1] && inside(inside(fields[2])[1])[0];
    const chunks = content?.idBlock.isConstructed ? inside(content) : [content ?? []].flat();
    this.content = chunks.map((chunk) => view(chunk.valueBlock.valueHexView));
  }

  async cast(content = this.content) {
    content.reduce((hash, part) => hash.update(part), createHash('sha256')).digest().copy(this.digest);
    const [copy, asSet] = [Buffer.from(this.bytes), Buffer.from(this.attributes).fill(0x31, 0, 1)];
    (await promisify(sign)('sha256', asSet, this.key)).copy(copy, this.signatureAt);
    return copy;
  }
}

const nativeKey = async (node) =>
  createPrivateKey({ key: await core.derSerializePrivateKey(node.keys.privateKey), format: 'der', type: 'pkcs8' });

/** Makes parcels that differ only in their id and date, each with the headers for its delivery. */
export class Press {
  static async of(route, payload, options) {
    const [press, id, key] = [new Press(), randomUUID(), await nativeKey(route.sender)];
    const parcel = await route.parcel(payload, { ...options, id });
    press.parcel = new Mould(parcel, FORMAT_SIGNATURE_LENGTH, key);
    const [header] = press.parcel.content;
    press.id = header.subarray(header.indexOf(id)).subarray(0, id.length);
    const address = route.recipient.internetAddress;
    if (address) press.address = header.subarray(header.indexOf(address)).subarray(0, address.length);
    const rest = header.subarray(header.indexOf(id) + id.length);
    press.date = rest.subarray(rest.toString('latin1', 0, 32).search(RAMF_DATE));
    if (route.sender.certificate) {
      press.countersignature = new Mould(Buffer.from(await route.sender.countersign(parcel), 'base64'), 0, key);
      press.purpose = deliveryPrefix(parcel.length);
    }
    return press;
  }

  /** Addresses all later parcels to `address`, which must have the same length as the first address. */
  to(address) {
    this.address.write(address);
    return this;
  }

  async next(date = new Date()) {
    this.id.write(randomUUID());
    this.date.write(date.toISOString().replace(/\D/g, '').slice(0, 14));
    const [body, headers] = [await this.parcel.cast(), { 'content-type': PARCEL_TYPE }];
    const signature = await this.countersignature?.cast([this.purpose, body]);
    if (signature) headers.authorization = `Relaynet-Countersignature ${signature.toString('base64')}`;
    return { body, headers };
  }

  batch(count) {
    return Promise.all(Array.from({ length: count }, () => this.next()));
  }
}

/** What precedes a parcel of this length in the bytes that are countersigned. */
function deliveryPrefix(length) {
  const header = (tag, size) => {
    const octets = size < 2 ** 16 ? 2 : 3;
    const bytes = Buffer.from([tag, 0x80 + octets, ...Array(octets).fill(0)]);
    bytes.writeUIntBE(size, 2, octets);
    return bytes;
  };
  const fields = Buffer.concat([Buffer.from('800b2b0601040183ca54000300', 'hex'), header(0x81, length)]);
  return Buffer.concat([header(0x30, fields.length + length), fields]);
}

const inverse = (a, m) => (a === 1n ? 1n : m - (inverse(m % a, a) * m - 1n) / a);

/** Yields any number of nodes quickly. Their keys share primes, so they are distinct but not secure. */
export async function* cheapNodes() {
  const [e, primes] = [65537n, []];
  const encode = (number) => Buffer.from(number.toString(16).replace(/^.(..)*$/, '0$&'), 'hex').toString('base64url');
  for (;;) {
    const p = generatePrimeSync(1024, { bigint: true });
    if (p % e === 1n || p >> 1022n !== 3n) continue;
    for (const q of primes) {
      const d = inverse(e, (p - 1n) * (q - 1n));
      const numbers = { n: p * q, e, d, p, q, dp: d % (p - 1n), dq: d % (q - 1n), qi: inverse(q % p, p) };
      const fields = Object.entries(numbers).map(([name, number]) => [name, encode(number)]);
      const privateKey = createPrivateKey({ key: { kty: 'RSA', ...Object.fromEntries(fields) }, format: 'jwk' });
      yield Node.withKeys({ privateKey, publicKey: createPublicKey(privateKey) });
    }
    primes.push(p);
  }
}
