//! Deciding when to end a healthy collection for the sake of a parcel that could not be stored.
//! There is no I/O here, and time is an argument.
//!
//! Some servers offer a parcel only once on a connection, so a parcel that we left needs another
//! connection. It gets one once the link has been quiet for a while. On a link that is never quiet,
//! it gets one after a delay that grows each time, so that the parcels behind it are reached too.

use std::time::Duration;

use tokio::time::Instant;

use crate::clock::HOUR;
use crate::net::Backoff;

/// How long a collection must have brought nothing before it is ended for a parcel that was left.
pub(super) const QUIET_PERIOD: Duration = Duration::from_secs(30);

pub(super) struct SecondChance {
    /// The delays on a busy link. They outlast each connection.
    delays: Backoff,
    /// Present once a parcel has been left on the present connection.
    deadlines: Option<Deadlines>,
}

/// The collection ends at the earlier of these.
struct Deadlines {
    if_quiet: Instant,
    if_busy: Instant,
}

impl SecondChance {
    pub fn new() -> Self {
        Self { delays: Backoff::new(QUIET_PERIOD, HOUR), deadlines: None }
    }

    /// Notes a new connection, on which the server offers every parcel again.
    pub fn note_opened(&mut self) {
        self.deadlines = None;
    }

    /// Notes that a parcel has been stored, or dropped for good.
    pub fn note_settled(&mut self, now: Instant) {
        if let Some(deadlines) = &mut self.deadlines {
            deadlines.if_quiet = now + QUIET_PERIOD;
        }
    }

    /// Notes that a parcel has been left at the server.
    pub fn note_left(&mut self, now: Instant) {
        let if_busy = match &self.deadlines {
            Some(deadlines) => deadlines.if_busy,
            None => now + self.delays.next_wait(),
        };
        self.deadlines = Some(Deadlines { if_quiet: now + QUIET_PERIOD, if_busy });
    }

    /// Notes that the link is idle with no parcel left, so the delays start afresh.
    pub fn note_caught_up(&mut self) {
        self.delays.reset();
    }

    /// Whether the collection should end now.
    pub fn is_due(&self, now: Instant) -> bool {
        self.deadlines.as_ref().is_some_and(|limit| limit.if_quiet.min(limit.if_busy) <= now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::SECOND;

    /// How many seconds a new connection lasts if a parcel is left at once, and then one arrives
    /// every second, of which every tenth is left too.
    fn seconds_on_a_busy_link(chance: &mut SecondChance) -> u32 {
        let start = Instant::now();
        chance.note_opened();
        let is_due = |second: &u32| {
            let now = start + SECOND * *second;
            if second.is_multiple_of(10) {
                chance.note_left(now)
            } else {
                chance.note_settled(now)
            }
            chance.is_due(now)
        };
        (0..10_000).find(is_due).unwrap()
    }

    #[test]
    fn a_collection_that_has_left_nothing_is_never_ended() {
        let (mut chance, start) = (SecondChance::new(), Instant::now());
        chance.note_left(start);
        chance.note_opened();
        chance.note_settled(start);
        assert!(!chance.is_due(start + 24 * HOUR));
    }

    #[test]
    fn a_parcel_that_was_left_gets_a_new_connection_after_thirty_quiet_seconds() {
        let (mut chance, start) = (SecondChance::new(), Instant::now());
        // Makes the delay for a busy link a minute at least.
        seconds_on_a_busy_link(&mut chance);
        chance.note_opened();
        chance.note_left(start);
        assert!(!chance.is_due(start + 29 * SECOND) && chance.is_due(start + 30 * SECOND));
        chance.note_settled(start + 20 * SECOND);
        assert!(!chance.is_due(start + 49 * SECOND) && chance.is_due(start + 50 * SECOND));
    }

    #[test]
    fn on_a_busy_link_it_waits_ever_longer_until_nothing_is_left() {
        let mut chance = SecondChance::new();
        for least in [30, 60, 120, 240, 480, 960, 1920, 2400, 2400] {
            assert!((least..=least * 3 / 2).contains(&seconds_on_a_busy_link(&mut chance)));
        }
        chance.note_caught_up();
        assert!((30..=45).contains(&seconds_on_a_busy_link(&mut chance)));
    }
}
