//! Awala's message formats: RAMF (RS-001), CMS, cargo, and what PoWeb exchanges. It opens no
//! file or socket.
//!
//! Parcels and cargo are RAMF messages (`ramf`): a format signature (`kind`), and then a CMS
//! SignedData (`signed_data`, `signer_info`) around a `header` and a payload. `outline` reads one
//! that is too large to hold, and `parcel` has the type that proves that a parcel was verified.
//! A cargo's payload is a CMS EnvelopedData (`envelope`,
//! `cipher`) around the messages in `cargo`. `registration`, `collection` and `detached` have the
//! smaller messages of PoWeb, and `deauthorization` has the one that withdraws PDAs.
//!
//! The other formats are awalad's own, and `docs/blackout-protocol.md` specifies them. Neighbours know
//! each other by a `card`, and prove it with a `link_proof`, which a `sealed_box` hides from strangers.
//! `pairing_answer` is for pairing by courier, and `cargo_label` tells couriers what they may drop.
//!
//! Decoding and verifying are separate steps, with separate errors, because the protocols answer a
//! malformed message differently from an invalid one.

mod card;
mod cargo;
mod cargo_label;
mod cipher;
mod collection;
mod content_info;
mod deauthorization;
mod detached;
mod envelope;
mod header;
mod kind;
mod link_proof;
mod outline;
mod pairing_answer;
mod parcel;
mod ramf;
mod registration;
pub mod sealed_box;
mod signed_data;
mod signer_info;

pub use card::{Card, EarlierKey, MAX_CARD_SIZE, MAX_EARLIER_KEYS};
pub use cargo::{
    Acknowledgement, CollectionRequest, MAX_CARGO_PLAINTEXT, MessageSet, Rotation, SEALING_OVERHEAD,
};
pub use cargo_label::CargoLabel;
pub use collection::{Challenge, ChallengeResponse, ParcelDelivery};
pub use deauthorization::{Deauthorization, MAX_DEAUTHORIZATIONS, MAX_NOTICE_SIZE};
pub use detached::{DetachedSignature, Purpose, SignedClaim, Signing};
pub use envelope::{Envelope, WrongKey};
pub use header::{Header, MAX_TTL};
pub use kind::MessageKind;
pub use link_proof::{Flow, LinkEnd, LinkProof, MAX_PROOF_SIZE};
pub use outline::Outline;
pub use pairing_answer::{MAX_PAIRING_MESSAGE_SIZE, PAIRING_REQUEST, PairingAnswer};
pub use parcel::{PARCEL_MEDIA_TYPE, ParcelError, VerifiedParcel};
pub use ramf::{InvalidMessage, MAX_MESSAGE_SIZE, MAX_PARCEL_SIZE, Ramf, VerifiedRamf};
pub use registration::{Registration, RegistrationAuthorization, RegistrationRequest};
pub use signer_info::Signer;

pub use crate::asn1::Malformed;

/// Reads one of awalad's own formats, which are all in Protocol Buffers.
pub(crate) fn decode_protobuf<T: prost::Message + Default>(
    bytes: &[u8],
    what: &'static str,
) -> Result<T, Malformed> {
    T::decode(bytes).or(Err(Malformed::Field(what)))
}

#[cfg(test)]
mod tests;
