//! Writes each warning to the log once when it appears, and once when it is over, however many
//! reports include it in between.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::gateway::WarningText;

/// A warning counts as over only after this long without it, so that one which comes and goes is
/// logged once.
const OVER_AFTER: Duration = Duration::from_secs(30);

/// The warnings that have been logged and are not over yet, by their [`key`].
#[derive(Default)]
pub(super) struct WarningLog(BTreeMap<String, LoggedWarning>);

struct LoggedWarning {
    /// The problem, in the words in which it was logged.
    problem: String,
    last_seen: Instant,
}

impl WarningLog {
    /// Takes all the warnings that are true now, and logs what has changed.
    pub fn update(&mut self, warnings: impl Iterator<Item = WarningText>) {
        let now = Instant::now();
        for warning in warnings {
            let logged = self.0.entry(key(&warning)).or_insert_with(|| {
                tracing::warn!("{warning}");
                LoggedWarning { problem: warning.problem, last_seen: now }
            });
            logged.last_seen = now;
        }
        for (_, over) in self.0.extract_if(.., |_, logged| now > logged.last_seen + OVER_AFTER) {
            tracing::info!("no longer true: {}", over.problem);
        }
    }

    /// Logs a warning as an error, even if it has been logged before. The next update will not
    /// repeat it.
    pub fn log_as_error(&mut self, warning: WarningText) {
        tracing::error!("{warning}");
        let key = key(&warning);
        self.0.insert(key, LoggedWarning { problem: warning.problem, last_seen: Instant::now() });
    }
}

/// Returns the problem without its digits and its details in brackets, since a warning whose
/// times, counts or details have moved on is still the same warning.
fn key(warning: &WarningText) -> String {
    let gist = warning.problem.split_once(" (").map_or(&*warning.problem, |(gist, _)| gist);
    gist.replace(|letter: char| letter.is_ascii_digit(), "")
}
