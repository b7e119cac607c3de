//! Reading a parcel's chunks, and taking a second look at a parcel that has failed its check.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use crc32fast::Hasher;
use parking_lot::Mutex;
use sqlx::SqliteConnection;

use super::SqliteStore;
use super::change::Change;
use super::chunks::read_chunk;
use super::columns::integer;
use super::database::forget_cached_pages;
use super::recovery::review_parcel;
use crate::clock::Timestamp;
use crate::message::MAX_PARCEL_SIZE;
use crate::store::{ParcelId, QueuedParcel, Queues, StoreError};

const MAX_DOUBTED: usize = 4096;

impl SqliteStore {
    /// Reads all of a parcel that has failed its check, or could not be read. If it now reads with
    /// no error and fails again, its signature decides whether it is put right or deleted.
    pub(super) async fn look_again(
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
        let is_whole = size == parcel.size && parcel.has_checksum(checksum.finalize());
        if !is_whole {
            self.file.drop_from_cache();
            self.write(Review(id, now)).await?;
        }
        self.readers.0.lock().doubted.remove(&id);
        if is_whole { Ok(Some(parcel)) } else { self.parcel(id, now).await }
    }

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
        Ok(self
            .after_read(read_chunk(&mut *self.reader().await?, id, start).await)?
            .map(Into::into))
    }
}

struct Review(ParcelId, Timestamp);

impl Change for Review {
    type Outcome = bool;

    async fn apply(&self, db: &mut SqliteConnection) -> sqlx::Result<bool> {
        review_parcel(db, self.0, self.1).await
    }
}

/// What is known of the parcels that are being read.
#[derive(Clone, Default)]
pub(super) struct Readers(Arc<Mutex<ReadersState>>);

#[derive(Default)]
struct ReadersState {
    /// Once for each reader. Their chunks must not be swept.
    pinned: Vec<ParcelId>,
    /// Those whose last reading failed part of the way through.
    doubted: BTreeSet<ParcelId>,
}

pub(super) struct Pin(Readers, ParcelId);

impl Readers {
    pub fn pin(&self, id: ParcelId) -> Pin {
        self.0.lock().pinned.push(id);
        Pin(self.clone(), id)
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

impl Drop for Pin {
    fn drop(&mut self) {
        let pinned = &mut self.0.0.lock().pinned;
        if let Some(position) = pinned.iter().position(|id| *id == self.1) {
            pinned.swap_remove(position);
        }
    }
}
