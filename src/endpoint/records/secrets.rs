//! The table of keys that must leave no copy behind when they are deleted. Triggers overwrite each
//! when its message or its session key goes.

use super::Db;
use crate::endpoint::error::Result;

impl Db {
    /// Stores a key, and gives the number of its row.
    pub(super) async fn add_secret(&mut self, value: &[u8]) -> Result<i64> {
        let reuse = sqlx::query_scalar(
            "UPDATE secrets SET is_free = 0, value = ?1 WHERE id =
                 (SELECT id FROM secrets WHERE is_free AND length(value) = length(?1) LIMIT 1)
             RETURNING id",
        );
        if let Some(id) = reuse.bind(value).fetch_all(self.connection()).await?.pop() {
            return Ok(id);
        }
        let append = sqlx::query("INSERT INTO secrets (is_free, value) VALUES (0, ?)").bind(value);
        Ok(append.execute(self.connection()).await?.last_insert_rowid())
    }

    /// Overwrites a key with another of the same length.
    pub(super) async fn replace_secret(&mut self, id: i64, value: &[u8]) -> Result<()> {
        self.has_deleted_secrets = true;
        let update = sqlx::query("UPDATE secrets SET value = ? WHERE id = ?").bind(value).bind(id);
        Ok(update.execute(self.connection()).await.map(drop)?)
    }
}
