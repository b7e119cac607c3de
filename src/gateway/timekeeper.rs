//! How far the wall clock can be trusted. A router boots with any date, and is corrected later.
//!
//! A clock that is behind can be recognised, since it is before a time that we know to be past. The
//! gateway then judges no dates, and asks apps to retry.
//!
//! A clock that is ahead looks just like a long time switched off. So it is obeyed in all that can be
//! undone, such as hiding a parcel as expired. Deletions go by the *settled* time instead: one that the
//! clock has stood by for half an hour of running, plus the running time since.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::denial::{Cause, Denial};
use crate::clock::{Clock, DAY, MINUTE, Timestamp};
use crate::store::ClockRecord;

const EPOCH: Timestamp = Timestamp::from_unix(0);
/// 2026-10-01, which was before this program existed.
const EARLIEST: Timestamp = Timestamp::from_unix(1_790_812_800);
/// If the wall clock and the monotonic one disagree by more than this, the wall clock has been set,
/// or the machine has woken from a suspend. Either counts as a step.
const STEP: Duration = Duration::from_secs(10);
/// How long the clock must stand by a time before it is settled. This is running time, which adds up
/// across restarts, since some gateways never run this long at a stretch.
pub(super) const SETTLING_TIME: Duration = MINUTE.saturating_mul(30);
/// After this long, a clock that is behind the stored time is believed, and the stored time not.
const PATIENCE: Duration = DAY;

pub struct Timekeeper {
    clock: Arc<dyn Clock>,
    state: Mutex<ClockState>,
}

struct ClockState {
    /// The last reading of both clocks.
    previous: (Timestamp, Instant),
    steady_since: Instant,
    steps: u64,
    /// The time that an earlier run had reached. Any step means that the clock has been set since.
    reached: Option<Timestamp>,
    record: ClockRecord,
    /// Whether the stored record has turned out to be in the future.
    is_record_refuted: bool,
}

/// The wall clock, and what is known of how far it can be trusted.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reading {
    pub now: Timestamp,
    /// If the clock is behind, a time that is known to be past although the clock is before it.
    pub behind: Option<Timestamp>,
    /// The latest time that deletions may rely on.
    pub settled: Option<Timestamp>,
    /// Whether the clock has run for the settling time with no step or restart.
    pub is_steady: bool,
    /// How many steps there have been since the start.
    pub steps: u64,
}

impl Timekeeper {
    /// `stored` is what the last run knew. A gateway that `is_new` has nothing to lose by trusting its
    /// first reading, so it counts on from that.
    pub(super) fn new(clock: Arc<dyn Clock>, stored: Option<ClockRecord>, is_new: bool) -> Self {
        let (now, instant) = (clock.now(), clock.monotonic());
        let counted = if is_new { now.since(EPOCH) } else { Duration::ZERO };
        let fresh = ClockRecord {
            settled: EARLIEST,
            candidate: now,
            candidate_age: Duration::ZERO,
            counted,
        };
        let state = ClockState {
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

    /// Fails while the clock is too wrong to serve by, so that a transport can say so before any other work.
    pub fn check_ready(&self) -> Result<(), Denial> {
        self.now().map(drop)
    }

    /// The operator vouches for the clock. That ends the wait if it only looks behind, because an
    /// earlier run's clock was ahead.
    pub fn believe(&self) {
        self.state.lock().reached = None;
    }

    /// Gives what the next run should know, and whether that is urgent because the stored record is wrong.
    pub(super) fn take_record(&self) -> (ClockRecord, bool) {
        let mut state = self.state.lock();
        (state.record, std::mem::take(&mut state.is_record_refuted))
    }

    pub(super) fn read(&self) -> Reading {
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

impl ClockState {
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
    /// The time, unless the clock is behind.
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
