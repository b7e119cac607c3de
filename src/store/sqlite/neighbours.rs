//! The neighbours, the keys on our own card, and what is queued for and from each neighbour.

use std::collections::HashMap;

use async_trait::async_trait;
use serde_json::json;
use sqlx::SqliteConnection;
use zeroize::Zeroizing;

use super::SqliteStore;
use super::change::Sql;
use super::columns::{Text, count, json_list, node_id, node_list};
use super::deferred::{Subject, Urgency};
use crate::clock::{DRIFT, Timestamp};
use crate::config::Authority;
use crate::message::EarlierKey;
use crate::pki::{NodeId, SessionKey, SessionKeyPair};
use crate::store::{CardKey, Neighbour, Neighbours, ParcelId, QueueSize, StoreError};

const PAGE_LEN: i64 = 64;

#[async_trait]
impl Neighbours for SqliteStore {
    async fn neighbours(&self) -> Result<Vec<Neighbour>, StoreError> {
        type Row = (Vec<u8>, Text, Vec<u8>, Vec<u8>, Vec<u8>, Option<Text>, Option<i64>);
        let query = sqlx::query_as(
            "SELECT anchor, name, keys, session_key_id, session_key, address, seen_at
             FROM neighbours ORDER BY rowid",
        );
        let rows = self.after_read(query.fetch_all(&mut *self.reader().await?).await)?;
        let read = |(anchor, Text(name), keys, id, spki, address, seen_at): Row| {
            Some(Neighbour {
                anchor: node_id(anchor)?,
                name,
                keys: keys.as_chunks().0.iter().copied().map(NodeId).collect(),
                session_key: SessionKey { id, spki },
                address: address.and_then(|Text(text)| Authority::parse(&text, None).ok()),
                last_seen: seen_at.map(Timestamp::from_unix),
            })
        };
        Ok(rows.into_iter().filter_map(read).collect())
    }

