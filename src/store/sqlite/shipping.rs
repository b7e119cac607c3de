//! The bookkeeping of cargo. A parcel that may travel in cargo has a row in `named_parcels`, by
//! which an acknowledgement finds it, and which counts its trips.

use async_trait::async_trait;

use super::SqliteStore;
use super::change::Sql;
use super::columns::{Text, integer, json_list, node_id};
use crate::clock::Timestamp;
use crate::message::Acknowledgement;
use crate::pki::NodeId;
use crate::store::{
    CcaName, CcaProgress, ListedAcknowledgement, ParcelId, ParcelSet, Position, Queue, Shipping,
    ShippingPlace, StoreError, Trip,
};

/// How many acknowledgements are listed at once.
const PAGE_LEN: i64 = 256;
/// How many parcels are listed at once. Each page takes a scan of all that wait, so pages are long.
const PARCELS_IN_PAGE: i64 = 2048;
const MAX_CCAS_PER_PEER: i64 = 4096;

/// The query for the next parcels in the order of shipping. A parcel's rank is its number of trips,
/// or if it is larger than a piece, its size plus an offset that puts it after all of those.
macro_rules! parcels_to_ship {
    ($index:literal, $condition:literal) => {
        concat!(
            "SELECT iif(size > ?7, (1 << 40) + size, ifnull(trips, 0)) AS rank, id, size, expires_at
             FROM parcels INDEXED BY ",
            $index,
            " LEFT JOIN named_parcels ON parcel = id WHERE ",
            $condition,
            " AND (rank, id) > (?2, ?3) AND last_trip IS NOT ?4 AND expires_at >= ?5
             ORDER BY 1, 2 LIMIT ?6"
        )
    };
}

#[async_trait]
impl Shipping for SqliteStore {
    async fn parcels_to_ship(
        &self,
        set: ParcelSet,
        trip: Trip,
        piece_size: usize,
        after: ShippingPlace,
        now: Timestamp,
    ) -> Result<Vec<ShippingPlace>, StoreError> {
        let SetColumns { queue, owner } = columns_of(set);
        let query = sqlx::query_as(match queue {
            Queue::Outbound => parcels_to_ship!("outbound_parcels", "queue = 1"),
            Queue::Local => parcels_to_ship!("parcels_by_owner", "queue = 0 AND owner = ?1"),
        });
        let query = query.bind(owner).bind(after.rank).bind(after.id.0).bind(trip.0);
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
        reach: ParcelSet,
        parcel: &Acknowledgement,
    ) -> Result<u64, StoreError> {
        let delete = "DELETE FROM parcels
            WHERE id IN (SELECT parcel FROM named_parcels WHERE sender = ?1 AND message_id = ?3)
                AND +recipient_id = ?2 AND +queue = ?4 AND (?5 IS NULL OR owner = ?5)";
        let SetColumns { queue, owner } = columns_of(reach);
        let change = Sql::new(delete, |query| {
            let query = query.bind(parcel.sender.0).bind(&parcel.recipient_id);
            query.bind(&parcel.message_id).bind(queue as i64).bind(owner)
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
}

/// The values in the table `parcels` that select a [`ParcelSet`].
struct SetColumns {
    queue: Queue,
    /// Absent if the parcels may have any owner.
    owner: Option<[u8; 32]>,
}

fn columns_of(set: ParcelSet) -> SetColumns {
    match set {
        ParcelSet::Outbound => SetColumns { queue: Queue::Outbound, owner: None },
        ParcelSet::WaitingFor(node) => SetColumns { queue: Queue::Local, owner: Some(node.0) },
    }
}
