//! The elliptic-curve keys with which two gateways encrypt to each other (RS-003).

use p256::elliptic_curve::Generate;
use p256::pkcs8::{DecodePrivateKey, EncodePrivateKey, EncodePublicKey};
use zeroize::Zeroizing;

use super::random_bytes;

/// The public half.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionKey {
    pub id: Vec<u8>,
    pub spki: Vec<u8>,
}

/// It has no `Debug`, so that it cannot end up in a log.
pub struct SessionKeyPair {
    id: Vec<u8>,
    secret: p256::SecretKey,
}

const ENCODABLE: &str = "a key on a named curve can be encoded";

impl SessionKeyPair {
    pub fn generate() -> Self {
        Self { id: random_bytes::<8>().into(), secret: p256::SecretKey::generate() }
    }

    pub fn from_pkcs8(id: Vec<u8>, der: &[u8]) -> Option<Self> {
        Some(Self { id, secret: p256::SecretKey::from_pkcs8_der(der).ok()? })
    }

    pub fn pkcs8(&self) -> Zeroizing<Vec<u8>> {
        self.secret.to_pkcs8_der().expect(ENCODABLE).to_bytes()
    }

    pub fn public(&self) -> SessionKey {
        let spki = self.secret.public_key().to_public_key_der().expect(ENCODABLE);
        SessionKey { id: self.id.clone(), spki: spki.into_vec() }
    }
}
