//! CMS EnvelopedData with key agreement (RS-003, RFC 5753).
//!
//! CBC has no integrity of its own, so an envelope is opened only inside a verified message.

use cms::content_info::CmsVersion;
use zeroize::Zeroizing;

use super::cipher::{self, BLOCK_LEN, Key};
use super::content_info;
use crate::asn1::oid::{self, Oid};
use crate::asn1::{self, Element, Ends, Fields, Malformed, NestedEncoder, Octets, tag};
use crate::memory;
use crate::pki::{Hash, SessionKey, SessionKeyPair};
use crate::secret::random_bytes;

const MAX_KEY_ID_LEN: usize = 64;
const MAX_AGREEMENT_SIZE: usize = 2048;
const MAX_ATTRIBUTES: usize = 16;

const KDFS: [(Oid, Hash); 3] = [
    (oid::ECDH_SHA_256, Hash::Sha256),
    (oid::ECDH_SHA_384, Hash::Sha384),
    (oid::ECDH_SHA_512, Hash::Sha512),
];
/// The key-wrap algorithms, each with the length of its key in bytes.
const WRAPS: [(Oid, u8); 3] =
    [(oid::AES_128_WRAP, 16), (oid::AES_192_WRAP, 24), (oid::AES_256_WRAP, 32)];
/// The content ciphers, each with the length of its key in bytes.
const CIPHERS: [(Oid, u8); 3] =
    [(oid::AES_128_CBC, 16), (oid::AES_192_CBC, 24), (oid::AES_256_CBC, 32)];

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the session key does not fit it")]
pub struct WrongKey;

/// A decoded EnvelopedData, whose content is still encrypted.
pub struct Envelope<'a> {
    pub recipient_key_id: &'a [u8],
    /// The sender's session key, to which a reply is to be encrypted.
    pub originator: SessionKey,
    derivation: Derivation<'a>,
    wrapped_key: &'a [u8],
    key_len: u8,
    iv: &'a [u8],
    ciphertext: Octets<'a>,
}

/// The parameters for deriving the key-wrapping key from the agreed secret.
struct Derivation<'a> {
    hash: Hash,
    wrap: (Oid, u8),
    /// The sender's random "user keying material".
    ukm: Option<&'a [u8]>,
}

impl Derivation<'_> {
    fn key(&self, secret: &[u8], wrap_parameters: &[u8]) -> Option<Key> {
        let (wrap, len) = self.wrap;
        let explicit = |number, octets: &[u8]| {
            asn1::element(tag::constructed(number), &[&asn1::element(tag::OCTET_STRING, &[octets])])
        };
        let info: [&[u8]; 3] = [
            &algorithm(wrap, wrap_parameters),
            &self.ukm.map(|ukm| explicit(0, ukm)).unwrap_or_default(),
            &explicit(2, &(u32::from(len) * 8).to_be_bytes()),
        ];
        cipher::derive(self.hash, secret, &asn1::element(tag::SEQUENCE, &info), len.into())
    }
}

impl<'a> Envelope<'a> {
    pub fn decode(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut fields = content_info::open(bytes, oid::CMS_ENVELOPED_DATA, "the EnvelopedData")?;
        fields.required(tag::INTEGER, "the EnvelopedData's version")?;
        fields.optional(tag::constructed(0), "the originator's certificates")?;
        let agreement =
            fields.required(tag::SET, "the one recipient")?.only(tag::constructed(1))?;
        Malformed::limit("the key agreement's size", agreement.raw.len(), MAX_AGREEMENT_SIZE)?;
        let mut content = fields.required(tag::SEQUENCE, "the encrypted content")?.fields();
        let id =
            originator_key_id(fields.required(tag::constructed(1), "the list of attributes")?)?;
        fields.end()?;

        content.required(tag::OID, "the content type")?;
        let ((_, key_len), mut iv) = read_algorithm(&mut content, CIPHERS, "the cipher")?;
        let mut ciphertext = content.any("the ciphertext")?;
        Malformed::unless(
            ciphertext.tag & !tag::CONSTRUCTED == tag::primitive(0),
            "the ciphertext",
        )?;
        ciphertext.tag = tag::OCTET_STRING | ciphertext.tag & tag::CONSTRUCTED;
        content.end()?;

        let mut fields = agreement.fields();
        fields.required(tag::INTEGER, "the key agreement's version")?;
        let originator = fields.required(tag::constructed(0), "the originator's key")?;
        let spki = asn1::element(tag::SEQUENCE, &[originator.only(tag::constructed(1))?.content]);
        let ukm = fields.optional(tag::constructed(1), "the keying material")?;
        let ukm = ukm.map(|ukm| ukm.only(tag::OCTET_STRING)).transpose()?.map(|ukm| ukm.content);
        let ((_, hash), mut wrap) = read_algorithm(&mut fields, KDFS, "the key derivation")?;
        let recipient = fields.required(tag::SEQUENCE, "the one encrypted key")?;
        let mut recipient = recipient.only(tag::SEQUENCE)?.fields();
        fields.end()?;
        let mut key_id =
            recipient.required(tag::constructed(0), "the recipient's key id")?.fields();

        Ok(Self {
            recipient_key_id: key_id.required(tag::OCTET_STRING, "the recipient's key id")?.content,
            originator: SessionKey { id, spki },
            derivation: Derivation {
                hash,
                wrap: read_algorithm(&mut wrap, WRAPS, "the key wrap")?.0,
                ukm,
            },
            wrapped_key: recipient.required(tag::OCTET_STRING, "the encrypted key")?.content,
            key_len,
            iv: iv.required(tag::OCTET_STRING, "the cipher's IV")?.content,
            ciphertext: Octets::read(ciphertext)?,
        })
    }

