//! Reading parcels out of the queues, and deleting them.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use sqlx::SqliteConnection;

use super::database::integer;
use super::writer::Sql;
use super::{Store, StoreError};
use crate::clock::{DRIFT, Timestamp};
use crate::pki::NodeId;

const PAGE_LEN: i64 = 16;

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
    pub size: usize,
    head: Bytes,
}

impl QueuedParcel {
    fn from_row((id, size, head): (i64, u32, Vec<u8>)) -> Self {
        Self { id: ParcelId(id), size: size as usize, head: head.into() }
    }
}

impl Store {
    /// The next few unexpired parcels for any of `nodes`, oldest first.
    pub async fn parcels_for(
        &self,
        nodes: &[NodeId],
        after: ParcelId,
        now: Timestamp,
    ) -> Result<Vec<QueuedParcel>, StoreError> {
        let query = sqlx::query_as(
            "SELECT id, size, head FROM parcels WHERE id IN (
                 SELECT id FROM parcels INDEXED BY parcels_by_owner
                 WHERE queue = 0 AND owner IN (SELECT unhex(value) FROM json_each(?))
                     AND id > ? AND expires_at >= ?
                 ORDER BY id LIMIT ?)
             ORDER BY id",
        )
        .bind(json_list(nodes.iter().map(|node| hex::encode(node.0))))
        .bind(after.0)
        .bind((now - DRIFT).unix())
        .bind(PAGE_LEN);
        let rows = self.noted(query.fetch_all(&mut *self.reader().await?).await)?;
        Ok(rows.into_iter().map(QueuedParcel::from_row).collect())
    }

    /// The parcel, unless it has been deleted or has expired.
    pub async fn parcel(
        &self,
        id: ParcelId,
        now: Timestamp,
    ) -> Result<Option<QueuedParcel>, StoreError> {
        let query =
            sqlx::query_as("SELECT id, size, head FROM parcels WHERE id = ? AND expires_at >= ?")
                .bind(id.0)
                .bind((now - DRIFT).unix());
        let row = self.noted(query.fetch_optional(&mut *self.reader().await?).await)?;
        Ok(row.map(QueuedParcel::from_row))
    }

    /// Makes sure that all of a parcel can be read, unless it has been deleted already.
    pub async fn body(&self, parcel: QueuedParcel) -> Result<Option<ParcelBody>, StoreError> {
        let (id, is_whole) = (parcel.id, parcel.head.len() >= parcel.size);
        let body = ParcelBody { parcel, position: 0, _pin: Arc::new(self.pins.pin(id)) };
        if is_whole {
            return Ok(Some(body));
        }
        // Chunks are swept after the deletion has been committed, so that sweep will see the pin.
        let query = sqlx::query("SELECT 1 FROM parcels WHERE id = ?").bind(id.0);
        Ok(self.noted(query.fetch_optional(&mut *self.reader().await?).await)?.map(|_| body))
    }

    pub async fn next_piece(&self, body: &mut ParcelBody) -> Result<Option<Bytes>, StoreError> {
        let piece = match body.position {
            position if position >= body.parcel.size => return Ok(None),
            0 => body.parcel.head.clone(),
            position => self
                .noted(read_chunk(&mut *self.reader().await?, body.parcel.id, position).await)?
                .into(),
        };
        body.position += piece.len();
        if piece.is_empty() || body.position > body.parcel.size {
            return self.noted(Err(StoreError::Damaged("a parcel has the wrong size".into())));
        }
        Ok(Some(piece))
    }

    /// Returns how many of them were still there.
    pub async fn delete_parcels(&self, ids: &[ParcelId]) -> Result<u64, StoreError> {
        let delete = "DELETE FROM parcels WHERE id IN (SELECT value FROM json_each(?))";
        self.write(Sql::new(delete, |query| query.bind(json_list(ids.iter().map(|id| id.0))))).await
    }
}

/// A list as one argument, for `json_each`.
pub(super) fn json_list<T: Into<serde_json::Value>>(items: impl Iterator<Item = T>) -> String {
    items.collect::<serde_json::Value>().to_string()
}

/// A parcel's bytes, piece by piece. They outlast the parcel's deletion.
#[derive(Clone)]
pub struct ParcelBody {
    parcel: QueuedParcel,
    position: usize,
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
) -> Result<Vec<u8>, StoreError> {
    let query = sqlx::query_scalar("SELECT data FROM chunks WHERE parcel = ? AND start = ?");
    let chunk = query.bind(id.0).bind(integer(start)).fetch_optional(db).await?;
    chunk.ok_or(StoreError::Damaged("part of a parcel is missing".into()))
}

/// The parcels that are being read, once for each reader.
#[derive(Clone, Default)]
pub(super) struct Pins(Arc<Mutex<Vec<ParcelId>>>);

struct Pin(Pins, ParcelId);

impl Pins {
    fn pin(&self, id: ParcelId) -> Pin {
        self.0.lock().push(id);
        Pin(self.clone(), id)
    }

    pub fn holds(&self, id: ParcelId) -> bool {
        self.0.lock().contains(&id)
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut pinned = self.0.0.lock();
        if let Some(position) = pinned.iter().position(|id| *id == self.1) {
            pinned.swap_remove(position);
        }
    }
}
