//! Turns network failures into text that is safe to show.

use std::error::Error;
use std::fmt::Display;

use super::tls;
use crate::text_file::harmless;

/// The reason why communication with another host failed, worded for the operator.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct NetError(String);

impl NetError {
    /// The text may quote the other host, so it is kept short and printable.
    pub fn new(text: impl Display) -> Self {
        Self(harmless(&text.to_string(), 600))
    }

    /// Describes `error` together with its chain of causes, which is where libraries put the useful
    /// detail.
    pub fn caused_by(error: &(dyn Error + 'static)) -> Self {
        let causes = std::iter::successors(Some(error), |&error| error.source());
        let mut causes: Vec<_> = causes.map(describe_error).collect();
        causes.dedup_by(|cause, effect| effect.contains(&*cause));
        Self::new(causes.join(": "))
    }

    /// Prefixes the message with `subject`.
    pub fn about(self, subject: impl Display) -> Self {
        Self::new(format!("{subject}: {self}"))
    }
}

fn describe_error(error: &(dyn Error + 'static)) -> String {
    error.downcast_ref().and_then(tls::describe_error).unwrap_or_else(|| error.to_string())
}
