//! Exponential back-off: waits that double, with jitter so that many gateways do not all retry at
//! the same moment.

use std::time::Duration;

use crate::secret::random_bytes;

/// The state of one series of retries.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    shortest: Duration,
    longest: Duration,
    failures: u32,
}

impl Backoff {
    pub const fn new(shortest: Duration, longest: Duration) -> Self {
        Self { shortest, longest, failures: 0 }
    }

    /// Counts one more failure, and returns how long to wait before the next attempt.
    pub fn next_wait(&mut self) -> Duration {
        self.next_wait_with(random_bytes::<1>()[0])
    }

    /// Like [`Self::next_wait`] but without jitter, for a protocol that specifies the waits.
    pub fn next_exact_wait(&mut self) -> Duration {
        self.next_wait_with(0)
    }

    /// Returns the current step, lengthened by up to a half according to `jitter`.
    fn next_wait_with(&mut self, jitter: u8) -> Duration {
        let step = self.shortest.saturating_mul(1 << self.failures.min(20));
        let step = step.min(self.longest * 2 / 3).max(self.shortest);
        self.failures = self.failures.saturating_add(1);
        (step + step * jitter.into() / 510).min(self.longest)
    }

    pub fn reset(&mut self) {
        self.failures = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_within_their_bounds_until_a_reset() {
        let waits = |jitter| {
            let mut backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(30));
            let mut waits: Vec<_> = (0..100).map(|_| backoff.next_wait_with(jitter)).collect();
            backoff.reset();
            waits.push(backoff.next_wait_with(jitter));
            [0, 1, 2, 4, 5, 99, 100].map(|index| waits[index].as_millis())
        };
        assert_eq!(waits(0), [1000, 2000, 4000, 16_000, 20_000, 20_000, 1000]);
        assert_eq!(waits(255), [1500, 3000, 6000, 24_000, 30_000, 30_000, 1500]);
    }
}
