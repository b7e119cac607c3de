//! The history: messages, the keys that open them, and what is remembered of deleted ones.

use super::columns::integer;
use super::{Account, Db};
use crate::clock::Timestamp;
use crate::endpoint::error::{ErrorKind, Result};
use crate::endpoint::vault::{self, MessageKey, Purpose, Secret, WRAPPED_SIZE, WrappingKey};
use crate::endpoint::views::{Direction, Failure, MessageState};
use crate::endpoint::wire::{Layout, PieceSet, WireId};

/// What a message is taken to use besides its description and its content: its row, its key and
/// the entries in the indexes.
const OVERHEAD: u64 = 512;

#[derive(sqlx::FromRow)]
pub struct StoredMessage {
    pub id: i64,
    pub account: i64,
    pub contact: i64,
    pub contact_name: String,
    /// The account's events at which it was first stored, and last changed.
    pub number: i64,
    pub changed: u64,
    pub direction: Direction,
    pub wire_id: Vec<u8>,
    pub state: MessageState,
    pub error: Option<String>,
    pub failure: Option<Failure>,
    pub stored_at: Timestamp,
    pub expires_at: Timestamp,
    secret: i64,
    stored_key: Vec<u8>,
    pub is_sealed: bool,
    /// The name of the file with its content. Empty content has none.
    pub file: Option<String>,
    content_size: u64,
    chunks_per_piece: u32,
    /// How many pieces have come, or have left this home.
    pub pieces_done: u32,
    /// The pieces of an incoming message that have come, until it is whole.
    pub pieces: PieceSet,
    pub description: Vec<u8>,
    /// The CRC-32 of its file, once that is whole.
    pub checksum: Option<u32>,
}

impl StoredMessage {
    pub fn layout(&self) -> Layout {
        Layout { size: self.content_size, chunks_per_piece: self.chunks_per_piece }
    }

    /// Says what has gone wrong with it, for programs and for people. `None` says that nothing has.
    pub fn set_error(&mut self, error: Option<(Failure, &str)>) {
        (self.failure, self.error) = error.map(|(failure, text)| (failure, text.into())).unzip();
    }

    /// Gives nothing if the key is damaged, or is sealed and `sealing_key` is absent.
    pub fn key(&self, sealing_key: Option<&WrappingKey>) -> Option<MessageKey> {
        let secret = match self.is_sealed {
            true => sealing_key?.unwrap(Purpose::History, &self.stored_key)?,
            false => Secret::from(*self.stored_key.first_chunk()?),
        };
        Some(MessageKey(secret))
    }
}

pub struct NewMessage<'a> {
    pub contact: i64,
    pub direction: Direction,
    pub wire_id: WireId,
    pub state: MessageState,
    pub stored_at: Timestamp,
    pub expires_at: Timestamp,
    pub key: &'a MessageKey,
    /// Whether the key is still needed, and so stays in clear even in a sealed account.
    pub keeps_key: bool,
    pub file: Option<&'a str>,
    pub layout: Layout,
    pub description: &'a [u8],
    pub checksum: Option<u32>,
}

impl NewMessage<'_> {
    /// How much a message counts against `messenger.max_size`.
    pub fn kept_size(layout: Layout, description_len: usize) -> u64 {
        layout.sealed_size().next_multiple_of(4096) + description_len as u64 + OVERHEAD
    }
}

macro_rules! messages_where {
    ($condition:literal) => {
        sqlx::query_as(concat!(
            "SELECT message.*, value AS stored_key, name AS contact_name FROM messages AS message
             CROSS JOIN secrets ON secrets.id = secret CROSS JOIN contacts ON contacts.id = contact
             WHERE ",
            $condition
        ))
    };
}

impl Db {
    pub async fn add_message(
        &mut self,
        account: &Account,
        new: NewMessage<'_>,
    ) -> Result<StoredMessage> {
        account.check_keys()?;
        let wrapped = if new.keeps_key { None } else { wrap_key(account, new.key)? };
        let is_sealed = wrapped.is_some();
        let key = padded(wrapped.unwrap_or_else(|| new.key.0.to_vec()));
        let (secret, number) = (self.add_secret(&key).await?, self.next_event(account.id).await?);
        let insert = sqlx::query(
            "INSERT INTO messages VALUES
                 (NULL, ?1, ?2, ?3, ?3, ?4, ?5, ?6, NULL, ?7, ?8, ?9, ?15, ?10, ?11, ?12, 0, x'', ?13, ?14, ?16, NULL)",
        )
        .bind(account.id)
        .bind(new.contact)
        .bind(number)
        .bind(new.direction)
        .bind(&new.wire_id[..])
        .bind(new.state)
        .bind(new.stored_at)
        .bind(new.expires_at)
        .bind(secret)
        .bind(new.file)
        .bind(integer(new.layout.size))
        .bind(new.layout.chunks_per_piece)
        .bind(integer(NewMessage::kept_size(new.layout, new.description.len())))
        .bind(new.description)
        .bind(is_sealed)
        .bind(new.checksum);
        let id = insert.execute(self.connection()).await?.last_insert_rowid();
        self.message(id).await
    }

