//! The queries behind the operator's figures and listings.

use async_trait::async_trait;

use super::columns::{count, text};
use super::usage::{Ledger, read_expired};
use super::{PostgresStore, sql};
use crate::clock::{DAY, DRIFT, Timestamp};
use crate::pki::NodeId;
use crate::store::losses::{CAUSES, WEEK, stored_name};
use crate::store::quota::{Gauge, Usage};
use crate::store::{
    Fullness, ListedNode, ListedParcel, Loss, LossCause, ParcelCounts, ParcelFilter, ParcelId,
    Queue, QueueSize, QueueSizes, Quota, Reports, StoreError,
};

const PAGE_LEN: i64 = 256;

#[async_trait]
impl Reports for PostgresStore {
    fn counts(&self) -> ParcelCounts {
        *self.counts.lock()
    }

    async fn queue_sizes(&self, now: Timestamp) -> Result<QueueSizes, StoreError> {
        let select = "SELECT queue, sum(parcels)::bigint, sum(bytes)::bigint FROM (
                SELECT queue, parcels, bytes FROM totals
                UNION ALL SELECT queue, -1, -size FROM parcels WHERE expires_at < $1) AS amounts
            GROUP BY queue";
        let mut sizes = QueueSizes::default();
        for (queue, parcels, bytes) in self.pool.rows(sql!(select, now - DRIFT)).await? {
            let size = QueueSize { parcels: count(parcels), bytes: count(bytes) };
            match queue {
                Queue::Local => sizes.local = size,
                Queue::Outbound => sizes.outbound = size,
            }
        }
        Ok(sizes)
    }

    async fn fullness(&self, quota: Quota, now: Timestamp) -> Result<Fullness, StoreError> {
        let mut transaction = self.pool.begin().await?;
        let owners = self.largest.find(&mut transaction).await?;
        let ledger = Ledger::read(&mut transaction, &owners).await?;
        let mut fullness = Fullness::default();
        for (owner, queue) in
            owners.iter().flat_map(|id| [(*id, Queue::Local), (*id, Queue::Outbound)])
        {
            let measure = |usage| {
                let near =
                    |gauge: fn(&Quota, Usage) -> Gauge| gauge(&quota, usage).nearly_full(owner);
                let bytes = near(Quota::byte_gauge).or(near(Quota::queue_gauge));
                Fullness { bytes, records: near(Quota::record_gauge) }
            };
            let usage = ledger.usage(owner, queue);
            if measure(usage) != Fullness::default() {
                let found =
                    measure(usage.minus(read_expired(&mut transaction, owner, queue, now).await?));
                fullness.bytes = fullness.bytes.or(found.bytes);
                fullness.records = fullness.records.or(found.records);
            }
        }
        transaction.commit().await.map(|()| fullness)
    }

    async fn losses(&self, now: Timestamp) -> Result<Vec<Loss>, StoreError> {
        // The upper limit keeps a loss that was dated by a clock far ahead from being shown for years.
        let select = "SELECT cause, sum(parcels)::bigint, (array_agg(detail ORDER BY expires_at DESC))[1] FROM (
                SELECT cause, parcels, detail, expires_at FROM losses WHERE expires_at BETWEEN $1 AND $2
                UNION ALL SELECT $3, count(*), '', 0 FROM parcels WHERE expires_at < $4) AS lost
            GROUP BY cause";
        let select =
            sql!(select, now, now + WEEK + DAY, stored_name(LossCause::Expired), now - DRIFT);
        let rows: Vec<(String, i64, String)> = self.pool.rows(select).await?;
        let loss = |cause: LossCause| {
            let (_, parcels, detail) = rows.iter().find(|row| row.0 == stored_name(cause))?;
            Some(Loss { cause, parcels: count(*parcels), detail: detail.clone() })
        };
        Ok(CAUSES.into_iter().filter_map(loss).filter(|loss| loss.parcels > 0).collect())
    }

    async fn list_nodes(
        &self,
        after: Option<NodeId>,
        now: Timestamp,
    ) -> Result<Vec<ListedNode>, StoreError> {
        self.write_sightings().await?;
        let select = "WITH registered AS (
                SELECT node, max(registered_at) AS since, max(not_after) AS until, max(seen_at) AS seen_at
                FROM registrations WHERE node > coalesce($1, '') GROUP BY node
                HAVING max(not_after) >= $2
                    AND bool_or(issuer != '' AND issuer NOT IN (SELECT issuer FROM disowning_keys))
                ORDER BY node LIMIT $3),
            revoked AS (SELECT node FROM revocations WHERE node > coalesce($1, '') ORDER BY node LIMIT $3)
            SELECT node, since, until, revoked.node IS NOT NULL, seen_at, queued.*
            FROM registered FULL JOIN revoked USING (node), LATERAL (
                SELECT coalesce(sum(parcels), 0)::bigint, coalesce(sum(bytes), 0)::bigint,
                    coalesce(sum(records), 0)::bigint
                FROM (SELECT parcels, bytes, records FROM usage WHERE owner = node
                    UNION ALL SELECT -1, -size, 0 FROM parcels WHERE owner = node AND expires_at < $2
                ) AS amounts) AS queued
            ORDER BY node LIMIT $3";
        let rows = self.pool.rows(sql!(select, after, now - DRIFT, PAGE_LEN)).await?;
        let listed =
            |(id, registered_at, expires_at, revoked, seen_at, parcels, bytes, records)| {
                ListedNode {
                    id,
                    registered_at,
                    expires_at,
                    revoked,
                    last_seen: self.feed.changes.has_subscriber(id).then_some(now).or(seen_at),
                    queued_parcels: count(parcels),
                    queued_bytes: count(bytes),
                    replay_records: count(records),
                }
            };
        Ok(rows.into_iter().map(listed).collect())
    }

    async fn list_parcels(
        &self,
        filter: &ParcelFilter,
        after: ParcelId,
        now: Timestamp,
    ) -> Result<Vec<ListedParcel>, StoreError> {
        let select = sql!(
            "SELECT id, queue, owner, sender, message_id, recipient_id, internet_address, received_at,
                 expires_at, size
             FROM parcels
             WHERE id > $1 AND expires_at >= $2 AND (cardinality($3) = 0 OR id = ANY($3))
                 AND ($4 IS NULL OR queue = $4) AND ($5 IS NULL OR sender = $5)
                 AND ($6 IS NULL OR lower(recipient_id) = lower($6)) AND ($7 IS NULL OR owner = $7)
             ORDER BY id LIMIT $8",
            after,
            now - DRIFT,
            &filter.ids,
            filter.queue,
            filter.sender,
            filter.recipient.as_deref().map(text),
            filter.owner,
            PAGE_LEN,
        );
        let listed = |row| {
            let (
                id,
                queue,
                node_id,
                sender_id,
                message_id,
                recipient_id,
                address,
                since,
                until,
                size,
            ) = row;
            ListedParcel {
                id,
                queue,
                node_id,
                sender_id,
                message_id,
                recipient_id,
                recipient_internet_address: address,
                received_at: since,
                expires_at: until,
                bytes: count(size),
            }
        };
        Ok(self.pool.rows(select).await?.into_iter().map(listed).collect())
    }

    async fn local_parcels_except(
        &self,
        except: &[NodeId],
        now: Timestamp,
    ) -> Result<u64, StoreError> {
        let select = "SELECT (
            (SELECT coalesce(sum(parcels), 0) FROM totals WHERE queue = 0)
            - (SELECT coalesce(sum(parcels), 0) FROM usage WHERE queue = 0 AND owner = ANY($2))
            - (SELECT count(*) FROM parcels WHERE queue = 0 AND expires_at < $1 AND owner != ALL($2)))::bigint";
        Ok(self.pool.value(sql!(select, now, except)).await?.map_or(0, count))
    }
}
