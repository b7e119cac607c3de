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
/// parcels which are never acknowledged cannot fill every stick.
#[derive(Clone, Copy, Debug)]
pub struct ShippingPlace {
    trips: i64,
    pub id: ParcelId,
    pub expires_at: Timestamp,
}

impl ShippingPlace {
    pub const START: Self =
        Self { trips: i64::MIN, id: ParcelId(0), expires_at: Timestamp::from_unix(0) };
}

/// A random number that marks the parcels of one shipment.
#[derive(Clone, Copy)]
pub struct Trip(pub i64);

macro_rules! parcels_to_ship {
    ($index:literal, $condition:literal) => {
        concat!(
            "SELECT ifnull(trips, 0), id, expires_at
             FROM parcels INDEXED BY ",
            $index,
            " LEFT JOIN named_parcels ON parcel = id WHERE ",
            $condition,
            " AND (ifnull(trips, 0), id) > (?2, ?3) AND last_trip IS NOT ?4 AND expires_at >= ?5
             ORDER BY 1, 2 LIMIT ?6"
        )
    };
}

impl Store {
    /// One page of the outbound parcels, or of `peer`'s local ones, that are not on this trip yet.
    pub async fn parcels_to_ship(
        &self,
        (queue, peer): (Queue, NodeId),
        trip: Trip,
        after: ShippingPlace,
        now: Timestamp,
    ) -> Result<Vec<ShippingPlace>, StoreError> {
        let query = sqlx::query_as(match queue {
            Queue::Outbound => parcels_to_ship!("outbound_parcels", "queue = 1"),
            Queue::Local => parcels_to_ship!("parcels_by_owner", "queue = 0 AND owner = ?1"),
        });
        let query = query.bind(peer.0).bind(after.trips).bind(after.id.0).bind(trip.0);
        let query = query.bind(now.unix()).bind(PARCELS_IN_PAGE);
        let rows = self.noted(query.fetch_all(&mut *self.reader().await?).await)?;
        let place = |(trips, id, end)| ShippingPlace {
            trips,
            id: ParcelId(id),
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
        let upsert = "INSERT INTO ccas SELECT ?1, ?2, ?3 - ?4, ?5
            WHERE (SELECT count(*) FROM ccas WHERE peer = ?1 AND message_id != ?2) < ?6
            ON CONFLICT DO UPDATE SET tries_left = tries_left - ?4 WHERE tries_left > 0";
        let change = Sql::new(upsert, |query| {
            let query = query.bind(peer.0).bind(message_id).bind(tries).bind(cost);
            query.bind(expires_at.unix()).bind(MAX_CCAS_PER_PEER)
        });
        Ok(self.write(change).await? > 0)
    }
}
