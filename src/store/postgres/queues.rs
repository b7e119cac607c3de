//! The queues: one row in `parcels` for each parcel, with its first piece, and the rest in `chunks`.
//!
//! A parcel's id is its position, which `locks` makes safe.

use async_trait::async_trait;
use bytes::Bytes;

use super::columns::{integer, text};
use super::pool::{Columns, Statement, Transaction, retrying};
use super::{PostgresStore, sql};
use crate::clock::{DRIFT, HOUR, Timestamp};
use crate::pki::NodeId;
use crate::store::losses::{WEEK, stored_name};
use crate::store::{
    Departure, Loss, LossCause, MAX_LOOKALIKES, NamedParcel, NewParcel, OutboundRoute, ParcelBody,
    ParcelId, ParcelSet, Position, QueueEntry, QueuedParcel, Queues, StoreError, Verdict,
};

const OUTBOUND_PAGE_LEN: i64 = 64;

/// The query for the next parcels that wait for a list of nodes. Comparing whole rows leaves the
/// planner only the index on the owner, where it might otherwise walk every parcel by id.
macro_rules! for_nodes {
    ($columns:literal) => {
        concat!(
            "SELECT found.* FROM unnest($1) AS node, LATERAL (SELECT ",
            $columns,
            " FROM parcels
             WHERE (owner, queue, id) > (node, 0, $2) AND (owner, queue, id) <= (node, 0, $5)
                 AND owner >= node AND owner <= node AND expires_at >= $3
             ORDER BY owner, queue, id LIMIT $4) AS found ORDER BY id LIMIT $4"
        )
    };
}

/// Makes the query that selects `$columns` of those parcels in a set that meet a further condition. Its
/// first argument is [`ParcelSet::nodes`].
macro_rules! select_from_set {
    ($set:expr, $columns:literal, $rest:literal) => {{
        macro_rules! select {
            ($condition:literal) => {
                concat!("SELECT ", $columns, " FROM parcels WHERE ", $condition, " AND ", $rest)
            };
        }
        match $set {
            ParcelSet::Outbound => select!("queue = 1"),
            ParcelSet::ForUpstream { .. } => select!(
                "queue = 1 AND internet_address IS NOT NULL AND (home IS NULL OR NOT is_refused_upstream
                     AND lower(internet_address) != 'standalone.invalid' AND home != ALL($1))"
            ),
            ParcelSet::ForHomes(_) => select!("queue = 1 AND home = ANY($1)"),
            ParcelSet::WaitingFor(_) => select!("queue = 0 AND owner = $1[1]"),
        }
    }};
}
pub(super) use select_from_set;

type ParcelRow = (ParcelId, NodeId, i64, Vec<u8>, Option<i64>);

#[async_trait]
impl Queues for PostgresStore {
    async fn admit(&self, new: NewParcel) -> Result<Verdict, StoreError> {
        self.batches.admit(new).await
    }

    async fn parcels_for(
        &self,
        nodes: &[NodeId],
        after: Position,
        limit: usize,
        now: Timestamp,
    ) -> Result<Vec<QueuedParcel>, StoreError> {
        let select = for_nodes!("id, sender, size, head, checksum");
        let select = sql!(select, nodes, after.0, now - DRIFT, integer(limit));
        Ok(self.list(select, nodes.len() == 1).await?.into_iter().map(queued_parcel).collect())
    }

    async fn next_entry_for(
        &self,
        nodes: &[NodeId],
        after: Position,
        now: Timestamp,
    ) -> Result<Option<QueueEntry>, StoreError> {
        let select = sql!(for_nodes!("id"), nodes, after.0, now - DRIFT, 1_i64);
        Ok(self.list(select, nodes.len() == 1).await?.pop().map(queue_entry))
    }

    async fn outbound(
        &self,
        route: Option<&OutboundRoute>,
        after: Position,
        now: Timestamp,
    ) -> Result<Vec<QueueEntry>, StoreError> {
        let Some(OutboundRoute { owner, address }) = route else {
            return self.parcels_in(&ParcelSet::Outbound, after, now).await;
        };
        let select = "SELECT id FROM parcels
            WHERE queue = 1 AND owner = $1 AND lower(internet_address) = $2 AND id > $3 AND id <= $6
                AND expires_at >= $4
            ORDER BY id LIMIT $5";
        let select = sql!(select, owner, address, after.0, now - DRIFT, OUTBOUND_PAGE_LEN);
        Ok(self.list(select, true).await?.into_iter().map(queue_entry).collect())
    }

    async fn parcels_in(
        &self,
        set: &ParcelSet,
        after: Position,
        now: Timestamp,
    ) -> Result<Vec<QueueEntry>, StoreError> {
        let select = select_from_set!(
            set,
            "id",
            "id > $2 AND id <= $5 AND expires_at >= $3 ORDER BY id LIMIT $4"
        );
        let select = sql!(select, set.nodes(), after.0, now - DRIFT, OUTBOUND_PAGE_LEN);
        Ok(self.list(select, false).await?.into_iter().map(queue_entry).collect())
    }

    async fn is_in(&self, set: &ParcelSet, id: ParcelId) -> Result<bool, StoreError> {
        let select = sql!(select_from_set!(set, "1", "id = $2"), set.nodes(), id);
        Ok(self.pool.execute(select).await? > 0)
    }

