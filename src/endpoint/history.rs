//! Reading and deleting an account's messages.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::timeout;

use super::assembly::OVERDUE;
use super::compose::is_media_type;
use super::content::{self, ContentReader};
use super::error::{EndpointError, ErrorKind, Result};
use super::health::DamagedMessages;
use super::names::safe_file_name;
use super::records::{Account, MessageOrder, StoredMessage};
use super::vault::{MessageKey, WrappingKey};
use super::views::{
    Failure, FileView, MessageEvent, MessageQuery, MessageState, MessageView, Progress,
};
use super::wire::{CHUNK_SIZE, Description};
use super::{Access, Endpoint, blocking, compute, contacts, outbox};
use crate::clock::Timestamp;

const PAGE_LEN: usize = 100;
/// A page ends once its descriptions have this size. JSON can make a text six times as long.
const PAGE_SIZE: usize = 64 << 10;
/// 9999-01-01. A contact can claim any date, and one beyond this could not be written.
const LATEST_DATE: i64 = 253_370_764_800;
const DAMAGED: &str = "it is damaged on this gateway's disk; restore a backup, or delete it";

/// A message's id is its number in the account, and a tag that only the account can make. So the id
/// of a deleted message still marks a place in the history, and no other account's id does.
pub(super) fn message_id(account: &Account, number: i64) -> String {
    let number = format!("{number:x}");
    format!("{}{number}", account.tag(&number))
}

pub(super) fn number_of(account: &Account, id: &str) -> Result<i64> {
    let number = id.get(12..).and_then(|digits| i64::from_str_radix(digits, 16).ok());
    number.filter(|number| message_id(account, *number) == id).ok_or_else(unknown_message)
}

fn unknown_message() -> EndpointError {
    ErrorKind::NotFound.because("the account has no message with that id")
}

fn note_damage(damaged: &DamagedMessages, message: i64) -> EndpointError {
    damaged.lock().insert(message);
    ErrorKind::Failed.because(DAMAGED)
}

/// A message's content, open for reading. All that it gives has been authenticated.
pub struct Content {
    pub size: u64,
    pub sha256: [u8; 32],
    pub file_name: Option<String>,
    key: MessageKey,
    /// Empty content has no file.
    reader: Option<Arc<ContentReader>>,
    message: i64,
    damaged: DamagedMessages,
}

impl Content {
    /// Reads from `offset`, at most 64 KiB. It gives nothing only at the end.
    pub async fn read(&self, offset: u64) -> Result<Bytes> {
        let Some(reader) = self.reader.clone().filter(|_| offset < self.size) else {
            return Ok(Bytes::new());
        };
        let (key, index) = (self.key.clone(), offset / CHUNK_SIZE as u64);
        let chunk = blocking(move || reader.chunk(&key, index)).await?;
        let chunk = Bytes::from(chunk.ok_or_else(|| note_damage(&self.damaged, self.message))?);
        Ok(chunk.slice(usize::try_from(offset % CHUNK_SIZE as u64).unwrap_or_default()..))
    }
}

impl Endpoint {
    /// Gives one page, whose JSON is under 1 MiB.
    pub async fn messages(
        &self,
        access: &Access,
        query: &MessageQuery,
    ) -> Result<Vec<MessageView>> {
        let mut db = self.records.read().await?;
        let account = db.account(access.account).await?;
        let order = match &query.with {
            Some(name) => {
                MessageOrder::WithContact(contacts::find(&mut db, access, name).await?.1.id)
            }
            None => MessageOrder::OfAccount(account.id),
        };
        drop(db);
        let after = query.after.as_ref().map_or(Ok(0), |id| number_of(&account, id))?;
        let limit = query.limit.unwrap_or(PAGE_LEN);
        let page = self.page(access, order, after, limit, query.wait).await?;
        Ok(page.into_iter().map(|event| event.message).collect())
    }

    /// The position of the account's latest event.
    pub async fn latest_event(&self, access: &Access) -> Result<u64> {
        self.records.read().await?.last_event(access.account).await
    }

    /// Gives one page of the events after a position, and waits up to `wait` for the first. Each
    /// message is given once, as it is now, however often it has changed.
    pub async fn events(
        &self,
        access: &Access,
        after: u64,
        wait: Duration,
    ) -> Result<Vec<MessageEvent>> {
        let after = after.try_into().unwrap_or(i64::MAX);
        self.page(access, MessageOrder::ByChange(access.account), after, PAGE_LEN, wait).await
    }

    pub(super) async fn page(
        &self,
        access: &Access,
        order: MessageOrder,
        after: i64,
        limit: usize,
        wait: Duration,
    ) -> Result<Vec<MessageEvent>> {
        let (mut commits, started) = (self.records.commits(), tokio::time::Instant::now());
        loop {
            let mut db = self.records.read().await?;
            commits.mark_unchanged();
            let account = db.account(access.account).await?;
            let (key, page) = (
                access.sealing_key(&account)?,
                db.messages(order, after, limit.min(PAGE_LEN), PAGE_SIZE).await?,
            );
            drop(db);
            if !page.is_empty() {
                let now = self.now().ok();
                let event = move |message: &StoredMessage| MessageEvent {
                    position: message.changed,
                    message: view(&account, message, key.as_ref(), now),
                };
                return compute(move || page.iter().map(event).collect()).await;
            }
            if timeout(wait.saturating_sub(started.elapsed()), commits.changed()).await.is_err()
                || started.elapsed() > wait + Duration::from_secs(1)
            {
                return Ok(Vec::new());
            }
        }
    }

    pub async fn message(&self, access: &Access, id: &str) -> Result<MessageView> {
        let (account, message) = self.find_message(access, id).await?;
        Ok(view(&account, &message, access.sealing_key(&account)?.as_ref(), self.now().ok()))
    }

