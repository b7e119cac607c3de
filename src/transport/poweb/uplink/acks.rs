//! Pacing the acknowledgements of a collection.
//!
//! The deployed Internet gateway reads acknowledgements as one stream of bytes. If two arrive while
//! it is deleting a parcel, it takes them for one unknown id, and closes the collection. So ours go
//! at once until that happens, and from then on with gaps between them.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

const FIRST_GAP: Duration = Duration::from_millis(100);
const LONGEST_GAP: Duration = Duration::from_secs(2);
/// Each acknowledgement shortens the gap by one part in this many, so that the gap shrinks again if
/// the server gets faster.
const RECOVERY_DIVISOR: u32 = 256;
const MAX_WAITING: usize = 1024;

/// The acknowledgements that wait to be sent. The gap between them outlasts each connection.
#[derive(Default)]
pub(super) struct AckQueue {
    /// The ids of deliveries on the present connection.
    waiting: VecDeque<String>,
    gap: Duration,
    not_before: Option<Instant>,
}

impl AckQueue {
    pub fn push(&mut self, id: String) {
        self.waiting.push_back(id);
    }

    /// Returns the next id when it is due, or `None` at once if none waits. The future may be
    /// dropped without losing an id.
    pub async fn next(&mut self) -> Option<String> {
        self.waiting.front()?;
        if let Some(time) = self.not_before.filter(|time| *time > Instant::now()) {
            sleep_until(time).await;
        }
        self.not_before = Some(Instant::now() + self.gap);
        self.gap -= self.gap / RECOVERY_DIVISOR;
        self.waiting.pop_front()
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Whether so many wait that no more parcels should be read.
    pub fn is_full(&self) -> bool {
        self.waiting.len() >= MAX_WAITING
    }

    /// Drops the waiting ids when their connection ends. They mean nothing on another, where their
    /// parcels will be offered again.
    pub fn forget_waiting(&mut self) {
        self.waiting.clear();
    }

    /// Makes the gap at least [`FIRST_GAP`], for a server that may have joined two
    /// acknowledgements.
    pub fn space_out(&mut self) {
        self.gap = self.gap.max(FIRST_GAP);
    }

    /// Doubles the gap. Returns false if it was already so long that it cannot be the trouble.
    pub fn slow_down(&mut self) -> bool {
        let may_help = self.gap < LONGEST_GAP * 9 / 10;
        self.gap = (self.gap * 2).clamp(FIRST_GAP, LONGEST_GAP);
        may_help
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The time between the last two of `count` acknowledgements that are ready together.
    async fn last_gap(acks: &mut AckQueue, count: usize) -> u128 {
        (0..count).for_each(|id| acks.push(id.to_string()));
        let mut times = Vec::new();
        while acks.next().await.is_some() {
            times.push(Instant::now());
        }
        assert_eq!(times.len(), count);
        (times[count - 1] - times[count - 2]).as_millis()
    }

    #[tokio::test(start_paused = true)]
    async fn gaps_begin_when_the_server_needs_them_and_then_follow_it() {
        let mut acks = AckQueue::default();
        assert_eq!(last_gap(&mut acks, 50).await, 0);
        assert!(acks.slow_down());
        assert_eq!(last_gap(&mut acks, 2).await, 100);
        assert!((45..=55).contains(&last_gap(&mut acks, 180).await));
        let helped: Vec<_> = (0..8).map(|_| acks.slow_down()).collect();
        assert_eq!(helped, [true, true, true, true, true, true, false, false]);
        assert_eq!(last_gap(&mut acks, 2).await, 2000);
    }
}
