//! The one way of saying no, which each transport maps to its own codes.

use std::fmt::Display;
use std::sync::LazyLock;
use std::time::Instant;

use crate::clock::MINUTE;
use crate::rate_limiter::LogThrottle;
use crate::session::SessionError;
use crate::store::StoreError;

/// The reason given while the store looks into a failed read. The gateway repairs itself if it must,
/// so a command that gets this may try again soon.
pub const BEING_CHECKED: &str = "the gateway's storage failed a read, and is being checked";
const STORAGE_FAILED: &str = "the gateway's storage failed; its log says how";

/// Why something was refused. A client gives up after the first four causes and retries after the
/// rest, so a fault of ours must never be one of the first four.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// What was sent cannot be decoded.
    Malformed,
    /// The node that asks may not do this.
    Forbidden,
    /// The parcel is well-formed, but breaks a rule.
    Invalid,
    /// The parcel's recipient has withdrawn its sender's authorization, and does not want it.
    Deauthorized,
    /// The sender is over its rate limit, for now.
    TooFast,
    /// There is no room now.
    Full,
    /// Too much is being asked for, or the clock is wrong, or we are stopping.
    Unavailable,
    /// Something has gone wrong on our side.
    Failed,
}

/// A refusal. Its reason is short, and holds no secret and no text from a node, so it can be logged
/// and shown to anyone.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct Denial {
    pub cause: Cause,
    pub reason: String,
}

impl Cause {
    /// Whether asking again would be pointless.
    pub fn is_final(self) -> bool {
        matches!(self, Self::Malformed | Self::Forbidden | Self::Invalid | Self::Deauthorized)
    }

    pub fn because(self, reason: impl Display) -> Denial {
        Denial { cause: self, reason: reason.to_string() }
    }
}

impl From<StoreError> for Denial {
    fn from(error: StoreError) -> Self {
        static LINES: LazyLock<LogThrottle<String>> =
            LazyLock::new(|| LogThrottle::new(10 * MINUTE));
        match error {
            StoreError::Full => Cause::Full.because(error),
            StoreError::Closed | StoreError::BadParcel | StoreError::Conflict => {
                Cause::Unavailable.because(error)
            }
            // The reason names our servers. The status has it, and logs it once for each outage.
            StoreError::Away(_) | StoreError::Refused(_) => {
                tracing::debug!("{error}");
                Cause::Unavailable.because("the gateway's database is away")
            }
            _ => {
                // It may name our files, which are no business of a node's.
                if LINES.allows(error.to_string(), Instant::now()) {
                    tracing::error!("{error}");
                }
                let is_suspect = matches!(error, StoreError::Unreadable(_));
                Cause::Failed.because(if is_suspect { BEING_CHECKED } else { STORAGE_FAILED })
            }
        }
    }
}

impl From<SessionError> for Denial {
    fn from(error: SessionError) -> Self {
        match error {
            SessionError::NoPeerKey => Cause::Unavailable.because(error),
            SessionError::Undecryptable(_) => Cause::Invalid.because(error),
            SessionError::Failed(_) => Cause::Failed.because(error),
            SessionError::Store(error) => error.into(),
        }
    }
}
