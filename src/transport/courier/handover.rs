//! When a home that syncs by itself hands its queue to a carrier again.
//!
//! Each handover is of the whole queue, and is written to the flash of every carrier in the street.

use std::time::Duration;

use tokio::time::Instant;

use crate::clock::{DAY, HOUR};

/// The next handover comes after this long at the latest, since the last may have been lost on its way.
const LONGEST_WAIT: Duration = DAY;
/// Each time that a handover has this size, it puts the next one off by an hour.
const BYTES_AN_HOUR: u64 = 4 << 20;

/// What is remembered of the last time that a carrier was handed our queue.
#[derive(Clone, Copy)]
pub struct Handover {
    at: Instant,
    /// The version of the queue, if the carrier took all of it.
    version: Option<u64>,
    bytes: u64,
}

impl Handover {
    pub(super) fn now(version: Option<u64>, bytes: u64) -> Self {
        Self { at: Instant::now(), version, bytes }
    }

    pub(super) fn is_due(self, version: u64) -> bool {
        let hours = (self.bytes / BYTES_AN_HOUR).try_into().unwrap_or(u32::MAX);
        let wait = if self.version == Some(version) { LONGEST_WAIT } else { HOUR * hours };
        self.at.elapsed() >= wait.min(LONGEST_WAIT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_queue_goes_again_once_it_has_changed_but_a_large_one_less_often() {
        let handovers = [
            Handover::now(Some(0), 1000),
            Handover::now(None, 1000),
            Handover::now(Some(0), 3 * BYTES_AN_HOUR),
            Handover::now(None, 1000 * BYTES_AN_HOUR),
            Handover::now(Some(1), 1000),
        ];
        for (hours, due) in [(0, 2), (2, 2), (1, 3), (20, 3), (1, 5)] {
            tokio::time::advance(HOUR * hours).await;
            assert_eq!(handovers.map(|it| it.is_due(1)), std::array::from_fn(|place| place < due));
        }
    }
}
