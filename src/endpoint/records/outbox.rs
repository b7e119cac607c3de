//! The outgoing messages that may still have to be sent, and our parcels in the gateway's queue.

use super::columns::integer;
use super::{Db, StoredMessage};
use crate::clock::{DRIFT, Timestamp};
use crate::endpoint::error::Result;
use crate::endpoint::wire::PieceSet;

#[derive(sqlx::FromRow)]
pub struct Outgoing {
    pub message: i64,
    pub contact: i64,
    pub content_size: u64,
    pub expires_at: Timestamp,
    /// The message's key, which only the contact can unwrap. A message for other software has none.
    pub wrapped_key: Option<Vec<u8>>,
    /// Other software knows a repeat only by its parcel's id, so that is kept for another try.
    pub parcel_name: Option<String>,
    /// The pieces that are still to be queued.
    pub pending: PieceSet,
    /// Whether the contact has no room for it. Only the piece that asks again is then pending.
    pub is_paused: bool,
    /// Whether its lifetime is over by a clock that may yet turn out to be ahead.
    pub has_expired: bool,
    /// When it is sent again, if no receipt has come by then.
    pub resend_at: Option<Timestamp>,
    pub resends: u32,
    /// How often missing pieces have been sent again at the contact's word, since the last resend.
    pub repairs: u32,
}

impl Outgoing {
    /// A message of which nothing has been queued yet.
    pub fn new(message: &StoredMessage, wrapped_key: Option<Vec<u8>>) -> Self {
        Self {
            message: message.id,
            contact: message.contact,
            content_size: message.layout().size,
            expires_at: message.expires_at,
            wrapped_key,
            parcel_name: None,
            pending: (0..message.layout().pieces()).collect(),
            is_paused: false,
            has_expired: false,
            resend_at: None,
            resends: 0,
            repairs: 0,
        }
    }

    /// Whether it has a piece to be queued now.
    pub fn is_ready(&self) -> bool {
        self.pending.count() > 0 && !self.has_expired
    }
}

/// A parcel of ours that is in the gateway's queue, or is about to be.
#[derive(sqlx::FromRow)]
pub struct ParcelRecord {
    /// Its RAMF message id.
    pub name: String,
    pub contact: i64,
    /// A note, a ping and a pong have no message.
    pub message: Option<i64>,
    pub piece: u32,
    /// How much it counts against the room for files. Texts and notes count as nothing.
    pub bulk: u64,
    /// Whether its recipient is in this home.
    pub is_local: bool,
    /// The contact's authorization that it is signed under, and the session key that it is
    /// encrypted to.
    pub authorization_serial: i64,
    pub peer_key_id: Vec<u8>,
    pub made_at: Timestamp,
    pub expires_at: Timestamp,
    /// Whether it is to be taken back out of the queue.
    pub is_unwanted: bool,
}

/// How much of the queue the pieces of files take.
#[derive(sqlx::FromRow)]
pub struct QueuedBulk {
    pub of_contact: u64,
    pub of_all: u64,
}

