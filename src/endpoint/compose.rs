//! Taking a new message from its author: checking it, encrypting its content as it comes, and
//! putting it on disk.

use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;

use super::assembly::text_of;
use super::contacts::{self, check_can_write_to};
use super::content::{ContentWriter, Digests};
use super::error::{ErrorKind, Result};
use super::history::message_id;
use super::names::safe_file_name;
use super::records::{Account, Contact, NewMessage, Outgoing};
use super::space::Need;
use super::vault::{self, MessageKey, Purpose};
use super::views::{
    ContactKind, DEFAULT_MESSAGE_LIFETIME, Direction, Draft, Failure, MAX_FILE_SIZE,
    MAX_MESSAGE_LIFETIME, MAX_SERVICE_MESSAGE_SIZE, MAX_TEXT_SIZE, MessageState, Sent,
};
use super::wire::{
    AUTHORIZATION_TYPE, CHUNK_SIZE, Description, Layout, MAX_CHUNKS_PER_PIECE, MAX_TYPE_LEN,
    PACKET_TYPE, SEALED_CHUNK_SIZE,
};
use super::{Access, Endpoint, blocking};
use crate::clock::{DAY, Timestamp};
use crate::message::SEALING_OVERHEAD;
use crate::pki::Hash;
use crate::secret::random_bytes;

/// How much content is gathered before it is encrypted and written.
const BUFFER_SIZE: usize = 4 * CHUNK_SIZE;
const IDEMPOTENCY_TIME: Duration = DAY.saturating_mul(7);

/// A message whose content is being written. Dropping it leaves nothing behind.
pub struct Upload {
    endpoint: Arc<Endpoint>,
    account: i64,
    contact: i64,
    kind: ContactKind,
    draft: Draft,
    /// The most content that this message may have.
    max_size: u64,
    /// Present if its idempotency key has been used. The content is then thrown away.
    earlier: Option<Sent>,
    key: MessageKey,
    size: u64,
    buffer: Vec<u8>,
    file: Option<String>,
    /// It is absent before the first write, and after one that failed.
    writer: Option<ContentWriter>,
}

impl Endpoint {
    /// Checks the draft. Nothing is sent until [`Upload::finish`].
    pub async fn begin_message(
        self: &Arc<Self>,
        access: &Access,
        mut draft: Draft,
    ) -> Result<Upload> {
        check_draft(&draft)?;
        self.now()?;
        let mut db = self.records.read().await?;
        let (account, contact) = contacts::find(&mut db, access, &draft.contact).await?;
        let earlier = match idempotency_digest(&draft) {
            Some(digest) => db.sent_under(account.id, &digest).await?,
            None => None,
        };
        let mut buffer = Vec::new();
        if contact.kind != ContactKind::Awalad && draft.media_type.is_none() {
            if draft.file_name.is_some() {
                return Err(ErrorKind::Invalid.because(format!(
                    "{} is other Awala software, which takes a file only as a service message; give its type",
                    contact.name
                )).coded("no-files"));
            }
            (buffer, draft.media_type) =
                (draft.text.take().unwrap_or_default().into(), Some("text/plain".into()));
            draft.content_size = None;
        }
        let max_size = match (&draft.media_type, &draft.file_name, contact.kind) {
            (None, None, _) => 0,
            (None, Some(_), _) => MAX_FILE_SIZE,
            (Some(_), _, ContactKind::Awalad) => MAX_SERVICE_MESSAGE_SIZE,
            // It has to fit in the queue in one parcel.
            (Some(_), ..) => MAX_SERVICE_MESSAGE_SIZE
                .min(self.gateway.built_in.share().saturating_sub(SEALING_OVERHEAD as u64)),
        };
        let upload = Upload {
            endpoint: self.clone(),
            account: account.id,
            contact: contact.id,
            kind: contact.kind,
            max_size,
            earlier: earlier.map(|number| Sent { id: message_id(&account, number), warning: None }),
            key: MessageKey::random(),
            size: buffer.len() as u64,
            buffer,
            file: None,
            writer: None,
            draft,
        };
        if upload.earlier.is_none() {
            let size = upload.draft.content_size.unwrap_or(upload.size);
            check_can_write_to(&contact)?;
            upload.check_size(size)?;
            self.check_room(&mut db, Need { kept: size, on_disk: size }).await?;
        }
        Ok(upload)
    }

