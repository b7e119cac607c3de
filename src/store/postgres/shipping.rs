//! The bookkeeping of cargo: the trips of parcels, acknowledgements both ways, and used CCAs.

use async_trait::async_trait;

use super::columns::integer;
use super::pool::retrying;
use super::queues::select_from_set;
use super::{PostgresStore, sql};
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
impl Shipping for PostgresStore {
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
        let select = select_from_set!(
            set,
            "CASE WHEN size > $7 THEN (1::bigint << 40) + size ELSE trips END, id, size, expires_at",
            "(CASE WHEN size > $7 THEN (1::bigint << 40) + size ELSE trips END, id) > ($2, $3)
                 AND last_trip != $4 AND expires_at >= $5
             ORDER BY 1, 2 LIMIT $6"
        );
        let (nodes, piece_size) = (set.nodes(), integer(piece_size));
        let select =
            sql!(select, nodes, after.rank, after.id, trip.0, now, PARCELS_IN_PAGE, piece_size);
        let place = |(rank, id, size, expires_at): (_, _, i64, _)| ShippingPlace {
            rank,
            id,
            size: size.try_into().unwrap_or_default(),
            expires_at,
        };
        Ok(self.pool.rows(select).await?.into_iter().map(place).collect())
    }

    async fn note_shipped(&self, ids: &[ParcelId], trip: Trip) -> Result<(), StoreError> {
        let update = "UPDATE parcels SET trips = trips + 1, last_trip = $2 WHERE id = ANY($1)";
        retrying(|| self.pool.execute(sql!(update, ids, trip.0))).await.map(drop)
    }

    async fn delete_acknowledged(
        &self,
        reach: &ParcelSet,
        parcel: &Acknowledgement,
    ) -> Result<u64, StoreError> {
        let delete = "DELETE FROM parcels
            WHERE sender = $1 AND recipient_id = $2 AND message_id = $3 AND created_at IS NOT NULL
                AND queue = $4 AND ($5 IS NULL OR CASE queue WHEN 0 THEN owner ELSE home END = ANY($5))";
        let (queue, nodes) = match reach {
            ParcelSet::Outbound | ParcelSet::ForUpstream { .. } => (Queue::Outbound, None),
            ParcelSet::ForHomes(_) => (Queue::Outbound, Some(reach.nodes())),
            ParcelSet::WaitingFor(_) => (Queue::Local, Some(reach.nodes())),
        };
        let Acknowledgement { sender, recipient_id, message_id } = parcel;
        let delete =
            || self.pool.execute(sql!(delete, sender, recipient_id, message_id, queue, nodes));
        let deleted = retrying(delete).await?;
        self.counts.lock().sent += deleted;
        self.feed.changes.announce_departure();
        Ok(deleted)
    }

    async fn add_acknowledgement(
        &self,
        peer: NodeId,
        Acknowledgement { sender, recipient_id, message_id }: &Acknowledgement,
        expires_at: Timestamp,
    ) -> Result<(), StoreError> {
        let mut transaction = self.pool.begin().await?;
        // The row's number is its position, so one peer's must be committed in order.
        transaction.lock_owner(peer).await?;
        let upsert = "INSERT INTO acknowledgements VALUES (DEFAULT, $1, $2, $3, $4, $5)
            ON CONFLICT (peer, sender, recipient_id, message_id) DO UPDATE SET expires_at = $5";
        transaction
            .execute(sql!(upsert, peer, sender, recipient_id, message_id, expires_at))
            .await?;
        transaction.commit().await
    }

    async fn acknowledgements_for(
        &self,
        peer: NodeId,
        after: Position,
        now: Timestamp,
    ) -> Result<Vec<ListedAcknowledgement>, StoreError> {
        let select = "SELECT rowid, sender, recipient_id, message_id FROM acknowledgements
            WHERE peer = $1 AND rowid > $2 AND expires_at >= $3 ORDER BY rowid LIMIT $4";
        let read = |(place, sender, recipient_id, message_id)| ListedAcknowledgement {
            position: Position(place),
            acknowledgement: Acknowledgement { sender, recipient_id, message_id },
        };
        let rows = self.pool.rows(sql!(select, peer, after.0, now, PAGE_LEN)).await?;
        Ok(rows.into_iter().map(read).collect())
    }

    async fn spend_cca_tries(
        &self,
        CcaName { sender, message_id }: &CcaName,
        cost: u8,
        expires_at: Timestamp,
    ) -> Result<bool, StoreError> {
        let upsert = "INSERT INTO ccas SELECT $1, $2, $3 - $4, $5
            WHERE (SELECT count(*) FROM ccas WHERE peer = $1 AND message_id != $2) < $6
            ON CONFLICT (peer, message_id) DO UPDATE SET tries_left = ccas.tries_left - $4
            WHERE ccas.tries_left > 0";
        let [tries, cost] = [CcaProgress::TRIES, cost].map(i64::from);
        let upsert = sql!(upsert, sender, message_id, tries, cost, expires_at, MAX_CCAS_PER_PEER);
        Ok(self.pool.execute(upsert).await? > 0)
    }

    async fn advance_cca(&self, cca: &CcaName, progress: CcaProgress) -> Result<(), StoreError> {
        let update = sql!(
            "UPDATE ccas SET tries_left = $3, acknowledged_to = greatest(acknowledged_to, $4), reductions = $5
             WHERE peer = $1 AND message_id = $2",
            cca.sender,
            &cca.message_id,
            i64::from(progress.tries_left),
            progress.acknowledged_to.0,
            i64::from(progress.reductions),
        );
        self.pool.execute(update).await.map(drop)
    }

    async fn cca_progress(&self, cca: &CcaName) -> Result<Option<CcaProgress>, StoreError> {
        let select = "SELECT tries_left, acknowledged_to, reductions FROM ccas WHERE peer = $1 AND message_id = $2";
        let row = self.pool.row(sql!(select, cca.sender, &cca.message_id)).await?;
        Ok(row.map(|(tries_left, to, reductions): (i64, i64, i64)| CcaProgress {
            tries_left: tries_left.try_into().unwrap_or(0),
            acknowledged_to: Position(to),
            reductions: reductions.try_into().unwrap_or(0),
        }))
    }

    async fn keep_last_request(
        &self,
        home: NodeId,
        cca: &[u8],
        dated: Timestamp,
        expires_at: Timestamp,
    ) -> Result<(), StoreError> {
        let upsert = "INSERT INTO last_requests AS last VALUES ($1, $2, $3, $4)
            ON CONFLICT (home) DO UPDATE SET (dated, expires_at, cca) = ($2, $3, $4)
            WHERE last.dated <= $2 AND last.cca != $4";
        self.pool.execute(sql!(upsert, home, dated, expires_at, cca)).await.map(drop)
    }

    async fn last_request(
        &self,
        home: NodeId,
        now: Timestamp,
    ) -> Result<Option<Vec<u8>>, StoreError> {
        let select = "SELECT cca FROM last_requests WHERE home = $1 AND expires_at >= $2";
        self.pool.value(sql!(select, home, now)).await
    }

    async fn requesters(&self, prefix: [u8; 4], now: Timestamp) -> Result<Vec<NodeId>, StoreError> {
        let select = "SELECT home FROM last_requests WHERE home BETWEEN $1 AND $2 AND expires_at >= $3 ORDER BY home";
        self.pool.values(sql!(select, prefix, [&prefix[..], &[0xff; 28]].concat(), now)).await
    }

    async fn latest_for(&self, home: NodeId, now: Timestamp) -> Result<Latest, StoreError> {
        let select = "SELECT
            (SELECT coalesce(max(id + 0), 0) FROM parcels WHERE owner = $1 AND queue = 0 AND expires_at >= $2),
            (SELECT coalesce(max(rowid) + max(expires_at + 0), 0) FROM acknowledgements WHERE peer = $1)";
        let mut transaction = self.pool.begin().await?;
        let (parcel, acknowledgement): (i64, i64) =
            transaction.one(sql!(select, home, now)).await?;
        transaction.commit().await?;
        Ok(Latest((i128::from(parcel) << 64 | i128::from(acknowledgement)).to_be_bytes()))
    }
}
