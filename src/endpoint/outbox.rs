//! The life of an outgoing message: what each event means for its state and for its pieces.
//!
//! A message is `waiting` until all its pieces have left the home, then `sent`, and `delivered` once
//! its receipt has come. While it has no receipt, it is sent again after a day, and then at doubling
//! intervals.
//!
//! To send a file again is to send only its last piece. That piece asks the contact which others are
//! missing, and those follow. Otherwise a long shutdown at the contact's end would fill its share at the
//! Internet gateway with copies of the file.

use std::time::Duration;

use super::error::Result;
use super::records::{Db, Outgoing, ParcelRecord, StoredMessage};
use super::views::{Direction, Failure, MessageState};
use super::wire::{PieceSet, Receipt, Verdict};
use crate::clock::{DAY, Timestamp};

/// After this many doublings, the interval stays at 32 days.
const MAX_DOUBLINGS: u32 = 5;
pub const LONGEST_WAIT: Duration = DAY.saturating_mul(1 << MAX_DOUBLINGS);
/// A contact whose disk spoils every piece would ask for them without end. After this many requests,
/// it has to wait for the next resend.
const MAX_REPAIRS: u32 = 8;

/// When something that has been sent `times` again is sent once more.
pub fn next_resend(times: u32, now: Timestamp) -> Timestamp {
    now + DAY * (1 << times.min(MAX_DOUBLINGS))
}

/// What has become of a parcel that is no longer in the gateway's queue.
pub enum Fate {
    /// The next hop, or its recipient in this home, has taken it.
    Left,
    /// It was taken back, or has expired.
    Recalled,
    /// The gateway had no room for it.
    NotQueued,
    /// Nothing says whether it was ever queued, or whether it has left.
    Unknown,
    /// It was refused for good, for this reason.
    Refused(String),
}

pub async fn apply_fate(
    db: &mut Db,
    parcel: &ParcelRecord,
    fate: &Fate,
    now: Timestamp,
) -> Result<()> {
    // One whose fate is unknown may arrive, so the contact must keep its session key for it.
    if matches!(fate, Fate::Recalled | Fate::NotQueued) {
        db.uncount_parcel(parcel).await?;
    }
    let Some(id) = parcel.message else {
        return match fate {
            // Another note would be refused too. The contact asks again for what it misses.
            Fate::Left | Fate::Refused(_) => db.forget_sent_receipts(&parcel.name).await,
            Fate::Recalled | Fate::NotQueued | Fate::Unknown => {
                db.owe_note_again(parcel.contact, &parcel.name).await
            }
        };
    };
    let Some(mut outgoing) = db.outgoing(id).await? else { return Ok(()) };
    match fate {
        Fate::Refused(reason) => return fail(db, id, Failure::Refused, reason).await,
        Fate::Left => {}
        Fate::NotQueued | Fate::Unknown => outgoing.pending.insert(parcel.piece),
        Fate::Recalled => {
            outgoing.pending.insert(parcel.piece);
            outgoing.parcel_name = None;
        }
    }
    let message = db.message(id).await?;
    advance(db, outgoing, message, now).await
}

/// Saves a change to the outbox, and the state and progress that follow from it.
async fn advance(
    db: &mut Db,
    mut outgoing: Outgoing,
    mut message: StoredMessage,
    now: Timestamp,
) -> Result<()> {
    let remaining = outgoing.pending.count() + db.queued_pieces(message.id).await?.count();
    if message.state == MessageState::Waiting && !outgoing.is_paused {
        let done = message.layout().pieces().saturating_sub(remaining);
        if done != message.pieces_done {
            message.pieces_done = done;
            message.state = if remaining == 0 { MessageState::Sent } else { message.state };
            db.save_message(&message).await?;
        }
    }
    if remaining == 0 && outgoing.wrapped_key.is_none() {
        // Other software sends no receipts, so there is nothing more to wait for.
        return close(db, &message).await;
    }
    outgoing.resend_at =
        (remaining == 0).then(|| outgoing.resend_at.unwrap_or(next_resend(outgoing.resends, now)));
    db.save_outgoing(&outgoing).await
}

/// Takes a message out of the outbox. One for other software can be sealed only now.
async fn close(db: &mut Db, message: &StoredMessage) -> Result<()> {
    db.remove_outgoing(message.id).await?;
    let account = db.account(message.account).await?;
    db.seal_message(&account, message).await
}

pub async fn fail(db: &mut Db, id: i64, failure: Failure, reason: &str) -> Result<()> {
    let mut message = db.message(id).await?;
    withdraw(db, &message).await?;
    message.state = MessageState::Failed;
    message.set_error(Some((failure, reason)));
    db.save_message(&message).await?;
    close(db, &message).await
}

