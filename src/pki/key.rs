//! RSA identity keys. `ring` signs and verifies where it can, since it is faster. The `rsa` crate
//! generates keys, and verifies signatures with unusual salt lengths.

use bytes::Bytes;
use der::Decode;
use ring::signature::{self, RsaKeyPair, UnparsedPublicKey};
use rsa::pkcs1::{DecodeRsaPublicKey, RsaPublicKeyRef};
use rsa::pkcs8::EncodePrivateKey;
use rsa::sha2::{Sha256, Sha384, Sha512};
use x509_cert::spki::SubjectPublicKeyInfoRef;
use zeroize::Zeroizing;

use super::{Hash, Invalid, NodeId, Pss};
use crate::asn1::{self, Malformed, oid, tag};
use crate::secret::NO_ENTROPY;

const MIN_BITS: usize = 2048;
const MAX_BITS: usize = 4096;
/// The limit on an encoded public key. The largest key takes 550 octets, and only its parameters
/// could make it too large for a certificate.
const MAX_SPKI_SIZE: usize = 1024;

/// A node's public key. It may be of a kind that we refuse, in which case it verifies nothing.
#[derive(Clone, Debug)]
pub struct PublicKey {
    id: NodeId,
    spki: Bytes,
    /// The PKCS#1 RSAPublicKey, if the key is one that we accept.
    rsa: Option<Bytes>,
}

impl PublicKey {
    pub fn from_spki(spki: Bytes) -> Result<Self, Malformed> {
        // This must be DER and not BER: the id is the digest of the DER, and these bytes go into
        // the certificates that we issue.
        let info = SubjectPublicKeyInfoRef::from_der(&spki);
        let info = info.or(Err(Malformed::Field("the public key")))?;
        let is_rsa = [oid::RSA_ENCRYPTION, oid::RSA_PSS].contains(&info.algorithm.oid);
        let rsa = (info.subject_public_key.as_bytes())
            .filter(|key| is_rsa && spki.len() <= MAX_SPKI_SIZE && has_allowed_size(key))
            .map(|key| spki.slice_ref(key));
        Ok(Self { id: NodeId(Hash::sha256([&*spki])), rsa, spki })
    }

    pub fn id(&self) -> NodeId {
        self.id
    }

    pub fn spki(&self) -> &[u8] {
        &self.spki
    }

    /// Whether it is of a kind that we accept.
    pub fn is_supported(&self) -> bool {
        self.rsa.is_some()
    }

    /// Returns the key in PKCS#1, or fails if it is of a kind that we refuse.
    pub(super) fn supported(&self) -> Result<&[u8], Invalid> {
        self.rsa.as_deref().ok_or(Invalid::UnsupportedKey)
    }

    pub fn verify(&self, scheme: Pss, message: &[u8], signature: &[u8]) -> Result<(), Invalid> {
        if usize::from(scheme.salt_len) != scheme.hash.output_len() {
            return self.verify_digest(scheme, scheme.hash.of([message]).as_ref(), signature);
        }
        let algorithm = match scheme.hash {
            Hash::Sha256 => &signature::RSA_PSS_2048_8192_SHA256,
            Hash::Sha384 => &signature::RSA_PSS_2048_8192_SHA384,
            Hash::Sha512 => &signature::RSA_PSS_2048_8192_SHA512,
        };
        UnparsedPublicKey::new(algorithm, self.supported()?)
            .verify(message, signature)
            .map_err(|_| Invalid::BadSignature)
    }

    /// Like [`Self::verify`], for a message that has been hashed already.
    pub fn verify_digest(&self, scheme: Pss, digest: &[u8], sig: &[u8]) -> Result<(), Invalid> {
        let key = rsa::PublicKey::from_pkcs1_der(self.supported()?);
        let key = key.map_err(|_| Invalid::UnsupportedKey)?;
        let salt_len = scheme.salt_len.into();
        match scheme.hash {
            Hash::Sha256 => key.verify(rsa::Pss::<Sha256>::new_with_salt(salt_len), digest, sig),
            Hash::Sha384 => key.verify(rsa::Pss::<Sha384>::new_with_salt(salt_len), digest, sig),
            Hash::Sha512 => key.verify(rsa::Pss::<Sha512>::new_with_salt(salt_len), digest, sig),
        }
        .map_err(|_| Invalid::BadSignature)
    }
}

fn has_allowed_size(pkcs1: &[u8]) -> bool {
    RsaPublicKeyRef::from_der(pkcs1).is_ok_and(|key| {
        let modulus = key.modulus.as_bytes();
        let unused_bits = modulus.first().map_or(0, |octet| octet.leading_zeros() as usize);
        (MIN_BITS..=MAX_BITS).contains(&(modulus.len() * 8 - unused_bits))
    })
}

#[derive(Debug, thiserror::Error)]
#[error("it is not an RSA private key of 2048 to 4096 bits in PKCS#8")]
pub struct KeyError;

/// A node's identity key. It has no `Debug`, so that it cannot end up in a log.
pub struct PrivateKey {
    pair: RsaKeyPair,
    public: PublicKey,
    pkcs8: Zeroizing<Vec<u8>>,
}

impl PrivateKey {
    /// Makes a 2048-bit key, which can take a router many seconds.
    pub fn generate() -> Self {
        let key = rsa::PrivateKey::new(&mut getrandom::SysRng, MIN_BITS).expect(NO_ENTROPY);
        let pkcs8 = key.to_pkcs8_der().expect("a new key can be encoded");
        // ring is stricter about the primes than rsa is, so it may very rarely want another.
        Self::from_pkcs8(pkcs8.as_bytes()).unwrap_or_else(|KeyError| Self::generate())
    }

    /// Reads a key, and tests it by making and verifying a signature. One flipped bit can leave a
    /// key that parses, and that would otherwise fail only when it is needed.
    pub fn from_pkcs8(der: &[u8]) -> Result<Self, KeyError> {
        let pair = RsaKeyPair::from_pkcs8(der).map_err(|_| KeyError)?;
        let algorithm = asn1::encoded(&rsa::pkcs1::ALGORITHM_ID);
        let key = asn1::element(tag::BIT_STRING, &[&[0], pair.public().as_ref()]);
        let spki = asn1::element(tag::SEQUENCE, &[&algorithm, &key]);
        let public = PublicKey::from_spki(spki.into()).map_err(|_| KeyError)?;
        public.supported().map_err(|_| KeyError)?;
        let key = Self { pair, public, pkcs8: Zeroizing::new(der.to_vec()) };
        let proof = key.try_sign(b"").ok_or(KeyError)?;
        key.public.verify(Pss::STANDARD, b"", &proof).map(|()| key).map_err(|_| KeyError)
    }

    pub fn pkcs8(&self) -> &[u8] {
        &self.pkcs8
    }

    pub fn public(&self) -> &PublicKey {
        &self.public
    }

    pub fn id(&self) -> NodeId {
        self.public.id
    }

    /// Signs with [`Pss::STANDARD`].
    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        self.try_sign(message).expect(NO_ENTROPY)
    }

    fn try_sign(&self, message: &[u8]) -> Option<Vec<u8>> {
        let mut signature = vec![0; self.pair.public().modulus_len()];
        let entropy = ring::rand::SystemRandom::new();
        self.pair.sign(&signature::RSA_PSS_SHA256, &entropy, message, &mut signature).ok()?;
        Some(signature)
    }
}