    /// Wraps a message's key to the account's sealing key, if it has one.
    pub async fn seal_message(&mut self, account: &Account, message: &StoredMessage) -> Result<()> {
        let Some(key) = message.key(None) else { return Ok(()) };
        account.check_keys()?;
        let Some(wrapped) = wrap_key(account, &key)? else { return Ok(()) };
        self.replace_secret(message.secret, &wrapped).await?;
        let update = sqlx::query("UPDATE messages SET is_sealed = 1 WHERE id = ?").bind(message.id);
        Ok(update.execute(self.connection()).await.map(drop)?)
    }

    /// The next few messages of an account that can be sealed. One for other software cannot be
    /// until it has left, since its content is needed for its parcel.
    pub async fn unsealed_messages(&mut self, account: i64, after: i64) -> Result<Vec<i64>> {
        let select = sqlx::query_scalar(
            "SELECT number FROM messages WHERE account = ? AND number > ? AND NOT is_sealed
                 AND NOT EXISTS (SELECT 1 FROM outbox WHERE message = id AND wrapped_key IS NULL)
             ORDER BY number LIMIT 128",
        );
        Ok(select.bind(account).bind(after).fetch_all(self.connection()).await?)
    }

    pub async fn message(&mut self, id: i64) -> Result<StoredMessage> {
        Ok(messages_where!("message.id = ?").bind(id).fetch_one(self.connection()).await?)
    }

    pub async fn message_numbered(
        &mut self,
        account: i64,
        number: i64,
    ) -> Result<Option<StoredMessage>> {
        let select = messages_where!("message.account = ? AND number = ?");
        Ok(select.bind(account).bind(number).fetch_optional(self.connection()).await?)
    }

    pub async fn message_with(
        &mut self,
        contact: i64,
        direction: Direction,
        wire_id: &[u8],
    ) -> Result<Option<StoredMessage>> {
        let select = messages_where!("contact = ? AND direction = ? AND wire_id = ?").bind(contact);
        Ok(select.bind(direction).bind(wire_id).fetch_optional(self.connection()).await?)
    }

    /// Gives the first messages in `order` after a position, up to `limit` of them and about
    /// `max_size` of descriptions.
    pub async fn messages(
        &mut self,
        order: MessageOrder,
        after: i64,
        limit: usize,
        max_size: usize,
    ) -> Result<Vec<StoredMessage>> {
        let (select, owner) = match order {
            MessageOrder::OfAccount(id) => {
                (messages_where!("message.account = ? AND number > ? ORDER BY number LIMIT ?"), id)
            }
            MessageOrder::WithContact(id) => {
                (messages_where!("contact = ? AND number > ? ORDER BY number LIMIT ?"), id)
            }
            MessageOrder::OfAccountBackwards(id) => (
                messages_where!("message.account = ? AND number < ? ORDER BY number DESC LIMIT ?"),
                id,
            ),
            MessageOrder::WithContactBackwards(id) => {
                (messages_where!("contact = ? AND number < ? ORDER BY number DESC LIMIT ?"), id)
            }
            MessageOrder::ByChange(id) => (
                messages_where!("message.account = ? AND changed > ? ORDER BY changed LIMIT ?"),
                id,
            ),
        };
        let select = select.bind(owner).bind(after).bind(integer(limit as u64));
        let (mut rows, mut page, mut size) = (select.fetch(self.connection()), Vec::new(), 0);
        while size < max_size
            && let Some::<StoredMessage>(message) =
                futures_util::TryStreamExt::try_next(&mut rows).await?
        {
            size += message.description.len();
            page.push(message);
        }
        Ok(page)
    }

    /// Saves a message's state, error and progress, as one event of its account.
    pub async fn save_message(&mut self, message: &StoredMessage) -> Result<()> {
        let changed = self.next_event(message.account).await?;
        let update = sqlx::query(
            "UPDATE messages SET changed = ?, state = ?, error = ?, failure = ?, pieces_done = ?, pieces = ?, checksum = ? WHERE id = ?",
        );
        let update =
            update.bind(changed).bind(message.state).bind(&message.error).bind(message.failure);
        let update = update.bind(message.pieces_done).bind(&message.pieces);
        Ok(update
            .bind(message.checksum)
            .bind(message.id)
            .execute(self.connection())
            .await
            .map(drop)?)
    }

    /// Records why an incoming message will never be whole. Its pieces can never be read, so its file
    /// is erased and its room is freed.
    pub async fn give_up(
        &mut self,
        mut message: StoredMessage,
        why: (Failure, &str),
    ) -> Result<()> {
        message.set_error(Some(why));
        message.pieces = PieceSet::default();
        self.save_message(&message).await?;
        let update = sqlx::query(
            "INSERT OR REPLACE INTO loose_files SELECT file, 0 FROM messages WHERE id = ?1 AND file IS NOT NULL;
             UPDATE usage SET incoming = incoming + ?2 - kept FROM messages
                 WHERE id = ?1 AND usage.contact = messages.contact;
             UPDATE messages SET file = NULL, kept = ?2 WHERE id = ?1",
        );
        let kept = message.description.len() as u64 + OVERHEAD;
        Ok(update
            .bind(message.id)
            .bind(integer(kept))
            .execute(self.connection())
            .await
            .map(drop)?)
    }