    /// Sends a message that has failed once more, with a new lifetime. If it had arrived after all, it
    /// does not appear twice.
    pub async fn send_again(&self, access: &Access, id: &str) -> Result<()> {
        let row = self.find_message(access, id).await?.1.id;
        let (now, mut db) = (self.now()?, self.records.write().await?);
        let (account, mut message) = (db.account(access.account).await?, db.message(row).await?);
        if message.state != MessageState::Failed {
            return Ok(());
        }
        let contact = db.contact(message.contact).await?;
        check_can_write_to(&contact)?;
        let key = message.key(access.sealing_key(&account)?.as_ref());
        let key = key.ok_or_else(|| ErrorKind::Failed.because("the message is damaged"))?;
        let was_in_pieces = message.layout().chunks_per_piece <= MAX_CHUNKS_PER_PIECE;
        let kind = if was_in_pieces { ContactKind::Awalad } else { contact.kind };
        let wrapped_key = wrap_for(&contact, kind, &key)?;
        if wrapped_key.is_none() {
            db.unseal_message(&message, &key).await?;
        }
        // The contact remembers these two verdicts under the message's wire id.
        if matches!(message.failure, Some(Failure::Declined | Failure::Damaged)) {
            message.wire_id = random_bytes::<16>().into();
        }
        (message.state, message.pieces_done) = (MessageState::Waiting, 0);
        message.expires_at = now + DEFAULT_MESSAGE_LIFETIME;
        message.set_error(None);
        db.renew_message(&message).await?;
        db.save_message(&message).await?;
        db.save_outgoing(&Outgoing::new(&message, wrapped_key)).await?;
        db.commit().await?;
        self.queue_now(contact.id, Some(message.id)).await;
        Ok(())
    }

    /// Says why a message for this contact cannot leave, if someone has to act before it can.
    fn obstacle(&self, account: &Account, contact: &Contact, now: Timestamp) -> Option<String> {
        let (name, issuers) = (&contact.name, self.gateway.built_in.issuers());
        match self.route(account, contact, now) {
            None => Some(format!(
                "{name} has lapsed, so the message waits; check the clock, and exchange a new invitation"
            )),
            Some(route) if route.address.is_none() || issuers.abroad.is_some() => None,
            Some(route) if route.neighbour.is_some() => None,
            Some(_) if issuers.has_upstream => {
                Some("the message waits until this gateway has paired with its Internet gateway".into())
            }
            Some(_) => Some(
                "the message waits until this gateway has an Internet gateway; set upstream.address".into(),
            ),
        }
    }
}

impl Upload {
    /// Takes the next part of the content, of any length.
    pub async fn write(&mut self, bytes: &[u8]) -> Result<()> {
        if self.earlier.is_some() {
            return Ok(());
        }
        self.check_size(self.size + bytes.len() as u64)?;
        for part in bytes.chunks(CHUNK_SIZE) {
            self.buffer.extend(part);
            self.size += part.len() as u64;
            if self.buffer.len() >= BUFFER_SIZE {
                self.flush().await?;
            }
        }
        Ok(())
    }

    fn check_size(&self, size: u64) -> Result<()> {
        if size <= self.max_size {
            return Ok(());
        }
        let what = if self.draft.media_type.is_some() {
            "a service message to this contact"
        } else {
            "a file"
        };
        Err(ErrorKind::TooLarge
            .because(format!("{what} may have at most {}", ByteSize(self.max_size))))
    }

