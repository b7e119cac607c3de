//! The bookkeeping of cargo. A parcel that may travel in cargo has a row in `named_parcels`, by
//! which an acknowledgement finds it, and which counts its trips.

use async_trait::async_trait;

use super::SqliteStore;
use super::change::Sql;
use super::columns::{Text, integer, json_list, node_id};
use super::parcel_sets::select_from_set;
use crate::clock::Timestamp;
use crate::message::Acknowledgement;
use crate::pki::NodeId;
use crate::store::limits::MAX_CCAS_PER_PEER;
use crate::store::{
    CcaName, CcaProgress, Latest, ListedAcknowledgement, ParcelId, ParcelSet, Position, Queue,
    Shipping, ShippingPlace, StoreError, Trip,
};

/// How many acknowledgements are listed at once.
const PAGE_LEN: i64 = 256;
/// How many parcels are listed at once. Each page takes a scan of all that wait, so pages are long.
const PARCELS_IN_PAGE: i64 = 2048;

#[async_trait]
impl Shipping for SqliteStore {
    async fn parcels_to_ship(
        &self,
        set: &ParcelSet,
        trip: Trip,
        piece_size: usize,
        after: ShippingPlace,
        now: Timestamp,
    ) -> Result<Vec<ShippingPlace>, StoreError> {
        // A parcel's rank is its number of trips, or if it is larger than a piece, its size plus an
        // offset that puts it after all of those.
        let query = sqlx::query_as(select_from_set!(
            set,
            "iif(size > ?7, (1 << 40) + size, ifnull(trips, 0)) AS rank, id, size, expires_at",
            "(rank, id) > (?2, ?3) AND last_trip IS NOT ?4 AND expires_at >= ?5 ORDER BY 1, 2 LIMIT ?6"
        ));
        let query = query.bind(set.argument()).bind(after.rank).bind(after.id.0).bind(trip.0);
        let query = query.bind(now.unix()).bind(PARCELS_IN_PAGE).bind(integer(piece_size));
        let rows = self.after_read(query.fetch_all(&mut *self.reader().await?).await)?;
        let place = |(rank, id, size, end): (_, _, i64, _)| ShippingPlace {
            rank,
            id: ParcelId(id),
            size: size.try_into().unwrap_or_default(),
            expires_at: Timestamp::from_unix(end),
        };
        Ok(rows.into_iter().map(place).collect())
    }

    async fn note_shipped(&self, ids: &[ParcelId], trip: Trip) -> Result<(), StoreError> {
        let update = "UPDATE named_parcels SET trips = trips + 1, last_trip = ?
            WHERE parcel IN (SELECT value FROM json_each(?))";
        let ids = json_list(ids.iter().map(|id| id.0));
        self.write(Sql::new(update, |query| query.bind(trip.0).bind(ids))).await.map(drop)
    }

