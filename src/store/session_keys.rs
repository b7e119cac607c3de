//! The keys of the channels between gateways (RS-003).

use zeroize::Zeroizing;

use super::writer::Sql;
use super::{Store, StoreError};
use crate::clock::Timestamp;
use crate::pki::{NodeId, SessionKey, SessionKeyPair};

/// Enough for 32 GiB of cargo. A peer replies to one of the last.
const MAX_KEYS_PER_PEER: i64 = 4096;

impl Store {
    /// The key for a registration of `peer`. One is shared by all that end together, so that
    /// registering again and again stores nothing more.
    pub async fn initial_session_key(
        &self,
        peer: NodeId,
        expires_at: Timestamp,
    ) -> Result<SessionKey, StoreError> {
        let select =
            "SELECT id, pkcs8 FROM session_keys WHERE peer = ? AND expires_at = ? AND is_initial";
        let query = sqlx::query_as(select).bind(peer.0).bind(expires_at.unix());
        let row = self.noted(query.fetch_optional(&mut *self.reader().await?).await)?;
        if let Some(pair) = row.and_then(read_pair) {
            return Ok(pair.public());
        }
        let pair = SessionKeyPair::generate();
        self.insert_session_key(&pair, peer, true, expires_at).await.map(|()| pair.public())
    }

    /// Keeps the key of a message to `peer`, for the reply.
    pub async fn add_session_key(
        &self,
        pair: &SessionKeyPair,
        peer: NodeId,
        expires_at: Timestamp,
    ) -> Result<(), StoreError> {
        self.insert_session_key(pair, peer, false, expires_at).await
    }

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

    /// One of ours, if it was made for `peer`.
    pub async fn session_key(
        &self,
        peer: NodeId,
        id: &[u8],
    ) -> Result<Option<SessionKeyPair>, StoreError> {
        let query = sqlx::query_as("SELECT id, pkcs8 FROM session_keys WHERE id = ? AND peer = ?");
        let row = query.bind(id).bind(peer.0).fetch_optional(&mut *self.reader().await?).await;
        Ok(self.noted(row)?.and_then(read_pair))
    }

    /// The peer has used this key, so those before it are only for what is still on its way.
    pub async fn retire_session_keys_before(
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

    /// The newest that `peer` has given to our key `node`.
    pub async fn peer_key(
        &self,
        node: NodeId,
        peer: NodeId,
    ) -> Result<Option<SessionKey>, StoreError> {
        let query = sqlx::query_as("SELECT id, spki FROM peer_keys WHERE node = ? AND peer = ?");
        let row = query.bind(node.0).bind(peer.0).fetch_optional(&mut *self.reader().await?).await;
        Ok(self.noted(row)?.map(|(id, spki)| SessionKey { id, spki }))
    }

    /// Messages come in any order, so `key` is taken only if it is `dated` later than the last.
    pub async fn note_peer_key(
        &self,
        [node, peer]: [NodeId; 2],
        key: &SessionKey,
        dated: Timestamp,
        expires_at: Timestamp,
    ) -> Result<(), StoreError> {
        let upsert =
            "INSERT INTO peer_keys VALUES (?1, ?2, ?3, ?4, ?5, ?6) ON CONFLICT DO UPDATE SET
            id = iif(?5 > dated, ?3, id), spki = iif(?5 > dated, ?4, spki),
            dated = max(?5, dated), expires_at = max(?6, expires_at)";
        let change = Sql::new(upsert, |query| {
            let query = query.bind(node.0).bind(peer.0).bind(&key.id).bind(&key.spki);
            query.bind(dated.unix()).bind(expires_at.unix())
        });
        self.write(change).await.map(drop)
    }
}

fn read_pair((id, pkcs8): (Vec<u8>, Vec<u8>)) -> Option<SessionKeyPair> {
    SessionKeyPair::from_pkcs8(id, &Zeroizing::new(pkcs8))
}