/// If a file has left only in part, has the contact told not to keep room for the rest.
pub async fn withdraw(db: &mut Db, message: &StoredMessage) -> Result<()> {
    if message.state != MessageState::Waiting || message.pieces_done == 0 {
        return Ok(());
    }
    db.owe_receipt(message.contact, &message.wire_id, Verdict::Withdrawn, message.stored_at).await
}

pub async fn fail_all(db: &mut Db, contact: i64, failure: Failure, reason: &str) -> Result<()> {
    for id in db.outbox_of(contact).await? {
        fail(db, id, failure, reason).await?;
    }
    Ok(())
}

/// Sends again all that has no receipt from a contact.
pub async fn resend_all(db: &mut Db, contact: i64) -> Result<()> {
    for id in db.outbox_of(contact).await? {
        if let Some(mut outgoing) =
            db.outgoing(id).await?.filter(|found| found.wrapped_key.is_some())
        {
            resend(&mut outgoing, &db.message(id).await?);
            db.save_outgoing(&outgoing).await?;
        }
    }
    Ok(())
}

fn resend(outgoing: &mut Outgoing, message: &StoredMessage) {
    outgoing.pending.insert(message.layout().pieces() - 1);
    (outgoing.repairs, outgoing.resend_at) = (0, None);
}

/// Does what the clock asks of a message that [`Db::outbox_due`] has given. A clock that is ahead
/// looks just like an expiry, so that is undone if the clock goes back before `settled` reaches it.
pub async fn follow_clock(db: &mut Db, id: i64, now: Timestamp, settled: Timestamp) -> Result<()> {
    let Some(mut outgoing) = db.outgoing(id).await? else { return Ok(()) };
    let (mut message, has_expired) = (db.message(id).await?, outgoing.expires_at <= now);
    if has_expired != outgoing.has_expired {
        let has_left = message.pieces_done == message.layout().pieces();
        message.state = match (has_expired, has_left) {
            (true, _) => MessageState::Failed,
            (false, true) => MessageState::Sent,
            (false, false) => MessageState::Waiting,
        };
        message.set_error(has_expired.then_some(match has_left {
            true => (Failure::NoReceipt, "its lifetime ended with no receipt"),
            false => (Failure::Expired, "its lifetime ended before it could leave this home"),
        }));
        outgoing.has_expired = has_expired;
        db.save_message(&message).await?;
        db.recall_message(id).await?;
    }
    if has_expired && outgoing.expires_at <= settled {
        return close(db, &message).await;
    }
    if !has_expired && outgoing.resend_at.is_some_and(|at| at <= now) {
        resend(&mut outgoing, &message);
        outgoing.resends += 1;
    }
    db.save_outgoing(&outgoing).await
}

pub async fn take_receipt(
    db: &mut Db,
    contact: i64,
    receipt: &Receipt,
    now: Timestamp,
) -> Result<()> {
    let Some(mut message) = db.message_with(contact, Direction::Out, &receipt.id).await? else {
        return answer_too_late(db, contact, receipt, now).await;
    };
    // A receipt that comes after the message has failed still proves that it arrived.
    if receipt.verdict == Verdict::Delivered && message.state != MessageState::Delivered {
        message.state = MessageState::Delivered;
        message.set_error(None);
        db.save_message(&message).await?;
        return close(db, &message).await;
    }
    let Some(mut outgoing) = db.outgoing(message.id).await? else {
        return answer_too_late(db, contact, receipt, now).await;
    };
    match receipt.verdict {
        Verdict::Delivered | Verdict::Withdrawn => return Ok(()),
        Verdict::Declined => {
            return fail(
                db,
                message.id,
                Failure::Declined,
                "the contact deleted it before it was whole",
            )
            .await;
        }
        Verdict::Damaged => {
            return fail(db, message.id, Failure::Damaged, "it arrived damaged; send it again")
                .await;
        }
        // Once it has room, the contact says which pieces it lacks.
        Verdict::NoRoom => (outgoing.is_paused, outgoing.pending) = (true, PieceSet::default()),
        Verdict::Incomplete if outgoing.repairs >= MAX_REPAIRS => return Ok(()),
        Verdict::Incomplete => {
            let queued = db.queued_pieces(message.id).await?;
            let is_missing =
                |piece: &u32| !receipt.pieces.contains(*piece) && !queued.contains(*piece);
            outgoing.pending = (0..message.layout().pieces()).filter(is_missing).collect();
            (outgoing.is_paused, outgoing.repairs) = (false, outgoing.repairs + 1);
        }
    }
    advance(db, outgoing, message, now).await
}

/// Answers a receipt for a message that is no longer in the outbox. A contact that has been
/// restored, or that missed the withdrawal, would otherwise wait for its pieces until it expired.
async fn answer_too_late(
    db: &mut Db,
    contact: i64,
    receipt: &Receipt,
    now: Timestamp,
) -> Result<()> {
    match receipt.verdict {
        Verdict::Incomplete => db.owe_receipt(contact, &receipt.id, Verdict::Withdrawn, now).await,
        _ => Ok(()),
    }
}
