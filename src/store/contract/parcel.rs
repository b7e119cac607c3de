//! A stored parcel, as the store gives it out.
//!
//! A parcel may take 8 MB, so it is read in pieces. Its bytes are compared with their checksum
//! before the last piece is given out, so nobody ever gets the whole of one that has changed on disk.

use std::sync::Arc;

use bytes::Bytes;
use crc32fast::Hasher;
use serde::{Deserialize, Serialize};

use crate::message::MAX_PARCEL_SIZE;
use crate::pki::NodeId;
use crate::store::StoreError;

/// The first piece of a parcel holds at most this much. Most parcels fit in it.
pub const HEAD_SIZE: usize = 16 << 10;
/// Each further piece holds at most this much.
pub const CHUNK_SIZE: usize = 128 << 10;

/// Which of the two queues a parcel waits in. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Queue {
    /// It waits for a node that is registered here.
    Local = 0,
    /// It waits to leave for the Internet.
    Outbound = 1,
}

/// The name by which the store and the operator know a queued parcel. It is never used again.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct ParcelId(pub i64);

/// How far a growing list has been read.
///
/// Once a listing has given an item, nothing is ever added to that list before the item's position.
/// So a reader who always asks for what follows the last position misses nothing, however the
/// writers' commits were ordered. Only a back end knows what the number means.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(pub(in crate::store) i64);

impl Position {
    /// Before every item.
    pub const START: Self = Self(0);

    #[cfg(test)]
    pub fn for_test(number: i64) -> Self {
        Self(number)
    }
}

/// A parcel, and where it stands in the list that it was found in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueueEntry {
    pub id: ParcelId,
    pub position: Position,
}

/// A parcel whose first piece has been read.
#[derive(Clone)]
pub struct QueuedParcel {
    pub id: ParcelId,
    pub position: Position,
    /// Absent if its record is damaged.
    pub sender: Option<NodeId>,
    pub(in crate::store) size: usize,
    pub(in crate::store) head: Bytes,
    /// A CRC-32. It is absent only if the upgrade from a release without checksums has not finished.
    pub(in crate::store) checksum: Option<i64>,
}

impl QueuedParcel {
    pub fn size(&self) -> usize {
        self.size
    }

    /// How many of its bytes are in memory.
    pub fn head_len(&self) -> usize {
        self.head.len()
    }

    /// Whether there may be more to read than its first piece.
    pub fn has_chunks(&self) -> bool {
        self.head.len() >= HEAD_SIZE
    }

    pub(in crate::store) fn has_checksum(&self, checksum: u32) -> bool {
        self.checksum.is_none_or(|stored| stored == i64::from(checksum))
    }

    /// Whether it is undamaged, as far as can be told from its first piece.
    pub(in crate::store) fn looks_whole(&self) -> bool {
        if self.size == self.head.len() {
            return self.has_checksum(crc32fast::hash(&self.head));
        }
        self.has_chunks() && (self.head.len()..=MAX_PARCEL_SIZE).contains(&self.size)
    }
}

/// A reader's way through a parcel's bytes. They stay readable even if the parcel is deleted.
#[derive(Clone)]
pub struct ParcelBody {
    pub(in crate::store) parcel: QueuedParcel,
    /// How many bytes have been given out.
    pub(in crate::store) offset: usize,
    checksum: Hasher,
    _pin: Arc<dyn Send + Sync>,
}

impl ParcelBody {
    /// `pin` is whatever the back end needs to keep the bytes for as long as the body exists.
    pub(in crate::store) fn new(parcel: QueuedParcel, pin: Arc<dyn Send + Sync>) -> Self {
        Self { parcel, offset: 0, checksum: Hasher::new(), _pin: pin }
    }

    pub fn size(&self) -> usize {
        self.parcel.size
    }

    /// Moves past the next piece, and fails if that is the last and the checksum is wrong.
    pub(in crate::store) fn advance(&mut self, piece: &[u8]) -> Result<(), StoreError> {
        let Self { parcel, offset, checksum, .. } = self;
        *offset += piece.len();
        // A parcel of one piece was checked when it was opened.
        if parcel.size > parcel.head.len() {
            checksum.update(piece);
            let is_whole =
                *offset == parcel.size && parcel.has_checksum(checksum.clone().finalize());
            if *offset >= parcel.size && !is_whole {
                return Err(StoreError::BadParcel);
            }
        }
        Ok(())
    }
}
