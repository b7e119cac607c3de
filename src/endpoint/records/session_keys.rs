//! The private halves of the session keys that accounts have given to their contacts (RS-003).

use zeroize::Zeroizing;

use super::Db;
use crate::clock::Timestamp;
use crate::endpoint::error::Result;
use crate::endpoint::wire::SpentKey;
use crate::pki::SessionKeyPair;

/// How many counted parcels are remembered. The receiver leaves far fewer unacknowledged.
const COUNTED_KEPT: i64 = 1024;

pub struct StoredSessionKey {
    pub pair: SessionKeyPair,
    /// Whether the contact has encrypted anything to it.
    pub is_used: bool,
}

impl Db {
    pub async fn add_session_key(
        &mut self,
        contact: i64,
        key: &SessionKeyPair,
        keep_until: Timestamp,
    ) -> Result<()> {
        let secret = self.add_secret(&key.pkcs8()).await?;
        let insert = sqlx::query("INSERT INTO session_keys VALUES (?, ?, ?, ?, 0, NULL)");
        let insert = insert.bind(contact).bind(key.public().id).bind(secret).bind(keep_until);
        Ok(insert.execute(self.connection()).await.map(drop)?)
    }

    /// A damaged key counts as one that we lack, from which the channel recovers.
    pub async fn session_key(
        &mut self,
        contact: i64,
        id: &[u8],
    ) -> Result<Option<StoredSessionKey>> {
        let select = sqlx::query_as(
            "SELECT value, received > 0 FROM session_keys AS key JOIN secrets ON secrets.id = secret
             WHERE contact = ? AND key.id = ?",
        );
        let row = select.bind(contact).bind(id).fetch_optional(self.connection()).await?;
        Ok(row.and_then(|(pkcs8, is_used): (Vec<u8>, _)| {
            let pair = SessionKeyPair::from_pkcs8(id.into(), &Zeroizing::new(pkcs8))?;
            Some(StoredSessionKey { pair, is_used })
        }))
    }

    pub async fn count_session_keys(&mut self, contact: i64) -> Result<u32> {
        let count = sqlx::query_scalar("SELECT count(*) FROM session_keys WHERE contact = ?");
        Ok(count.bind(contact).fetch_one(self.connection()).await?)
    }

    /// Keeps a key at least until then, unless the contact has said that it is spent.
    pub async fn keep_session_key(
        &mut self,
        contact: i64,
        id: &[u8],
        until: Timestamp,
    ) -> Result<()> {
        let update = sqlx::query(
            "UPDATE session_keys SET keep_until = ?3
             WHERE contact = ?1 AND id = ?2 AND keep_until < ?3 AND expected IS NULL",
        );
        Ok(update.bind(contact).bind(id).bind(until).execute(self.connection()).await.map(drop)?)
    }

    /// Counts a parcel that has come for a key, and deletes the key if that was the last.
    pub async fn count_received(&mut self, contact: i64, id: &[u8]) -> Result<()> {
        let update = "UPDATE session_keys SET received = received + 1 WHERE contact = ? AND id = ?";
        sqlx::query(update).bind(contact).bind(id).execute(self.connection()).await?;
        self.delete_if_spent(contact, id).await
    }

    /// Remembers that the parcel with this fingerprint has been counted, and so is done with.
    pub async fn note_counted(&mut self, fingerprint: &[u8]) -> Result<()> {
        let insert = sqlx::query(
            "INSERT OR IGNORE INTO counted_parcels VALUES (NULL, ?1);
             DELETE FROM counted_parcels WHERE id <= (SELECT max(id) FROM counted_parcels) - ?2",
        );
        Ok(insert
            .bind(fingerprint)
            .bind(COUNTED_KEPT)
            .execute(self.connection())
            .await
            .map(drop)?)
    }

    pub async fn was_counted(&mut self, fingerprint: &[u8]) -> Result<bool> {
        let select = sqlx::query_scalar(
            "SELECT EXISTS (SELECT 1 FROM counted_parcels WHERE fingerprint = ?)",
        );
        Ok(select.bind(fingerprint).fetch_one(self.connection()).await?)
    }

    /// Takes the contact's word that it sends no more under a key.
    pub async fn close_session_key(&mut self, contact: i64, spent: &SpentKey) -> Result<()> {
        let update = sqlx::query(
            "UPDATE session_keys SET expected = ?, keep_until = min(keep_until, ?)
             WHERE contact = ? AND id = ? AND expected IS NULL",
        );
        let update = update.bind(spent.parcels).bind(spent.last_expiry).bind(contact);
        update.bind(&spent.id).execute(self.connection()).await?;
        self.delete_if_spent(contact, &spent.id).await
    }

    async fn delete_if_spent(&mut self, contact: i64, id: &[u8]) -> Result<()> {
        let delete =
            "DELETE FROM session_keys WHERE contact = ? AND id = ? AND received >= expected";
        let done = sqlx::query(delete).bind(contact).bind(id).execute(self.connection()).await?;
        self.has_deleted_secrets |= done.rows_affected() > 0;
        Ok(())
    }
}
