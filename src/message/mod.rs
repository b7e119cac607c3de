//! Awala's message formats: RAMF (RS-001), CMS, cargo, and what PoWeb exchanges. No I/O.
//!
//! Parcels and cargo are RAMF messages (`ramf`): a format signature (`kind`), and then a CMS
//! SignedData (`signed_data`, `signer_info`) around a `header` and a payload. `parcel` has the type
//! that proves that a parcel was verified. A cargo's payload is a CMS EnvelopedData (`envelope`,
//! `cipher`) around the messages in `cargo`. `registration`, `collection` and `detached` have the
//! smaller messages of PoWeb, and `deauthorization` has the one that withdraws PDAs.
//!
//! Decoding and verifying are separate steps, with separate errors, because the protocols answer a
//! malformed message differently from an invalid one.

mod cargo;
mod cipher;
mod collection;
mod content_info;
mod deauthorization;
mod detached;
mod envelope;
mod header;
mod kind;
mod parcel;
mod ramf;
mod registration;
mod signed_data;
mod signer_info;

pub use cargo::{
    Acknowledgement, CollectionRequest, MAX_CARGO_PLAINTEXT, MessageSet, Rotation, SEALING_OVERHEAD,
};
pub use collection::{Challenge, ChallengeResponse, ParcelDelivery};
pub use deauthorization::{Deauthorization, MAX_DEAUTHORIZATIONS, MAX_NOTICE_SIZE};
pub use detached::{DetachedSignature, Purpose, SignedClaim, Signing};
pub use envelope::{Envelope, WrongKey};
pub use header::{Header, MAX_TTL};
pub use kind::MessageKind;
pub use parcel::{PARCEL_MEDIA_TYPE, ParcelError, VerifiedParcel};
pub use ramf::{InvalidMessage, MAX_MESSAGE_SIZE, MAX_PARCEL_SIZE, Ramf, VerifiedRamf};
pub use registration::{Registration, RegistrationAuthorization, RegistrationRequest};
pub use signer_info::Signer;

pub use crate::asn1::Malformed;

#[cfg(test)]
mod tests;