    async fn flush(&mut self) -> Result<()> {
        let (endpoint, writer) = (&self.endpoint, self.writer.take());
        let need = Need { kept: self.size, on_disk: self.buffer.len() as u64 };
        if self.file.is_some() && writer.is_none() {
            return Err(
                ErrorKind::Failed.because("an earlier part of the content could not be written")
            );
        }
        endpoint.check_room(&mut endpoint.records.read().await?, need).await?;
        if self.file.is_none() {
            self.file = endpoint.new_file(self.size).await?;
        }
        let Some(path) = self.file.as_ref().map(|name| endpoint.records.file(name)) else {
            return Ok(());
        };
        let (key, buffer) = (self.key.clone(), std::mem::take(&mut self.buffer));
        let written = blocking(move || {
            let mut writer = writer.map_or_else(|| ContentWriter::create(path, key), Ok)?;
            writer.write(&buffer).map(|()| writer)
        });
        self.writer = Some(written.await?);
        Ok(())
    }

    /// Returns once the message is on disk, and queued as far as there is room.
    pub async fn finish(mut self) -> Result<Sent> {
        if let Some(earlier) = self.earlier.take() {
            return Ok(earlier);
        }
        if self.draft.content_size.is_some_and(|size| size != self.size) {
            return Err(
                ErrorKind::Invalid.because("the content was not as long as it was said to be")
            );
        }
        let is_all_buffered = self.buffer.len() as u64 == self.size;
        let shown = self.draft.media_type.as_ref().filter(|_| is_all_buffered);
        let text = shown
            .and_then(|media_type| text_of(media_type, &self.buffer))
            .or(self.draft.text.take());
        if self.size > 0 {
            self.flush().await?;
        }
        let digests = match self.writer.take() {
            Some(writer) => blocking(move || writer.finish()).await?,
            None => Digests::of_nothing(),
        };
        // From here on it is finished even if its author goes away, so that no file is left over.
        let finishing = tokio::spawn(async move {
            let (stored, sent) = match self.store(text, digests).await {
                Ok((message, sent)) => (message, Ok(sent)),
                Err(error) => (None, Err(error)),
            };
            match (stored, &self.file) {
                (Some(message), _) => self.endpoint.queue_now(self.contact, Some(message)).await,
                // If the disk fails at this too, the file is erased after the next start.
                (None, Some(file)) => drop(self.endpoint.abandon(file).await),
                (None, None) => {}
            }
            sent
        });
        finishing.await.map_err(|error| ErrorKind::Failed.because(error))?
    }

    /// Commits the message, and gives its row. There is none if another upload with the same
    /// idempotency key has finished meanwhile.
    async fn store(&self, text: Option<String>, digests: Digests) -> Result<(Option<i64>, Sent)> {
        let Self { endpoint, draft, key, .. } = self;
        let (now, mut db) = (endpoint.now()?, endpoint.records.write().await?);
        let (account, contact) = (db.account(self.account).await?, db.contact(self.contact).await?);
        let idempotency_digest = idempotency_digest(draft);
        if let Some(digest) = &idempotency_digest
            && let Some(number) = db.sent_under(account.id, digest).await?
        {
            return Ok((None, Sent { id: message_id(&account, number), warning: None }));
        }
        check_can_write_to(&contact)?;
        let wrapped_key = wrap_for(&contact, self.kind, key)?;
        let file_name = draft.file_name.as_deref().filter(|_| draft.media_type.is_none());
        let description = key.seal_description(&Description {
            sent_at: now.unix(),
            text,
            file_name: file_name.map(safe_file_name),
            media_type: draft.media_type.clone(),
            size: self.size,
            sha256: digests.sha256,
        });
        let layout = Layout { size: self.size, chunks_per_piece: self.chunks_per_piece() };
        let kept = NewMessage::kept_size(layout, description.len());
        endpoint.check_room(&mut db, Need { kept, on_disk: description.len() as u64 }).await?;
        let expires_at = now + draft.lifetime;
        let new = NewMessage {
            contact: contact.id,
            direction: Direction::Out,
            wire_id: random_bytes(),
            state: MessageState::Waiting,
            stored_at: now,
            expires_at,
            key,
            keeps_key: wrapped_key.is_none(),
            file: self.file.as_deref(),
            layout,
            description: &description,
            checksum: Some(digests.checksum),
        };
        let message = db.add_message(&account, new).await?;
        db.save_outgoing(&Outgoing::new(&message, wrapped_key)).await?;
        if let Some(digest) = &idempotency_digest {
            db.add_idempotency_key(&message, digest, now + IDEMPOTENCY_TIME).await?;
        }
        db.commit().await?;
        let warning = endpoint.obstacle(&account, &contact, now);
        Ok((Some(message.id), Sent { id: message_id(&account, message.number), warning }))
    }

