//! Deciding how many rows a long purge deletes in each of its commits.
//!
//! Every commit rewrites the parts of the indexes that it touches, and expired records lie all over
//! theirs. So a few large commits write far less than many small ones. But deliveries wait for each
//! step, and the log must hold it. The deleting can stop as soon as somebody waits. The commit cannot,
//! so a step's size follows the disk's speed and its free space.

use std::time::Duration;

/// The number of rows in the first step, which even a full disk's reserve has room for.
const SMALLEST: u64 = 64;
const LARGEST: u64 = 1 << 18;
/// How many times larger than the last one a step may be.
const FASTEST_GROWTH: u32 = 8;
/// How long a step's commit should take.
const COMMIT_TIME: Duration = Duration::from_secs(1);
/// How long a step may go on deleting while somebody else waits to write.
const SHORT_TURN: Duration = Duration::from_millis(400);
/// The same while nobody waits. It is well under the time after which a write is said to hang.
const LONG_TURN: Duration = Duration::from_secs(8);
/// The free space that a step must have for each of its rows. That is more than one can write.
const ROOM_FOR_EACH: u64 = 32 << 10;

/// Whether a step that has been deleting for this long may delete more.
pub(super) fn may_go_on(so_far: Duration, must_give_way: bool) -> bool {
    so_far < if must_give_way { SHORT_TURN } else { LONG_TURN }
}

pub(super) struct Pace {
    step: u64,
}

impl Pace {
    pub fn new() -> Self {
        Self { step: SMALLEST }
    }

    /// The size of the next step, on a disk with this many bytes free.
    pub fn next_step(&self, free_space: u64) -> u64 {
        self.step.min(free_space / ROOM_FOR_EACH).clamp(SMALLEST, LARGEST)
    }

    /// Notes how long it took to commit the deletion of this many rows.
    pub fn note_commit(&mut self, rows: u64, time: Duration) {
        let time = time.max(COMMIT_TIME / FASTEST_GROWTH);
        let step = u128::from(rows) * COMMIT_TIME.as_nanos() / time.as_nanos();
        self.step = step.try_into().unwrap_or(LARGEST);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The size that the steps settle at, if each row takes `each` to commit.
    fn settled(each: Duration, free_space: u64) -> u64 {
        let mut pace = Pace::new();
        for _ in 0..20 {
            let rows = pace.next_step(free_space);
            pace.note_commit(rows, each * rows.try_into().unwrap());
        }
        pace.next_step(free_space)
    }

    #[test]
    fn steps_grow_only_as_far_as_the_time_and_the_disk_allow() {
        assert_eq!(settled(Duration::ZERO, u64::MAX), LARGEST);
        assert_eq!(settled(COMMIT_TIME / 512, u64::MAX), 512);
        assert_eq!(settled(Duration::from_secs(1), u64::MAX), SMALLEST);
        assert_eq!(settled(Duration::from_micros(1), 32 << 20), 1024);
        assert_eq!(settled(Duration::from_micros(1), 0), SMALLEST);
    }

    #[test]
    fn a_step_gives_way_to_a_delivery_and_is_never_taken_for_a_hang() {
        assert!(may_go_on(Duration::from_secs(1), false));
        assert!(!may_go_on(Duration::from_secs(1), true));
        assert!(!may_go_on(crate::store::WRITE_HANG / 2, false));
    }
}
