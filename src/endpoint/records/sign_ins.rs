//! The links that let a person into the web app, and the changes to an account's passphrase.

use super::Db;
use crate::clock::Timestamp;
use crate::endpoint::error::Result;

impl Db {
    /// An account has one link at a time, so a new one voids the last.
    pub async fn set_link(
        &mut self,
        account: i64,
        digest: &[u8],
        expires_at: Timestamp,
    ) -> Result<()> {
        let upsert = sqlx::query("INSERT OR REPLACE INTO links VALUES (?, ?, ?)");
        Ok(upsert
            .bind(account)
            .bind(digest)
            .bind(expires_at)
            .execute(self.connection())
            .await
            .map(drop)?)
    }

    pub async fn linked_account(&mut self, digest: &[u8], now: Timestamp) -> Result<Option<i64>> {
        let select =
            sqlx::query_scalar("SELECT account FROM links WHERE digest = ? AND expires_at >= ?");
        Ok(select.bind(digest).bind(now).fetch_optional(self.connection()).await?)
    }

    pub async fn remove_link(&mut self, account: i64) -> Result<()> {
        let delete = sqlx::query("DELETE FROM links WHERE account = ?").bind(account);
        Ok(delete.execute(self.connection()).await.map(drop)?)
    }

    /// Replaces the copy of the sealing key that the passphrase opens. The new one has the same
    /// length, so it overwrites the old one where that lies.
    pub async fn set_locked_key(
        &mut self,
        account: i64,
        salt: &[u8],
        locked_key: &[u8],
    ) -> Result<()> {
        self.account(account).await?.check_keys()?;
        self.has_deleted_secrets = true;
        let update = sqlx::query("UPDATE accounts SET salt = ?, locked_key = ? WHERE id = ?");
        update.bind(salt).bind(locked_key).bind(account).execute(self.connection()).await?;
        self.note_new_keys(account).await
    }

    /// Forgets an account's sealing key, and all that opens it. Its messages must have been deleted.
    pub async fn unseal(&mut self, account: i64) -> Result<()> {
        self.account(account).await?.check_keys()?;
        self.has_deleted_secrets = true;
        let update = sqlx::query(
            "UPDATE accounts SET sealing_key = NULL, salt = NULL, locked_key = NULL, is_sealing = 0 WHERE id = ?1;
             DELETE FROM tokens WHERE account = ?1;
             DELETE FROM links WHERE account = ?1",
        );
        update.bind(account).execute(self.connection()).await?;
        self.note_new_keys(account).await
    }
}
