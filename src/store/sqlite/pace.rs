//! Deciding how many rows a long purge deletes in each of its commits.
//!
//! Every commit rewrites the parts of the indexes that it touches, and expired records lie all over
//! theirs. So a few large commits write far less than many small ones. But deliveries wait for each
//! commit, and the log must hold it, so its size follows the machine's speed and the free space.

use std::time::Duration;

/// The number of rows in the first step, which even a full disk's reserve has room for.
const SMALLEST: u64 = 64;
const LARGEST: u64 = 1 << 16;
/// A step that took less than this is followed by one of twice the size.
const QUICK: Duration = Duration::from_millis(400);
/// A step that took more than this is followed by one of half the size.
const SLOW: Duration = Duration::from_secs(1);
/// The free space that a step must have for each of its rows. That is more than one can write.
const ROOM_FOR_EACH: u64 = 32 << 10;

pub(super) struct Pace {
    step: u64,
}

impl Pace {
    pub fn new() -> Self {
        Self { step: SMALLEST }
    }

    /// The size of the next step, on a disk with this many bytes free.
    pub fn next_step(&mut self, free_space: u64) -> u64 {
        self.step = self.step.min(free_space / ROOM_FOR_EACH).max(SMALLEST);
        self.step
    }

    pub fn note_step_took(&mut self, time: Duration) {
        if time < QUICK {
            self.step = (2 * self.step).min(LARGEST);
        } else if time > SLOW {
            self.step /= 2;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The size that the steps settle at, if each row takes `each`.
    fn settled(each: Duration, free_space: u64) -> u64 {
        let mut pace = Pace::new();
        for _ in 0..20 {
            let rows = pace.next_step(free_space).try_into().unwrap();
            pace.note_step_took(each * rows);
        }
        pace.next_step(free_space)
    }

    #[test]
    fn steps_grow_only_as_far_as_the_time_and_the_disk_allow() {
        assert_eq!(settled(Duration::from_micros(1), u64::MAX), LARGEST);
        assert_eq!(settled(Duration::from_millis(1), u64::MAX), 512);
        assert_eq!(settled(Duration::from_secs(1), u64::MAX), SMALLEST);
        assert_eq!(settled(Duration::from_micros(1), 32 << 20), 1024);
        assert_eq!(settled(Duration::from_micros(1), 0), SMALLEST);
    }
}
