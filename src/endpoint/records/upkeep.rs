//! Queries over the whole database: what it uses, what is due, what has expired and what was lost.

use super::Db;
use crate::clock::{DAY, DRIFT, Timestamp};
use crate::endpoint::error::Result;
use crate::endpoint::views::{EndpointStatus, MessageState};
use crate::endpoint::wire::Verdict;
use crate::store::StoreError;

#[derive(sqlx::FromRow)]
pub struct Usage {
    pub total: u64,
    /// What one contact has sent us.
    pub from_contact: u64,
}

/// Parcels that were dropped unread for one reason.
#[derive(Clone, sqlx::FromRow)]
pub struct Loss {
    pub reason: String,
    pub parcels: u64,
}

impl Db {
    pub async fn usage(&mut self, contact: i64) -> Result<Usage> {
        let select = sqlx::query_as(
            "SELECT max(0, ifnull(sum(incoming + outgoing), 0)) AS total,
                 max(0, ifnull(sum(incoming) FILTER (WHERE contact = ?), 0)) AS from_contact FROM usage",
        );
        Ok(select.bind(contact).fetch_one(self.connection()).await?)
    }

    pub async fn status(&mut self) -> Result<EndpointStatus> {
        let select = sqlx::query_as(
            "SELECT (SELECT count(*) FROM accounts),
                 (SELECT count(*) FROM outbox CROSS JOIN messages ON id = message WHERE state = ?)",
        );
        let select = select.bind(MessageState::Waiting);
        let (accounts, waiting) = select.fetch_one(self.connection()).await?;
        Ok(EndpointStatus { accounts, waiting, bytes: self.usage(0).await?.total })
    }

    /// The first time after `now` at which anything is due to be sent, or expires.
    pub async fn next_due(&mut self, now: Timestamp) -> Result<Option<Timestamp>> {
        let select = sqlx::query_scalar(
            "SELECT min(due) FROM (SELECT announce_at AS due FROM channels
                 UNION ALL SELECT due_at FROM receipts WHERE parcel IS NULL
                 UNION ALL SELECT resend_at FROM outbox UNION ALL SELECT expires_at FROM outbox
                 UNION ALL SELECT expires_at + 1 FROM parcels) WHERE due > ?",
        );
        Ok(select.bind(now).fetch_one(self.connection()).await?)
    }

    /// Brings forward whatever was scheduled while the clock was ahead, to `latest` or to now.
    pub async fn correct_schedule(&mut self, now: Timestamp, latest: Timestamp) -> Result<()> {
        let update = sqlx::query(
            "UPDATE channels SET announce_at = ?1 WHERE announce_at > ?2;
             UPDATE outbox SET resend_at = ?1 WHERE resend_at > ?2;
             UPDATE receipts SET due_at = ?1 WHERE due_at > ?1 + 60",
        );
        Ok(update.bind(now).bind(latest).execute(self.connection()).await.map(drop)?)
    }

    /// Deletes what can no longer be needed at `settled`, a time that is past beyond doubt.
    pub async fn purge(&mut self, settled: Timestamp) -> Result<()> {
        let keys =
            sqlx::query("DELETE FROM session_keys WHERE keep_until < ?").bind(settled - DRIFT);
        self.has_deleted_secrets |= keys.execute(self.connection()).await?.rows_affected() > 0;
        let delete = sqlx::query(
            "DELETE FROM invitations WHERE expires_at < ?1;
             DELETE FROM pdas WHERE expires_at < ?1;
             DELETE FROM deleted_messages WHERE expires_at < ?1;
             DELETE FROM idempotency_keys WHERE expires_at < ?1;
             DELETE FROM links WHERE expires_at < ?1;
             DELETE FROM tokens WHERE used_at < ?1 - 90 * 86400;
             DELETE FROM losses WHERE last_at < ?1 - 7 * 86400;
             DELETE FROM receipts WHERE due_at < ?1 - 180 * 86400",
        );
        Ok(delete.bind(settled - DRIFT).execute(self.connection()).await.map(drop)?)
    }

    /// After a restore, the contacts hold keys that we may lack, and have had receipts for what we
    /// may lack too. Our PDAs may have been withdrawn since, so none is used again, and
    /// links into the web app may have been spent.
    /// Ids and positions that were given out since the backup must not be used again.
    pub async fn resume_after_restore(&mut self, now: Timestamp) -> Result<()> {
        let update = sqlx::query(
            "UPDATE channels SET needs_authorization = 1, wants_resend = 1;
             UPDATE contacts SET ours = NULL;
             DELETE FROM links;
             UPDATE counters SET last_event = max(last_event, ?1 * 1000);
             INSERT OR REPLACE INTO receipts SELECT contact, wire_id, ?2, ?1, NULL FROM messages
                 WHERE state = ?3 AND error IS NULL",
        );
        let update = update.bind(now).bind(Verdict::Incomplete).bind(MessageState::Receiving);
        Ok(update.execute(self.connection()).await.map(drop)?)
    }

    /// Reads the whole database, to find damage that no query has met.
    pub async fn check(&mut self) -> Result<()> {
        let check = sqlx::query_scalar::<_, String>("PRAGMA quick_check(1)");
        match check.fetch_one(self.connection()).await? {
            verdict if verdict == "ok" => Ok(()),
            fault => Err(StoreError::Unreadable(fault.replace('\n', " ")).into()),
        }
    }

    /// Records a file that is about to be made, so that it is erased if no message ever has it.
    pub async fn add_loose_file(&mut self, name: &str) -> Result<()> {
        let insert = sqlx::query("INSERT INTO loose_files VALUES (?, 1)").bind(name);
        Ok(insert.execute(self.connection()).await.map(drop)?)
    }

    /// Has a file erased that no message has, or will have.
    pub async fn abandon_file(&mut self, name: &str) -> Result<()> {
        // A commit that reported an error may have been made all the same.
        let upsert = sqlx::query(
            "INSERT OR REPLACE INTO loose_files SELECT ?1, 0
             WHERE NOT EXISTS (SELECT 1 FROM messages WHERE file = ?1)",
        )
        .bind(name);
        Ok(upsert.execute(self.connection()).await.map(drop)?)
    }

    pub async fn files_to_erase(&mut self) -> Result<Vec<String>> {
        let select = "SELECT name FROM loose_files WHERE NOT is_being_written LIMIT 64";
        Ok(sqlx::query_scalar(select).fetch_all(self.connection()).await?)
    }

    pub async fn forget_loose_file(&mut self, name: &str) -> Result<()> {
        let delete = sqlx::query("DELETE FROM loose_files WHERE name = ?").bind(name);
        Ok(delete.execute(self.connection()).await.map(drop)?)
    }

    pub async fn note_loss(&mut self, reason: &str, now: Timestamp) -> Result<()> {
        let upsert = sqlx::query(
            "INSERT INTO losses VALUES (?1, 1, ?2)
             ON CONFLICT DO UPDATE SET parcels = iif(last_at < ?3, 1, parcels + 1), last_at = ?2",
        );
        let upsert = upsert.bind(reason).bind(now).bind(now - 7 * DAY);
        Ok(upsert.execute(self.connection()).await.map(drop)?)
    }

    /// The reasons for which parcels were dropped in the last week.
    pub async fn losses(&mut self, now: Timestamp) -> Result<Vec<Loss>> {
        let select = sqlx::query_as("SELECT * FROM losses WHERE last_at >= ?").bind(now - 7 * DAY);
        Ok(select.fetch_all(self.connection()).await?)
    }
}
