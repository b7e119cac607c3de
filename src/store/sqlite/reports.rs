//! The queries behind the operator's figures and listings. None of them writes anything.

use async_trait::async_trait;
use futures_util::TryStreamExt;
use sqlx::Row;
use sqlx::sqlite::SqliteRow;

use super::SqliteStore;
use super::columns::{Text, count, json_list, node_list};
use super::usage::nearly_full;
use crate::clock::{DAY, DRIFT, Timestamp};
use crate::pki::NodeId;
use crate::store::losses::{CAUSES, WEEK, stored_name};
use crate::store::{
    Fullness, ListedNode, ListedParcel, Loss, LossCause, ParcelCounts, ParcelFilter, ParcelId,
    Queue, QueueSize, QueueSizes, Quota, Reports, StoreError,
};

const PAGE_LEN: i64 = 256;

#[async_trait]
impl Reports for SqliteStore {
    fn counts(&self) -> ParcelCounts {
        *self.counts.lock()
    }

    async fn queue_sizes(&self, now: Timestamp) -> Result<QueueSizes, StoreError> {
        let query = sqlx::query_as(
            "SELECT queue, max(sum(parcels), 0), max(sum(bytes), 0) FROM (
                 SELECT queue, parcels, bytes FROM usage WHERE owner = x''
                 UNION ALL SELECT queue, -1, -size FROM parcels WHERE expires_at < ?)
             GROUP BY queue",
        )
        .bind((now - DRIFT).unix());
        let rows: Vec<(i64, u64, u64)> =
            self.after_read(query.fetch_all(&mut *self.reader().await?).await)?;
        let size = |queue: Queue| {
            let row = rows.iter().find(|row| row.0 == queue as i64);
            row.map_or(QueueSize::default(), |&(_, parcels, bytes)| QueueSize { parcels, bytes })
        };
        Ok(QueueSizes { local: size(Queue::Local), outbound: size(Queue::Outbound) })
    }

    async fn fullness(&self, quota: Quota, now: Timestamp) -> Result<Fullness, StoreError> {
        let db = &mut *self.reader().await?;
        let bytes = match self.after_read(nearly_full(db, quota, Quota::byte_gauge, now).await)? {
            None if quota.owner_bytes < u64::MAX => {
                self.after_read(nearly_full(db, quota, Quota::queue_gauge, now).await)?
            }
            found => found,
        };
        Ok(Fullness {
            bytes,
            records: self.after_read(nearly_full(db, quota, Quota::record_gauge, now).await)?,
        })
    }

    async fn losses(&self, now: Timestamp) -> Result<Vec<Loss>, StoreError> {
        // Beside `max`, SQLite takes the detail from the latest row. The upper limit keeps a loss
        // that was dated by a clock far ahead from being shown for years.
        let query = sqlx::query_as(
            "SELECT cause, sum(parcels), detail, max(expires_at) FROM (
                 SELECT cause, parcels, detail, expires_at FROM losses WHERE expires_at BETWEEN ?1 AND ?2
                 UNION ALL SELECT ?3, count(*), '', 0 FROM parcels WHERE expires_at < ?4)
             GROUP BY cause",
        )
        .bind(now.unix())
        .bind((now + WEEK + DAY).unix())
        .bind(stored_name(LossCause::Expired))
        .bind((now - DRIFT).unix());
        let rows: Vec<(Text, i64, Text, i64)> =
            self.after_read(query.fetch_all(&mut *self.reader().await?).await)?;
        let loss = |cause: LossCause| {
            let (_, parcels, detail, _) = rows.iter().find(|row| row.0.0 == stored_name(cause))?;
            Some(Loss { cause, parcels: count(*parcels), detail: detail.0.clone() })
        };
        Ok(CAUSES.into_iter().filter_map(loss).filter(|loss| loss.parcels > 0).collect())
    }

    async fn list_nodes(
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
        while let Some(row) = self.after_read(rows.try_next().await)? {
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

    async fn list_parcels(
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
        .try_map(listed_parcel);
        self.after_read(query.fetch_all(&mut *self.reader().await?).await)
    }

    async fn local_parcels_except(
        &self,
        except: &[NodeId],
        now: Timestamp,
    ) -> Result<u64, StoreError> {
        let query = sqlx::query_scalar(
            "SELECT count(*) FROM parcels INDEXED BY parcels_by_owner
             WHERE queue = 0 AND expires_at >= ? AND owner NOT IN (SELECT unhex(value) FROM json_each(?))",
        );
        let query = query.bind(now.unix()).bind(node_list(except));
        self.after_read(query.fetch_one(&mut *self.reader().await?).await)
    }
}

fn listed_parcel(row: SqliteRow) -> sqlx::Result<ListedParcel> {
    let is_local = row.try_get::<i64, _>("queue")? == Queue::Local as i64;
    Ok(ListedParcel {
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