impl Db {
    /// Adds a message to the outbox, or saves the changes to one that is there.
    pub async fn save_outgoing(&mut self, outgoing: &Outgoing) -> Result<()> {
        let upsert = sqlx::query(
            "INSERT OR REPLACE INTO outbox VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        )
        .bind(outgoing.message)
        .bind(outgoing.contact)
        .bind(integer(outgoing.content_size))
        .bind(outgoing.expires_at)
        .bind(&outgoing.wrapped_key)
        .bind(&outgoing.parcel_name)
        .bind(&outgoing.pending)
        .bind(outgoing.is_ready())
        .bind(outgoing.is_paused)
        .bind(outgoing.has_expired)
        .bind(outgoing.resend_at)
        .bind(outgoing.resends)
        .bind(outgoing.repairs);
        Ok(upsert.execute(self.connection()).await.map(drop)?)
    }

    pub async fn outgoing(&mut self, message: i64) -> Result<Option<Outgoing>> {
        let select = sqlx::query_as("SELECT * FROM outbox WHERE message = ?").bind(message);
        Ok(select.fetch_optional(self.connection()).await?)
    }

    /// The message for a contact that is to be queued next: the smallest, and of those the oldest.
    pub async fn next_outgoing(&mut self, contact: i64) -> Result<Option<Outgoing>> {
        let select = sqlx::query_as(
            "SELECT * FROM outbox WHERE is_ready AND contact = ? ORDER BY content_size, message LIMIT 1",
        );
        Ok(select.bind(contact).fetch_optional(self.connection()).await?)
    }

    pub async fn outbox_of(&mut self, contact: i64) -> Result<Vec<i64>> {
        let select = sqlx::query_scalar("SELECT message FROM outbox WHERE contact = ?");
        Ok(select.bind(contact).fetch_all(self.connection()).await?)
    }

    /// The messages that are due to be sent again, to expire, or to come back from an expiry that
    /// was wrong. Those that had expired by `settled` are among them too.
    pub async fn outbox_due(&mut self, now: Timestamp, settled: Timestamp) -> Result<Vec<i64>> {
        let select = sqlx::query_scalar(
            "SELECT message FROM outbox WHERE has_expired != (expires_at <= ?1) OR expires_at <= ?2
                 OR (resend_at <= ?1 AND NOT has_expired) LIMIT 256",
        );
        Ok(select.bind(now).bind(settled.min(now)).fetch_all(self.connection()).await?)
    }

    /// Takes a message out of the outbox, and has its parcels taken back.
    pub async fn remove_outgoing(&mut self, message: i64) -> Result<()> {
        let delete = sqlx::query("DELETE FROM outbox WHERE message = ?").bind(message);
        delete.execute(self.connection()).await?;
        self.recall_message(message).await
    }

    pub async fn add_parcel(&mut self, parcel: &ParcelRecord) -> Result<()> {
        let insert = sqlx::query("INSERT INTO parcels VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")
            .bind(&parcel.name)
            .bind(parcel.contact)
            .bind(parcel.message)
            .bind(parcel.piece)
            .bind(integer(parcel.bulk))
            .bind(parcel.is_local)
            .bind(parcel.authorization_serial)
            .bind(&parcel.peer_key_id)
            .bind(parcel.made_at)
            .bind(parcel.expires_at)
            .bind(parcel.is_unwanted);
        Ok(insert.execute(self.connection()).await.map(drop)?)
    }

    /// Of a contact's parcels that hold neither a message nor a receipt, recalls all but the newest
    /// few. A later note says all that they did, and a contact must not be able to fill the queue
    /// by provoking notes and pongs.
    pub async fn recall_superseded(&mut self, contact: i64) -> Result<()> {
        let update = sqlx::query(
            "UPDATE parcels SET is_unwanted = 1 WHERE name IN (
                 SELECT name FROM parcels WHERE message IS NULL AND contact = ?
                     AND NOT EXISTS (SELECT 1 FROM receipts WHERE parcel = name)
                 ORDER BY rowid DESC LIMIT -1 OFFSET 8)",
        );
        Ok(update.bind(contact).execute(self.connection()).await.map(drop)?)
    }

    /// Takes back the count of a parcel that will never reach the contact, who would otherwise keep
    /// its session key until that parcel had expired.
    pub async fn uncount_parcel(&mut self, parcel: &ParcelRecord) -> Result<()> {
        let update = sqlx::query(
            "UPDATE channels SET peer_key_uses = peer_key_uses - 1
             WHERE contact = ? AND peer_key_id = ? AND peer_key_uses > 0",
        );
        let update = update.bind(parcel.contact).bind(&parcel.peer_key_id);
        Ok(update.execute(self.connection()).await.map(drop)?)
    }

