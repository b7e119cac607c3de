//! The encryption of messages at rest, and of the keys that open them.
//!
//! Each message has a random [`MessageKey`]. Its description and each chunk of its content are
//! encrypted under that with ChaCha20-Poly1305 and a counter for a nonce, as in age's format. The same
//! bytes are stored by the sender, sent, and stored by the recipient, so only the key needs guarding.
//!
//! Keys are wrapped with HPKE (RFC 9180) to the public half of a [`WrappingKey`]. That lets a sealed
//! account store a message while nobody who could read it is signed in.

use argon2::{Algorithm, Argon2, Params, Version};
use hpke::aead::ChaCha20Poly1305;
use hpke::kdf::HkdfSha256;
use hpke::kem::X25519HkdfSha256 as X25519;
use hpke::{Deserializable, Kem, OpModeR, OpModeS, Serializable};
use prost::Message;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use zeroize::Zeroizing;

use super::wire::Description;
use crate::secret::random_bytes;

pub type Secret = Zeroizing<[u8; 32]>;

/// The size of a wrapped secret: an encapsulated key, the secret and a tag.
pub const WRAPPED_SIZE: usize = 32 + 32 + 16;

/// OWASP's parameters for Argon2id, which a router can just afford: 19 MiB and two passes.
const ARGON2_KIB: u32 = 19 << 10;
const ARGON2_PASSES: u32 = 2;

pub fn random_secret() -> Secret {
    random_bytes().into()
}

/// What a secret is wrapped for. One that was wrapped for one purpose does not open for another.
#[derive(Clone, Copy)]
pub enum Purpose {
    /// A message's key, on its way to a contact.
    Transfer,
    /// A message's key, in a sealed account.
    History,
    /// An account's sealing key, under a passphrase or a token.
    Lock,
}

impl Purpose {
    fn label(self) -> &'static [u8] {
        match self {
            Self::Transfer => b"awalad transfer 1",
            Self::History => b"awalad history 1",
            Self::Lock => b"awalad lock 1",
        }
    }
}

/// A key pair that secrets are wrapped to.
pub struct WrappingKey {
    private: <X25519 as Kem>::PrivateKey,
    pub public: [u8; 32],
}

impl WrappingKey {
    /// `seed` must be too random to be guessed.
    pub fn derive(seed: &[u8]) -> Self {
        let (private, public) = X25519::derive_keypair(seed);
        Self { private, public: public.to_bytes().into() }
    }

    /// It takes 19 MiB, and seconds on a router.
    pub fn of_passphrase(passphrase: &str, salt: &[u8]) -> Result<Self, argon2::Error> {
        let parameters = Params::new(ARGON2_KIB, ARGON2_PASSES, 1, None)?;
        let mut seed = Secret::default();
        let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, parameters);
        argon2.hash_password_into(passphrase.as_bytes(), salt, &mut *seed)?;
        Ok(Self::derive(&*seed))
    }

    /// Gives nothing if the secret was wrapped to another key, or has been changed.
    pub fn unwrap(&self, purpose: Purpose, wrapped: &[u8]) -> Option<Secret> {
        let (encapsulated, ciphertext) = wrapped.split_at_checked(32)?;
        let opened = hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, X25519>(
            &OpModeR::Base,
            &self.private,
            &Deserializable::from_bytes(encapsulated).ok()?,
            purpose.label(),
            ciphertext,
            &[],
        );
        <[u8; 32]>::try_from(Zeroizing::new(opened.ok()?).as_slice()).ok().map(Secret::from)
    }
}

/// Wraps a secret to the public half of a [`WrappingKey`]. It gives nothing if that is no usable key.
pub fn wrap(public: &[u8], purpose: Purpose, secret: &Secret) -> Option<Vec<u8>> {
    let wrapped = hpke::single_shot_seal::<ChaCha20Poly1305, HkdfSha256, X25519>(
        &OpModeS::Base,
        &Deserializable::from_bytes(public).ok()?,
        purpose.label(),
        &**secret,
        &[],
    );
    wrapped.ok().map(|(encapsulated, sealed)| [&encapsulated.to_bytes()[..], &sealed].concat())
}

/// The key of one message. Each description and chunk may be encrypted under it only once.
#[derive(Clone)]
pub struct MessageKey(pub Secret);

const CHUNK: u8 = 0;
const DESCRIPTION: u8 = 1;

impl MessageKey {
    pub fn random() -> Self {
        Self(random_secret())
    }

    pub fn seal_description(&self, description: &Description) -> Vec<u8> {
        let mut bytes = description.encode_to_vec();
        self.seal(DESCRIPTION, 0, &mut bytes);
        bytes
    }

    pub fn open_description(&self, sealed: &[u8]) -> Option<Description> {
        Description::read(&self.open(DESCRIPTION, 0, sealed.into())?).ok()
    }

    pub fn seal_chunk(&self, index: u64, chunk: &mut Vec<u8>) {
        self.seal(CHUNK, index, chunk);
    }

    pub fn open_chunk(&self, index: u64, chunk: Vec<u8>) -> Option<Vec<u8>> {
        self.open(CHUNK, index, chunk)
    }

    fn seal(&self, kind: u8, index: u64, bytes: &mut Vec<u8>) {
        let sealed =
            self.cipher().seal_in_place_append_tag(nonce(kind, index), Aad::empty(), bytes);
        sealed.expect("only 256 GiB at once is too much for the cipher");
    }

    fn open(&self, kind: u8, index: u64, mut bytes: Vec<u8>) -> Option<Vec<u8>> {
        let opened = self.cipher().open_in_place(nonce(kind, index), Aad::empty(), &mut bytes);
        let len = opened.ok()?.len();
        bytes.truncate(len);
        Some(bytes)
    }

    fn cipher(&self) -> LessSafeKey {
        LessSafeKey::new(UnboundKey::new(&CHACHA20_POLY1305, &*self.0).expect("it has 32 octets"))
    }
}

fn nonce(kind: u8, index: u64) -> Nonce {
    let mut nonce = [kind, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    nonce[4..].copy_from_slice(&index.to_be_bytes());
    Nonce::assume_unique_for_key(nonce)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrapped_secret_opens_only_under_its_key_and_purpose() {
        let [key, other] = [[1; 32], [2; 32]].map(|seed| WrappingKey::derive(&seed));
        let secret = random_secret();
        let wrapped = wrap(&key.public, Purpose::History, &secret).unwrap();
        assert_eq!(wrapped.len(), WRAPPED_SIZE);
        assert_eq!(key.unwrap(Purpose::History, &wrapped), Some(secret.clone()));
        assert_eq!(key.unwrap(Purpose::Transfer, &wrapped), None);
        assert_eq!(other.unwrap(Purpose::History, &wrapped), None);
        assert_eq!(key.unwrap(Purpose::History, &wrapped[..31]), None);
        assert_eq!(wrap(&[0; 32], Purpose::History, &secret), None, "a point of low order");
    }

    #[test]
    fn a_chunk_opens_only_in_its_own_place() {
        let (key, mut chunk) = (MessageKey::random(), b"content".to_vec());
        key.seal_chunk(0, &mut chunk);
        assert_eq!(key.open_chunk(0, chunk.clone()).unwrap(), b"content");
        assert_eq!(key.open_chunk(1, chunk.clone()), None);
        assert_eq!(key.open(DESCRIPTION, 0, chunk), None);
    }
}
