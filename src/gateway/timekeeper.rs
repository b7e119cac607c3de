//! How far the wall clock can be trusted. A router boots with any date, and is corrected later.
//!
//! A clock that is behind can be recognised, and stops the gateway from judging dates. One that
//! is ahead looks just like a long time switched off, so it is obeyed in all that can be undone,
//! while deletions go by a time that the clock has stood by for a while, plus the running time since.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Cause, Denial};
use crate::clock::{Clock, DAY, MINUTE, Timestamp};
use crate::store::ClockRecord;

const EPOCH: Timestamp = Timestamp::from_unix(0);
/// 2026-10-01, which was before this program existed.
const EARLIEST: Timestamp = Timestamp::from_unix(1_790_812_800);
/// The two clocks disagreeing by more than this is a step, or a wake from suspend.
const STEP: Duration = Duration::from_secs(10);
/// In running time, which adds up across restarts: some gateways never run this long at a stretch.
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
    record: ClockRecord,
    /// Whether the stored record has turned out to be in the future.
    is_record_refuted: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Reading {
    pub now: Timestamp,
    /// A time that is past already, if the clock is before it.
    pub behind: Option<Timestamp>,
    /// The latest time that deletions may rely on.
    pub settled: Option<Timestamp>,
    /// Whether the clock has run for the settling time with no step or restart.
    pub is_steady: bool,
    /// How many steps there have been since the start.
    pub steps: u64,
}

impl Timekeeper {
    /// A gateway that is new has nothing to lose by its first reading, so it counts on from that.
    pub fn new(clock: Arc<dyn Clock>, stored: Option<ClockRecord>, is_new: bool) -> Self {
        let (now, instant) = (clock.now(), clock.monotonic());
        let counted = if is_new { now.since(EPOCH) } else { Duration::ZERO };
        let fresh = ClockRecord {
            settled: EARLIEST,
            candidate: now,
            candidate_age: Duration::ZERO,
            counted,
        };
        let state = State {
            previous: (now, instant),
            steady_since: instant,
            steps: 0,
            reached: stored.map(|record| record.settled),
            record: stored.unwrap_or(fresh),
            is_record_refuted: false,
        };
        Self { clock, state: Mutex::new(state) }
    }

    pub fn monotonic(&self) -> Instant {
        self.clock.monotonic()
    }

    /// The time, unless the clock is plainly wrong.
    pub fn now(&self) -> Result<Timestamp, Denial> {
        self.read().believed()
    }

    /// The operator vouches for the clock, whatever an earlier run had reached.
    pub fn believe(&self) {
        self.state.lock().reached = None;
    }

    /// What the next run should know, and whether what it would know now is wrong.
    pub fn take_record(&self) -> (ClockRecord, bool) {
        let mut state = self.state.lock();
        (state.record, std::mem::take(&mut state.is_record_refuted))
    }

    pub fn read(&self) -> Reading {
        let mut state = self.state.lock();
        let (now, instant) = (self.clock.now(), self.clock.monotonic());
        let elapsed = instant.duration_since(state.previous.1);
        let expected = state.previous.0 + elapsed;
        state.previous = (now, instant);
        if now.since(expected).max(expected.since(now)) > STEP {
            tracing::info!("the clock has stepped from {expected} to {now}");
            (state.steady_since, state.steps, state.reached) = (instant, state.steps + 1, None);
        }
        let steady_for = instant.duration_since(state.steady_since);
        let is_steady = steady_for >= SETTLING_TIME;
        let reached =
            state.reached.filter(|reached| reached.is_to_come(now) && steady_for < PATIENCE);
        let behind = reached.or((now < EARLIEST).then_some(EARLIEST));
        let settled = behind.is_none().then(|| state.settle(now, elapsed, is_steady));
        Reading { now, behind, settled, is_steady, steps: state.steps }
    }
}

impl State {
    /// Returns the time that deletions may rely on.
    fn settle(&mut self, now: Timestamp, elapsed: Duration, is_steady: bool) -> Timestamp {
        let record = &mut self.record;
        self.is_record_refuted |= record.candidate.max(EPOCH + record.counted).is_to_come(now);
        record.candidate_age += elapsed;
        let settled = if is_steady {
            Some(now)
        } else if now < record.candidate {
            Some(record.settled.min(now))
        } else {
            (record.candidate_age >= SETTLING_TIME).then(|| record.settled.max(record.candidate))
        };
        if let Some(settled) = settled {
            (record.settled, record.candidate, record.candidate_age) =
                (settled, now, Duration::ZERO);
        }
        // At least this much time has passed, whatever the wall clock has done.
        let counted = record.counted.saturating_add(elapsed).max(record.settled.since(EPOCH));
        record.counted = counted.min(now.since(EPOCH) + Duration::from_millis(999));
        EPOCH + record.counted
    }
}

impl Reading {
    pub fn believed(self) -> Result<Timestamp, Denial> {
        match self.behind {
            None => Ok(self.now),
            Some(past) => Err(Cause::Unavailable.because(format!(
                "the gateway's clock is behind: it says {}, but {past} is past",
                self.now
            ))),
        }
    }
}
