//! The keys of the channels between gateways (RS-003).

use zeroize::Zeroizing;

use super::writer::Sql;
use super::{Store, StoreError};
use crate::clock::Timestamp;
use crate::pki::{NodeId, SessionKey, SessionKeyPair};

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
        let read = |(id, der): (_, Vec<u8>)| SessionKeyPair::from_pkcs8(id, &Zeroizing::new(der));
        if let Some(pair) = row.and_then(read) {
            return Ok(pair.public());
        }
        let pair = SessionKeyPair::generate();
        let public = pair.public();
        let change = Sql::new("INSERT INTO session_keys VALUES (?, ?, 1, ?, ?)", |query| {
            query.bind(&public.id).bind(peer.0).bind(expires_at.unix()).bind(&**pair.pkcs8())
        });
        self.write(change).await.map(|_| public)
    }
}
