//! The ways in which a PoWeb request or collection fails.

use std::time::Duration;

use tokio_tungstenite::tungstenite;

use crate::message::Malformed;
use crate::net::{Answer, NetError, PostError};

/// How long a collection may be silent before it fails with [`ClientError::Silent`]. A server pings
/// every 5 s (RS-016). Any octet counts as life, since on a slow link a ping can wait behind one
/// long message for minutes.
pub(super) const MAX_SILENCE: Duration = Duration::from_secs(7);

/// Why a request or a collection failed. The text of every variant is safe to log.
#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    /// No connection could be made, or it broke.
    #[error(transparent)]
    Connection(#[from] PostError),
    #[error("the connection broke: nothing came for {} s", MAX_SILENCE.as_secs())]
    Silent,
    /// The server answered with another HTTP status than the one for success.
    #[error("the gateway answered {0}")]
    Refused(Box<Answer>),
    /// The server closed the collection, with this close code and reason.
    #[error("the gateway ended the collection with code {0} ({1})")]
    Closed(u16, String),
    #[error("a message is malformed: {0}")]
    Malformed(#[from] Malformed),
}

impl ClientError {
    /// Whether the server has answered that it does not serve us.
    pub fn is_refusal(&self) -> bool {
        matches!(self.status(), Some(401 | 403))
    }

    /// The HTTP status, if the error is an answer.
    pub fn status(&self) -> Option<u16> {
        if let Self::Refused(answer) = self { Some(answer.status.as_u16()) } else { None }
    }
}

impl From<tungstenite::Error> for ClientError {
    fn from(error: tungstenite::Error) -> Self {
        let reason = match error {
            tungstenite::Error::Io(error) => NetError::caused_by(&error),
            other => NetError::new(other),
        };
        PostError::Broken(reason.about("the connection broke")).into()
    }
}

/// Errors for the tests of the rules that judge them.
#[cfg(test)]
impl ClientError {
    pub fn answered(status: u16) -> Self {
        let (status, (headers, body)) = (status.try_into().unwrap(), Default::default());
        Self::Refused(Answer { status, headers, body }.into())
    }

    pub fn unreachable() -> Self {
        PostError::Unreachable(NetError::new("there is no route")).into()
    }

    pub fn broken() -> Self {
        tungstenite::Error::ConnectionClosed.into()
    }
}
