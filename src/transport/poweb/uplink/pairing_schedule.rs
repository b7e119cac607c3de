//! Deciding when to pair with the Internet gateway. There is no I/O here, and time is an argument.
//!
//! A pairing is wanted when there is none, when its certificate is past half of its life, and when
//! the Internet gateway has disowned us by refusing that certificate. But a server may refuse every
//! certificate that it issues, or issue only ones that are already past their half-life, and each
//! pairing costs a write. So a gateway that has a pairing rests between one and the next.

use std::time::Duration;

use tokio::time::Instant;

use super::{BACKOFF, TICK};
use crate::clock::HOUR;
use crate::net::Backoff;

/// The gateway's own view of the pairing of its current key.
#[derive(Clone, Copy)]
pub(super) struct PairingState {
    /// Whether there is a valid certificate.
    pub is_paired: bool,
    /// Whether there is none, or only one that is past half of its life.
    pub is_due: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum PairingStep {
    /// Register now, and report the result to the schedule.
    Pair,
    /// Ask again after this long, or sooner if our keys change or we are disowned.
    Wait(Duration),
}

pub(super) struct PairingSchedule {
    /// The waits after attempts that failed.
    retries: Backoff,
    /// The rests after pairings that follow each other closely.
    rests: Backoff,
    rest_until: Instant,
    is_disowned: bool,
}

impl PairingSchedule {
    pub fn new(now: Instant) -> Self {
        let rests = Backoff::new(Duration::from_secs(1), HOUR);
        Self { retries: BACKOFF, rests, rest_until: now, is_disowned: false }
    }

    pub fn next_step(&self, state: PairingState, now: Instant) -> PairingStep {
        let rest = self.rest_until.saturating_duration_since(now);
        if !self.is_disowned && !state.is_due {
            PairingStep::Wait(TICK)
        } else if rest.is_zero() || !state.is_paired {
            PairingStep::Pair
        } else {
            PairingStep::Wait(rest.min(TICK))
        }
    }

    /// Notes a pairing, with the state that it has led to. Returns how long to wait.
    pub fn note_success(&mut self, state: PairingState, now: Instant) -> Duration {
        if now.saturating_duration_since(self.rest_until) > HOUR {
            self.rests.reset();
        }
        self.rest_until = now + if state.is_due { HOUR } else { self.rests.next_wait() };
        self.retries.reset();
        self.is_disowned = false;
        TICK
    }

    /// Notes an attempt that failed. Returns how long to wait.
    pub fn note_failure(&mut self) -> Duration {
        self.retries.next_wait()
    }

    /// Notes that the Internet gateway has refused our certificate.
    pub fn note_disowned(&mut self) {
        self.is_disowned = true;
    }

    /// While this holds, a further refusal is no news, and must not cut a wait short.
    pub fn is_disowned(&self) -> bool {
        self.is_disowned
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::SECOND;

    const UNPAIRED: PairingState = PairingState { is_paired: false, is_due: true };
    const FRESH: PairingState = PairingState { is_paired: true, is_due: false };
    const PAST_HALF_LIFE: PairingState = PairingState { is_paired: true, is_due: true };

    fn start() -> (PairingSchedule, Instant) {
        let now = Instant::now();
        (PairingSchedule::new(now), now)
    }

    /// Follows the schedule's waits until it says to pair, and returns how long that took.
    fn wait(schedule: &PairingSchedule, state: PairingState, now: &mut Instant) -> Duration {
        let start = *now;
        while let PairingStep::Wait(wait) = schedule.next_step(state, *now) {
            assert!(!wait.is_zero() && wait <= 5 * SECOND && *now - start <= HOUR);
            *now += wait;
        }
        *now - start
    }

    /// Jitter adds up to half to a wait.
    #[track_caller]
    fn assert_about(wait: Duration, seconds: u32) {
        assert!((SECOND * seconds..=SECOND * seconds * 3 / 2).contains(&wait), "{wait:?}");
    }

    #[test]
    fn it_pairs_at_first_at_half_life_and_when_disowned() {
        let (mut schedule, now) = start();
        assert_eq!(schedule.next_step(UNPAIRED, now), PairingStep::Pair);
        assert_eq!(schedule.next_step(PAST_HALF_LIFE, now), PairingStep::Pair);
        assert_eq!(schedule.next_step(FRESH, now), PairingStep::Wait(5 * SECOND));
        schedule.note_disowned();
        schedule.note_failure();
        assert_eq!(schedule.next_step(FRESH, now), PairingStep::Pair);
        schedule.note_success(FRESH, now);
        assert_eq!(schedule.next_step(FRESH, now + HOUR), PairingStep::Wait(5 * SECOND));
    }

    #[test]
    fn failed_attempts_back_off_until_one_works() {
        let (mut schedule, now) = start();
        for seconds in [1, 2, 4, 8, 16, 20, 20] {
            assert_about(schedule.note_failure(), seconds);
        }
        schedule.note_success(FRESH, now);
        assert_about(schedule.note_failure(), 1);
    }

    #[test]
    fn a_server_that_disowns_all_it_issues_is_asked_ever_less_often() {
        let (mut schedule, mut now) = start();
        for doublings in 0..14 {
            schedule.note_success(FRESH, now);
            schedule.note_disowned();
            assert_about(wait(&schedule, FRESH, &mut now), 2400.min(1 << doublings));
        }
        now += HOUR + SECOND;
        schedule.note_success(FRESH, now);
        schedule.note_disowned();
        assert_about(wait(&schedule, FRESH, &mut now), 1);
    }

    #[test]
    fn a_certificate_that_is_due_as_it_arrives_is_kept_for_an_hour_unless_it_lapses() {
        let (mut schedule, mut now) = start();
        schedule.note_success(PAST_HALF_LIFE, now);
        assert_eq!(schedule.next_step(UNPAIRED, now), PairingStep::Pair);
        assert_eq!(wait(&schedule, PAST_HALF_LIFE, &mut now), HOUR);
    }
}
