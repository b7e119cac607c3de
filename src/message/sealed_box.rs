//! A short message that only the holder of a session key can read, and that names nobody.
//!
//! An [`Envelope`](super::Envelope) will not do for what a stranger may see or send. It shows the id
//! of its recipient's key, and nothing in it notices a change.

use prost::Message;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce};
use ring::hkdf::{HKDF_SHA256, Salt};

use super::decode_protobuf;
use crate::pki::{SessionKey, SessionKeyPair};

const LABEL: &[u8] = b"awalad box 1\0";
/// Each key encrypts only one message, so the nonce need not change.
const NONCE: [u8; 12] = [0; 12];

#[derive(Message)]
struct Fields {
    /// The sender's key for this message alone, as an SPKI.
    #[prost(bytes = "vec", tag = "1")]
    ephemeral_key: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    ciphertext: Vec<u8>,
}

/// Encrypts `plaintext`, so that it opens only with the same `context`. It gives nothing if the
/// recipient's key is unusable.
pub fn seal(mut plaintext: Vec<u8>, recipient: &SessionKey, context: &[u8]) -> Option<Vec<u8>> {
    let own = SessionKeyPair::generate_for(recipient)?;
    let ephemeral_key = own.public().spki;
    let (key, nonce) = derive(&own.agree(recipient)?, &ephemeral_key, context)?;
    key.seal_in_place_append_tag(nonce, Aad::empty(), &mut plaintext).ok()?;
    Some(Fields { ephemeral_key, ciphertext: plaintext }.encode_to_vec())
}

/// It gives nothing for a box that is malformed, changed, or for another key or context.
pub fn open(bytes: &[u8], own: &SessionKeyPair, context: &[u8]) -> Option<Vec<u8>> {
    let Fields { ephemeral_key, mut ciphertext } = decode_protobuf(bytes, "the box").ok()?;
    let sender = SessionKey { id: Vec::new(), spki: ephemeral_key };
    let (key, nonce) = derive(&own.agree(&sender)?, &sender.spki, context)?;
    Some(key.open_in_place(nonce, Aad::empty(), &mut ciphertext).ok()?.to_vec())
}

fn derive(secret: &[u8], ephemeral_key: &[u8], context: &[u8]) -> Option<(LessSafeKey, Nonce)> {
    let (extracted, info) =
        (Salt::new(HKDF_SHA256, context).extract(secret), [LABEL, ephemeral_key]);
    let key = extracted.expand(&info, &AES_256_GCM).ok()?;
    Some((LessSafeKey::new(key.into()), Nonce::assume_unique_for_key(NONCE)))
}
