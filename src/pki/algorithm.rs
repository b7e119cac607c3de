//! The hash and signature algorithms that RS-018 allows, and their identifiers.

use ring::digest::{self, Digest};
use rsa::pkcs1::RsaPssParamsRef;

use super::Invalid;
use crate::asn1::{self, Element, Malformed, oid, tag};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hash {
    Sha256,
    Sha384,
    Sha512,
}

impl Hash {
    /// Reads an AlgorithmIdentifier, with or without its NULL parameters.
    pub(crate) fn identified_by(identifier: Element<'_>) -> Result<Self, Invalid> {
        let read = || {
            let mut fields = identifier.fields();
            let id = fields.required(tag::OID, "the hash").ok()?;
            matches!(fields.0, [] | [tag::NULL, 0]).then_some(())?;
            [
                (oid::SHA_256, Self::Sha256),
                (oid::SHA_384, Self::Sha384),
                (oid::SHA_512, Self::Sha512),
            ]
            .into_iter()
            .find_map(|(known, hash)| id.is_oid(known).then_some(hash))
        };
        read().ok_or(Invalid::UnsupportedAlgorithm)
    }

    /// Returns the digest of the concatenation of `parts`.
    pub fn of<'a>(self, parts: impl IntoIterator<Item = &'a [u8]>) -> Digest {
        let mut context = self.start();
        parts.into_iter().for_each(|part| context.update(part));
        context.finish()
    }

    /// Starts a digest of bytes that come in pieces.
    pub(crate) fn start(self) -> digest::Context {
        digest::Context::new(self.algorithm())
    }

    /// Returns the SHA-256 digest of the concatenation of `parts`.
    pub fn sha256<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> [u8; 32] {
        let mut bytes = [0; 32];
        bytes.copy_from_slice(Self::Sha256.of(parts).as_ref());
        bytes
    }

    pub(super) fn output_len(self) -> usize {
        self.algorithm().output_len()
    }

    fn algorithm(self) -> &'static digest::Algorithm {
        match self {
            Self::Sha256 => &digest::SHA256,
            Self::Sha384 => &digest::SHA384,
            Self::Sha512 => &digest::SHA512,
        }
    }
}

/// The parameters of an RSA-PSS signature. The mask always uses MGF1 with the same hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pss {
    pub hash: Hash,
    pub salt_len: u16,
}

impl Pss {
    /// The parameters that we sign with, and the only ones that registration messages may use.
    pub const STANDARD: Self = Self { hash: Hash::Sha256, salt_len: 32 };

    /// The AlgorithmIdentifier of [`Self::STANDARD`].
    pub(crate) fn standard_identifier() -> Vec<u8> {
        let parameters = RsaPssParamsRef::new::<rsa::sha2::Sha256>(32);
        asn1::element(tag::SEQUENCE, &[&asn1::encoded(&oid::RSA_PSS), &asn1::encoded(&parameters)])
    }

    pub(crate) fn identified_by(identifier: Element<'_>) -> Result<Self, Invalid> {
        Self::read(identifier).map_err(|_| Invalid::UnsupportedAlgorithm)
    }

    /// Reads the parameters by hand, since the `rsa` crate's type for them cannot hold a salt of
    /// more than 255 octets.
    fn read(identifier: Element<'_>) -> Result<Self, Malformed> {
        const NAME: &str = "the signature algorithm";
        const DEFAULT_SALT_LEN: u16 = 20;
        let hash_in = |identifier| Hash::identified_by(identifier).or(Err(Malformed::Field(NAME)));

        let mut fields = identifier.fields();
        Malformed::unless(fields.required(tag::OID, NAME)?.is_oid(oid::RSA_PSS), NAME)?;
        let mut parameters = fields.required(tag::SEQUENCE, NAME)?.fields();
        fields.end()?;
        let mut explicit = |number, inner| {
            parameters.optional(tag::constructed(number), NAME)?.map(|e| e.only(inner)).transpose()
        };

        // The hash and the mask default to SHA-1, so leaving either out is refused.
        let hash = hash_in(explicit(0, tag::SEQUENCE)?.ok_or(Malformed::Field(NAME))?)?;
        let mut mask = explicit(1, tag::SEQUENCE)?.ok_or(Malformed::Field(NAME))?.fields();
        Malformed::unless(mask.required(tag::OID, NAME)?.is_oid(oid::MGF1), NAME)?;
        Malformed::unless(hash_in(mask.required(tag::SEQUENCE, NAME)?)? == hash, NAME)?;
        mask.end()?;
        let salt_len =
            explicit(2, tag::INTEGER)?.map_or(Ok(DEFAULT_SALT_LEN), Element::unsigned)?;
        let trailer: u8 = explicit(3, tag::INTEGER)?.map_or(Ok(1), Element::unsigned)?;
        Malformed::unless(trailer == 1, NAME)?;
        parameters.end()?;
        Ok(Self { hash, salt_len })
    }
}