    async fn routes_of(&self, ids: &[ParcelId]) -> Result<Vec<OutboundRoute>, StoreError> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let select = "SELECT owner, lower(coalesce(internet_address, '')) FROM parcels
            WHERE id = ANY($1) ORDER BY id";
        let rows = self.pool.rows(sql!(select, ids)).await?;
        Ok(rows.into_iter().map(|(owner, address)| OutboundRoute { owner, address }).collect())
    }

    async fn names_of(&self, ids: &[ParcelId]) -> Result<Vec<NamedParcel>, StoreError> {
        let select = sql!("SELECT id, message_id FROM parcels WHERE id = ANY($1) ORDER BY id", ids);
        let rows = self.pool.rows(select).await?;
        Ok(rows.into_iter().map(|(id, message_id)| NamedParcel { id, message_id }).collect())
    }

    async fn find_parcel(
        &self,
        sender: NodeId,
        recipient: NodeId,
        message_id: &str,
    ) -> Result<Option<ParcelId>, StoreError> {
        let select =
            "SELECT id FROM parcels WHERE (owner, queue) IN (($2, 0), ($1, 1)) AND message_id = $3
            ORDER BY queue, id DESC LIMIT 1";
        self.pool.value(sql!(select, sender, recipient, message_id)).await
    }

    async fn find_copy(&self, new: &NewParcel) -> Result<Option<ParcelId>, StoreError> {
        let (sender, header) =
            (new.parcel.message().sender().subject(), new.parcel.message().header());
        let select = "SELECT id FROM (
                SELECT id, sender, message_id, owner, size FROM parcels WHERE expires_at = $3 LIMIT $6) AS alike
            WHERE sender = $1 AND message_id = $2 AND owner = $4 AND size = $5 LIMIT 1";
        let (expiry, size) = (header.expires_at(), integer(new.size()));
        self.pool
            .value(sql!(
                select,
                sender,
                &header.message_id,
                expiry,
                new.owner,
                size,
                MAX_LOOKALIKES
            ))
            .await
    }

    async fn parcel(
        &self,
        id: ParcelId,
        now: Timestamp,
    ) -> Result<Option<QueuedParcel>, StoreError> {
        let select = "SELECT id, sender, size, head, checksum FROM parcels WHERE id = $1 AND expires_at >= $2";
        Ok(self.pool.row(sql!(select, id, now - DRIFT)).await?.map(queued_parcel))
    }

    async fn body(
        &self,
        parcel: QueuedParcel,
        now: Timestamp,
    ) -> Result<Option<ParcelBody>, StoreError> {
        self.start_reading(parcel, now).await
    }

    async fn next_piece(&self, body: &mut ParcelBody) -> Result<Option<Bytes>, StoreError> {
        self.read_piece(body).await
    }

    async fn remove_parcels(
        &self,
        ids: &[ParcelId],
        departure: Departure,
    ) -> Result<u64, StoreError> {
        let removed = retrying(|| async {
            let mut transaction = self.pool.begin().await?;
            let delete = sql!("DELETE FROM parcels WHERE id = ANY($1)", ids);
            let parcels = transaction.execute(delete).await?;
            if let Departure::Refused { reason, at } = &departure {
                let loss = Loss { cause: LossCause::Refused, parcels, detail: reason.clone() };
                record_loss(&mut transaction, &loss, *at).await?;
            }
            transaction.commit().await.map(|()| parcels)
        });
        let removed = removed.await?;
        self.counts.lock().add_departures(&departure, removed);
        self.feed.changes.announce_departure();
        Ok(removed)
    }

    async fn note_loss(&self, loss: Loss, now: Timestamp) -> Result<(), StoreError> {
        let mut transaction = self.pool.begin().await?;
        record_loss(&mut transaction, &loss, now).await?;
        transaction.commit().await
    }
}

impl PostgresStore {
    /// Runs a listing that takes, as one more argument, the highest id that it may give.
    async fn list<T: Columns>(
        &self,
        select: Statement,
        has_one_owner: bool,
    ) -> Result<Vec<T>, StoreError> {
        let mut transaction = self.pool.begin().await?;
        let last =
            if has_one_owner { ParcelId(i64::MAX) } else { transaction.settled_id().await? };
        let rows = transaction.rows(select.bind(last)).await?;
        transaction.commit().await.map(|()| rows)
    }
}

/// Losses with the same cause in the same hour share a row.
pub(super) async fn record_loss(
    transaction: &mut Transaction<'_>,
    Loss { cause, parcels, detail }: &Loss,
    at: Timestamp,
) -> Result<(), StoreError> {
    let upsert = "INSERT INTO losses SELECT $1 - $1 % $2 + $2, $3, $4, $5 WHERE $4 > 0
        ON CONFLICT (expires_at, cause) DO UPDATE SET parcels = losses.parcels + $4, detail = $5";
    let (hour, cause) = (integer(HOUR.as_secs()), stored_name(*cause));
    let upsert = sql!(upsert, at + WEEK, hour, cause, integer(*parcels), text(detail));
    transaction.execute(upsert).await.map(drop)
}

fn queued_parcel((id, sender, size, head, checksum): ParcelRow) -> QueuedParcel {
    let (position, size) = (Position(id.0), size.try_into().unwrap_or(0));
    QueuedParcel { id, position, sender: Some(sender), size, head: head.into(), checksum }
}

fn queue_entry((id,): (ParcelId,)) -> QueueEntry {
    QueueEntry { id, position: Position(id.0) }
}
