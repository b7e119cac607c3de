//! Putting incoming messages together from their pieces, and deciding which receipt each is owed.
//!
//! It takes two steps, so that the database is not held while a file is written or checked. The first
//! puts the piece on disk and gives an [`Arrival`], and the second records that.

use std::time::Duration;

use super::content::{self, ContentReader, ContentWriter, Digests, Integrity};
use super::error::Result;
use super::records::{Account, Contact, Db, NewMessage, StoredMessage};
use super::space::{Need, Shortage};
use super::vault::{MessageKey, Purpose, WrappingKey};
use super::views::{Direction, Failure, MAX_MESSAGE_LIFETIME, MAX_TEXT_SIZE, MessageState};
use super::wire::{
    Description, Layout, MAX_CHUNKS_PER_PIECE, Part, PieceSet, SEALED_CHUNK_SIZE, ServiceMessage,
    Verdict, WireId,
};
use super::{Endpoint, blocking, compute};
use crate::clock::{DAY, Timestamp};
use crate::message::VerifiedRamf;
use crate::secret::random_bytes;
use crate::store::StoreError;

/// How long no piece must have come before the sender is told which are missing, since pieces
/// overtake each other.
const QUIET_TIME: Duration = Duration::from_secs(5);

/// Why an incoming message will never be whole.
const ARRIVED_DAMAGED: (Failure, &str) = (Failure::Damaged, "it arrived damaged; ask for it again");
const WITHDRAWN: (Failure, &str) =
    (Failure::Expired, "its sender has stopped sending it; ask for it again");
pub(super) const OVERDUE: (Failure, &str) =
    (Failure::Expired, "its lifetime ended before it was whole");

pub(super) struct Arrival {
    wire_id: WireId,
    /// Other software understands no receipts.
    wants_receipt: bool,
    outcome: Outcome,
}

enum Outcome {
    /// There is nothing to store, and the sender is owed this verdict.
    Answered(Verdict),
    NoRoom {
        need: Need,
        shortage: Shortage,
        has_more_pieces: bool,
    },
    Piece(Box<StoredPiece>),
}

/// A piece that is on disk, with all that is needed to record its message.
struct StoredPiece {
    key: MessageKey,
    description: Vec<u8>,
    layout: Layout,
    expires_at: Timestamp,
    file: Option<String>,
    /// All the pieces that we have now.
    pieces: PieceSet,
    /// What the check of the whole has found, if this was the last piece to come.
    integrity: Option<Integrity>,
    is_last_sent: bool,
}

impl Endpoint {
    pub(super) async fn assemble(
        &self,
        account: &Account,
        contact: i64,
        part: Part,
        now: Timestamp,
    ) -> Result<Arrival> {
        let wire_id = part.wire_id().unwrap_or_default();
        self.start_afresh_if_sent_again(contact, &part).await?;
        let outcome = self.store_piece(account, contact, part, now).await?;
        Ok(Arrival { wire_id, wants_receipt: true, outcome })
    }

    /// Forgets a file that was given up, if its sender has since given it a new lifetime.
    async fn start_afresh_if_sent_again(&self, contact: i64, part: &Part) -> Result<()> {
        let known =
            self.records.read().await?.message_with(contact, Direction::In, &part.id).await?;
        let is_renewed = |known: &StoredMessage| {
            known.failure == Some(Failure::Expired) && known.expires_at.unix() < part.expires_at
        };
        let Some(known) = known.filter(is_renewed) else { return Ok(()) };
        let mut db = self.records.write().await?;
        db.forget_message(known.id).await?;
        db.commit().await
    }

