//! Awala's message formats: RAMF (RS-001), its CMS wrapping, and what PoWeb exchanges. Pure.
//!
//! Decoding and verifying are separate steps, with separate errors, because the protocols answer
//! a malformed message differently from an invalid one.

mod address;
mod collection;
mod detached;
mod header;
mod kind;
mod parcel;
mod ramf;
mod registration;
mod signed_data;
mod signer_info;

pub use address::is_internet_address;
pub use collection::{Challenge, ChallengeResponse, ParcelDelivery};
pub use detached::{DetachedSignature, Purpose, SignedClaim};
pub use header::{Header, MAX_TTL};
pub use kind::MessageKind;
pub use parcel::{MAX_PARCEL_SIZE, ParcelError, VerifiedParcel};
pub use ramf::{InvalidMessage, MAX_MESSAGE_SIZE, Ramf, VerifiedRamf};
pub use registration::{Registration, RegistrationAuthorization, RegistrationRequest, SessionKey};
pub use signed_data::Signer;

pub use crate::asn1::Malformed;

#[cfg(test)]
mod tests;
