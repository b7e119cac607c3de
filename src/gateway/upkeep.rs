//! What the gateway does by itself: rotation, purging, and giving space back.

use std::time::Duration;

use super::{Denial, Gateway};
use crate::clock::{HOUR, Timestamp};

/// How stale the stored time may get. Each update adds a page to a commit.
const SETTLED_TIME_PRECISION: Duration = HOUR;

/// What one round of upkeep remembers for the next.
#[derive(Default)]
pub struct Rounds {
    clock_steps: u64,
    noted_at: Option<Timestamp>,
}

impl Gateway {
    /// The quick half of the upkeep, which must not wait for a long purge.
    pub async fn follow_clock(&self, rounds: &mut Rounds) -> Result<(), Denial> {
        let reading = self.time.read();
        if std::mem::replace(&mut rounds.clock_steps, reading.steps) != reading.steps {
            rounds.noted_at = None;
            self.store.wake_all_subscribers();
        }
        let is_stale = |noted_at| reading.now.since(noted_at) >= SETTLED_TIME_PRECISION;
        if reading.is_settled && rounds.noted_at.is_none_or(is_stale) {
            self.store.note_settled_time(reading.now);
            rounds.noted_at = Some(reading.now);
        }
        self.renew_if_due(reading.believed()?).await
    }

    /// Deletes what has expired, if the clock can be trusted, and reclaims what has been deleted.
    pub async fn tidy(&self) -> Result<(), Denial> {
        // First, because on a full disk this makes the room that purging needs.
        self.store.reclaim().await?;
        let reading = self.time.read();
        if reading.is_settled {
            self.purge_identity(reading.now).await?;
            let rows = self.store.purge(reading.now).await?;
            if rows > 0 {
                tracing::debug!(rows, "purged what had expired");
                self.store.reclaim().await?;
            }
        }
        Ok(())
    }
}
