//! The neighbours, the keys on our own card, and what is queued for and from each neighbour.

use std::collections::HashMap;

use async_trait::async_trait;
use zeroize::Zeroizing;

use super::columns::{count, text};
use super::pool::Transaction;
use super::{PostgresStore, sql};
use crate::clock::{DRIFT, Timestamp};
use crate::config::Authority;
use crate::message::EarlierKey;
use crate::pki::{NodeId, SessionKey, SessionKeyPair};
use crate::store::{CardKey, Neighbour, Neighbours, ParcelId, QueueSize, StoreError};

const PAGE_LEN: i64 = 64;

#[async_trait]
impl Neighbours for PostgresStore {
    async fn neighbours(&self) -> Result<Vec<Neighbour>, StoreError> {
        type Row = (NodeId, String, Vec<u8>, Vec<u8>, Vec<u8>, Option<String>, Option<Timestamp>);
        let select = "SELECT anchor, name, keys, session_key_id, session_key, address, seen_at
            FROM neighbours ORDER BY rowid";
        let read = |(anchor, name, keys, id, spki, address, last_seen): Row| Neighbour {
            anchor,
            name,
            keys: keys.as_chunks().0.iter().copied().map(NodeId).collect(),
            session_key: SessionKey { id, spki },
            address: address.and_then(|text| Authority::parse(&text, None).ok()),
            last_seen,
        };
        Ok(self.pool.rows(sql!(select)).await?.into_iter().map(read).collect())
    }

    async fn put_neighbour(
        &self,
        neighbour: &Neighbour,
        in_place_of: Option<NodeId>,
    ) -> Result<(), StoreError> {
        let Neighbour { anchor, name, keys, session_key, address, last_seen } = neighbour;
        let upsert = sql!(
            "INSERT INTO neighbours VALUES (DEFAULT, $1, $2, $3, $4, $5, $6, $7) ON CONFLICT (anchor) DO UPDATE
             SET (name, keys, session_key_id, session_key, address, seen_at) = ($2, $3, $4, $5, $6, $7)",
            anchor,
            text(name),
            Vec::from_iter(keys.iter().flat_map(|key| key.0)),
            &session_key.id,
            &session_key.spki,
            address.as_ref().map(Authority::to_string),
            last_seen,
        );
        let mut transaction = self.pool.begin().await?;
        transaction.execute(sql!("DELETE FROM neighbours WHERE anchor = $1", in_place_of)).await?;
        transaction.execute(upsert).await?;
        transaction.commit().await
    }

    async fn remove_neighbour(&self, anchor: NodeId) -> Result<(), StoreError> {
        let delete = "WITH owed AS (DELETE FROM acknowledgements WHERE peer = $1)
            DELETE FROM neighbours WHERE anchor = $1";
        self.pool.execute(sql!(delete, anchor)).await.map(drop)
    }

    fn note_neighbour_seen(&self, anchor: NodeId, now: Timestamp) {
        self.neighbours_seen.lock().insert(anchor, now);
    }

    async fn card_key(&self) -> Result<Option<CardKey>, StoreError> {
        let row = self.pool.row(sql!("SELECT identity, key_id, pkcs8 FROM card_key")).await?;
        Ok(row.and_then(|(identity, id, pkcs8): (_, _, Vec<u8>)| {
            Some(CardKey {
                identity,
                pair: SessionKeyPair::from_pkcs8(id, &Zeroizing::new(pkcs8))?,
            })
        }))
    }

    async fn set_card_key(&self, CardKey { identity, pair }: &CardKey) -> Result<(), StoreError> {
        let upsert = "INSERT INTO card_key VALUES (1, $1, $2, $3)
            ON CONFLICT (id) DO UPDATE SET (identity, key_id, pkcs8) = ($1, $2, $3)";
        let upsert = sql!(upsert, identity, pair.public().id, &**pair.pkcs8());
        self.pool.execute(upsert).await.map(drop)
    }

    async fn predecessors(&self) -> Result<HashMap<NodeId, EarlierKey>, StoreError> {
        let rows =
            self.pool.rows(sql!("SELECT successor, spki, signature FROM successions")).await?;
        Ok(rows
            .into_iter()
            .map(|(of, spki, signature)| (of, EarlierKey { spki, signature }))
            .collect())
    }

    async fn add_predecessor(&self, of: NodeId, earlier: &EarlierKey) -> Result<(), StoreError> {
        let upsert = "INSERT INTO successions VALUES ($1, $2, $3)
            ON CONFLICT (successor) DO UPDATE SET (spki, signature) = ($2, $3)";
        self.pool.execute(sql!(upsert, of, &earlier.spki, &earlier.signature)).await.map(drop)
    }

    async fn parcels_of_unknown_home(&self, after: ParcelId) -> Result<Vec<ParcelId>, StoreError> {
        let select = "SELECT id FROM parcels WHERE home = '' AND id > $1 ORDER BY id LIMIT $2";
        self.pool.values(sql!(select, after, PAGE_LEN)).await
    }

    async fn set_homes(&self, homes: &[(ParcelId, Option<NodeId>)]) -> Result<(), StoreError> {
        let (ids, homes): (Vec<_>, Vec<_>) = homes.iter().copied().unzip();
        let update = "UPDATE parcels SET home = found.home FROM unnest($1, $2) AS found (id, home)
            WHERE parcels.id = found.id";
        self.pool.execute(sql!(update, ids, homes)).await.map(drop)
    }

    async fn keep_for_home(&self, id: ParcelId, homes: &[NodeId]) -> Result<bool, StoreError> {
        let update =
            "UPDATE parcels SET is_refused_upstream = true WHERE id = $1 AND home = ANY($2)";
        Ok(self.pool.execute(sql!(update, id, homes)).await? > 0)
    }

    async fn queued_for_homes(
        &self,
        homes: &[NodeId],
        now: Timestamp,
    ) -> Result<QueueSize, StoreError> {
        let select = "SELECT count(*), coalesce(sum(size), 0)::bigint FROM parcels
            WHERE home = ANY($1) AND expires_at >= $2";
        let (parcels, bytes) =
            self.pool.row(sql!(select, homes, now - DRIFT)).await?.unwrap_or((0, 0));
        Ok(QueueSize { parcels: count(parcels), bytes: count(bytes) })
    }

    async fn queued_from_neighbour(&self, anchor: NodeId) -> Result<u64, StoreError> {
        let mut transaction = self.pool.begin().await?;
        let bytes = read_usage(&mut transaction, anchor).await?;
        transaction.commit().await.map(|()| bytes)
    }
}

impl PostgresStore {
    pub(super) async fn write_neighbour_sightings(&self) -> Result<(), StoreError> {
        let seen = std::mem::take(&mut *self.neighbours_seen.lock());
        for (anchor, time) in seen {
            let update = sql!("UPDATE neighbours SET seen_at = $2 WHERE anchor = $1", anchor, time);
            self.pool.execute(update).await?;
        }
        Ok(())
    }
}

/// How many bytes of the queue have come from one neighbour.
pub(super) async fn read_usage(
    transaction: &mut Transaction<'_>,
    anchor: NodeId,
) -> Result<u64, StoreError> {
    let select = "SELECT coalesce(sum(size), 0)::bigint FROM parcels WHERE neighbour = $1";
    transaction.one(sql!(select, anchor)).await.map(|(bytes,)| count(bytes))
}
