//! Parcels: the RAMF messages that endpoints send each other.

use bytes::Bytes;

use super::{InvalidMessage, MessageKind, Ramf, VerifiedRamf};
use crate::asn1::Malformed;
use crate::clock::Timestamp;
use crate::pki::SignatureCache;

pub const PARCEL_MEDIA_TYPE: &str = "application/vnd.awala.parcel";

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParcelError {
    #[error("the parcel is malformed: {0}")]
    Malformed(#[from] Malformed),
    #[error("the parcel is invalid: {0}")]
    Invalid(#[from] InvalidMessage),
}

/// A parcel whose signature and dates have been checked. The queues accept nothing else, and only
/// [`Self::verify`] can make one.
pub struct VerifiedParcel {
    bytes: Bytes,
    message: VerifiedRamf,
}

impl VerifiedParcel {
    /// Decodes and verifies a parcel. Its payload concerns only the endpoints, so it is not
    /// required to be CMS.
    pub fn verify(
        bytes: Bytes,
        now: Timestamp,
        signatures: &SignatureCache,
    ) -> Result<Self, ParcelError> {
        let ramf = Ramf::decode(&bytes)?;
        Malformed::unless(ramf.kind == MessageKind::PARCEL, "the message type")?;
        let message = ramf.verify(now, signatures)?;
        Ok(Self { bytes, message })
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn message(&self) -> &VerifiedRamf {
        &self.message
    }
}