    async fn put_neighbour(
        &self,
        neighbour: &Neighbour,
        in_place_of: Option<NodeId>,
    ) -> Result<(), StoreError> {
        let upsert = "DELETE FROM neighbours WHERE anchor = ?8;
            INSERT INTO neighbours VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7) ON CONFLICT DO UPDATE SET
                (name, keys, session_key_id, session_key, address, seen_at) = (?2, ?3, ?4, ?5, ?6, ?7)";
        let Neighbour { anchor, name, keys, session_key, address, last_seen } = neighbour;
        let change = Sql::new(upsert, |query| {
            query
                .bind(anchor.0)
                .bind(name)
                .bind(keys.iter().flat_map(|key| key.0).collect::<Vec<_>>())
                .bind(&session_key.id)
                .bind(&session_key.spki)
                .bind(address.as_ref().map(Authority::to_string))
                .bind(last_seen.map(Timestamp::unix))
                .bind(in_place_of.map(|earlier| earlier.0))
        });
        self.write(change).await.map(drop)
    }

    async fn remove_neighbour(&self, anchor: NodeId) -> Result<(), StoreError> {
        let delete = "DELETE FROM neighbours WHERE anchor = ?1;
            DELETE FROM acknowledgements WHERE peer = ?1";
        self.write(Sql::new(delete, |query| query.bind(anchor.0))).await.map(drop)
    }

    fn note_neighbour_seen(&self, anchor: NodeId, now: Timestamp) {
        let update = "UPDATE neighbours SET seen_at = ? WHERE anchor = ?";
        let change = Sql::new(update, |query| query.bind(now.unix()).bind(anchor.0));
        self.writer.deferred().put(Subject::Neighbour(anchor), change, Urgency::NextCommit);
    }

    async fn card_key(&self) -> Result<Option<CardKey>, StoreError> {
        let query = sqlx::query_as("SELECT identity, key_id, pkcs8 FROM card_key");
        let row = self.after_read(query.fetch_optional(&mut *self.reader().await?).await)?;
        Ok(row.and_then(|(identity, id, pkcs8): (_, _, Vec<u8>)| {
            let pair = SessionKeyPair::from_pkcs8(id, &Zeroizing::new(pkcs8))?;
            Some(CardKey { identity: node_id(identity)?, pair })
        }))
    }

    async fn set_card_key(&self, CardKey { identity, pair }: &CardKey) -> Result<(), StoreError> {
        let change = Sql::new("INSERT OR REPLACE INTO card_key VALUES (1, ?, ?, ?)", |query| {
            query.bind(identity.0).bind(pair.public().id).bind(&**pair.pkcs8())
        });
        self.write(change).await.map(drop)
    }

    async fn predecessors(&self) -> Result<HashMap<NodeId, EarlierKey>, StoreError> {
        let query = sqlx::query_as("SELECT successor, spki, signature FROM successions");
        let rows = self.after_read(query.fetch_all(&mut *self.reader().await?).await)?;
        let read = |(of, spki, signature)| Some((node_id(of)?, EarlierKey { spki, signature }));
        Ok(rows.into_iter().filter_map(read).collect())
    }

    async fn add_predecessor(&self, of: NodeId, earlier: &EarlierKey) -> Result<(), StoreError> {
        let change = Sql::new("INSERT OR REPLACE INTO successions VALUES (?, ?, ?)", |query| {
            query.bind(of.0).bind(&earlier.spki).bind(&earlier.signature)
        });
        self.write(change).await.map(drop)
    }

    async fn parcels_of_unknown_home(&self, after: ParcelId) -> Result<Vec<ParcelId>, StoreError> {
        let query = sqlx::query_scalar(
            "SELECT parcel FROM named_parcels INDEXED BY parcels_by_home
             WHERE home = x'' AND parcel > ? ORDER BY parcel LIMIT ?",
        );
        let query = query.bind(after.0).bind(PAGE_LEN);
        let ids = self.after_read(query.fetch_all(&mut *self.reader().await?).await)?;
        Ok(ids.into_iter().map(ParcelId).collect())
    }

    async fn set_homes(&self, homes: &[(ParcelId, Option<NodeId>)]) -> Result<(), StoreError> {
        let update = "UPDATE named_parcels SET home = unhex(value ->> 1)
            FROM json_each(?) WHERE parcel = value ->> 0";
        let pairs = homes.iter().map(|(id, home)| json!([id.0, home.map(|it| hex::encode(it.0))]));
        self.write(Sql::new(update, |query| query.bind(json_list(pairs)))).await.map(drop)
    }

    async fn keep_for_home(&self, id: ParcelId, homes: &[NodeId]) -> Result<bool, StoreError> {
        let update = "UPDATE named_parcels SET is_refused_upstream = true
            WHERE parcel = ? AND +home IN (SELECT unhex(value) FROM json_each(?))";
        Ok(self.write(Sql::new(update, |query| query.bind(id.0).bind(node_list(homes)))).await? > 0)
    }

    async fn queued_for_homes(
        &self,
        homes: &[NodeId],
        now: Timestamp,
    ) -> Result<QueueSize, StoreError> {
        let query = sqlx::query_as(
            "SELECT count(*), ifnull(sum(size), 0)
             FROM named_parcels INDEXED BY parcels_by_home CROSS JOIN parcels ON id = parcel
             WHERE home IN (SELECT unhex(value) FROM json_each(?)) AND home IS NOT NULL
                 AND expires_at >= ?",
        );
        let query = query.bind(node_list(homes)).bind((now - DRIFT).unix());
        let (parcels, bytes) =
            self.after_read(query.fetch_one(&mut *self.reader().await?).await)?;
        Ok(QueueSize { parcels: count(parcels), bytes: count(bytes) })
    }

    async fn queued_from_neighbour(&self, anchor: NodeId) -> Result<u64, StoreError> {
        self.after_read(read_usage(&mut *self.reader().await?, anchor).await)
    }
}

/// How many bytes of the queue have come from one neighbour.
pub(super) async fn read_usage(db: &mut SqliteConnection, anchor: NodeId) -> sqlx::Result<u64> {
    let query = sqlx::query_scalar("SELECT bytes FROM neighbour_usage WHERE anchor = ?");
    Ok(query.bind(anchor.0).fetch_optional(db).await?.map_or(0, count))
}