    async fn delete_acknowledged(
        &self,
        reach: &ParcelSet,
        parcel: &Acknowledgement,
    ) -> Result<u64, StoreError> {
        let delete = "DELETE FROM parcels WHERE id IN (
            SELECT id FROM named_parcels AS name INDEXED BY named_parcels_by_name
                CROSS JOIN parcels ON id = parcel
            WHERE name.sender = ?1 AND name.message_id = ?3 AND recipient_id = ?2 AND queue = ?4
                AND (?5 IS NULL OR iif(queue = 0, owner, home) IN (SELECT unhex(value) FROM json_each(?5))))";
        let (queue, nodes) = match reach {
            ParcelSet::Outbound | ParcelSet::ForUpstream { .. } => (Queue::Outbound, None),
            ParcelSet::ForHomes(_) => (Queue::Outbound, Some(reach.argument())),
            ParcelSet::WaitingFor(_) => (Queue::Local, Some(reach.argument())),
        };
        let change = Sql::new(delete, |query| {
            let query = query.bind(parcel.sender.0).bind(&parcel.recipient_id);
            query.bind(&parcel.message_id).bind(queue as i64).bind(nodes)
        });
        let (counts, changes) = (self.counts.clone(), self.changes.clone());
        let tell = move |deleted: &u64| {
            counts.lock().sent += deleted;
            changes.announce_departure();
        };
        self.write_then(change, tell).await
    }

    async fn add_acknowledgement(
        &self,
        peer: NodeId,
        parcel: &Acknowledgement,
        expires_at: Timestamp,
    ) -> Result<(), StoreError> {
        let upsert = "INSERT INTO acknowledgements VALUES (?1, ?2, ?3, ?4, ?5)
            ON CONFLICT DO UPDATE SET expires_at = ?5";
        let change = Sql::new(upsert, |query| {
            let query = query.bind(peer.0).bind(parcel.sender.0).bind(&parcel.recipient_id);
            query.bind(&parcel.message_id).bind(expires_at.unix())
        });
        self.write(change).await.map(drop)
    }

    async fn acknowledgements_for(
        &self,
        peer: NodeId,
        after: Position,
        now: Timestamp,
    ) -> Result<Vec<ListedAcknowledgement>, StoreError> {
        let query = sqlx::query_as(
            "SELECT rowid, sender, recipient_id, message_id
             FROM acknowledgements INDEXED BY acknowledgements_by_peer
             WHERE peer = ? AND rowid > ? AND expires_at >= ? ORDER BY rowid LIMIT ?",
        );
        let query = query.bind(peer.0).bind(after.0).bind(now.unix()).bind(PAGE_LEN);
        let rows = self.after_read(query.fetch_all(&mut *self.reader().await?).await)?;
        let read = |(place, sender, Text(recipient_id), Text(message_id))| {
            let acknowledgement =
                Acknowledgement { sender: node_id(sender)?, recipient_id, message_id };
            Some(ListedAcknowledgement { position: Position(place), acknowledgement })
        };
        Ok(rows.into_iter().filter_map(read).collect())
    }

    async fn spend_cca_tries(
        &self,
        cca: &CcaName,
        cost: u8,
        expires_at: Timestamp,
    ) -> Result<bool, StoreError> {
        let upsert =
            "INSERT INTO ccas (peer, message_id, tries_left, expires_at) SELECT ?1, ?2, ?3 - ?4, ?5
            WHERE (SELECT count(*) FROM ccas WHERE peer = ?1 AND message_id != ?2) < ?6
            ON CONFLICT DO UPDATE SET tries_left = tries_left - ?4 WHERE tries_left > 0";
        let change = Sql::new(upsert, |query| {
            let query =
                query.bind(cca.sender.0).bind(&cca.message_id).bind(CcaProgress::TRIES).bind(cost);
            query.bind(expires_at.unix()).bind(MAX_CCAS_PER_PEER)
        });
        Ok(self.write(change).await? > 0)
    }

    async fn advance_cca(&self, cca: &CcaName, progress: CcaProgress) -> Result<(), StoreError> {
        let update = "UPDATE ccas SET tries_left = ?, acknowledged_to = max(acknowledged_to, ?), reductions = ?
            WHERE peer = ? AND message_id = ?";
        let change = Sql::new(update, |query| {
            query
                .bind(progress.tries_left)
                .bind(progress.acknowledged_to.0)
                .bind(progress.reductions)
                .bind(cca.sender.0)
                .bind(&cca.message_id)
        });
        self.write(change).await.map(drop)
    }

    async fn cca_progress(&self, cca: &CcaName) -> Result<Option<CcaProgress>, StoreError> {
        let select = "SELECT tries_left, acknowledged_to, reductions FROM ccas WHERE peer = ? AND message_id = ?";
        let query = sqlx::query_as(select).bind(cca.sender.0).bind(&cca.message_id);
        let row = self.after_read(query.fetch_optional(&mut *self.reader().await?).await)?;
        Ok(row.map(|(tries_left, to, reductions)| CcaProgress {
            tries_left,
            acknowledged_to: Position(to),
            reductions,
        }))
    }

    async fn keep_last_request(
        &self,
        home: NodeId,
        cca: &[u8],
        dated: Timestamp,
        expires_at: Timestamp,
    ) -> Result<(), StoreError> {
        let upsert = "INSERT INTO last_requests VALUES (?1, ?2, ?3, ?4)
            ON CONFLICT DO UPDATE SET (dated, expires_at, cca) = (?2, ?3, ?4) WHERE dated <= ?2 AND cca != ?4";
        let change = Sql::new(upsert, |query| {
            query.bind(home.0).bind(dated.unix()).bind(expires_at.unix()).bind(cca)
        });
        self.write(change).await.map(drop)
    }

    async fn last_request(
        &self,
        home: NodeId,
        now: Timestamp,
    ) -> Result<Option<Vec<u8>>, StoreError> {
        let select = "SELECT cca FROM last_requests WHERE home = ? AND expires_at >= ?";
        let query = sqlx::query_scalar(select).bind(home.0).bind(now.unix());
        self.after_read(query.fetch_optional(&mut *self.reader().await?).await)
    }

    async fn requesters(&self, prefix: [u8; 4], now: Timestamp) -> Result<Vec<NodeId>, StoreError> {
        let select =
            "SELECT home FROM last_requests WHERE home BETWEEN ? AND ? AND +expires_at >= ?";
        let query =
            sqlx::query_scalar(select).bind(prefix).bind([&prefix[..], &[0xff; 28]].concat());
        let rows = query.bind(now.unix()).fetch_all(&mut *self.reader().await?).await;
        Ok(self.after_read(rows)?.into_iter().filter_map(node_id).collect())
    }

    async fn latest_for(&self, home: NodeId, now: Timestamp) -> Result<Latest, StoreError> {
        // The rowid of an acknowledgement that has been purged may be used again, but not its expiry.
        let query = sqlx::query_as(
            "SELECT (SELECT ifnull(max(id), 0) FROM parcels INDEXED BY parcels_by_owner
                     WHERE queue = 0 AND owner = ?1 AND expires_at >= ?2),
                 (SELECT ifnull(max(rowid) + max(expires_at), 0) FROM acknowledgements WHERE peer = ?1)",
        );
        let row = query.bind(home.0).bind(now.unix()).fetch_one(&mut *self.reader().await?).await;
        let (parcel, acknowledgement): (i64, i64) = self.after_read(row)?;
        Ok(Latest((i128::from(parcel) << 64 | i128::from(acknowledgement)).to_be_bytes()))
    }
}
