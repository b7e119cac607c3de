//! What the web app needs to know of conversations: how far each has been read, and their names.

use super::Db;
use crate::clock::Timestamp;
use crate::endpoint::error::Result;
use crate::endpoint::names::Name;
use crate::endpoint::views::{Direction, MAX_UNREAD};

impl Db {
    pub async fn count_unread(&mut self, contact: i64) -> Result<u32> {
        let count = sqlx::query_scalar(
            "SELECT count(*) FROM (SELECT 1 FROM messages INDEXED BY conversations
                 WHERE contact = ?1 AND direction = ?2
                     AND number > (SELECT read_to FROM usage WHERE contact = ?1) LIMIT ?3)",
        );
        let count = count.bind(contact).bind(Direction::In).bind(MAX_UNREAD);
        Ok(count.fetch_one(self.connection()).await?)
    }

    pub async fn last_written_at(&mut self, contact: i64) -> Result<Option<Timestamp>> {
        let select = sqlx::query_scalar(
            "SELECT stored_at FROM messages INDEXED BY conversations
             WHERE contact = ? AND direction = ? ORDER BY number DESC LIMIT 1",
        );
        Ok(select.bind(contact).bind(Direction::Out).fetch_optional(self.connection()).await?)
    }

    pub async fn latest_numbers(&mut self, contact: i64) -> Result<Vec<i64>> {
        let select = sqlx::query_scalar(
            "SELECT * FROM (SELECT number FROM messages WHERE contact = ? ORDER BY number DESC LIMIT 100) ORDER BY 1",
        );
        Ok(select.bind(contact).fetch_all(self.connection()).await?)
    }

    /// Marks a conversation as read, as far as the account's event `position`.
    pub async fn mark_read(&mut self, contact: i64, position: i64) -> Result<()> {
        let update = sqlx::query(
            "UPDATE usage SET read_to = ?2 WHERE contact = ?1 AND EXISTS (
                 SELECT 1 FROM messages INDEXED BY conversations
                 WHERE contact = ?1 AND direction = ?3 AND number > read_to AND number <= ?2)",
        );
        let update = update.bind(contact).bind(position).bind(Direction::In);
        Ok(update.execute(self.connection()).await.map(drop)?)
    }

    pub async fn rename_contact(&mut self, contact: i64, name: &Name) -> Result<()> {
        let update = sqlx::query("UPDATE contacts SET name = ?, folded_name = ? WHERE id = ?");
        let update = update.bind(&name.shown).bind(&name.folded).bind(contact);
        Ok(update.execute(self.connection()).await.map(drop)?)
    }

    /// How many of an account's messages have not left this home.
    pub async fn count_waiting(&mut self, account: i64) -> Result<u64> {
        let count = sqlx::query_scalar(
            "SELECT count(*) FROM outbox CROSS JOIN messages ON id = message WHERE account = ? AND state = ?",
        );
        let count = count.bind(account).bind(crate::endpoint::views::MessageState::Waiting);
        Ok(count.fetch_one(self.connection()).await?)
    }

    /// The rows of the next few of an account's messages.
    pub async fn some_messages(&mut self, account: i64) -> Result<Vec<i64>> {
        let select = sqlx::query_scalar("SELECT id FROM messages WHERE account = ? LIMIT 256");
        Ok(select.bind(account).fetch_all(self.connection()).await?)
    }
}