    /// The incoming messages that were not whole when their last pieces expired, before `time`.
    pub async fn overdue_messages(&mut self, time: Timestamp) -> Result<Vec<i64>> {
        // The state is spelt out, or SQLite would not use the index of messages being received.
        let select = "SELECT id FROM messages WHERE state = 4 AND error IS NULL AND expires_at < ?";
        Ok(sqlx::query_scalar(select).bind(time).fetch_all(self.connection()).await?)
    }

    pub async fn has_message(&mut self, id: i64) -> Result<bool> {
        let select = sqlx::query_scalar("SELECT EXISTS (SELECT 1 FROM messages WHERE id = ?)");
        Ok(select.bind(id).fetch_one(self.connection()).await?)
    }

    /// Gives a failed message a new lifetime, and the wire id that it has now.
    pub async fn renew_message(&mut self, message: &StoredMessage) -> Result<()> {
        let update = sqlx::query("UPDATE messages SET wire_id = ?, expires_at = ? WHERE id = ?");
        let update = update.bind(&message.wire_id).bind(message.expires_at).bind(message.id);
        Ok(update.execute(self.connection()).await.map(drop)?)
    }

    /// Stores a message's key in clear again, as one for other software needs it until it has left.
    pub async fn unseal_message(
        &mut self,
        message: &StoredMessage,
        key: &MessageKey,
    ) -> Result<()> {
        self.replace_secret(message.secret, &padded(key.0.to_vec())).await?;
        let update = sqlx::query("UPDATE messages SET is_sealed = 0 WHERE id = ?").bind(message.id);
        Ok(update.execute(self.connection()).await.map(drop)?)
    }

    pub async fn delete_message(&mut self, id: i64) -> Result<()> {
        self.has_deleted_secrets = true;
        let delete = sqlx::query(
            "INSERT OR REPLACE INTO deleted_messages
                 SELECT contact, wire_id, state = ?2, expires_at FROM messages WHERE id = ?1 AND direction = ?3;
             DELETE FROM messages WHERE id = ?1",
        );
        let delete = delete.bind(id).bind(MessageState::Received).bind(Direction::In);
        Ok(delete.execute(self.connection()).await.map(drop)?)
    }

    /// Deletes an incoming message so that it may come again.
    pub async fn forget_message(&mut self, id: i64) -> Result<()> {
        self.has_deleted_secrets = true;
        let delete = sqlx::query("DELETE FROM messages WHERE id = ?").bind(id);
        Ok(delete.execute(self.connection()).await.map(drop)?)
    }

    /// For an incoming message that has been deleted, whether it had come whole.
    pub async fn was_deleted_whole(
        &mut self,
        contact: i64,
        wire_id: &[u8],
    ) -> Result<Option<bool>> {
        let select = "SELECT was_whole FROM deleted_messages WHERE contact = ? AND wire_id = ?";
        let select = sqlx::query_scalar(select).bind(contact).bind(wire_id);
        Ok(select.fetch_optional(self.connection()).await?)
    }

    /// The number of the message that was sent under an idempotency key.
    pub async fn sent_under(&mut self, account: i64, digest: &[u8]) -> Result<Option<i64>> {
        let select = "SELECT number FROM idempotency_keys WHERE account = ? AND digest = ?";
        let select = sqlx::query_scalar(select).bind(account).bind(digest);
        Ok(select.fetch_optional(self.connection()).await?)
    }

    pub async fn add_idempotency_key(
        &mut self,
        message: &StoredMessage,
        digest: &[u8],
        expires_at: Timestamp,
    ) -> Result<()> {
        let insert = sqlx::query("INSERT INTO idempotency_keys VALUES (?, ?, ?, ?)");
        let insert =
            insert.bind(message.account).bind(digest).bind(message.number).bind(expires_at);
        Ok(insert.execute(self.connection()).await.map(drop)?)
    }
}

/// A key in clear takes the room of a wrapped one, so that sealing can overwrite it where it lies.
fn padded(mut key: Vec<u8>) -> zeroize::Zeroizing<Vec<u8>> {
    key.resize(WRAPPED_SIZE, 0);
    key.into()
}

/// Gives nothing for an account that is not sealed.
fn wrap_key(account: &Account, key: &MessageKey) -> Result<Option<Vec<u8>>> {
    let damaged = || ErrorKind::Failed.because("a sealing key is damaged; restore a backup");
    let wrap = |public| vault::wrap(public, Purpose::History, &key.0).ok_or_else(damaged);
    account.sealing_key.as_deref().map(wrap).transpose()
}

/// Which messages are listed, and by which position.
#[derive(Clone, Copy)]
pub enum MessageOrder {
    /// An account's, by their numbers.
    OfAccount(i64),
    /// One conversation's, by their numbers.
    WithContact(i64),
    OfAccountBackwards(i64),
    WithContactBackwards(i64),
    /// An account's, by their last changes.
    ByChange(i64),
}
