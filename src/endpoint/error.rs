//! Why an operation on accounts, contacts or messages was not performed.

use std::fmt::Display;

use crate::gateway::{Cause, Denial};
use crate::store::StoreError;

pub type Result<T, E = EndpointError> = std::result::Result<T, E>;

/// The message says what is wrong and what to do. It may quote a name that a user has typed, so it
/// is for that user and not for the log, unless its kind is one of the last three.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct EndpointError {
    pub kind: ErrorKind,
    pub message: String,
    /// Names a mistake that the web app has words for in every language, more exactly than its kind.
    pub code: Option<&'static str>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// What was given cannot be used.
    Invalid,
    /// There is no such account, contact, message or token.
    NotFound,
    /// The state of the account or the contact does not allow it.
    Conflict,
    /// The token or the passphrase is wrong, or the account is sealed and none was given.
    Unauthorized,
    TooLarge,
    /// A ping got no answer in time.
    TimedOut,
    /// There is no room now.
    Full,
    /// The clock is wrong, or the gateway is stopping.
    Unavailable,
    /// The disk has failed, or something else on our side.
    Failed,
}

impl ErrorKind {
    pub fn because(self, message: impl Display) -> EndpointError {
        EndpointError { kind: self, message: message.to_string(), code: None }
    }
}

impl EndpointError {
    pub fn coded(self, code: &'static str) -> Self {
        Self { code: Some(code), ..self }
    }
}

impl From<Denial> for EndpointError {
    fn from(denial: Denial) -> Self {
        let kind = match denial.cause {
            Cause::Malformed | Cause::Forbidden | Cause::Invalid | Cause::Deauthorized => {
                ErrorKind::Conflict
            }
            Cause::Full => ErrorKind::Full,
            Cause::TooFast | Cause::Unavailable => ErrorKind::Unavailable,
            Cause::Failed => ErrorKind::Failed,
        };
        kind.because(denial)
    }
}

impl From<StoreError> for EndpointError {
    fn from(error: StoreError) -> Self {
        let kind = match error {
            StoreError::Full => ErrorKind::Full,
            StoreError::Closed => ErrorKind::Unavailable,
            _ => ErrorKind::Failed,
        };
        kind.because(error)
    }
}

impl From<sqlx::Error> for EndpointError {
    fn from(error: sqlx::Error) -> Self {
        StoreError::from(error).into()
    }
}
