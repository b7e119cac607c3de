//! What the gateway does by itself: rotation, purging, and giving space back.

use super::{Denial, Gateway};
use crate::store::OnProgress;

/// What one round of upkeep remembers for the next.
#[derive(Default)]
pub struct Rounds {
    clock_steps: u64,
}

impl Gateway {
    /// The quick half of the upkeep, which must not wait for a long purge.
    pub async fn follow_clock(&self, rounds: &mut Rounds) -> Result<(), Denial> {
        let reading = self.time.read();
        if std::mem::replace(&mut rounds.clock_steps, reading.steps) != reading.steps {
            self.store.wake_all_subscribers();
        }
        let (record, is_urgent) = self.time.take_record();
        self.store.note_clock(record, is_urgent).await?;
        self.renew_if_due(reading.believed()?).await?;
        self.keep_outage_on_record().await
    }

    /// Deletes what has surely expired, and reclaims the space of all that has been deleted.
    pub async fn tidy(&self, on_progress: OnProgress<'_>) -> Result<(), Denial> {
        // First, because on a full disk this makes the room that purging needs.
        let mut reclaimed = self.store.reclaim(on_progress).await;
        let watched = self.store.watch_disk().await;
        let reading = self.time.read();
        if let Some(settled) = reading.settled {
            self.purge_identity(settled).await?;
            let rows = self.store.purge(settled, reading.now, on_progress).await?;
            if rows > 0 {
                tracing::debug!(rows, "purged what had expired");
                reclaimed = self.store.reclaim(on_progress).await;
            }
        }
        Ok(reclaimed.and(watched)?)
    }

    /// Ends the wait for a clock that only looks behind, because an earlier run's was ahead.
    pub fn believe_clock(&self) {
        self.time.believe();
    }
}
