//! The keys of RS-003 sessions: ours in `session_keys`, and each peer's newest in `peer_keys`.

use async_trait::async_trait;
use zeroize::Zeroizing;

use super::pool::Statement;
use super::{PostgresStore, sql};
use crate::clock::Timestamp;
use crate::pki::{NodeId, SessionKey, SessionKeyPair};
use crate::store::limits::MAX_KEYS_PER_PEER;
use crate::store::{ChannelEnds, Sessions, StoreError};

#[async_trait]
impl Sessions for PostgresStore {
    async fn initial_session_key(
        &self,
        peer: NodeId,
        expires_at: Timestamp,
    ) -> Result<SessionKey, StoreError> {
        let select =
            "SELECT id, pkcs8 FROM session_keys WHERE peer = $1 AND expires_at = $2 AND is_initial";
        if let Some(pair) = self.pool.row(sql!(select, peer, expires_at)).await?.and_then(read_pair)
        {
            return Ok(pair.public());
        }
        let pair = SessionKeyPair::generate();
        self.pool.execute(insertion(&pair, peer, true, expires_at)).await.map(|_| pair.public())
    }

    async fn add_session_key(
        &self,
        pair: &SessionKeyPair,
        peer: NodeId,
        expires_at: Timestamp,
    ) -> Result<(), StoreError> {
        let mut transaction = self.pool.begin().await?;
        transaction.execute(insertion(pair, peer, false, expires_at)).await?;
        let trim = "DELETE FROM session_keys WHERE id = ANY(ARRAY(SELECT id FROM session_keys
            WHERE peer = $1 AND NOT is_initial ORDER BY rowid DESC OFFSET $2))";
        transaction.execute(sql!(trim, peer, MAX_KEYS_PER_PEER)).await?;
        transaction.commit().await
    }

    async fn session_key(
        &self,
        peer: NodeId,
        id: &[u8],
    ) -> Result<Option<SessionKeyPair>, StoreError> {
        let select =
            sql!("SELECT id, pkcs8 FROM session_keys WHERE id = $1 AND peer = $2", id, peer);
        Ok(self.pool.row(select).await?.and_then(read_pair))
    }

    async fn retire_session_keys_before(
        &self,
        id: &[u8],
        expires_at: Timestamp,
    ) -> Result<(), StoreError> {
        let update = "UPDATE session_keys AS earlier SET expires_at = $2 FROM session_keys AS used
            WHERE used.id = $1 AND NOT used.is_initial AND earlier.peer = used.peer
                AND earlier.rowid < used.rowid AND NOT earlier.is_initial AND earlier.expires_at > $2";
        self.pool.execute(sql!(update, id, expires_at)).await.map(drop)
    }

    async fn peer_key(
        &self,
        ends: ChannelEnds,
        since: Option<Timestamp>,
    ) -> Result<Option<SessionKey>, StoreError> {
        let select = "SELECT id, spki FROM peer_keys WHERE node = $1 AND peer = $2 AND dated >= coalesce($3, dated)";
        let row = self.pool.row(sql!(select, ends.own, ends.peer, since)).await?;
        Ok(row.map(|(id, spki)| SessionKey { id, spki }))
    }

    async fn note_peer_key(
        &self,
        ends: ChannelEnds,
        key: &SessionKey,
        dated: Timestamp,
        expires_at: Timestamp,
    ) -> Result<(), StoreError> {
        let upsert = "INSERT INTO peer_keys AS last VALUES ($1, $2, $3, $4, $5, $6)
            ON CONFLICT (node, peer) DO UPDATE SET
                id = CASE WHEN $5 > last.dated THEN $3 ELSE last.id END,
                spki = CASE WHEN $5 > last.dated THEN $4 ELSE last.spki END,
                dated = greatest($5, last.dated), expires_at = greatest($6, last.expires_at)";
        let upsert = sql!(upsert, ends.own, ends.peer, &key.id, &key.spki, dated, expires_at);
        self.pool.execute(upsert).await.map(drop)
    }
}

fn insertion(pair: &SessionKeyPair, peer: NodeId, is_initial: bool, end: Timestamp) -> Statement {
    let insert = "INSERT INTO session_keys VALUES (DEFAULT, $1, $2, $3, $4, $5)";
    sql!(insert, pair.public().id, peer, is_initial, end, &**pair.pkcs8())
}

fn read_pair((id, pkcs8): (Vec<u8>, Vec<u8>)) -> Option<SessionKeyPair> {
    SessionKeyPair::from_pkcs8(id, &Zeroizing::new(pkcs8))
}
