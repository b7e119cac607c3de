//! Reading parcels out of the queues.
//!
//! A parcel's bytes are checked against their checksum before the last of them is given out, so
//! nobody ever gets the whole of a parcel that has changed on disk.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use crc32fast::Hasher;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use sqlx::SqliteConnection;

use super::columns::{integer, node_list};
use super::database::forget_cached_pages;
use super::recovery::review_parcel;
use super::writer::Change;
use super::{Store, StoreError};
use crate::clock::{DRIFT, Timestamp};
use crate::message::MAX_PARCEL_SIZE;
use crate::pki::NodeId;

/// Most parcels fit in their head, and so take one row and one query.
pub const HEAD_SIZE: usize = 16 << 10;
/// The most that one further piece of a parcel holds.
pub const CHUNK_SIZE: usize = 128 << 10;
const MAX_DOUBTED: usize = 4096;

/// The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Queue {
    /// For registered nodes.
    Local = 0,
    /// For the Internet.
    Outbound = 1,
}

/// A later parcel has a higher id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ParcelId(pub i64);

#[derive(Clone)]
pub struct QueuedParcel {
    pub id: ParcelId,
    size: usize,
    head: Bytes,
    /// It is absent only if the upgrade from a release without checksums has not finished.
    checksum: Option<i64>,
}

impl QueuedParcel {
    fn from_row((id, size, head, checksum): (i64, i64, Vec<u8>, Option<i64>)) -> Self {
        Self { id: ParcelId(id), size: size.try_into().unwrap_or(0), head: head.into(), checksum }
    }

    /// How much of it is in memory.
    pub fn head_len(&self) -> usize {
        self.head.len()
    }

    /// Whether there may be more to read than its head.
    pub fn has_chunks(&self) -> bool {
        self.head.len() >= HEAD_SIZE
    }

    fn has_checksum(&self, checksum: u32) -> bool {
        self.checksum.is_none_or(|stored| stored == i64::from(checksum))
    }

    /// As far as can be told without reading its chunks.
    fn looks_whole(&self) -> bool {
        if self.size == self.head.len() {
            return self.has_checksum(crc32fast::hash(&self.head));
        }
        self.has_chunks() && (self.head.len()..=MAX_PARCEL_SIZE).contains(&self.size)
    }
}

macro_rules! ids_for_nodes {
    () => {
        "SELECT id FROM parcels INDEXED BY parcels_by_owner
         WHERE queue = 0 AND owner IN (SELECT unhex(value) FROM json_each(?))
             AND id > ? AND expires_at >= ?
         ORDER BY id LIMIT ?"
    };
}

impl Store {
    /// The next `limit` unexpired parcels for any of `nodes`, oldest first.
    pub async fn parcels_for(
        &self,
        nodes: &[NodeId],
        after: ParcelId,
        limit: usize,
        now: Timestamp,
    ) -> Result<Vec<QueuedParcel>, StoreError> {
        let select = concat!(
            "SELECT id, size, head, checksum FROM parcels WHERE id IN (",
            ids_for_nodes!(),
            ") ORDER BY id"
        );
        let query = sqlx::query_as(select).bind(node_list(nodes)).bind(after.0);
        let query = query.bind((now - DRIFT).unix()).bind(integer(limit));
        let rows = self.noted(query.fetch_all(&mut *self.reader().await?).await)?;
        Ok(rows.into_iter().map(QueuedParcel::from_row).collect())
    }

    /// The first that [`Self::parcels_for`] would give. It is found without reading its row.
    pub async fn next_id_for(
        &self,
        nodes: &[NodeId],
        after: ParcelId,
        now: Timestamp,
    ) -> Result<Option<ParcelId>, StoreError> {
        let query = sqlx::query_scalar(ids_for_nodes!()).bind(node_list(nodes)).bind(after.0);
        let query = query.bind((now - DRIFT).unix()).bind(1);
        Ok(self.noted(query.fetch_optional(&mut *self.reader().await?).await)?.map(ParcelId))
    }

    /// The parcel, unless it has been deleted or has expired.
    pub async fn parcel(
        &self,
        id: ParcelId,
        now: Timestamp,
    ) -> Result<Option<QueuedParcel>, StoreError> {
        let select =
            "SELECT id, size, head, checksum FROM parcels WHERE id = ? AND expires_at >= ?";
        let query = sqlx::query_as(select).bind(id.0).bind((now - DRIFT).unix());
        let row = self.noted(query.fetch_optional(&mut *self.reader().await?).await)?;
        Ok(row.map(QueuedParcel::from_row))
    }

    /// [`Self::parcel`], and then [`Self::body`].
    pub async fn open_parcel(
        &self,
        id: ParcelId,
        now: Timestamp,
    ) -> Result<Option<ParcelBody>, StoreError> {
        let Some(parcel) = self.parcel(id, now).await? else { return Ok(None) };
        self.body(parcel, now).await
    }

