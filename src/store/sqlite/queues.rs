//! The queues: one row in `parcels` for each parcel, with its first piece, and the rest in `chunks`
//! or in a file.
//!
//! There is one writer, which gives out ids in the order of its commits. So a parcel's id serves as
//! its position.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use super::SqliteStore;
use super::columns::{Text, integer, json_list, node_id, node_list};
use super::departure::{DatedLoss, Removal};
use super::parcel_sets::select_from_set;
use crate::clock::{DRIFT, Timestamp};
use crate::pki::NodeId;
use crate::store::{
    Departure, Loss, MAX_LOOKALIKES, NamedParcel, NewParcel, OutboundRoute, ParcelBody, ParcelId,
    ParcelSet, Position, QueueEntry, QueuedParcel, Queues, StoreError, Verdict,
};

const OUTBOUND_PAGE_LEN: i64 = 64;

/// The query for the ids of the next parcels that wait for a list of nodes.
macro_rules! ids_for_nodes {
    () => {
        "SELECT id FROM parcels INDEXED BY parcels_by_owner
         WHERE queue = 0 AND owner IN (SELECT unhex(value) FROM json_each(?))
             AND id > ? AND expires_at >= ?
         ORDER BY id LIMIT ?"
    };
}

#[async_trait]
impl Queues for SqliteStore {
    async fn admit(&self, new: NewParcel) -> Result<Verdict, StoreError> {
        self.store_parcel(new).await
    }

    async fn parcels_for(
        &self,
        nodes: &[NodeId],
        after: Position,
        limit: usize,
        now: Timestamp,
    ) -> Result<Vec<QueuedParcel>, StoreError> {
        let select = concat!(
            "SELECT id, sender, size, head, checksum FROM parcels WHERE id IN (",
            ids_for_nodes!(),
            ") ORDER BY id"
        );
        let query = sqlx::query_as(select).bind(node_list(nodes)).bind(after.0);
        let query = query.bind((now - DRIFT).unix()).bind(integer(limit));
        let rows = self.after_read(query.fetch_all(&mut *self.reader().await?).await)?;
        Ok(rows.into_iter().map(queued_parcel).collect())
    }

    async fn next_entry_for(
        &self,
        nodes: &[NodeId],
        after: Position,
        now: Timestamp,
    ) -> Result<Option<QueueEntry>, StoreError> {
        let query = sqlx::query_scalar(ids_for_nodes!()).bind(node_list(nodes)).bind(after.0);
        let query = query.bind((now - DRIFT).unix()).bind(1);
        Ok(self
            .after_read(query.fetch_optional(&mut *self.reader().await?).await)?
            .map(queue_entry))
    }

    async fn outbound(
        &self,
        route: Option<&OutboundRoute>,
        after: Position,
        now: Timestamp,
    ) -> Result<Vec<QueueEntry>, StoreError> {
        let query = sqlx::query_scalar(match route {
            None => {
                "SELECT id FROM parcels INDEXED BY outbound_parcels
                 WHERE queue = 1 AND id > ?3 AND expires_at >= ?4 ORDER BY id LIMIT ?5"
            }
            Some(_) => {
                "SELECT id FROM parcels INDEXED BY outbound_parcels_by_route
                 WHERE queue = 1 AND owner = ?1 AND internet_address = ?2 COLLATE NOCASE
                     AND id > ?3 AND expires_at >= ?4
                 ORDER BY id LIMIT ?5"
            }
        });
        let query = query.bind(route.map(|route| route.owner.0));
        let query = query.bind(route.map(|route| &route.address));
        let query = query.bind(after.0).bind((now - DRIFT).unix()).bind(OUTBOUND_PAGE_LEN);
        let ids = self.after_read(query.fetch_all(&mut *self.reader().await?).await)?;
        Ok(ids.into_iter().map(queue_entry).collect())
    }

    async fn parcels_in(
        &self,
        set: &ParcelSet,
        after: Position,
        now: Timestamp,
    ) -> Result<Vec<QueueEntry>, StoreError> {
        // The order is named in two ways, since each index gives only its own without sorting.
        let select = match set {
            ParcelSet::ForHomes(_) => {
                select_from_set!(
                    set,
                    "id",
                    "parcel > ?2 AND expires_at >= ?3 ORDER BY parcel LIMIT ?4"
                )
            }
            _ => select_from_set!(set, "id", "id > ?2 AND expires_at >= ?3 ORDER BY id LIMIT ?4"),
        };
        let query = sqlx::query_scalar(select).bind(set.argument()).bind(after.0);
        let query = query.bind((now - DRIFT).unix()).bind(OUTBOUND_PAGE_LEN);
        let ids = self.after_read(query.fetch_all(&mut *self.reader().await?).await)?;
        Ok(ids.into_iter().map(queue_entry).collect())
    }

    async fn is_in(&self, set: &ParcelSet, id: ParcelId) -> Result<bool, StoreError> {
        let query = sqlx::query(select_from_set!(set, "1", "id = ?2")).bind(set.argument());
        let row = query.bind(id.0).fetch_optional(&mut *self.reader().await?).await;
        Ok(self.after_read(row)?.is_some())
    }

    async fn routes_of(&self, ids: &[ParcelId]) -> Result<Vec<OutboundRoute>, StoreError> {
        let query = sqlx::query_as(
            "SELECT owner, lower(ifnull(internet_address, '')) FROM parcels
             WHERE id IN (SELECT value FROM json_each(?)) ORDER BY id",
        );
        let query = query.bind(json_list(ids.iter().map(|id| id.0)));
        let rows = self.after_read(query.fetch_all(&mut *self.reader().await?).await)?;
        let route =
            |(owner, Text(address))| Some(OutboundRoute { owner: node_id(owner)?, address });
        Ok(rows.into_iter().filter_map(route).collect())
    }

