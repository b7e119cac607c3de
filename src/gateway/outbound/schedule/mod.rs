//! Deciding what an outbound sender does next. There is no I/O here, and time is an argument.
//!
//! Several parcels are sent at once. New parcels go first, and those that failed are tried again
//! after a back-off. Nothing is remembered about a parcel that failed, so memory does not grow with
//! the queue. Instead there are two cursors. One moves over parcels that have never been tried.
//! The other starts from the beginning after each back-off and follows it: whatever is still queued
//! behind the first cursor has either failed or is being sent.

use std::collections::VecDeque;

use tokio::time::Instant;

use crate::net::Backoff;
use crate::store::{ParcelId, Position, QueueEntry};

/// How many parcels are sent at once.
const WINDOW: usize = 4;
/// After this many failures in a row, the parcels are unlikely to be at fault. So retries stop
/// until the back-off ends, and new parcels go one at a time.
const FAILURES_PER_WAIT: u32 = 32;

/// What the sender must do before it asks again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    /// List a page of the queue, then call [`Schedule::note_page`] or
    /// [`Schedule::note_unreadable_queue`].
    Read { pass: Pass, after: Position },
    /// Start to send a parcel, and call [`Schedule::note_attempt`] when that has ended. A parcel of
    /// `refused_size` or more would get 413, so it is reported as too large without an upload.
    Send { parcel: ParcelId, refused_size: Option<usize> },
    /// Wait for the next event. If `until` comes first, call [`Schedule::end_backoff`].
    Wait { until: Option<Instant> },
    /// End the turn. Nothing is being sent, but parcels are left for a turn at the given time.
    Rest { until: Instant },
    /// End the turn, because no parcel is left.
    Finish,
}

/// One of the two ways through the queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pass {
    /// Over the parcels that have not been tried yet.
    New,
    /// Over the parcels that have been tried, and are still queued.
    Retry,
}

/// How an attempt to send a parcel ended, as far as the schedule is concerned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Attempt {
    /// The parcel has left the queue: it was delivered, refused for good, or gone already.
    Settled,
    /// The parcel is larger than the next hop takes at present.
    TooLarge { size: usize },
    /// This parcel did not get through, but others may.
    Failed,
    /// No parcel would get through.
    Unreachable,
}

/// How far a pass has come.
struct Cursor {
    /// The position of the last parcel that was taken.
    taken_to: Position,
    /// The parcels that have been listed and not yet taken.
    page: VecDeque<QueueEntry>,
    /// Whether the last listing was empty, and no parcel is known to have come since.
    is_at_end: bool,
}

impl Cursor {
    fn new() -> Self {
        Self { taken_to: Position::START, page: VecDeque::new(), is_at_end: false }
    }

    fn needs_page(&self) -> bool {
        self.page.is_empty() && !self.is_at_end
    }

    fn take(&mut self) -> Option<QueueEntry> {
        self.page.pop_front().inspect(|parcel| self.taken_to = parcel.position)
    }
}

/// A parcel that is being sent.
struct InFlight {
    parcel: ParcelId,
    pass: Pass,
}

/// All that a sender remembers, from one turn to the next.
pub(super) struct Schedule {
    new_parcels: Cursor,
    /// Present while a pass of retries is under way.
    retries: Option<Cursor>,
    in_flight: Vec<InFlight>,
    /// Whether something has failed since the last pass of retries began.
    needs_retry_pass: bool,
    /// While the next hop is unreachable, at most one parcel after each back-off probes it.
    is_unreachable: bool,
    /// What remains of [`FAILURES_PER_WAIT`].
    failures_left: u32,
    /// The smallest size that has got 413 since the last back-off ended.
    refused_size: Option<usize>,
    backoff: Backoff,
    /// When the present back-off ends.
    retry_at: Option<Instant>,
}

impl Schedule {
    pub fn new(backoff: Backoff) -> Self {
        Self {
            new_parcels: Cursor::new(),
            retries: None,
            in_flight: Vec::new(),
            needs_retry_pass: false,
            is_unreachable: false,
            failures_left: FAILURES_PER_WAIT,
            refused_size: None,
            backoff,
            retry_at: None,
        }
    }

    /// Starts a turn, which lasts until [`Step::Rest`] or [`Step::Finish`].
    pub fn begin_turn(&mut self, now: Instant) {
        // If the last turn was cancelled, so were its attempts.
        self.in_flight.clear();
        self.note_arrival();
        if self.retry_at.is_some_and(|time| time <= now) {
            self.end_backoff();
        }
    }

    /// Says what to do next. With `should_yield`, no more parcels are started, and the turn ends
    /// as soon as none is in flight.
    pub fn next_step(&mut self, now: Instant, should_yield: bool) -> Step {
        if !should_yield && let Some(step) = self.fill_window() {
            return step;
        }
        if self.in_flight.is_empty() {
            if should_yield {
                return Step::Rest { until: now };
            }
            if self.is_failing() {
                // This includes a pass of retries that too many failures have interrupted.
                return Step::Rest { until: self.start_backoff(now) };
            }
            self.backoff.reset();
            *self = Self::new(self.backoff);
            return Step::Finish;
        }
        if self.needs_retry_pass {
            self.start_backoff(now);
        }
        Step::Wait { until: self.retry_at }
    }

