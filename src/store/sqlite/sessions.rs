//! The keys of RS-003 sessions: ours in `session_keys`, and each peer's newest in `peer_keys`.

use async_trait::async_trait;
use zeroize::Zeroizing;

use super::SqliteStore;
use super::change::Sql;
use crate::clock::Timestamp;
use crate::pki::{NodeId, SessionKey, SessionKeyPair};
use crate::store::limits::MAX_KEYS_PER_PEER;
use crate::store::{ChannelEnds, Sessions, StoreError};

#[async_trait]
impl Sessions for SqliteStore {
    async fn initial_session_key(
        &self,
        peer: NodeId,
        expires_at: Timestamp,
    ) -> Result<SessionKey, StoreError> {
        let select =
            "SELECT id, pkcs8 FROM session_keys WHERE peer = ? AND expires_at = ? AND is_initial";
        let query = sqlx::query_as(select).bind(peer.0).bind(expires_at.unix());
        let row = self.after_read(query.fetch_optional(&mut *self.reader().await?).await)?;
        if let Some(pair) = row.and_then(read_pair) {
            return Ok(pair.public());
        }
        let pair = SessionKeyPair::generate();
        self.insert_session_key(&pair, peer, true, expires_at).await.map(|()| pair.public())
    }

    async fn add_session_key(
        &self,
        pair: &SessionKeyPair,
        peer: NodeId,
        expires_at: Timestamp,
    ) -> Result<(), StoreError> {
        self.insert_session_key(pair, peer, false, expires_at).await
    }

    async fn session_key(
        &self,
        peer: NodeId,
        id: &[u8],
    ) -> Result<Option<SessionKeyPair>, StoreError> {
        let query = sqlx::query_as("SELECT id, pkcs8 FROM session_keys WHERE id = ? AND peer = ?");
        let row = query.bind(id).bind(peer.0).fetch_optional(&mut *self.reader().await?).await;
        Ok(self.after_read(row)?.and_then(read_pair))
    }

    async fn retire_session_keys_before(
        &self,
        id: &[u8],
        expires_at: Timestamp,
    ) -> Result<(), StoreError> {
        let update = "UPDATE session_keys SET expires_at = ?2
            WHERE NOT is_initial AND expires_at > ?2
                AND peer = (SELECT peer FROM session_keys WHERE id = ?1)
                AND rowid < (SELECT rowid FROM session_keys WHERE id = ?1 AND NOT is_initial)";
        self.write(Sql::new(update, |query| query.bind(id).bind(expires_at.unix()))).await.map(drop)
    }

    async fn peer_key(
        &self,
        ends: ChannelEnds,
        since: Option<Timestamp>,
    ) -> Result<Option<SessionKey>, StoreError> {
        let select = "SELECT id, spki FROM peer_keys WHERE node = ? AND peer = ? AND dated >= ifnull(?, dated)";
        let row = sqlx::query_as(select)
            .bind(ends.own.0)
            .bind(ends.peer.0)
            .bind(since.map(Timestamp::unix))
            .fetch_optional(&mut *self.reader().await?)
            .await;
        Ok(self.after_read(row)?.map(|(id, spki)| SessionKey { id, spki }))
    }

    async fn note_peer_key(
        &self,
        ends: ChannelEnds,
        key: &SessionKey,
        dated: Timestamp,
        expires_at: Timestamp,
    ) -> Result<(), StoreError> {
        let upsert =
            "INSERT INTO peer_keys VALUES (?1, ?2, ?3, ?4, ?5, ?6) ON CONFLICT DO UPDATE SET
            id = iif(?5 > dated, ?3, id), spki = iif(?5 > dated, ?4, spki),
            dated = max(?5, dated), expires_at = max(?6, expires_at)";
        let change = Sql::new(upsert, |query| {
            let query = query.bind(ends.own.0).bind(ends.peer.0).bind(&key.id).bind(&key.spki);
            query.bind(dated.unix()).bind(expires_at.unix())
        });
        self.write(change).await.map(drop)
    }
}

impl SqliteStore {
    async fn insert_session_key(
        &self,
        pair: &SessionKeyPair,
        peer: NodeId,
        is_initial: bool,
        expires_at: Timestamp,
    ) -> Result<(), StoreError> {
        let insert = "INSERT INTO session_keys VALUES (?1, ?2, ?3, ?4, ?5);
            DELETE FROM session_keys WHERE rowid IN (SELECT rowid FROM session_keys
                WHERE peer = ?2 AND NOT is_initial ORDER BY rowid DESC LIMIT -1 OFFSET ?6)";
        let change = Sql::new(insert, |query| {
            let query = query.bind(pair.public().id).bind(peer.0).bind(is_initial);
            query.bind(expires_at.unix()).bind(&**pair.pkcs8()).bind(MAX_KEYS_PER_PEER)
        });
        self.write(change).await.map(drop)
    }
}

fn read_pair((id, pkcs8): (Vec<u8>, Vec<u8>)) -> Option<SessionKeyPair> {
    SessionKeyPair::from_pkcs8(id, &Zeroizing::new(pkcs8))
}
