//! The bookkeeping of cargo: what waits for a peer, acknowledgements both ways, and used CCAs.

use super::nodes::node_id;
use super::writer::Sql;
use super::{ParcelId, Queue, Store, StoreError};
use crate::clock::Timestamp;
use crate::message::Acknowledgement;
use crate::pki::NodeId;

const PAGE_LEN: i64 = 256;
const MAX_CCAS_PER_PEER: i64 = 4096;

impl Store {
    /// One page of the outbound parcels, or of `peer`'s local ones, each with its expiry.
    pub async fn parcels_to_ship(
        &self,
        (queue, peer): (Queue, NodeId),
        after: ParcelId,
        now: Timestamp,
    ) -> Result<Vec<(ParcelId, Timestamp)>, StoreError> {
        let query = sqlx::query_as(match queue {
            Queue::Outbound => {
                "SELECT id, expires_at FROM parcels INDEXED BY outbound_parcels
                 WHERE queue = 1 AND id > ?2 AND expires_at >= ?3 ORDER BY id LIMIT ?4"
            }
            Queue::Local => {
                "SELECT id, expires_at FROM parcels INDEXED BY parcels_by_owner
                 WHERE queue = 0 AND owner = ?1 AND id > ?2 AND expires_at >= ?3 ORDER BY id LIMIT ?4"
            }
        });
        let query = query.bind(peer.0).bind(after.0).bind(now.unix()).bind(PAGE_LEN);
        let rows = self.noted(query.fetch_all(&mut *self.reader().await?).await)?;
        Ok(rows.into_iter().map(|(id, end)| (ParcelId(id), Timestamp::from_unix(end))).collect())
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
        self.write(change).await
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
        let read = |(place, sender, recipient_id, message_id)| {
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