    /// Whether a parcel has failed and may not have got through since.
    pub fn is_failing(&self) -> bool {
        self.needs_retry_pass || self.retries.is_some() || self.retries_in_flight() > 0
    }

    /// Takes the listing that a [`Step::Read`] asked for.
    pub fn note_page(&mut self, pass: Pass, page: Vec<QueueEntry>) {
        let cursor = match pass {
            Pass::New => Some(&mut self.new_parcels),
            Pass::Retry => self.retries.as_mut(),
        };
        if let Some(cursor) = cursor {
            cursor.is_at_end = page.is_empty();
            cursor.page = page.into();
        }
    }

    /// Notes that a [`Step::Read`] failed. That holds up every parcel, as an outage does.
    pub fn note_unreadable_queue(&mut self) {
        self.note_unreachable();
    }

    /// Takes the result of a [`Step::Send`].
    pub fn note_attempt(&mut self, parcel: ParcelId, attempt: Attempt) {
        let index = self.in_flight.iter().position(|flight| flight.parcel == parcel);
        let was_retry = index.is_some_and(|index| self.in_flight.remove(index).pass == Pass::Retry);
        let was_unreachable = std::mem::take(&mut self.is_unreachable);
        match attempt {
            Attempt::Settled => {
                self.failures_left = FAILURES_PER_WAIT;
                if was_retry || was_unreachable {
                    self.backoff.reset();
                }
            }
            Attempt::TooLarge { size } => {
                self.needs_retry_pass = true;
                self.refused_size = Some(self.refused_size.map_or(size, |known| known.min(size)));
            }
            Attempt::Failed => {
                self.needs_retry_pass = true;
                self.failures_left = self.failures_left.saturating_sub(1);
            }
            Attempt::Unreachable => self.note_unreachable(),
        }
    }

    /// Notes that a parcel has joined the queue.
    pub fn note_arrival(&mut self) {
        self.new_parcels.is_at_end = false;
    }

    /// Retries at once, and starts the back-off afresh, because what failed is likely to work now.
    pub fn retry_now(&mut self) {
        self.backoff.reset();
        self.needs_retry_pass = true;
        self.end_backoff();
    }

    /// Lifts the limits that failures have imposed, and starts a pass of retries if one is needed.
    pub fn end_backoff(&mut self) {
        self.retry_at = None;
        self.failures_left = FAILURES_PER_WAIT;
        self.refused_size = None;
        self.new_parcels.is_at_end = false;
        if self.retries.is_none() && std::mem::take(&mut self.needs_retry_pass) {
            self.retries = Some(Cursor::new());
        }
    }

    /// Starts a back-off unless one is running, and returns when it ends.
    fn start_backoff(&mut self, now: Instant) -> Instant {
        *self.retry_at.get_or_insert_with(|| now + self.backoff.next_wait())
    }

    fn note_unreachable(&mut self) {
        self.needs_retry_pass = true;
        self.is_unreachable = true;
        self.failures_left = 0;
    }

    /// Returns the step that leads to one more parcel in flight, if there is room and a parcel.
    fn fill_window(&mut self) -> Option<Step> {
        let window = match (self.is_unreachable, self.failures_left) {
            (true, 0) => 0,
            (true, _) | (_, 0) => 1,
            _ => WINDOW,
        };
        if self.in_flight.len() >= window {
            return None;
        }
        if self.new_parcels.needs_page() {
            return Some(Step::Read { pass: Pass::New, after: self.new_parcels.taken_to });
        }
        match self.new_parcels.take() {
            Some(parcel) => Some(self.send(parcel.id, Pass::New)),
            None => self.next_retry(),
        }
    }

    fn next_retry(&mut self) -> Option<Step> {
        // Retries may hang, so they leave one place in the window for new parcels.
        if self.failures_left == 0 || self.retries_in_flight() >= WINDOW - 1 {
            return None;
        }
        loop {
            let cursor = self.retries.as_mut()?;
            if cursor.needs_page() {
                return Some(Step::Read { pass: Pass::Retry, after: cursor.taken_to });
            }
            match cursor.take().filter(|parcel| parcel.position <= self.new_parcels.taken_to) {
                Some(parcel) if self.in_flight.iter().any(|other| other.parcel == parcel.id) => {}
                Some(parcel) => return Some(self.send(parcel.id, Pass::Retry)),
                None => self.retries = None,
            }
        }
    }

    fn send(&mut self, parcel: ParcelId, pass: Pass) -> Step {
        self.in_flight.push(InFlight { parcel, pass });
        Step::Send { parcel, refused_size: self.refused_size }
    }

    fn retries_in_flight(&self) -> usize {
        self.in_flight.iter().filter(|flight| flight.pass == Pass::Retry).count()
    }
}

#[cfg(test)]
mod tests;