    /// Pieces are smaller where the queue is so small that four would not fit in a share. A message
    /// for other software is one piece, whatever its size.
    fn chunks_per_piece(&self) -> u32 {
        if self.kind != ContactKind::Awalad {
            return u32::MAX;
        }
        let fitting = self.endpoint.gateway.built_in.share() / 4 / SEALED_CHUNK_SIZE as u64;
        fitting.try_into().unwrap_or(u32::MAX).clamp(1, MAX_CHUNKS_PER_PIECE)
    }
}

/// Wraps a message's key for a contact on `awalad`. Other software needs none. It fails if the contact
/// is no longer of the `kind` that the message was made for.
fn wrap_for(contact: &Contact, kind: ContactKind, key: &MessageKey) -> Result<Option<Vec<u8>>> {
    let transfer_key = contact.theirs.as_ref().and_then(|theirs| theirs.transfer_key);
    let wrapped_key =
        transfer_key.and_then(|public| vault::wrap(&public, Purpose::Transfer, &key.0));
    if contact.kind != kind || wrapped_key.is_some() != (kind == ContactKind::Awalad) {
        let reason =
            "has lapsed, or has other keys now; exchange a new invitation if this happens again";
        return Err(ErrorKind::Conflict.because(format!("{} {reason}", contact.name)));
    }
    Ok(wrapped_key)
}

fn idempotency_digest(draft: &Draft) -> Option<[u8; 32]> {
    draft.idempotency_key.as_ref().map(|key| Hash::sha256([key.as_bytes()]))
}

fn check_draft(Draft { text, file_name, media_type, lifetime, .. }: &Draft) -> Result<()> {
    let invalid = |reason| Err(ErrorKind::Invalid.because(reason));
    if text.as_ref().is_some_and(|text| text.len() > MAX_TEXT_SIZE) {
        return Err(
            ErrorKind::TooLarge.because("a text may have at most 64 KiB; send it as a file")
        );
    }
    if *lifetime < Duration::from_secs(1) || *lifetime > MAX_MESSAGE_LIFETIME {
        return invalid("a message's lifetime is from a second to 180 days");
    }
    match media_type.as_deref() {
        None if file_name.is_none() && text.as_ref().is_none_or(String::is_empty) => {
            invalid("the message is empty")
        }
        Some(_) if text.is_some() => invalid("a service message has no text besides its content"),
        Some(AUTHORIZATION_TYPE | PACKET_TYPE) => {
            invalid("messages of that type are only for awalad to send")
        }
        Some(media_type) if !is_media_type(media_type) || !media_type.contains('/') => {
            invalid("a type is a media type such as text/plain, of up to 255 ASCII characters")
        }
        _ => Ok(()),
    }
}

pub(super) fn is_media_type(text: &str) -> bool {
    (1..=MAX_TYPE_LEN).contains(&text.len()) && text.bytes().all(|c| (b' '..=b'~').contains(&c))
}
