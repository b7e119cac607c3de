//! Reading a parcel's chunks, keeping them while they are read, and checking a parcel again after a
//! read of it has failed.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use crc32fast::Hasher;
use parking_lot::Mutex;
use sqlx::SqliteConnection;

use super::SqliteStore;
use super::change::Change;
use super::chunks::{file_of, read_chunk, read_from_file};
use super::columns::integer;
use super::database::forget_cached_pages;
use super::recovery::review_parcel;
use crate::clock::Timestamp;
use crate::message::MAX_PARCEL_SIZE;
use crate::store::{DataFolder, ParcelId, QueuedParcel, Queues, StoreError};

/// How many parcels are remembered as needing a check. Beyond that, the oldest are forgotten.
const MAX_DOUBTED: usize = 4096;

impl SqliteStore {
    /// Reads the whole of a parcel that has failed its check, or could not be read. If the disk now
    /// gives it without error and the checksum is still wrong, the parcel's signature decides
    /// whether its row is corrected or deleted.
    pub(super) async fn recheck_parcel(
        &self,
        id: ParcelId,
        now: Timestamp,
    ) -> Result<Option<QueuedParcel>, StoreError> {
        self.after_read(forget_cached_pages(&mut *self.reader().await?).await)?;
        let Some(parcel) = self.parcel(id, now).await? else { return Ok(None) };
        let (mut checksum, mut size) = (Hasher::new(), parcel.head.len());
        checksum.update(&parcel.head);
        while size < MAX_PARCEL_SIZE
            && let Some(chunk) = self.chunk(id, size).await?
        {
            checksum.update(&chunk);
            size += chunk.len();
        }
        if size < parcel.size && self.has_unindexed_chunk(id, size).await? {
            return self.after_read(Err(StoreError::Unreadable(
                "a chunk is missing from its index".into(),
            )));
        }
        let is_whole =
            parcel.looks_whole() && size == parcel.size && parcel.has_checksum(checksum.finalize());
        if !is_whole {
            self.file.drop_from_cache();
            self.write(ParcelReview { id, now, folder: self.location.folder.clone() }).await?;
        }
        self.readers.0.lock().doubted.remove(&id);
        if is_whole { Ok(Some(parcel)) } else { self.parcel(id, now).await }
    }

    /// Whether a scan of the table finds a chunk that its index did not, which means that the index
    /// is damaged.
    async fn has_unindexed_chunk(&self, id: ParcelId, start: usize) -> Result<bool, StoreError> {
        let select =
            "SELECT EXISTS (SELECT 1 FROM chunks NOT INDEXED WHERE parcel = ? AND start = ?)";
        let query = sqlx::query_scalar(select).bind(id.0).bind(integer(start));
        self.after_read(query.fetch_one(&mut *self.reader().await?).await)
    }

    pub(super) async fn chunk(
        &self,
        id: ParcelId,
        start: usize,
    ) -> Result<Option<Bytes>, StoreError> {
        let mut db = self.reader().await?;
        let Some(name) = self.after_read(file_of(&mut db, id).await)? else {
            return Ok(self.after_read(read_chunk(&mut db, id, start).await)?.map(Into::into));
        };
        // Other readers must not wait while a file is slow.
        drop(db);
        let piece = read_from_file(self.folder(), name, start).await.map_err(|error| {
            // The fault is not the database's, so a diagnosis would find nothing.
            self.faults.note_read_fault(error.to_string());
            StoreError::Io(error.to_string())
        });
        Ok(piece?.map(Into::into))
    }
}

/// Checks one parcel against its signature, and then corrects its row or deletes it.
pub(super) struct ParcelReview {
    pub id: ParcelId,
    pub now: Timestamp,
    pub folder: Arc<DataFolder>,
}

impl Change for ParcelReview {
    type Outcome = bool;

    async fn apply(&self, db: &mut SqliteConnection) -> sqlx::Result<bool> {
        review_parcel(db, &self.folder, self.id, self.now).await
    }
}

/// What is known of the parcels that are being read.
#[derive(Clone, Default)]
pub(super) struct ReadTracker(Arc<Mutex<TrackedParcels>>);

#[derive(Default)]
struct TrackedParcels {
    /// The parcels whose chunks or files must not be swept, listed once for each reader.
    pinned: Vec<ParcelId>,
    /// The parcels whose last read failed part of the way through.
    doubted: BTreeSet<ParcelId>,
}

/// Keeps a parcel's chunks or file from being swept until it is dropped.
pub(super) struct BodyPin {
    tracker: ReadTracker,
    id: ParcelId,
}

impl ReadTracker {
    pub fn pin(&self, id: ParcelId) -> BodyPin {
        self.0.lock().pinned.push(id);
        BodyPin { tracker: self.clone(), id }
    }

    pub fn is_doubted(&self, id: ParcelId) -> bool {
        self.0.lock().doubted.contains(&id)
    }

    pub fn doubt(&self, id: ParcelId) {
        let doubted = &mut self.0.lock().doubted;
        if doubted.len() >= MAX_DOUBTED {
            doubted.pop_first();
        }
        doubted.insert(id);
    }

    pub fn is_pinned(&self, id: ParcelId) -> bool {
        self.0.lock().pinned.contains(&id)
    }
}

impl Drop for BodyPin {
    fn drop(&mut self) {
        let pinned = &mut self.tracker.0.lock().pinned;
        if let Some(position) = pinned.iter().position(|id| *id == self.id) {
            pinned.swap_remove(position);
        }
    }
}
