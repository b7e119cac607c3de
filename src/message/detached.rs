//! Detached signatures: the countersignature on a parcel, and the answer to a challenge.

use std::io;

use ring::digest::{Context, SHA256};

use super::Signer;
use super::signed_data::{self, SignedContent, SignedData};
use super::signer_info::SignerInfo;
use crate::asn1::{self, Malformed, oid};
use crate::memory::SpoolFile;
use crate::pki::{Certificate, Invalid};

/// Signed along with the bytes, so that a signature made for one use is worthless for another.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    ParcelDelivery,
    CollectionHandshake,
}

impl Purpose {
    /// What precedes the bytes in the signed `{[0] purpose, [1] bytes}`.
    fn prefix(self, len: usize) -> Vec<u8> {
        let id = match self {
            Self::ParcelDelivery => oid::PARCEL_DELIVERY,
            Self::CollectionHandshake => oid::COLLECTION_HANDSHAKE,
        };
        asn1::pair_prefix(id.as_bytes(), len)
    }
}

/// Makes a detached signature of bytes that arrive in pieces.
pub struct Signing(Context);

impl Signing {
    pub fn new(purpose: Purpose, total_len: usize) -> Self {
        let mut signing = Self(Context::new(&SHA256));
        signing.add(&purpose.prefix(total_len));
        signing
    }

    pub fn add(&mut self, piece: &[u8]) {
        self.0.update(piece);
    }

    pub fn finish(self, signer: Signer<'_>) -> Result<Vec<u8>, Malformed> {
        let digest = self.0.finish();
        Ok(signed_data::encode(SignedContent::Detached(digest.as_ref()), signer, &[])?
            .join_after(&[]))
    }
}

/// A well-formed detached signature, which has not been verified yet.
#[derive(Debug)]
pub struct DetachedSignature(SignerInfo);

impl DetachedSignature {
    pub fn sign(purpose: Purpose, bytes: &[u8], signer: Signer<'_>) -> Result<Vec<u8>, Malformed> {
        let mut signing = Signing::new(purpose, bytes.len());
        signing.add(bytes);
        signing.finish(signer)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let signed = SignedData::decode(bytes)?;
        Malformed::unless(signed.content.is_none(), "the absence of content")?;
        Ok(Self(signed.signer))
    }

    pub fn signer(&self) -> &Certificate {
        &self.0.certificate
    }

    /// Verifies as much as can be before the signed bytes have arrived.
    pub fn into_claim(self) -> Result<SignedClaim, Invalid> {
        self.0.verify_attributes().map(|()| SignedClaim(self.0))
    }
}

/// A signature whose signed attributes have been verified, but not yet the bytes that it claims to
/// cover.
#[derive(Debug)]
pub struct SignedClaim(SignerInfo);

impl SignedClaim {
    pub fn verify(&self, purpose: Purpose, bytes: &[u8]) -> Result<(), Invalid> {
        self.0.verify_content([&purpose.prefix(bytes.len()), bytes]).map(drop)
    }

    /// Like [`Self::verify`], for bytes that are in a file.
    pub(crate) fn verify_spooled(
        &self,
        purpose: Purpose,
        file: &SpoolFile,
    ) -> io::Result<Result<(), Invalid>> {
        let mut digest = match self.0.hash() {
            Ok(hash) => hash.start(),
            Err(unsupported) => return Ok(Err(unsupported)),
        };
        digest.update(&purpose.prefix(file.size()));
        file.for_each_piece(|piece| digest.update(piece))?;
        Ok(self.0.verify_digest(digest.finish()))
    }
}
