//! Making the next parcel for a contact, and handing it to the gateway.
//!
//! Notes go first, and then messages, the smallest first. The pieces of files are queued only a few
//! at a time while they can leave, so that a text never waits behind many. While they must wait for a
//! courier, they may fill half of the account's share, so that one trip takes as much as it can.

use super::channel::{Body, ParcelPlan, Route};
use super::contacts::standard_form;
use super::content::ContentReader;
use super::departures::Whereabouts;
use super::error::{ErrorKind, Result};
use super::outbox::{self, Fate};
use super::records::{Account, Contact, Db, Outgoing, ParcelRecord, StoredMessage};
use super::views::{ContactKind, DEFAULT_MESSAGE_LIFETIME, Failure};
use super::wire::{AUTHORIZATION_TYPE, MAX_CHUNKS_PER_PIECE, Packet, Part, SEALED_CHUNK_SIZE};
use super::{Endpoint, blocking};
use crate::clock::Timestamp;
use crate::gateway::{Cause, NO_INTERNET_ADDRESS, NeighbourState};
use crate::message::SEALING_OVERHEAD;

/// Content of more than this size counts against the room for files.
const BULKY: u64 = 16 << 10;
/// How much of one contact's files is queued while parcels can leave: four pieces.
pub(super) const WINDOW: u64 = 4 * MAX_CHUNKS_PER_PIECE as u64 * SEALED_CHUNK_SIZE as u64;

/// What came of trying to queue one parcel.
#[derive(PartialEq, Eq)]
pub(super) enum Queueing {
    Queued,
    /// Nothing is due, or the pieces of files have all the room that they may have.
    NothingNow,
    /// The gateway has no room for a parcel.
    Full {
        is_bulky: bool,
    },
    /// A message is due, and the contact has lapsed.
    Stranded,
}

/// Which parcels may be queued.
#[derive(Clone, Copy)]
pub(super) enum Scope {
    All {
        with_bulk: bool,
    },
    /// Only a note, and the pieces of this message if there is one.
    Only(Option<i64>),
}

/// A parcel that is about to be recorded, and is made only after that.
struct RecordedParcel {
    plan: ParcelPlan,
    body: Body,
    record: ParcelRecord,
}

impl Endpoint {
    pub(super) async fn queue_next(
        &self,
        parcels: &mut Whereabouts,
        contact: i64,
        scope: Scope,
    ) -> Result<Queueing> {
        self.find_recorded(parcels).await?;
        let (now, mut db) = (self.now()?, self.records.write().await?);
        let mut contact = db.contact(contact).await?;
        if contact.is_blocked {
            return Ok(Queueing::NothingNow);
        }
        let account = db.account(contact.account).await?;
        if self.authorize_if_due(&mut db, &account, &mut contact).await? {
            db.save_contact(&contact).await?;
        }
        let outgoing = match scope {
            Scope::All { with_bulk } => db
                .next_outgoing(contact.id)
                .await?
                .filter(|next| with_bulk || next.content_size <= BULKY),
            Scope::Only(Some(message)) => db.outgoing(message).await?.filter(Outgoing::is_ready),
            Scope::Only(None) => None,
        };
        let outgoing = outgoing.filter(|outgoing| now < outgoing.expires_at);
        let Some(route) = self.route(&account, &contact, now) else {
            db.commit().await?;
            return Ok(if outgoing.is_some() { Queueing::Stranded } else { Queueing::NothingNow });
        };
        let is_note_due = contact.channel.owes_note
            || contact.channel.announce_at.is_some_and(|at| at <= now)
            || contact.kind == ContactKind::Awalad && db.has_receipts_due(contact.id, now).await?;
        let draft = match outgoing {
            _ if is_note_due => {
                self.draft_note(&mut db, &account, &mut contact, route, now).await?
            }
            Some(outgoing) if self.has_room_for(&mut db, &outgoing, &route).await? => {
                self.draft_piece(&mut db, &account, &mut contact, route, outgoing).await?
            }
            _ => return db.commit().await.map(|()| Queueing::NothingNow),
        };
        db.save_channel(&contact).await?;
        match draft {
            Some(draft) => self.hand_over(parcels, db, draft).await,
            // What was due has been dealt with otherwise, so the next may be due too.
            None => db.commit().await.map(|()| Queueing::Queued),
        }
    }