    async fn store_piece(
        &self,
        account: &Account,
        contact: i64,
        part: Part,
        now: Timestamp,
    ) -> Result<Outcome> {
        let mut db = self.records.read().await?;
        let known = match look_up(&mut db, contact, &part.id).await? {
            Known::Answered(verdict) => return Ok(Outcome::Answered(verdict)),
            Known::Unfinished(message) => message,
        };
        drop(db);
        let transfer_key = WrappingKey::derive(&account.transfer_key);
        let (part, opened) = compute(move || {
            let opened = open(&part, &transfer_key);
            (part, opened)
        })
        .await?;
        let is_same = |layout: Layout| {
            known.as_ref().is_none_or(|known| {
                known.layout() == layout && known.description == part.description
            })
        };
        let Some((key, description, layout)) = opened.filter(|(_, _, layout)| is_same(*layout))
        else {
            return Ok(Outcome::Answered(Verdict::Damaged));
        };

        let kept =
            if known.is_some() { 0 } else { NewMessage::kept_size(layout, part.description.len()) };
        let need = Need { kept, on_disk: kept.max(part.chunks.len() as u64) };
        if let Some(shortage) =
            self.shortage(&mut self.records.read().await?, Some(contact), need).await?
        {
            return Ok(Outcome::NoRoom { need, shortage, has_more_pieces: layout.pieces() > 1 });
        }
        let is_new = known.is_none();
        let (file, mut pieces) = match known {
            Some(known) => (known.file, known.pieces),
            None => (self.new_file(layout.size).await?, PieceSet::default()),
        };
        let must_write = !pieces.contains(part.piece);
        pieces.insert(part.piece);
        let is_complete = pieces.count() >= layout.pieces();
        let (path, checking_key) = (file.as_ref().map(|name| self.records.file(name)), key.clone());
        let (offset, chunks) = (layout.place_of(layout.chunks_of(part.piece)).start, part.chunks);
        let written = blocking(move || {
            let Some(path) = path else {
                return Ok::<_, StoreError>(Some(Integrity::Whole { checksum: 0 }));
            };
            if must_write {
                content::write_piece(&path, offset, &chunks)?;
            }
            if !is_complete {
                return Ok(None);
            }
            Ok(Some(match ContentReader::open(path, layout)? {
                Some(reader) => reader.check(&checking_key, &description.sha256)?,
                None => Integrity::PiecesLost((0..layout.pieces()).collect()),
            }))
        });
        let integrity =
            self.abandon_on_error(file.as_deref().filter(|_| is_new), written.await).await?;
        let expires_at =
            Timestamp::from_unix(part.expires_at).clamp(now, now + MAX_MESSAGE_LIFETIME);
        let (description, is_last_sent) = (part.description, part.is_last);
        let piece = StoredPiece {
            key,
            description,
            layout,
            expires_at,
            file,
            pieces,
            integrity,
            is_last_sent,
        };
        Ok(Outcome::Piece(piece.into()))
    }

    /// Stores a service message from other software, in the form that our own messages have.
    pub(super) async fn assemble_plain(
        &self,
        contact: i64,
        parcel: &VerifiedRamf,
        ServiceMessage { media_type, content }: ServiceMessage,
        now: Timestamp,
    ) -> Result<Arrival> {
        let wire_id = parcel.fingerprint().first_chunk().copied().unwrap_or_default();
        let arrival = |outcome| Ok(Arrival { wire_id, wants_receipt: false, outcome });
        let mut db = self.records.read().await?;
        if let Known::Answered(verdict) = look_up(&mut db, contact, &wire_id).await? {
            return arrival(Outcome::Answered(verdict));
        }
        let layout = Layout { size: content.len() as u64, chunks_per_piece: MAX_CHUNKS_PER_PIECE };
        let text = text_of(&media_type, &content);
        let kept = NewMessage::kept_size(layout, text.as_ref().map_or(0, String::len));
        let need = Need { kept, on_disk: kept };
        if let Some(shortage) = self.shortage(&mut db, Some(contact), need).await? {
            return arrival(Outcome::NoRoom { need, shortage, has_more_pieces: false });
        }
        drop(db);
        let (file, key) = (self.new_file(layout.size).await?, MessageKey::random());
        let (path, writing_key) = (file.as_ref().map(|name| self.records.file(name)), key.clone());
        let written = blocking(move || {
            let Some(path) = path else { return Ok(Digests::of_nothing()) };
            let mut writer = ContentWriter::create(path, writing_key)?;
            writer.write(&content)?;
            writer.finish()
        });
        let Digests { sha256, checksum } =
            self.abandon_on_error(file.as_deref(), written.await).await?;
        let description = Description {
            sha256,
            sent_at: parcel.header().created_at.unix(),
            text,
            file_name: None,
            media_type: Some(media_type),
            size: layout.size,
        };
        arrival(Outcome::Piece(Box::new(StoredPiece {
            description: key.seal_description(&description),
            key,
            layout,
            expires_at: parcel.header().expires_at().max(now),
            file,
            pieces: PieceSet::default(),
            integrity: Some(Integrity::Whole { checksum }),
            is_last_sent: true,
        })))
    }

