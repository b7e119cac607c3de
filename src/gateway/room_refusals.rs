//! Remembering that a parcel was refused on a disk that is nearly full, so that the status can say so.

use std::time::Instant;

use parking_lot::Mutex;

use crate::clock::HOUR;
use crate::message::MAX_PARCEL_SIZE;

/// A smaller change in the free space than this is only the database at work.
const SPACE_THAT_MATTERS: u64 = 512 << 10;

#[derive(Default)]
pub(super) struct RoomRefusals {
    last: Mutex<Option<Refusal>>,
}

struct Refusal {
    at: Instant,
    /// How many bytes were free then.
    free: u64,
}

impl RoomRefusals {
    /// Notes a refusal for want of room. It matters only if the disk is too full for the largest parcel,
    /// since every other limit has a warning of its own.
    pub fn note(&self, free: u64, now: Instant) {
        if free < MAX_PARCEL_SIZE as u64 + SPACE_THAT_MATTERS {
            *self.last.lock() = Some(Refusal { at: now, free });
        }
    }

    /// Whether there was such a refusal in the last hour, and no space has been freed since.
    pub fn go_on(&self, free: u64, now: Instant) -> bool {
        let last = self.last.lock();
        last.as_ref()
            .is_some_and(|last| free < last.free + SPACE_THAT_MATTERS && now < last.at + HOUR)
    }
}