    /// Commits the record of a parcel, and then makes the parcel and queues it.
    async fn hand_over(
        &self,
        parcels: &mut Whereabouts,
        mut db: Db,
        parcel: RecordedParcel,
    ) -> Result<Queueing> {
        let RecordedParcel { plan, body, record } = parcel;
        db.add_parcel(&record).await?;
        if record.message.is_none() {
            db.recall_superseded(record.contact).await?;
        }
        let ParcelRecord { name, bulk, .. } = record;
        parcels.note_gone(name.clone(), Fate::Unknown);
        db.commit().await?;
        let registration = plan.registration.clone();
        match self.gateway.built_in.deliver(&registration, plan.make(body).await?).await {
            Ok(Some(id)) => parcels.note_queued(name, id),
            Ok(None) => parcels.note_gone(name, Fate::Left),
            Err(denial) if denial.cause == Cause::Full => {
                parcels.note_gone(name, Fate::NotQueued);
                return Ok(Queueing::Full { is_bulky: bulk > 0 });
            }
            // That refusal is of the account, and says nothing of the message.
            Err(denial) if denial.cause.is_final() && denial.cause != Cause::Forbidden => {
                parcels.note_gone(name, Fate::Refused(denial.reason));
            }
            Err(denial) => return Err(denial.into()),
        }
        Ok(Queueing::Queued)
    }

    async fn has_room_for(&self, db: &mut Db, outgoing: &Outgoing, route: &Route) -> Result<bool> {
        if outgoing.content_size <= BULKY {
            return Ok(true);
        }
        let (built_in, queued) = (
            &self.gateway.built_in,
            db.queued_bulk(outgoing.contact, route.address.is_none()).await?,
        );
        let size = bulk_of(outgoing, &db.message(outgoing.message).await?);
        let is_linked =
            route.address.is_none() || route.neighbour == Some(NeighbourState::Connected);
        let is_online =
            route.address.as_deref() != Some(NO_INTERNET_ADDRESS) && !built_in.is_cut_off();
        let (share, must_wait) = (built_in.share(), !is_linked && !is_online);
        let most = if must_wait { share / 2 } else { WINDOW.min(share / 2) };
        // The last eighth of the share is left for texts and notes, and the one before it for
        // contacts who have no piece queued.
        Ok(match (queued.of_all, queued.of_contact) {
            (0, _) => true,
            (all, 0) => all + size <= share / 8 * 7,
            (all, own) => all + size <= share / 4 * 3 && own + size <= most,
        })
    }

    /// Drafts a parcel with our authorization, the receipts that we owe, or only what we hold.
    async fn draft_note(
        &self,
        db: &mut Db,
        account: &Account,
        contact: &mut Contact,
        route: Route,
        now: Timestamp,
    ) -> Result<Option<RecordedParcel>> {
        let channel = &mut contact.channel;
        channel.owes_note = false;
        if channel.announce_at.is_some_and(|at| at <= now) {
            channel.announce_at = Some(outbox::next_resend(channel.announcements, now));
            channel.announcements += 1;
        }
        if contact.kind != ContactKind::Awalad {
            // An authorization with no Internet address would only replace one that may work again.
            let is_of_use = contact.ours.as_ref().is_some_and(|ours| ours.abroad.is_some());
            let is_far = route.address.is_some() && route.neighbour.is_none();
            if contact.channel.announce_at.is_none() || !is_of_use && is_far {
                return Ok(None);
            }
        }
        let plan =
            self.plan_parcel(db, account, contact, route, now + DEFAULT_MESSAGE_LIFETIME).await?;
        let body = if contact.kind == ContactKind::Awalad {
            let receipts = db.assign_receipts(contact.id, &plan.header.message_id, now).await?;
            // In one home, the key that these messages offered for replies can decrypt their traces too.
            contact.channel.peer_key_carried_messages |=
                !receipts.is_empty() && plan.header.internet_address.is_none();
            Body::Packet(Packet { receipts, ..contact.packet(false) }.into())
        } else {
            let content =
                contact.ours.as_ref().and_then(|ours| standard_form(ours, &plan.offered_key()));
            let Some(content) = content else { return Ok(None) };
            Body::Plain { media_type: AUTHORIZATION_TYPE.into(), content }
        };
        Ok(Some(RecordedParcel { record: record_of(&plan, contact), plan, body }))
    }

    /// Drafts the next piece of a message. If its content is damaged, the message fails instead.
    async fn draft_piece(
        &self,
        db: &mut Db,
        account: &Account,
        contact: &mut Contact,
        route: Route,
        mut outgoing: Outgoing,
    ) -> Result<Option<RecordedParcel>> {
        let (message, piece) =
            (db.message(outgoing.message).await?, outgoing.pending.first().unwrap_or(0));
        outgoing.pending.remove(piece);
        let bulk = bulk_of(&outgoing, &message);
        let body = match &outgoing.wrapped_key {
            Some(wrapped_key) => {
                let part = self.read_part(&message, &outgoing, wrapped_key, piece).await?;
                part.map(|part| {
                    Body::Packet(Packet { part: Some(part), ..Packet::default() }.into())
                })
            }
            None => self.read_service_message(&message).await?,
        };
        let Some(mut body) = body else {
            let reason = "its copy on this gateway's disk is damaged; send it again";
            return outbox::fail(db, message.id, Failure::Damaged, reason).await.map(|()| None);
        };
        let mut plan = self.plan_parcel(db, account, contact, route, message.expires_at).await?;
        if let Body::Packet(packet) = &mut body {
            contact.channel.peer_key_carried_messages = true;
            **packet = Packet { part: packet.part.take(), ..contact.packet(bulk > 0) };
        } else {
            plan.header.message_id =
                outgoing.parcel_name.get_or_insert(plan.header.message_id).clone();
        }
        db.save_outgoing(&outgoing).await?;
        let record =
            ParcelRecord { message: Some(message.id), piece, bulk, ..record_of(&plan, contact) };
        Ok(Some(RecordedParcel { plan, body, record }))
    }

