//! Failures of the network, and what other hosts say, as text that is safe to show.

use std::fmt::Display;

/// Why another host could not be talked to, in words for the operator.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct NetError(String);

impl NetError {
    /// The text may quote the other host, so it is kept short and printable.
    pub fn new(text: impl Display) -> Self {
        Self(harmless(&text.to_string(), 600))
    }

    /// With its causes, which is where libraries put the part that helps.
    pub fn caused_by(error: &dyn std::error::Error) -> Self {
        let causes = std::iter::successors(Some(error), |error| error.source());
        let mut causes: Vec<_> = causes.map(ToString::to_string).collect();
        causes.dedup_by(|cause, effect| effect.contains(&*cause));
        Self::new(causes.join(": "))
    }

    pub fn about(self, subject: impl Display) -> Self {
        Self::new(format!("{subject}: {self}"))
    }
}

/// Another host's text, fit for a log or a terminal.
pub fn harmless(text: &str, limit: usize) -> String {
    let safe = |c: char| if (' '..='~').contains(&c) { c } else { '?' };
    text.trim().chars().take(limit).map(safe).collect()
}
