//! The Awala PKI (RS-002): keys, certificates, their issuance and their paths. No I/O.
//!
//! `key` has the RSA keys that identify nodes, and `session_key` has the elliptic-curve keys that
//! encrypt. `certificate` reads a certificate and `issue` writes one, with the help of `extensions`,
//! `serial_number` and `algorithm`. `path` searches for a path from a certificate to a trusted one,
//! and `signature_cache` saves it from repeating RSA checks. `certification_path` is the format in
//! which paths are sent, and `credentials` has the types for a gateway's own certificates.

mod algorithm;
mod certificate;
mod certification_path;
mod credentials;
mod extensions;
mod issue;
mod key;
mod path;
mod serial_number;
mod session_key;
mod signature_cache;

pub use algorithm::{Hash, Pss};
pub use certificate::{Certificate, Period};
pub use certification_path::{CertificationPath, PathForm};
pub use credentials::{Pairing, SelfIssued};
pub use extensions::RateLimit;
pub use issue::{CertificateKind, IssueError, Issuer, MAX_VALIDITY};
pub use key::{KeyError, PrivateKey, PublicKey};
pub use path::{PathSearch, TrustedPath};
pub use serial_number::SerialNumber;
pub use session_key::{SessionKey, SessionKeyPair};
pub use signature_cache::SignatureCache;

pub use crate::address::NodeId;
use crate::clock::Timestamp;
// `secret` is private, so the integration tests reach this through here.
pub use crate::secret::random_bytes;

/// Why a well-formed key, signature, certificate or path cannot be relied on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Invalid {
    #[error("a key is not an RSA key of 2048 to 4096 bits")]
    UnsupportedKey,
    #[error("a signature is not RSA-PSS with SHA-256, SHA-384 or SHA-512")]
    UnsupportedAlgorithm,
    #[error("a signature does not match")]
    BadSignature,
    #[error("a certificate expired at {0}")]
    Expired(Timestamp),
    #[error("a certificate is not valid until {0}")]
    NotYetValid(Timestamp),
    #[error("a certificate is valid for more than 185 days")]
    ValidForTooLong,
    #[error("a certificate {0}")]
    Profile(&'static str),
    #[error("a certificate is valid outside its issuer's period")]
    OutsideIssuerPeriod,
    #[error("a certificate's issuer is not a certificate authority")]
    IssuerNotCa,
    #[error("the certification path is longer than an issuer allows")]
    PathTooLong,
    #[error("no certification path leads to a trusted certificate")]
    NoPath,
    #[error("the sender's certificate was not issued by the recipient")]
    NotIssuedByRecipient,
    #[error("there are too many possible certification paths")]
    TooMuchWork,
}

#[cfg(test)]
mod tests;
