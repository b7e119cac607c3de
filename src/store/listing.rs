//! The queues and the nodes as an operator sees them. Expired parcels are left out, purged or not.

use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use sqlx::Row;
use sqlx::sqlite::SqliteRow;

use super::columns::{Text, count, json_list, node_list};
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

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListedNode {
    pub id: NodeId,
    /// Absent for a revoked key that is not registered.
    pub registered_at: Option<Timestamp>,
    pub expires_at: Option<Timestamp>,
    pub revoked: bool,
    /// When it last proved who it is, or the present while it has a collection open.
    pub last_seen: Option<Timestamp>,
    /// What waits for it and from it. A gateway of an earlier release does not tell these.
    #[serde(default)]
    pub queued_parcels: u64,
    #[serde(default)]
    pub queued_bytes: u64,
    #[serde(default)]
    pub replay_records: u64,
}

/// A parcel must match every part that is set.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ParcelFilter {
    pub ids: Vec<ParcelId>,
    pub queue: Option<Queue>,
    pub sender: Option<NodeId>,
    pub recipient: Option<String>,
    /// The node whose share the parcel takes.
    pub owner: Option<NodeId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListedParcel {
    pub id: ParcelId,
    pub queue: Queue,
    /// The node whose share it takes.
    pub node_id: Option<NodeId>,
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
            node_id: row.try_get::<&[u8], _>("owner")?.try_into().ok().map(NodeId),
            sender_id: NodeId(row.try_get::<&[u8], _>("sender")?.try_into().unwrap_or_default()),
            message_id: row.try_get::<Text, _>("message_id")?.0,
            recipient_id: row.try_get::<Text, _>("recipient_id")?.0,
            recipient_internet_address: (row.try_get::<Option<Text>, _>("internet_address")?)
                .map(|text| text.0),
            received_at: Timestamp::from_unix(row.try_get("received_at")?),
            expires_at: Timestamp::from_unix(row.try_get("expires_at")?),
            bytes: count(row.try_get("size")?),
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

    /// One page of the registered and the revoked, by id. The last page is empty.
    pub async fn list_nodes(
        &self,
        after: Option<NodeId>,
        now: Timestamp,
    ) -> Result<Vec<ListedNode>, StoreError> {
        let mut nodes = self.known_nodes(after, now);
        let (Some(first), Some(last)) = (nodes.first(), nodes.last()) else { return Ok(nodes) };
        let query = sqlx::query_as(
            "SELECT owner, parcels, bytes, records FROM usage WHERE owner BETWEEN ?1 AND ?2
             UNION ALL SELECT owner, -1, -size, 0 FROM parcels INDEXED BY parcels_by_expiry
             WHERE expires_at < ?3 AND owner BETWEEN ?1 AND ?2",
        );
        let query = query.bind(first.id.0).bind(last.id.0).bind((now - DRIFT).unix());
        let mut db = self.reader().await?;
        let mut rows = query.fetch(&mut *db);
        while let Some(row) = self.noted(rows.try_next().await)? {
            let (owner, parcels, bytes, records): (Vec<u8>, i64, i64, i64) = row;
            if let Ok(place) = nodes.binary_search_by(|node| node.id.0[..].cmp(&owner)) {
                let node = &mut nodes[place];
                node.queued_parcels = node.queued_parcels.saturating_add_signed(parcels);
                node.queued_bytes = node.queued_bytes.saturating_add_signed(bytes);
                node.replay_records = node.replay_records.saturating_add_signed(records);
            }
        }
        Ok(nodes)
    }

    /// How many parcels wait to be collected by nodes other than `except`.
    pub async fn local_parcels_except(
        &self,
        except: &[NodeId],
        now: Timestamp,
    ) -> Result<u64, StoreError> {
        let query = sqlx::query_scalar(
            "SELECT count(*) FROM parcels INDEXED BY parcels_by_owner
             WHERE queue = 0 AND expires_at >= ? AND owner NOT IN (SELECT unhex(value) FROM json_each(?))",
        );
        let query = query.bind(now.unix()).bind(node_list(except));
        self.noted(query.fetch_one(&mut *self.reader().await?).await)
    }

    /// One page, oldest first. The last page is empty.
    pub async fn list_parcels(
        &self,
        filter: &ParcelFilter,
        after: ParcelId,
        now: Timestamp,
    ) -> Result<Vec<ListedParcel>, StoreError> {
        let query = sqlx::query(
            "SELECT id, queue, owner, sender, message_id, recipient_id, internet_address, received_at,
                 expires_at, size
             FROM parcels NOT INDEXED
             WHERE id > ?1 AND expires_at >= ?2
                 AND (?3 = '[]' OR id IN (SELECT value FROM json_each(?3)))
                 AND queue = ifnull(?4, queue) AND sender = ifnull(?5, sender)
                 AND recipient_id = ifnull(?6, recipient_id) COLLATE NOCASE AND owner = ifnull(?8, owner)
             ORDER BY id LIMIT ?7",
        )
        .bind(after.0)
        .bind((now - DRIFT).unix())
        .bind(json_list(filter.ids.iter().map(|id| id.0)))
        .bind(filter.queue.map(|queue| queue as i64))
        .bind(filter.sender.map(|sender| sender.0))
        .bind(&filter.recipient)
        .bind(PAGE_LEN)
        .bind(filter.owner.map(|owner| owner.0))
        .try_map(ListedParcel::from_row);
        self.noted(query.fetch_all(&mut *self.reader().await?).await)
    }
}