    async fn names_of(&self, ids: &[ParcelId]) -> Result<Vec<NamedParcel>, StoreError> {
        let select =
            "SELECT id, message_id FROM parcels WHERE id IN (SELECT value FROM json_each(?))";
        let query = sqlx::query_as(select).bind(json_list(ids.iter().map(|id| id.0)));
        let rows = self.after_read(query.fetch_all(&mut *self.reader().await?).await)?;
        let named = |(id, Text(message_id))| NamedParcel { id: ParcelId(id), message_id };
        Ok(rows.into_iter().map(named).collect())
    }

    async fn find_parcel(
        &self,
        sender: NodeId,
        recipient: NodeId,
        message_id: &str,
    ) -> Result<Option<ParcelId>, StoreError> {
        let query = sqlx::query_scalar(
            "SELECT coalesce(
                 (SELECT id FROM parcels INDEXED BY parcels_by_owner
                     WHERE queue = 0 AND owner = ?2 AND message_id = ?3 ORDER BY id DESC),
                 (SELECT id FROM parcels INDEXED BY parcels_by_owner
                     WHERE queue = 1 AND owner = ?1 AND message_id = ?3 ORDER BY id DESC))",
        );
        let query = query.bind(sender.0).bind(recipient.0).bind(message_id);
        let id: Option<i64> = self.after_read(query.fetch_one(&mut *self.reader().await?).await)?;
        Ok(id.map(ParcelId))
    }

    async fn find_copy(&self, new: &NewParcel) -> Result<Option<ParcelId>, StoreError> {
        let message = new.parcel.message();
        let query = sqlx::query_scalar(
            "SELECT id FROM parcels WHERE sender = ? AND message_id = ? AND id IN (
                 SELECT id FROM parcels INDEXED BY parcels_by_expiry
                 WHERE expires_at = ? AND queue = ? AND owner = ? AND size = ? LIMIT ?)",
        )
        .bind(message.sender().subject().0)
        .bind(&message.header().message_id)
        .bind(message.header().expires_at().unix())
        .bind(new.destination.queue() as i64)
        .bind(new.owner.0)
        .bind(integer(new.size()))
        .bind(MAX_LOOKALIKES);
        Ok(self.after_read(query.fetch_optional(&mut *self.reader().await?).await)?.map(ParcelId))
    }

    async fn parcel(
        &self,
        id: ParcelId,
        now: Timestamp,
    ) -> Result<Option<QueuedParcel>, StoreError> {
        let select =
            "SELECT id, sender, size, head, checksum FROM parcels WHERE id = ? AND expires_at >= ?";
        let query = sqlx::query_as(select).bind(id.0).bind((now - DRIFT).unix());
        let row = self.after_read(query.fetch_optional(&mut *self.reader().await?).await)?;
        Ok(row.map(queued_parcel))
    }

    async fn body(
        &self,
        mut parcel: QueuedParcel,
        now: Timestamp,
    ) -> Result<Option<ParcelBody>, StoreError> {
        // Pin first, and then check that the parcel is there. Chunks are swept only after its
        // deletion has been committed, so any later sweep sees the pin.
        let (id, pin) = (parcel.id, Arc::new(self.readers.pin(parcel.id)));
        if !parcel.looks_whole() || self.readers.is_doubted(id) {
            let Some(checked) = self.recheck_parcel(id, now).await? else { return Ok(None) };
            parcel = checked;
        } else if parcel.size > parcel.head.len() {
            let query = sqlx::query("SELECT 1 FROM parcels WHERE id = ?").bind(id.0);
            if self.after_read(query.fetch_optional(&mut *self.reader().await?).await)?.is_none() {
                return Ok(None);
            }
        }
        Ok(Some(ParcelBody::new(parcel, pin)))
    }

    async fn next_piece(&self, body: &mut ParcelBody) -> Result<Option<Bytes>, StoreError> {
        let id = body.parcel.id;
        let piece = match body.offset {
            end if end >= body.size() => return Ok(None),
            0 => Ok(Some(body.parcel.head.clone())),
            start => self.chunk(id, start).await,
        };
        let checked = piece.and_then(|piece| {
            let piece = piece.ok_or(StoreError::BadParcel)?;
            body.advance(&piece).map(|()| Some(piece))
        });
        // After an error, the parcel is read through and checked before anyone starts on it again.
        checked.inspect_err(|_| self.readers.doubt(id))
    }

    async fn remove_parcels(
        &self,
        ids: &[ParcelId],
        departure: Departure,
    ) -> Result<u64, StoreError> {
        let (counts, ids) = (self.counts.clone(), json_list(ids.iter().map(|id| id.0)));
        let (changes, counted) = (self.changes.clone(), departure.clone());
        let add = move |removed: &u64| {
            changes.announce_departure();
            counts.lock().add_departures(&counted, *removed);
        };
        self.write_then(Removal { ids, departure }, add).await
    }

    async fn note_loss(&self, loss: Loss, now: Timestamp) -> Result<(), StoreError> {
        self.write(DatedLoss { loss, at: now }).await
    }
}

/// Converts a row of the columns `id`, `sender`, `size`, `head` and `checksum`.
fn queued_parcel(row: (i64, Vec<u8>, i64, Vec<u8>, Option<i64>)) -> QueuedParcel {
    let (id, sender, size, head, checksum) = row;
    let sender = sender.try_into().ok().map(NodeId);
    let (size, head) = (size.try_into().unwrap_or(0), head.into());
    QueuedParcel { id: ParcelId(id), position: Position(id), sender, size, head, checksum }
}

fn queue_entry(id: i64) -> QueueEntry {
    QueueEntry { id: ParcelId(id), position: Position(id) }
}
