//! Parcels: the RAMF messages that endpoints send each other.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::{InvalidMessage, MessageKind, Outline, Ramf, VerifiedRamf};
use crate::asn1::Malformed;
use crate::clock::Timestamp;
use crate::memory::{Held, SpoolFile};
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
/// verification can make one.
#[derive(Clone)]
pub struct VerifiedParcel {
    bytes: Held,
    checksum: u32,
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
        Ok(Self { checksum: crc32fast::hash(&bytes), bytes: bytes.into(), message })
    }

    /// Verifies a parcel without holding it. If this gives nothing, only [`Self::verify`] can say
    /// whether the parcel is at fault, and how.
    pub(crate) fn verify_spooled(
        file: Arc<SpoolFile>,
        now: Timestamp,
        signatures: &SignatureCache,
    ) -> io::Result<Option<Self>> {
        let outline = Outline::read(file.reader(), file.size())?;
        Ok(outline.filter(|outline| outline.kind == MessageKind::PARCEL).and_then(|outline| {
            let message = outline.verify(now, signatures).ok()?;
            Some(Self { bytes: Held::InFile(file), checksum: outline.checksum, message })
        }))
    }

    pub(crate) fn bytes(&self) -> &Held {
        &self.bytes
    }

    /// The CRC-32 of the very bytes that were verified.
    pub fn checksum(&self) -> u32 {
        self.checksum
    }

    pub fn message(&self) -> &VerifiedRamf {
        &self.message
    }

    pub(crate) fn into_message(self) -> VerifiedRamf {
        self.message
    }
}
