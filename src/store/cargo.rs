//! The bookkeeping of cargo: what waits for a peer, acknowledgements both ways, and used CCAs.

use super::columns::{Text, json_list, node_id};
use super::writer::Sql;
use super::{ParcelId, Queue, Store, StoreError};
use crate::clock::Timestamp;
use crate::message::Acknowledgement;
use crate::pki::NodeId;

const PAGE_LEN: i64 = 256;
/// Each page of parcels takes a look at all that wait, so pages are long.
const PARCELS_IN_PAGE: i64 = 2048;
const MAX_CCAS_PER_PEER: i64 = 4096;

/// A parcel's place in the order of shipping. Those that have travelled least go first, so that
/// parcels which are never acknowledged cannot fill every stick. Those that must go alone follow,
/// the smallest first, so that one which a courier cannot take holds up none that it can.
#[derive(Clone, Copy, Debug)]
pub struct ShippingPlace {
    rank: i64,
    pub id: ParcelId,
    pub size: usize,
    pub expires_at: Timestamp,
}

impl ShippingPlace {
    pub const START: Self =
        Self { rank: i64::MIN, id: ParcelId(0), size: 0, expires_at: Timestamp::from_unix(0) };
}

/// A number that marks the parcels which one shipment has handed over.
#[derive(Clone, Copy)]
pub struct Trip(i64);

impl Trip {
    pub fn new(name: [u8; 8]) -> Self {
        // Zero marks a parcel that has never travelled.
        Self(i64::from_be_bytes(name) | 1)
    }
}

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

impl Store {
    /// One page of the outbound parcels, or of `peer`'s local ones, that are not on this trip yet.
    /// A parcel over `piece_size` must go alone.
    pub async fn parcels_to_ship(
        &self,
        (queue, peer): (Queue, NodeId),
        trip: Trip,
        piece_size: usize,
        after: ShippingPlace,
        now: Timestamp,
    ) -> Result<Vec<ShippingPlace>, StoreError> {
        let query = sqlx::query_as(match queue {
            Queue::Outbound => parcels_to_ship!("outbound_parcels", "queue = 1"),
            Queue::Local => parcels_to_ship!("parcels_by_owner", "queue = 0 AND owner = ?1"),
        });
        let query = query.bind(peer.0).bind(after.rank).bind(after.id.0).bind(trip.0);
        let query = query
            .bind(now.unix())
            .bind(PARCELS_IN_PAGE)
            .bind(i64::try_from(piece_size).unwrap_or(i64::MAX));
        let rows = self.noted(query.fetch_all(&mut *self.reader().await?).await)?;
        let place = |(rank, id, size, end): (_, _, i64, _)| ShippingPlace {
            rank,
            id: ParcelId(id),
            size: size.try_into().unwrap_or_default(),
            expires_at: Timestamp::from_unix(end),
        };
        Ok(rows.into_iter().map(place).collect())
    }

    pub async fn note_shipped(&self, ids: &[ParcelId], trip: Trip) -> Result<(), StoreError> {
        let update = "UPDATE named_parcels SET trips = trips + 1, last_trip = ?
            WHERE parcel IN (SELECT value FROM json_each(?))";
        let ids = json_list(ids.iter().map(|id| id.0));
        self.write(Sql::new(update, |query| query.bind(trip.0).bind(ids))).await.map(drop)
    }

    /// Deletes what the acknowledgement names, if that was waiting for `peer`.
    pub async fn delete_acknowledged(
        &self,
        (queue, peer): (Queue, NodeId),
        parcel: &Acknowledgement,
    ) -> Result<u64, StoreError> {
        let delete = "DELETE FROM parcels
            WHERE id IN (SELECT parcel FROM named_parcels WHERE sender = ?1 AND message_id = ?3)
                AND +recipient_id = ?2 AND +queue = ?4 AND (?4 = 1 OR owner = ?5)";
        let change = Sql::new(delete, |query| {
            let query = query.bind(parcel.sender.0).bind(&parcel.recipient_id);
            query.bind(&parcel.message_id).bind(queue as i64).bind(peer.0)
        });
        let counts = self.counts.clone();
        self.write_then(change, move |deleted| counts.lock().sent += deleted).await
    }

    pub async fn add_acknowledgement(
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

    /// One page, each with its place in the list.
    pub async fn acknowledgements_for(
        &self,
        peer: NodeId,
        after: i64,
        now: Timestamp,
    ) -> Result<Vec<(i64, Acknowledgement)>, StoreError> {
        let query = sqlx::query_as(
            "SELECT rowid, sender, recipient_id, message_id
             FROM acknowledgements INDEXED BY acknowledgements_by_peer
             WHERE peer = ? AND rowid > ? AND expires_at >= ? ORDER BY rowid LIMIT ?",
        );
        let query = query.bind(peer.0).bind(after).bind(now.unix()).bind(PAGE_LEN);
        let rows = self.noted(query.fetch_all(&mut *self.reader().await?).await)?;
        let read = |(place, sender, Text(recipient_id), Text(message_id))| {
            Some((place, Acknowledgement { sender: node_id(sender)?, recipient_id, message_id }))
        };
        Ok(rows.into_iter().filter_map(read).collect())
    }

    /// Takes `cost` from a CCA's tries, which start at `tries`. Returns false if none was left.
    pub async fn try_cca(
        &self,
        (peer, message_id): (NodeId, &str),
        [tries, cost]: [u8; 2],
        expires_at: Timestamp,
    ) -> Result<bool, StoreError> {
        let upsert =
            "INSERT INTO ccas (peer, message_id, tries_left, expires_at) SELECT ?1, ?2, ?3 - ?4, ?5
            WHERE (SELECT count(*) FROM ccas WHERE peer = ?1 AND message_id != ?2) < ?6
            ON CONFLICT DO UPDATE SET tries_left = tries_left - ?4 WHERE tries_left > 0";
        let change = Sql::new(upsert, |query| {
            let query = query.bind(peer.0).bind(message_id).bind(tries).bind(cost);
            query.bind(expires_at.unix()).bind(MAX_CCAS_PER_PEER)
        });
        Ok(self.write(change).await? > 0)
    }

    /// Gives a CCA `tries` again, and notes how far its answer has got in the acknowledgements.
    pub async fn advance_cca(
        &self,
        (peer, message_id): (NodeId, &str),
        tries: u8,
        acknowledged_to: i64,
    ) -> Result<(), StoreError> {
        let update = "UPDATE ccas SET tries_left = ?, acknowledged_to = max(acknowledged_to, ?)
            WHERE peer = ? AND message_id = ?";
        let change = Sql::new(update, |query| {
            query.bind(tries).bind(acknowledged_to).bind(peer.0).bind(message_id)
        });
        self.write(change).await.map(drop)
    }

    /// A CCA's tries that are left, and the place of the last acknowledgement handed over for it.
    pub async fn cca_progress(
        &self,
        (peer, message_id): (NodeId, &str),
    ) -> Result<Option<(u8, i64)>, StoreError> {
        let select =
            "SELECT tries_left, acknowledged_to FROM ccas WHERE peer = ? AND message_id = ?";
        let query = sqlx::query_as(select).bind(peer.0).bind(message_id);
        self.noted(query.fetch_optional(&mut *self.reader().await?).await)
    }
}