    /// Opens a message's file, or a service message's content.
    pub async fn open_content(&self, access: &Access, id: &str) -> Result<Content> {
        let (account, message) = self.find_message(access, id).await?;
        let damaged = self.health.lock().damaged.clone();
        let opened = open(&message, access.sealing_key(&account)?.as_ref());
        let (key, Description { file_name, media_type, size, sha256, .. }) =
            opened.ok_or_else(|| note_damage(&damaged, message.id))?;
        if file_name.is_none() && media_type.is_none() {
            return Err(ErrorKind::NotFound.because("the message has no file"));
        }
        if message.state == MessageState::Receiving {
            return Err(ErrorKind::Conflict.because("the file has not come whole yet"));
        }
        let (path, layout) =
            (message.file.as_ref().map(|name| self.records.file(name)), message.layout());
        let reader =
            blocking(move || path.map_or(Ok(None), |path| ContentReader::open(path, layout)))
                .await?;
        if size != layout.size || size > 0 && reader.is_none() {
            return Err(note_damage(&damaged, message.id));
        }
        let sha256 = sha256.try_into().unwrap_or_default();
        Ok(Content {
            size,
            sha256,
            file_name,
            key,
            reader: reader.map(Arc::new),
            message: message.id,
            damaged,
        })
    }

    pub(super) async fn find_message(
        &self,
        access: &Access,
        id: &str,
    ) -> Result<(Account, StoredMessage)> {
        let mut db = self.records.read().await?;
        let account = db.account(access.account).await?;
        let message = db.message_numbered(account.id, number_of(&account, id)?).await?;
        Ok((account, message.ok_or_else(unknown_message)?))
    }

    /// Deletes all of them, or none if one is unknown. What has not left the home yet is not sent.
    pub async fn delete_messages(&self, access: &Access, ids: &[String]) -> Result<()> {
        let mut db = self.records.write().await?;
        let (account, mut rows) = (db.account(access.account).await?, Vec::new());
        for id in ids {
            let message = db.message_numbered(account.id, number_of(&account, id)?).await?;
            let message = message.ok_or_else(unknown_message)?;
            outbox::withdraw(&mut db, &message).await?;
            rows.push(message.id);
        }
        for row in rows {
            db.delete_message(row).await?;
        }
        db.commit().await?;
        self.finish_deleting().await
    }

    /// Takes the parcels of deleted messages out of the queue, and erases their files.
    pub(super) async fn finish_deleting(&self) -> Result<()> {
        self.restart_receiver.notify_one();
        self.recall_now().await.and(self.erase_loose_files().await)?;
        let damaged = self.health.lock().damaged.clone();
        let messages = damaged.lock().clone();
        for message in messages {
            if !self.records.read().await?.has_message(message).await? {
                damaged.lock().remove(&message);
            }
        }
        Ok(())
    }

    pub(super) async fn erase_loose_files(&self) -> Result<()> {
        let _one_at_a_time = self.erasing.lock().await;
        loop {
            let names = self.records.read().await?.files_to_erase().await?;
            if names.is_empty() {
                return Ok(());
            }
            let paths: Vec<_> = names.iter().map(|name| self.records.file(name)).collect();
            blocking(move || paths.iter().try_for_each(|path| content::erase(path))).await?;
            let mut db = self.records.write().await?;
            for name in &names {
                db.forget_loose_file(name).await?;
            }
            db.commit().await?;
        }
    }
}

/// Decrypts a message's description, and makes safe what a contact has put in it.
fn open(
    message: &StoredMessage,
    sealing_key: Option<&WrappingKey>,
) -> Option<(MessageKey, Description)> {
    let key = message.key(sealing_key)?;
    let mut description = key.open_description(&message.description)?;
    description.sent_at = description.sent_at.clamp(0, LATEST_DATE);
    description.file_name = description.file_name.as_deref().map(safe_file_name);
    if let Some(media_type) = description.media_type.as_mut().filter(|found| !is_media_type(found))
    {
        *media_type = "application/octet-stream".into();
    }
    Some((key, description))
}

/// A damaged message is listed with its error, so that it hides no other.
pub(super) fn view(
    account: &Account,
    message: &StoredMessage,
    sealing_key: Option<&WrappingKey>,
    now: Option<Timestamp>,
) -> MessageView {
    let (layout, state) = (message.layout(), message.state);
    let is_under_way =
        matches!(state, MessageState::Waiting | MessageState::Receiving) && layout.size > 0;
    let is_overdue =
        state == MessageState::Receiving && now.is_some_and(|now| message.expires_at < now);
    let overdue = is_overdue.then(|| OVERDUE.1.into());
    let mut view = MessageView {
        id: message_id(account, message.number),
        contact: message.contact_name.clone(),
        direction: message.direction,
        state,
        error: message.error.clone().or(overdue),
        sent_at: message.stored_at,
        text: None,
        media_type: None,
        file: None,
        number: message.number,
        failure: message.failure.or(is_overdue.then_some(Failure::Expired)),
        progress: is_under_way
            .then(|| Progress { bytes: layout.size_of(message.pieces_done), of: layout.size }),
    };
    match open(message, sealing_key) {
        None => (view.failure, view.error) = (Some(Failure::Damaged), Some(DAMAGED.into())),
        Some((_, Description { sent_at, text, file_name, media_type, size, sha256 })) => {
            (view.sent_at, view.text, view.media_type) =
                (Timestamp::from_unix(sent_at), text, media_type);
            view.file = file_name.map(|name| FileView { name, size, sha256: hex::encode(sha256) });
        }
    }
    view
}
