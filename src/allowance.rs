//! A rate limit that lets a minute's worth come at once.

use std::time::Instant;

use crate::clock::MINUTE;

#[derive(Clone, Copy)]
pub struct Allowance {
    whole_at: Instant,
}

impl Allowance {
    pub fn whole(now: Instant) -> Self {
        Self { whole_at: now }
    }

    /// What would be left after one more, or nothing if that would be too many.
    pub fn less_one(self, per_minute: u32, now: Instant) -> Option<Self> {
        let whole_at = self.whole_at.max(now) + MINUTE / per_minute;
        (whole_at <= now + MINUTE).then_some(Self { whole_at })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_grows_back_evenly_and_only_to_a_minutes_worth() {
        let start = Instant::now();
        let left = |allowance: Allowance, now| {
            std::iter::successors(allowance.less_one(10, now), move |rest| rest.less_one(10, now))
        };
        let spent = left(Allowance::whole(start), start).last().unwrap();
        let waits = [MINUTE / 20, MINUTE / 10, MINUTE / 2, MINUTE * 5];
        assert_eq!(waits.map(|wait| left(spent, start + wait).count()), [0, 1, 5, 10]);
    }
}