    /// Reads a piece as it is stored, which needs no key. It gives nothing if the file is damaged.
    async fn read_part(
        &self,
        message: &StoredMessage,
        outgoing: &Outgoing,
        wrapped_key: &[u8],
        piece: u32,
    ) -> Result<Option<Part>> {
        let (layout, path) =
            (message.layout(), message.file.as_ref().map(|name| self.records.file(name)));
        let chunks = match path {
            None => Some(Vec::new()),
            Some(path) => {
                blocking(move || match ContentReader::open(path, layout)? {
                    Some(reader) => reader.sealed_chunks(layout.chunks_of(piece)),
                    None => Ok(None),
                })
                .await?
            }
        };
        Ok(chunks.map(|chunks| Part {
            id: message.wire_id.clone(),
            expires_at: message.expires_at.unix(),
            wrapped_key: wrapped_key.into(),
            description: message.description.clone(),
            chunks_per_piece: layout.chunks_per_piece,
            piece,
            chunks: chunks.into(),
            is_last: outgoing.pending.count() == 0,
        }))
    }

    /// Decrypts a message for other software. It gives nothing if the message is damaged.
    async fn read_service_message(&self, message: &StoredMessage) -> Result<Option<Body>> {
        let Some(key) = message.key(None) else { return Ok(None) };
        let media_type =
            key.open_description(&message.description).and_then(|found| found.media_type);
        let (layout, path) =
            (message.layout(), message.file.as_ref().map(|name| self.records.file(name)));
        let content = match path {
            None => Some(Vec::new()),
            Some(path) => {
                blocking(move || match ContentReader::open(path, layout)? {
                    Some(reader) => reader.whole(&key, SEALING_OVERHEAD),
                    None => Ok(None),
                })
                .await?
            }
        };
        Ok(media_type.zip(content).map(|(media_type, content)| Body::Plain { media_type, content }))
    }

    /// Queues a ping or a pong, which is never sent again. Returns false if the contact cannot be
    /// written to now.
    pub(super) async fn post(
        &self,
        contact: i64,
        media_type: &str,
        content: impl FnOnce(&Contact) -> Vec<u8>,
        until: Timestamp,
    ) -> Result<bool> {
        self.queue_now(contact, None).await;
        let parcels = &mut self.sender.lock().await.parcels;
        self.find_recorded(parcels).await?;
        let (now, mut db) = (self.now()?, self.records.write().await?);
        let mut contact = db.contact(contact).await?;
        let account = db.account(contact.account).await?;
        // Under an invitation's key, only a packet can say who it is from.
        let route = self.route(&account, &contact, now);
        let Some(route) = route.filter(|_| contact.invitation_key.is_none() && !contact.is_blocked)
        else {
            return Ok(false);
        };
        let plan = self.plan_parcel(&mut db, &account, &mut contact, route, until).await?;
        db.save_channel(&contact).await?;
        let body = Body::Plain { media_type: media_type.into(), content: content(&contact) };
        let parcel = RecordedParcel { record: record_of(&plan, &contact), plan, body };
        let queueing = self.hand_over(parcels, db, parcel).await;
        self.wake_sender.notify_one();
        match queueing? {
            Queueing::Full { .. } => Err(ErrorKind::Full.because("the gateway's queue is full")),
            _ => Ok(true),
        }
    }
}

/// The record of a parcel that holds no message.
fn record_of(plan: &ParcelPlan, contact: &Contact) -> ParcelRecord {
    ParcelRecord {
        name: plan.header.message_id.clone(),
        contact: contact.id,
        message: None,
        piece: 0,
        bulk: 0,
        is_local: plan.header.internet_address.is_none(),
        peer_key_id: contact.channel.peer_key_id.clone(),
        authorization_serial: contact.theirs.as_ref().map_or(0, |theirs| theirs.serial),
        made_at: plan.header.created_at,
        expires_at: plan.header.expires_at(),
        is_unwanted: false,
    }
}

/// How much one parcel of a message counts against the room for files.
fn bulk_of(outgoing: &Outgoing, message: &StoredMessage) -> u64 {
    let layout = message.layout();
    match outgoing.wrapped_key {
        _ if layout.size <= BULKY => 0,
        Some(_) => layout.place_of(layout.chunks_of(0)).end,
        None => layout.size,
    }
}