    /// Starts on a parcel's bytes, unless it has been deleted already or turns out to be damaged.
    pub async fn body(
        &self,
        mut parcel: QueuedParcel,
        now: Timestamp,
    ) -> Result<Option<ParcelBody>, StoreError> {
        // Chunks are swept after the deletion has been committed, so that sweep will see the pin.
        let (id, pin) = (parcel.id, Arc::new(self.reading.pin(parcel.id)));
        if !parcel.looks_whole() || self.reading.0.lock().doubted.contains(&id) {
            let Some(checked) = self.look_again(id, now).await? else { return Ok(None) };
            parcel = checked;
        } else if parcel.size > parcel.head.len() {
            let query = sqlx::query("SELECT 1 FROM parcels WHERE id = ?").bind(id.0);
            if self.noted(query.fetch_optional(&mut *self.reader().await?).await)?.is_none() {
                return Ok(None);
            }
        }
        Ok(Some(ParcelBody { parcel, position: 0, checksum: Hasher::new(), _pin: pin }))
    }

    /// After an error, the parcel is read through before anyone starts on it again.
    pub async fn next_piece(&self, body: &mut ParcelBody) -> Result<Option<Bytes>, StoreError> {
        let ParcelBody { parcel, position, checksum, .. } = body;
        let piece = match *position {
            end if end >= parcel.size => return Ok(None),
            0 => Ok(Some(parcel.head.clone())),
            start => self.chunk(parcel.id, start).await,
        };
        let checked = piece.and_then(|piece| {
            let piece = piece.ok_or(StoreError::BadParcel)?;
            *position += piece.len();
            // A parcel that fits in its head was checked at the start.
            if parcel.size > parcel.head.len() {
                checksum.update(&piece);
                let is_whole =
                    *position == parcel.size && parcel.has_checksum(checksum.clone().finalize());
                if *position >= parcel.size && !is_whole {
                    return Err(StoreError::BadParcel);
                }
            }
            Ok(Some(piece))
        });
        checked.inspect_err(|_| self.reading.doubt(parcel.id))
    }

    /// Reads all of a parcel that has failed its check, or could not be read. If it now reads with
    /// no error and fails again, its signature decides whether it is put right or deleted.
    async fn look_again(
        &self,
        id: ParcelId,
        now: Timestamp,
    ) -> Result<Option<QueuedParcel>, StoreError> {
        self.noted(forget_cached_pages(&mut *self.reader().await?).await)?;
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
            return self
                .noted(Err(StoreError::Unreadable("a chunk is missing from its index".into())));
        }
        let is_whole = size == parcel.size && parcel.has_checksum(checksum.finalize());
        if !is_whole {
            self.file.drop_from_cache();
            self.write(Review(id, now)).await?;
        }
        self.reading.0.lock().doubted.remove(&id);
        if is_whole { Ok(Some(parcel)) } else { self.parcel(id, now).await }
    }

    async fn has_unindexed_chunk(&self, id: ParcelId, start: usize) -> Result<bool, StoreError> {
        let select =
            "SELECT EXISTS (SELECT 1 FROM chunks NOT INDEXED WHERE parcel = ? AND start = ?)";
        let query = sqlx::query_scalar(select).bind(id.0).bind(integer(start));
        self.noted(query.fetch_one(&mut *self.reader().await?).await)
    }

    async fn chunk(&self, id: ParcelId, start: usize) -> Result<Option<Bytes>, StoreError> {
        Ok(self.noted(read_chunk(&mut *self.reader().await?, id, start).await)?.map(Into::into))
    }
}

struct Review(ParcelId, Timestamp);

impl Change for Review {
    type Outcome = bool;

    async fn apply(&self, db: &mut SqliteConnection) -> sqlx::Result<bool> {
        review_parcel(db, self.0, self.1).await
    }
}

/// A parcel's bytes, piece by piece. They outlast the parcel's deletion.
#[derive(Clone)]
pub struct ParcelBody {
    parcel: QueuedParcel,
    position: usize,
    checksum: Hasher,
    _pin: Arc<Pin>,
}

impl ParcelBody {
    pub fn size(&self) -> usize {
        self.parcel.size
    }
}

pub(super) async fn read_chunk(
    db: &mut SqliteConnection,
    id: ParcelId,
    start: usize,
) -> sqlx::Result<Option<Vec<u8>>> {
    let select = "SELECT data FROM chunks WHERE parcel = ? AND start = ? AND length(data) > 0";
    sqlx::query_scalar(select).bind(id.0).bind(integer(start)).fetch_optional(db).await
}

/// What is known of the parcels that are being read.
#[derive(Clone, Default)]
pub(super) struct Reading(Arc<Mutex<Readers>>);

#[derive(Default)]
struct Readers {
    /// Once for each reader. Their chunks must not be swept.
    pinned: Vec<ParcelId>,
    /// Those whose last reading failed part of the way through.
    doubted: BTreeSet<ParcelId>,
}

struct Pin(Reading, ParcelId);

impl Reading {
    fn pin(&self, id: ParcelId) -> Pin {
        self.0.lock().pinned.push(id);
        Pin(self.clone(), id)
    }

    fn doubt(&self, id: ParcelId) {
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
