//! The receipts that accounts owe their contacts. Each is kept until its parcel has left the home.

use super::Db;
use crate::clock::Timestamp;
use crate::endpoint::error::Result;
use crate::endpoint::views::Direction;
use crate::endpoint::wire::{MAX_RECEIPTS_SIZE, PieceSet, Receipt, Verdict};

/// The most that a receipt takes in a packet, besides its list of pieces.
const RECEIPT_OVERHEAD: usize = 32;

impl Db {
    /// Owes a receipt from `due_at` on, in place of any other for that message.
    pub async fn owe_receipt(
        &mut self,
        contact: i64,
        wire_id: &[u8],
        verdict: Verdict,
        due_at: Timestamp,
    ) -> Result<()> {
        let upsert = sqlx::query("INSERT OR REPLACE INTO receipts VALUES (?, ?, ?, ?, NULL)");
        let upsert = upsert.bind(contact).bind(wire_id).bind(verdict).bind(due_at);
        Ok(upsert.execute(self.connection()).await.map(drop)?)
    }

    /// The verdict that is owed for a message. [`Verdict::NoRoom`] stays after it has been sent,
    /// because the contact must be told when there is room again.
    pub async fn owed_verdict(&mut self, contact: i64, wire_id: &[u8]) -> Result<Option<Verdict>> {
        let select = sqlx::query_scalar(
            "SELECT verdict FROM receipts WHERE contact = ? AND wire_id = ? AND (parcel IS NULL OR verdict = ?)",
        );
        let select = select.bind(contact).bind(wire_id).bind(Verdict::NoRoom);
        Ok(select.fetch_optional(self.connection()).await?)
    }

    /// Whether the contact has been told since then that there is no room for a message.
    pub async fn was_told_of_no_room(
        &mut self,
        contact: i64,
        wire_id: &[u8],
        since: Timestamp,
    ) -> Result<bool> {
        let select = sqlx::query_scalar(
            "SELECT EXISTS (SELECT 1 FROM receipts WHERE contact = ? AND wire_id = ? AND verdict = ? AND due_at > ?)",
        );
        let select = select.bind(contact).bind(wire_id).bind(Verdict::NoRoom).bind(since);
        Ok(select.fetch_one(self.connection()).await?)
    }

    pub async fn has_receipts_due(&mut self, contact: i64, now: Timestamp) -> Result<bool> {
        let select = sqlx::query_scalar(
            "SELECT EXISTS (SELECT 1 FROM receipts WHERE contact = ? AND parcel IS NULL AND due_at <= ?)",
        );
        Ok(select.bind(contact).bind(now).fetch_one(self.connection()).await?)
    }

    pub async fn forget_receipts(&mut self, contact: i64) -> Result<()> {
        let delete = sqlx::query("DELETE FROM receipts WHERE contact = ?").bind(contact);
        Ok(delete.execute(self.connection()).await.map(drop)?)
    }

    /// Gives as many due receipts as fit in one note, and records that `parcel` is carrying them.
    pub async fn assign_receipts(
        &mut self,
        contact: i64,
        parcel: &str,
        now: Timestamp,
    ) -> Result<Vec<Receipt>> {
        let select = sqlx::query_as(
            "SELECT wire_id, verdict, ifnull((SELECT pieces FROM messages
                 WHERE contact = ?1 AND direction = ?3 AND wire_id = receipts.wire_id), x'')
             FROM receipts WHERE contact = ?1 AND parcel IS NULL AND due_at <= ?2 LIMIT 200",
        );
        let select = select.bind(contact).bind(now).bind(Direction::In);
        let due: Vec<(Vec<u8>, Verdict, PieceSet)> = select.fetch_all(self.connection()).await?;
        let (mut receipts, mut size) = (Vec::new(), 0);
        for (id, verdict, pieces) in due {
            size += RECEIPT_OVERHEAD + pieces.0.len();
            if size > MAX_RECEIPTS_SIZE / 2 && !receipts.is_empty() {
                break;
            }
            let update =
                sqlx::query("UPDATE receipts SET parcel = ? WHERE contact = ? AND wire_id = ?");
            update.bind(parcel).bind(contact).bind(&id).execute(self.connection()).await?;
            receipts.extend(id.try_into().map(|id| Receipt { id, verdict, pieces }));
        }
        Ok(receipts)
    }

    /// Forgets the receipts in a note that has left.
    pub async fn forget_sent_receipts(&mut self, parcel: &str) -> Result<()> {
        let delete = sqlx::query("DELETE FROM receipts WHERE parcel = ? AND verdict != ?");
        Ok(delete.bind(parcel).bind(Verdict::NoRoom).execute(self.connection()).await.map(drop)?)
    }

    /// Owes again all that was in a note that never left. Only its receipts are, if another note is queued.
    pub async fn owe_note_again(&mut self, contact: i64, parcel: &str) -> Result<()> {
        let update = sqlx::query(
            "UPDATE receipts SET parcel = NULL WHERE parcel = ?2;
             UPDATE channels SET owes_note = 1 WHERE contact = ?1 AND NOT EXISTS
                 (SELECT 1 FROM parcels WHERE message IS NULL AND contact = ?1 AND NOT is_unwanted)",
        );
        Ok(update.bind(contact).bind(parcel).execute(self.connection()).await.map(drop)?)
    }
}
