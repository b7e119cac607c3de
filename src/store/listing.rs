//! The queues as an operator sees them. Expired parcels are left out, purged or not.

use serde::{Deserialize, Serialize};
use sqlx::Row;
use sqlx::sqlite::SqliteRow;

use super::queue::json_list;
use super::{ParcelId, Queue, Store, StoreError};
use crate::clock::{DRIFT, Timestamp};
use crate::pki::NodeId;

const PAGE_LEN: i64 = 256;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct QueueSize {
    pub parcels: u64,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct QueueSizes {
    pub local: QueueSize,
    pub outbound: QueueSize,
}

/// Each is the amount in all, and the largest that one owner has.
#[derive(Clone, Copy, Debug)]
pub struct Fullness {
    pub bytes: [u64; 2],
    pub records: [u64; 2],
}

/// A parcel must match every part that is set.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ParcelFilter {
    pub ids: Vec<ParcelId>,
    pub queue: Option<Queue>,
    pub sender: Option<NodeId>,
    pub recipient: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListedParcel {
    pub id: ParcelId,
    pub queue: Queue,
    pub sender_id: NodeId,
    pub message_id: String,
    pub recipient_id: String,
    pub recipient_internet_address: Option<String>,
    pub received_at: Timestamp,
    pub expires_at: Timestamp,
    pub bytes: u64,
}

impl ListedParcel {
    fn from_row(row: SqliteRow) -> sqlx::Result<Self> {
        let is_local = row.try_get::<i64, _>("queue")? == Queue::Local as i64;
        Ok(Self {
            id: ParcelId(row.try_get("id")?),
            queue: if is_local { Queue::Local } else { Queue::Outbound },
            sender_id: NodeId(row.try_get::<&[u8], _>("sender")?.try_into().unwrap_or_default()),
            message_id: row.try_get("message_id")?,
            recipient_id: row.try_get("recipient_id")?,
            recipient_internet_address: row.try_get("internet_address")?,
            received_at: Timestamp::from_unix(row.try_get("received_at")?),
            expires_at: Timestamp::from_unix(row.try_get("expires_at")?),
            bytes: row.try_get("size")?,
        })
    }
}

impl Store {
    pub async fn queue_sizes(&self, now: Timestamp) -> Result<QueueSizes, StoreError> {
        let query = sqlx::query_as(
            "SELECT queue, max(sum(parcels), 0), max(sum(bytes), 0) FROM (
                 SELECT queue, parcels, bytes FROM usage WHERE owner = x''
                 UNION ALL SELECT queue, -1, -size FROM parcels WHERE expires_at < ?)
             GROUP BY queue",
        )
        .bind((now - DRIFT).unix());
        let rows: Vec<(i64, u64, u64)> =
            self.noted(query.fetch_all(&mut *self.reader().await?).await)?;
        let size = |queue: Queue| {
            let row = rows.iter().find(|row| row.0 == queue as i64);
            row.map_or(QueueSize::default(), |&(_, parcels, bytes)| QueueSize { parcels, bytes })
        };
        Ok(QueueSizes { local: size(Queue::Local), outbound: size(Queue::Outbound) })
    }

    /// An owner's amount may be understated by what others have that is expired but not purged.
    pub async fn fullness(&self, now: Timestamp) -> Result<Fullness, StoreError> {
        let query = sqlx::query_as(
            "SELECT max(0, ifnull(sum(bytes) FILTER (WHERE owner = x''), 0) - expired_bytes),
                 max(0, ifnull(max(bytes) FILTER (WHERE owner != x''), 0) - expired_bytes),
                 max(0, ifnull(sum(records) FILTER (WHERE owner = x''), 0) - expired_records),
                 max(0, ifnull(max(records) FILTER (WHERE owner != x''), 0) - expired_records)
             FROM (SELECT
                 (SELECT ifnull(sum(size), 0) FROM parcels WHERE expires_at < ?1) AS expired_bytes,
                 (SELECT count(*) FROM replay_records WHERE expires_at < ?1) AS expired_records
                 LIMIT 1)
             LEFT JOIN usage",
        )
        .bind((now - DRIFT).unix());
        let (bytes, own_bytes, records, own_records) =
            self.noted(query.fetch_one(&mut *self.reader().await?).await)?;
        Ok(Fullness { bytes: [bytes, own_bytes], records: [records, own_records] })
    }

    /// One page, oldest first. The last page is empty.
    pub async fn list_parcels(
        &self,
        filter: &ParcelFilter,
        after: ParcelId,
        now: Timestamp,
    ) -> Result<Vec<ListedParcel>, StoreError> {
        let query = sqlx::query(
            "SELECT id, queue, sender, message_id, recipient_id, internet_address, received_at,
                 expires_at, size
             FROM parcels NOT INDEXED
             WHERE id > ?1 AND expires_at >= ?2
                 AND (?3 = '[]' OR id IN (SELECT value FROM json_each(?3)))
                 AND queue = ifnull(?4, queue) AND sender = ifnull(?5, sender)
                 AND recipient_id = ifnull(?6, recipient_id) COLLATE NOCASE
             ORDER BY id LIMIT ?7",
        )
        .bind(after.0)
        .bind((now - DRIFT).unix())
        .bind(json_list(filter.ids.iter().map(|id| id.0)))
        .bind(filter.queue.map(|queue| queue as i64))
        .bind(filter.sender.map(|sender| sender.0))
        .bind(&filter.recipient)
        .bind(PAGE_LEN)
        .try_map(ListedParcel::from_row);
        self.noted(query.fetch_all(&mut *self.reader().await?).await)
    }
}