    /// Names the file for new content, and records it as loose. Empty content needs no file.
    pub(super) async fn new_file(&self, size: u64) -> Result<Option<String>> {
        if size == 0 {
            return Ok(None);
        }
        let (name, mut db) = (hex::encode(random_bytes::<16>()), self.records.write().await?);
        db.add_loose_file(&name).await?;
        db.commit().await.map(|()| Some(name))
    }

    /// Passes on the outcome of writing a new file, and if that failed, has it erased unless a message has it.
    pub(super) async fn abandon_on_error<T>(
        &self,
        file: Option<&str>,
        outcome: Result<T>,
    ) -> Result<T> {
        if let (Some(name), Err(_)) = (file, &outcome) {
            // If the disk fails at this too, the file is erased after the next start.
            self.abandon(name).await.ok();
        }
        outcome
    }

    pub(super) async fn abandon(&self, file: &str) -> Result<()> {
        let mut db = self.records.write().await?;
        db.abandon_file(file).await?;
        db.commit().await?;
        self.erase_loose_files().await
    }
}

impl Arrival {
    /// The file that its piece is in.
    pub fn file(&self) -> Option<String> {
        let Outcome::Piece(piece) = &self.outcome else { return None };
        piece.file.clone()
    }

    /// Stores what has come, and the receipt for it. It says why if the parcel has to wait instead.
    pub async fn record(
        self,
        db: &mut Db,
        contact: &Contact,
        now: Timestamp,
    ) -> Result<Option<(Need, Shortage)>> {
        let (id, mut waiting) = (&self.wire_id, None);
        let verdict = match (self.outcome, look_up(db, contact.id, id).await?) {
            (Outcome::NoRoom { need, shortage, has_more_pieces }, _) => {
                waiting = Some((need, shortage));
                // It is said again each day, in case it was lost.
                let is_told = db.was_told_of_no_room(contact.id, id, now - DAY).await?;
                (has_more_pieces && !is_told).then_some(Verdict::NoRoom)
            }
            (Outcome::Answered(Verdict::Damaged), Known::Unfinished(Some(message))) => {
                db.give_up(*message, ARRIVED_DAMAGED).await.map(|()| Some(Verdict::Damaged))?
            }
            (Outcome::Answered(verdict), _) => Some(verdict),
            // Its message was deleted while the piece was being written.
            (Outcome::Piece(piece), Known::Answered(verdict)) => {
                if let Some(file) = &piece.file {
                    db.abandon_file(file).await?;
                }
                Some(verdict)
            }
            (Outcome::Piece(piece), Known::Unfinished(known)) => {
                piece.record(db, contact, id, known, now).await?
            }
        };
        if let Some(verdict) = verdict.filter(|_| self.wants_receipt) {
            let due_at = if verdict == Verdict::Incomplete { now + QUIET_TIME } else { now };
            db.owe_receipt(contact.id, id, verdict, due_at).await?;
        }
        Ok(waiting)
    }
}

