//! How far the wall clock can be trusted. A router boots with any date, and is corrected later.
//!
//! A clock that is behind can be recognised, and stops the gateway from judging dates. One that
//! is ahead looks just like a long time switched off, so it is obeyed in all that can be undone,
//! while deletions wait until it has run steadily for a while.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Cause, Denial};
use crate::clock::{Clock, DAY, MINUTE, Timestamp};

/// 2026-10-01, which was before this program existed.
const EARLIEST: Timestamp = Timestamp::from_unix(1_790_812_800);
/// The two clocks disagreeing by more than this is a step, or a wake from suspend.
const STEP: Duration = Duration::from_secs(10);
pub(super) const SETTLING_TIME: Duration = MINUTE.saturating_mul(30);
/// After this long, a clock that is behind the stored time is believed, and the stored time not.
const PATIENCE: Duration = DAY;

pub(super) struct Timekeeper {
    clock: Arc<dyn Clock>,
    state: Mutex<State>,
}

struct State {
    previous: (Timestamp, Instant),
    steady_since: Instant,
    steps: u64,
    /// The time that an earlier run had reached. Any step means that the clock has been set since.
    reached: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Reading {
    pub now: Timestamp,
    pub is_behind: bool,
    /// Whether deletions may rely on `now`.
    pub is_settled: bool,
    /// How many steps there have been since the start.
    pub steps: u64,
}

impl Timekeeper {
    pub fn new(clock: Arc<dyn Clock>, reached: Option<Timestamp>) -> Self {
        let previous = (clock.now(), clock.monotonic());
        let state = State { previous, steady_since: previous.1, steps: 0, reached };
        Self { clock, state: Mutex::new(state) }
    }

    pub fn monotonic(&self) -> Instant {
        self.clock.monotonic()
    }

    /// The time, unless the clock is plainly wrong.
    pub fn now(&self) -> Result<Timestamp, Denial> {
        self.read().believed()
    }

    pub fn read(&self) -> Reading {
        let mut state = self.state.lock();
        let (now, instant) = (self.clock.now(), self.clock.monotonic());
        let expected = state.previous.0 + instant.duration_since(state.previous.1);
        state.previous = (now, instant);
        if now.since(expected).max(expected.since(now)) > STEP {
            tracing::info!("the clock has stepped from {expected} to {now}");
            (state.steady_since, state.steps, state.reached) = (instant, state.steps + 1, None);
        }
        let steady_for = instant.duration_since(state.steady_since);
        let is_before_last_run = state.reached.is_some_and(|reached| reached.is_to_come(now));
        let is_behind = now < EARLIEST || is_before_last_run && steady_for < PATIENCE;
        Reading {
            now,
            is_behind,
            is_settled: !is_behind && steady_for >= SETTLING_TIME,
            steps: state.steps,
        }
    }
}

impl Reading {
    pub fn believed(self) -> Result<Timestamp, Denial> {
        if self.is_behind {
            let reason = format!("the gateway's clock is behind: it says {}", self.now);
            return Err(Cause::Unavailable.because(reason));
        }
        Ok(self.now)
    }
}
