//! Time, of two kinds: calendar time decides what is valid, and monotonic time measures waits.

use std::fmt;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use crate::textual::serde_as_text;

pub const MINUTE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(60 * 60);
pub const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// How far another node's clock may be from ours (RS-000).
pub const DRIFT: Duration = Duration::from_secs(2 * 60 * 60);

/// A moment in UTC, to the second, which is all the precision that Awala has.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(i64);

impl Timestamp {
    pub const fn from_unix(seconds: i64) -> Self {
        Self(seconds)
    }

    pub const fn unix(self) -> i64 {
        self.0
    }

    /// The time from `earlier` to this moment, or zero if `earlier` is not earlier.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_secs(self.0.saturating_sub(earlier.0).try_into().unwrap_or(0))
    }

    /// Returns the day in UTC, such as 2027-01-31.
    pub fn date(self) -> String {
        self.to_string().split('T').take(1).collect()
    }

    /// Whether this moment is past, even for a node whose clock is slower than ours.
    pub fn has_passed(self, now: Self) -> bool {
        self < now - DRIFT
    }

    /// Whether this moment is still to come, even for a node whose clock is faster than ours.
    pub fn is_to_come(self, now: Self) -> bool {
        self > now + DRIFT
    }
}

fn whole_seconds(duration: Duration) -> i64 {
    duration.as_secs().try_into().unwrap_or(i64::MAX)
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(whole_seconds(duration)))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(whole_seconds(duration)))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Dates near the end of the year 9999 are beyond jiff, and as good as "never".
        jiff::Timestamp::from_second(self.0.min(jiff::Timestamp::MAX.as_second()))
            .unwrap_or(jiff::Timestamp::MIN)
            .fmt(f)
    }
}

impl fmt::Debug for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Timestamp {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parsed = text.parse::<jiff::Timestamp>();
        let parsed = parsed.map_err(|_| "expected a time such as 2027-01-31T09:00:00Z")?;
        Ok(Self(parsed.as_second()))
    }
}

serde_as_text!(Timestamp);

/// The source of both kinds of time, replaceable in tests.
pub trait Clock: Send + Sync {
    /// The wall clock, which may be wrong and may jump.
    fn now(&self) -> Timestamp;

    /// A clock that never jumps, and stands still while the machine is suspended.
    fn monotonic(&self) -> Instant;
}

pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Timestamp {
        Timestamp(0) + SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
    }

    fn monotonic(&self) -> Instant {
        Instant::now()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_offset_is_read_and_utc_is_written() {
        let time: Timestamp = "2026-12-21T10:00:00.9+01:00".parse().unwrap();
        assert_eq!(time.to_string(), "2026-12-21T09:00:00Z");
        assert!("2026-12-21".parse::<Timestamp>().is_err());
    }

    #[test]
    fn drift_is_two_hours_either_way() {
        let now = Timestamp::from_unix(1_000_000);
        let second = Duration::from_secs(1);
        assert!(!(now - 2 * HOUR).has_passed(now));
        assert!((now - 2 * HOUR - second).has_passed(now));
        assert!(!(now + 2 * HOUR).is_to_come(now));
        assert!((now + 2 * HOUR + second).is_to_come(now));
    }

    #[test]
    fn extreme_dates_still_print() {
        assert!((Timestamp::from_unix(1) + Duration::MAX).to_string().starts_with("9999-"));
    }
}