impl StoredPiece {
    /// Records the piece, and gives the verdict that is owed for its message now, if any is.
    async fn record(
        self,
        db: &mut Db,
        contact: &Contact,
        wire_id: &WireId,
        known: Option<Box<StoredMessage>>,
        now: Timestamp,
    ) -> Result<Option<Verdict>> {
        let mut message = match known {
            Some(message) => *message,
            None => {
                let account = db.account(contact.account).await?;
                let new = NewMessage {
                    contact: contact.id,
                    direction: Direction::In,
                    wire_id: *wire_id,
                    state: MessageState::Receiving,
                    stored_at: now,
                    expires_at: self.expires_at,
                    key: &self.key,
                    keeps_key: false,
                    file: self.file.as_deref(),
                    layout: self.layout,
                    description: &self.description,
                    checksum: None,
                };
                db.add_message(&account, new).await?
            }
        };
        message.pieces = self.pieces;
        let verdict = match self.integrity {
            Some(Integrity::Whole { checksum }) => {
                message.checksum = Some(checksum);
                (message.state, message.pieces) = (MessageState::Received, PieceSet::default());
                Some(Verdict::Delivered)
            }
            Some(Integrity::NotAsDescribed) => {
                return db.give_up(message, ARRIVED_DAMAGED).await.map(|()| Some(Verdict::Damaged));
            }
            Some(Integrity::PiecesLost(lost)) => {
                tracing::error!(
                    pieces = lost.len(),
                    "pieces of a file have changed on the disk; asking again"
                );
                lost.into_iter().for_each(|piece| message.pieces.remove(piece));
                Some(Verdict::Incomplete)
            }
            // The sender is told what is missing after its last piece. If a receipt is owed already, this
            // one takes its place: that resumes a paused sender, or puts off a receipt not sent yet.
            None => {
                let is_owed = db.owed_verdict(contact.id, wire_id).await?.is_some();
                (self.is_last_sent || is_owed).then_some(Verdict::Incomplete)
            }
        };
        message.pieces_done = message.pieces.count();
        db.save_message(&message).await.map(|()| verdict)
    }
}

/// What is known of an incoming message.
enum Known {
    /// No piece of it is wanted, and its sender is owed this verdict.
    Answered(Verdict),
    /// Its record is absent until its first piece has come.
    Unfinished(Option<Box<StoredMessage>>),
}

async fn look_up(db: &mut Db, contact: i64, wire_id: &[u8]) -> Result<Known> {
    let message = db.message_with(contact, Direction::In, wire_id).await?;
    Ok(match (message, db.was_deleted_whole(contact, wire_id).await?) {
        (Some(message), _) if message.state == MessageState::Received => {
            Known::Answered(Verdict::Delivered)
        }
        (Some(message), _) if message.error.is_some() => Known::Answered(Verdict::Damaged),
        (None, Some(true)) => Known::Answered(Verdict::Delivered),
        (None, Some(false)) => Known::Answered(Verdict::Declined),
        (message, _) => Known::Unfinished(message.map(Box::new)),
    })
}

/// Gives up an incoming file, since its sender has said that the rest will not come.
pub(super) async fn take_withdrawal(db: &mut Db, contact: i64, wire_id: &[u8]) -> Result<()> {
    match look_up(db, contact, wire_id).await? {
        Known::Unfinished(Some(message)) => db.give_up(*message, WITHDRAWN).await,
        _ => Ok(()),
    }
}

/// Opens a piece's key and description, and checks its chunks.
fn open(part: &Part, transfer_key: &WrappingKey) -> Option<(MessageKey, Description, Layout)> {
    let key = MessageKey(transfer_key.unwrap(Purpose::Transfer, &part.wrapped_key)?);
    let description = key.open_description(&part.description)?;
    let layout = part.layout(description.size).ok()?;
    let mut chunks = layout.chunks_of(part.piece).zip(part.chunks.chunks(SEALED_CHUNK_SIZE));
    chunks.all(|(index, chunk)| key.open_chunk(index, chunk.into()).is_some()).then_some((
        key,
        description,
        layout,
    ))
}

/// The content of a service message, if it is plain text that can be shown as a message's own.
pub(super) fn text_of(media_type: &str, content: &[u8]) -> Option<String> {
    let essence = media_type.split(';').next().unwrap_or_default().trim();
    let is_text = essence.eq_ignore_ascii_case("text/plain") && content.len() <= MAX_TEXT_SIZE;
    is_text.then(|| str::from_utf8(content).ok().map(Into::into)).flatten()
}