    pub fn open(&self, own: &SessionKeyPair) -> Result<Vec<u8>, WrongKey> {
        let mut bytes = self.ciphertext.prefix(self.ciphertext.len());
        cipher::decrypt(&self.content_key(own)?, self.iv, &mut bytes)
            .map(|()| bytes)
            .ok_or(WrongKey)
    }

    /// Like [`Self::open`], but the plaintext takes the envelope's place in memory.
    pub fn open_in_place(mut bytes: Vec<u8>, own: &SessionKeyPair) -> Result<Vec<u8>, WrongKey> {
        let envelope = Envelope::decode(&bytes).or(Err(WrongKey))?;
        let (key, iv) = (envelope.content_key(own)?, envelope.iv.to_vec());
        let places = memory::places_in(&bytes, envelope.ciphertext.chunks());
        memory::keep_only(&mut bytes, places);
        cipher::decrypt(&key, &iv, &mut bytes).map(|()| bytes).ok_or(WrongKey)
    }

    fn content_key(&self, own: &SessionKeyPair) -> Result<Key, WrongKey> {
        let secret = own.agree(&self.originator).ok_or(WrongKey)?;
        // The RFC leaves the wrap's parameters out of the derivation, and JavaScript puts in NULL.
        let key = [&[][..], &[tag::NULL, 0]].into_iter().find_map(|parameters| {
            cipher::unwrap(&self.derivation.key(&secret, parameters)?, self.wrapped_key)
        });
        key.filter(|key| key.len() == usize::from(self.key_len)).ok_or(WrongKey)
    }

    /// Encrypts `plaintext` to `peer` in place. It uses the form that the Kotlin library writes,
    /// which both deployed libraries read.
    pub fn seal(
        mut plaintext: Vec<u8>,
        own: &SessionKeyPair,
        peer: &SessionKey,
    ) -> Result<Vec<u8>, WrongKey> {
        let (ukm, iv) = (random_bytes::<64>(), random_bytes::<BLOCK_LEN>());
        let key = Zeroizing::new(random_bytes::<16>());
        let derivation = Derivation { hash: Hash::Sha256, wrap: WRAPS[0], ukm: Some(&ukm) };
        let wrapper = own.agree(peer).and_then(|secret| derivation.key(&secret, &[]));
        let wrapped_key =
            wrapper.and_then(|wrapper| cipher::wrap(&wrapper, &*key)).ok_or(WrongKey)?;
        cipher::encrypt(&*key, &iv, &mut plaintext).ok_or(WrongKey)?;

        let SessionKey { id, spki } = own.public();
        let octets = |content: &[u8]| asn1::element(tag::OCTET_STRING, &[content]);
        let key_id = asn1::element(tag::constructed(0), &[&octets(&peer.id)]);
        let recipient = asn1::element(tag::SEQUENCE, &[&key_id, &octets(&wrapped_key)]);
        let agreement: [&[u8]; 5] = [
            &asn1::encoded(&CmsVersion::V3),
            &asn1::element(tag::constructed(0), &[&[tag::constructed(1)], &spki[1..]]),
            &asn1::element(tag::constructed(1), &[&octets(&ukm)]),
            &algorithm(oid::ECDH_SHA_256, &algorithm(oid::AES_128_WRAP, &[])),
            &asn1::element(tag::SEQUENCE, &[&recipient]),
        ];
        let recipients =
            asn1::element(tag::SET, &[&asn1::element(tag::constructed(1), &agreement)]);
        let attribute =
            algorithm(oid::ORIGINATOR_KEY_ID, &asn1::element(tag::SET, &[&octets(&id)]));
        let cipher = [asn1::encoded(&oid::CMS_DATA), algorithm(oid::AES_128_CBC, &octets(&iv))];
        let ciphertext = [&*plaintext];
        let value = NestedEncoder::new(&ciphertext)
            .wrap(tag::primitive(0), &[], &[])
            .wrap(tag::SEQUENCE, &cipher.concat(), &[])
            .wrap(
                tag::SEQUENCE,
                &[asn1::encoded(&CmsVersion::V2), recipients].concat(),
                &asn1::element(tag::constructed(1), &[&attribute]),
            );
        let Ends { head, tail } = content_info::wrap(oid::CMS_ENVELOPED_DATA, value).into_ends();
        memory::surround(&mut plaintext, &head, &tail);
        Ok(plaintext)
    }
}

fn algorithm(id: Oid, parameters: &[u8]) -> Vec<u8> {
    asn1::element(tag::SEQUENCE, &[&asn1::encoded(&id), parameters])
}

/// Reads an AlgorithmIdentifier that must be in `table`. Returns its entry in the table, and its
/// parameters.
fn read_algorithm<'a, T>(
    fields: &mut Fields<'a>,
    table: [(Oid, T); 3],
    name: &'static str,
) -> Result<((Oid, T), Fields<'a>), Malformed> {
    let mut identifier = fields.required(tag::SEQUENCE, name)?.fields();
    let id = identifier.required(tag::OID, name)?;
    Ok((table.into_iter().find(|(known, _)| id.is_oid(*known)).ok_or(id.wrong())?, identifier))
}

fn originator_key_id(attributes: Element<'_>) -> Result<Vec<u8>, Malformed> {
    const NAME: &str = "the originator's key id";
    for attribute in attributes.members(tag::SEQUENCE, MAX_ATTRIBUTES)? {
        let mut fields = attribute.fields();
        if fields.required(tag::OID, NAME)?.is_oid(oid::ORIGINATOR_KEY_ID) {
            let id = fields.required(tag::SET, NAME)?.only(tag::OCTET_STRING)?.content;
            return Malformed::limit(NAME, id.len(), MAX_KEY_ID_LEN).map(|()| id.into());
        }
    }
    Err(Malformed::Field(NAME))
}
