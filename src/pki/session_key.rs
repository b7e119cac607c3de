//! The elliptic-curve keys with which two nodes encrypt to each other (RS-003).

use p256::elliptic_curve::Generate;
use p256::pkcs8::{DecodePrivateKey, DecodePublicKey, EncodePrivateKey, EncodePublicKey};
use zeroize::Zeroizing;

use crate::secret::random_bytes;

/// The public half of a session key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionKey {
    pub id: Vec<u8>,
    pub spki: Vec<u8>,
}

/// A session key with its private half. It has no `Debug`, so that it cannot end up in a log.
pub struct SessionKeyPair {
    id: Vec<u8>,
    secret: CurveKey,
}

enum CurveKey {
    P256(p256::SecretKey),
    P384(p384::SecretKey),
    P521(p521::SecretKey),
}

/// Evaluates the expression with `$key` as the secret, and `$curve` as its curve's crate.
macro_rules! on_its_curve {
    ($secret:expr, $key:ident, $curve:ident, $expression:expr) => {
        match $secret {
            CurveKey::P256($key) => {
                use p256 as $curve;
                $expression
            }
            CurveKey::P384($key) => {
                use p384 as $curve;
                $expression
            }
            CurveKey::P521($key) => {
                use p521 as $curve;
                $expression
            }
        }
    };
}

const ENCODABLE: &str = "a key on a named curve can be encoded";

impl SessionKeyPair {
    pub fn generate() -> Self {
        Self::with_new_id(CurveKey::P256(Generate::generate()))
    }

    /// Generates a key on the same curve as `peer`. Returns `None` if that is not a curve of
    /// RS-018.
    pub fn generate_for(peer: &SessionKey) -> Option<Self> {
        let secret = if p256::PublicKey::from_public_key_der(&peer.spki).is_ok() {
            CurveKey::P256(Generate::generate())
        } else if p384::PublicKey::from_public_key_der(&peer.spki).is_ok() {
            CurveKey::P384(Generate::generate())
        } else {
            p521::PublicKey::from_public_key_der(&peer.spki).ok()?;
            CurveKey::P521(Generate::generate())
        };
        Some(Self::with_new_id(secret))
    }

    fn with_new_id(secret: CurveKey) -> Self {
        Self { id: random_bytes::<8>().into(), secret }
    }

    pub fn from_pkcs8(id: Vec<u8>, der: &[u8]) -> Option<Self> {
        let secret = (DecodePrivateKey::from_pkcs8_der(der).map(CurveKey::P256))
            .or_else(|_| DecodePrivateKey::from_pkcs8_der(der).map(CurveKey::P384))
            .or_else(|_| DecodePrivateKey::from_pkcs8_der(der).map(CurveKey::P521));
        Some(Self { id, secret: secret.ok()? })
    }

    pub fn pkcs8(&self) -> Zeroizing<Vec<u8>> {
        let der = on_its_curve!(&self.secret, key, curve, curve::SecretKey::to_pkcs8_der(key));
        der.expect(ENCODABLE).to_bytes()
    }

    pub fn public(&self) -> SessionKey {
        let spki = on_its_curve!(&self.secret, key, curve, {
            curve::PublicKey::to_public_key_der(&key.public_key())
        });
        SessionKey { id: self.id.clone(), spki: spki.expect(ENCODABLE).into_vec() }
    }

    /// Whether `peer` is a point on this key's curve.
    pub fn fits(&self, peer: &SessionKey) -> bool {
        on_its_curve!(&self.secret, _key, curve, {
            curve::PublicKey::from_public_key_der(&peer.spki).is_ok()
        })
    }

    /// Returns the ECDH shared secret, or `None` if `peer` is not a point on this key's curve.
    pub(crate) fn agree(&self, peer: &SessionKey) -> Option<Zeroizing<Vec<u8>>> {
        on_its_curve!(&self.secret, key, curve, {
            let peer = curve::PublicKey::from_public_key_der(&peer.spki).ok()?;
            Some(key.diffie_hellman(&peer).raw_secret_bytes().to_vec().into())
        })
    }
}
