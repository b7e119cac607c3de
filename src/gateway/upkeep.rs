//! What the gateway does by itself: rotation, purging, and giving space back.

use super::{Denial, Gateway};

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
        self.renew_if_due(reading.believed()?).await
    }

    /// Deletes what has surely expired, and reclaims the space of all that has been deleted.
    pub async fn tidy(&self) -> Result<(), Denial> {
        // First, because on a full disk this makes the room that purging needs.
        let mut reclaimed = self.store.reclaim().await;
        if let Some(settled) = self.time.read().settled {
            self.purge_identity(settled).await?;
            let rows = self.store.purge(settled).await?;
            if rows > 0 {
                tracing::debug!(rows, "purged what had expired");
                reclaimed = self.store.reclaim().await;
            }
        }
        Ok(reclaimed?)
    }

    /// Ends the wait for a clock that only looks behind, because an earlier run's was ahead.
    pub fn believe_clock(&self) {
        self.time.believe();
    }
}