    pub async fn parcel_names(&mut self) -> Result<Vec<String>> {
        Ok(sqlx::query_scalar("SELECT name FROM parcels").fetch_all(self.connection()).await?)
    }

    /// The parcels that are to be taken back, because they are unwanted, have expired, or were
    /// made while the clock was ahead.
    pub async fn parcels_to_recall(&mut self, now: Timestamp) -> Result<Vec<String>> {
        let select = "SELECT name FROM parcels WHERE is_unwanted OR expires_at < ? OR made_at > ?";
        Ok(sqlx::query_scalar(select)
            .bind(now)
            .bind(now + DRIFT)
            .fetch_all(self.connection())
            .await?)
    }

    /// Deletes the record of a parcel, and gives it.
    pub async fn take_parcel(&mut self, name: &str) -> Result<Option<ParcelRecord>> {
        let delete = sqlx::query_as("DELETE FROM parcels WHERE name = ? RETURNING *").bind(name);
        Ok(delete.fetch_all(self.connection()).await?.pop())
    }

    /// The pieces of a message that are in the queue, and are to stay there.
    pub async fn queued_pieces(&mut self, message: i64) -> Result<PieceSet> {
        let select = "SELECT piece FROM parcels WHERE message = ? AND piece < 1 << 16";
        let select = sqlx::query_scalar::<_, u32>(select).bind(message);
        Ok(select.fetch_all(self.connection()).await?.into_iter().collect())
    }

    /// Counts either the parcels for this home, or those that are to leave it.
    pub async fn queued_bulk(&mut self, contact: i64, is_local: bool) -> Result<QueuedBulk> {
        let select = sqlx::query_as(
            "SELECT ifnull(sum(bulk) FILTER (WHERE contact = ?), 0) AS of_contact,
                 ifnull(sum(bulk), 0) AS of_all FROM parcels WHERE bulk > 0 AND is_local = ?",
        );
        Ok(select.bind(contact).bind(is_local).fetch_one(self.connection()).await?)
    }

    pub async fn recall_message(&mut self, message: i64) -> Result<()> {
        let update = sqlx::query("UPDATE parcels SET is_unwanted = 1 WHERE message = ?");
        Ok(update.bind(message).execute(self.connection()).await.map(drop)?)
    }

    pub async fn recall_parcels_for(&mut self, contact: i64) -> Result<()> {
        let update = sqlx::query("UPDATE parcels SET is_unwanted = 1 WHERE contact = ?");
        Ok(update.bind(contact).execute(self.connection()).await.map(drop)?)
    }

    /// Recalls the parcels for a contact that would die with their PDA before their messages do.
    pub async fn recall_short_lived(&mut self, contact: i64) -> Result<()> {
        let update = sqlx::query(
            "UPDATE parcels SET is_unwanted = 1 WHERE contact = ? AND expires_at <
                 (SELECT expires_at - 3600 FROM outbox WHERE message = parcels.message)",
        );
        Ok(update.bind(contact).execute(self.connection()).await.map(drop)?)
    }

    /// If a text or a note is queued, recalls each contact's pieces beyond the first `window` octets.
    /// Messages for other software stay, since they would get a new parcel and might arrive twice.
    /// Returns whether it recalled any.
    pub async fn recall_bulk_beyond(&mut self, window: u64) -> Result<bool> {
        let update = sqlx::query(
            "UPDATE parcels SET is_unwanted = 1
             WHERE EXISTS (SELECT 1 FROM parcels WHERE bulk = 0) AND name IN (
                 SELECT name FROM (SELECT name, sum(bulk) OVER earlier - bulk AS ahead
                     FROM parcels JOIN outbox USING (message) WHERE bulk > 0 AND wrapped_key IS NOT NULL
                     WINDOW earlier AS (PARTITION BY parcels.contact ORDER BY parcels.rowid))
                 WHERE ahead >= ?)",
        );
        Ok(update.bind(integer(window)).execute(self.connection()).await?.rows_affected() > 0)
    }
}
