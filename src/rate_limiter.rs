//! Rate limits, for requests and for lines in the log.

use std::hash::Hash;
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

use crate::clock::MINUTE;

/// A token bucket that refills evenly, and holds at most one minute's worth of events.
#[derive(Clone, Copy)]
pub struct RateLimiter {
    /// When the bucket will be full again, if nothing more is taken from it.
    full_at: Instant,
}

impl RateLimiter {
    pub fn full(now: Instant) -> Self {
        Self { full_at: now }
    }

    /// Returns the bucket as it would be after one more event, or `None` if that event would be
    /// over the limit. The caller stores the result, so it can check several limits before it
    /// spends any.
    pub fn take_one(self, per_minute: u32, now: Instant) -> Option<Self> {
        let full_at = self.full_at.max(now) + MINUTE / per_minute;
        (full_at <= now + MINUTE).then_some(Self { full_at })
    }
}

/// Limits repeated log lines, so that a fault that every request meets does not write a line for
/// each request.
pub struct LogThrottle<K> {
    interval: Duration,
    last_lines: Mutex<LruCache<K, Instant>>,
}

impl<K: Eq + Hash> LogThrottle<K> {
    pub fn new(interval: Duration) -> Self {
        const SUBJECTS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
        Self { interval, last_lines: LruCache::sparse(SUBJECTS).into() }
    }

    /// Whether a line about `subject` may be written now. If so, the next one may not be until the
    /// interval has passed.
    pub fn allows(&self, subject: K, now: Instant) -> bool {
        let mut last_lines = self.last_lines.lock();
        let is_due = last_lines.get(&subject).is_none_or(|last| now >= *last + self.interval);
        if is_due {
            last_lines.put(subject, now);
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_subject_gets_one_line_in_each_interval() {
        let (throttle, start) = (LogThrottle::new(MINUTE), Instant::now());
        let lines =
            [('a', 0), ('a', 59), ('b', 59), ('a', 60), ('b', 60)].map(|(subject, seconds)| {
                throttle.allows(subject, start + Duration::from_secs(seconds))
            });
        assert_eq!(lines, [true, false, true, true, false]);
    }

    #[test]
    fn it_grows_back_evenly_and_only_to_a_minutes_worth() {
        let start = Instant::now();
        let left = |limiter: RateLimiter, now| {
            std::iter::successors(limiter.take_one(10, now), move |rest| rest.take_one(10, now))
        };
        let spent = left(RateLimiter::full(start), start).last().unwrap();
        let waits = [MINUTE / 20, MINUTE / 10, MINUTE / 2, MINUTE * 5];
        assert_eq!(waits.map(|wait| left(spent, start + wait).count()), [0, 1, 5, 10]);
    }
}
