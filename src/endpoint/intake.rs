//! Opening a parcel for an account, and acting on what it holds.
//!
//! Its signature is verified and its sender recognised before anything is decrypted. A parcel comes
//! again if the gateway is stopped before its acknowledgement. So all that is done here is safe to repeat,
//! except for counting the parcel, which comes last and is remembered.

use bytes::Bytes;

use super::assembly::{Arrival, take_withdrawal};
use super::authorizations::is_current;
use super::error::{ErrorKind, Result};
use super::records::{Account, Contact, Db, OpenInvitation};
use super::space::{Need, Shortage};
use super::views::ContactKind;
use super::wire::{
    AUTHORIZATION_TYPE, Authorization, ConnectionParameters, PACKET_TYPE, PING_TYPE, PONG_TYPE,
    Packet, Part, ServiceMessage, SignedPacket, Verdict,
};
use super::{Endpoint, blocking, compute, outbox};
use crate::clock::{DAY, Timestamp};
use crate::memory;
use crate::message::{Envelope, Ramf, VerifiedRamf};
use crate::pki::{NodeId, SessionKey, SessionKeyPair, SignatureCache};

/// Why a parcel was dropped, in words that follow "a parcel that".
const FROM_STRANGER: &str = "came from someone who is not a contact";
const SECOND_USE: &str = "came from a second user of an invitation";
const UNREADABLE: &str = "could not be decrypted or understood";

/// A parcel that stays in the queue until there is room for its message.
#[derive(Clone, Copy)]
pub(super) struct Waiting {
    pub account: NodeId,
    pub sender: NodeId,
    pub contact: i64,
    pub need: Need,
    pub shortage: Shortage,
}

/// A parcel from a contact, or from someone with an invitation for one.
struct Incoming {
    account: Account,
    contact: i64,
    invitation: Option<OpenInvitation>,
    message: VerifiedRamf,
    /// The session key of ours that it is encrypted to.
    own_key_id: Vec<u8>,
    /// The session key that it offers for replies.
    offered: SessionKey,
    now: Timestamp,
}

impl Endpoint {
    /// Unless it says that the parcel must wait, the parcel can be acknowledged.
    pub(super) async fn take_parcel(&self, bytes: Vec<u8>) -> Result<Option<Waiting>> {
        let now = self.now()?;
        let (message, payload) = blocking(move || verify(bytes, now)).await?;
        let (pda, mut db) = (message.sender().clone(), self.records.read().await?);
        if db.was_counted(&message.fingerprint()[..]).await? {
            return Ok(None);
        }
        let account = match message.header().recipient_id.parse() {
            Ok(recipient) => db.account_of(recipient).await?,
            Err(_) => None,
        };
        let Some(account) = account else { return Ok(None) };
        account.check_keys()?;
        let invitation = db.invitation(account.id, pda.subject()).await?;
        let contact = match &invitation {
            Some(invitation) => Some(db.contact(invitation.contact).await?),
            None => db.contact_of(account.id, pda.subject()).await?,
        };
        let Some(contact) = contact.as_ref().filter(|contact| !contact.is_blocked) else {
            drop(db);
            // The database may not know this PDA, if it was restored from before its issue.
            self.gateway.deauthorizations.withdraw(account.node, &[pda]).await?;
            return if contact.is_some() {
                Ok(None)
            } else {
                self.drop_parcel(FROM_STRANGER).await
            };
        };
        let keys = Envelope::decode(&payload)
            .map(|found| (found.recipient_key_id.to_vec(), found.originator));
        let keys = keys.ok().filter(|(_, offered)| SessionKeyPair::generate_for(offered).is_some());
        let Some((own_key_id, offered)) = keys else {
            drop(db);
            return self.drop_parcel(UNREADABLE).await;
        };
        let own_key = db.session_key(contact.id, &own_key_id).await?;
        drop(db);

        let is_awalad = contact.kind == ContactKind::Awalad || invitation.is_some();
        let incoming = Incoming {
            account,
            contact: contact.id,
            invitation,
            message,
            own_key_id,
            offered,
            now,
        };
        let plaintext = match own_key {
            Some(own) => compute(move || Envelope::open_in_place(payload, &own.pair).ok()).await?,
            None => None,
        };
        let Some(plaintext) = plaintext else { return self.take_undecryptable(&incoming).await };
        match ServiceMessage::decode(&plaintext.into()) {
            Ok(ServiceMessage { media_type, content })
                if is_awalad && media_type == PACKET_TYPE =>
            {
                self.take_packet(incoming, content).await
            }
            Ok(plain) if incoming.invitation.is_none() => self.take_plain(incoming, plain).await,
            _ => self.drop_parcel(UNREADABLE).await,
        }
    }

    async fn drop_parcel(&self, reason: &str) -> Result<Option<Waiting>> {
        let mut db = self.records.write().await?;
        db.note_loss(reason, self.now()?).await?;
        db.commit().await.map(|()| None)
    }

    /// One of us has been restored from a backup, or our key is damaged. The parcel still shows a key
    /// that its sender has now, so we can send a new authorization, and ask for everything again.
    async fn take_undecryptable(&self, incoming: &Incoming) -> Result<Option<Waiting>> {
        // Anyone who has seen an invitation can sign under its key, so that proves nothing. Its
        // session key goes only when its rightful user has moved on to a real authorization.
        if incoming.invitation.is_some() {
            return Ok(None);
        }
        let (now, mut db) = (incoming.now, self.records.write().await?);
        let mut contact = db.contact(incoming.contact).await?;
        if contact.kind != ContactKind::Awalad {
            db.note_loss(UNREADABLE, now).await?;
        }
        let channel = &mut contact.channel;
        let is_answered = channel.lacked_key_id.as_ref() == Some(&incoming.own_key_id)
            && ((now - DAY).unix()..=now.unix()).contains(&channel.lacked_at);
        if !is_answered {
            channel.adopt_peer_key(&incoming.offered, channel.peer_key_serial);
            (channel.lacked_key_id, channel.lacked_at) =
                (Some(incoming.own_key_id.clone()), now.unix());
            (channel.needs_authorization, channel.wants_resend) = (true, true);
            db.save_channel(&contact).await?;
        }
        db.commit().await.map(|()| None)
    }

    async fn take_packet(&self, mut incoming: Incoming, content: Bytes) -> Result<Option<Waiting>> {
        let (node, offered, is_introduction) =
            (incoming.account.node, incoming.offered.clone(), incoming.invitation.is_some());
        let packet =
            compute(move || read_packet(content, node, is_introduction.then_some(&offered)))
                .await?;
        let Some(mut packet) = packet else { return self.drop_parcel(UNREADABLE).await };

        let mut db = self.records.write().await?;
        let contact = match (&incoming.invitation, &packet.authorization) {
            (Some(invitation), Some(theirs)) => {
                self.introduce(&mut db, invitation, theirs, &incoming.own_key_id).await?
            }
            _ => Some(db.contact(incoming.contact).await?),
        };
        let Some(mut contact) = contact else {
            db.note_loss(SECOND_USE, incoming.now).await?;
            return db.commit().await.map(|()| None);
        };
        if contact.is_blocked {
            return Ok(None);
        }
        incoming.contact = contact.id;
        let (part, was_taken) =
            (packet.part.take(), incoming.invitation.as_ref().map(|own| own.is_taken));
        let has_withdrawals =
            self.apply_packet(&mut db, &incoming, &mut contact, packet, part.is_some()).await?;
        if part.is_none() {
            count_parcel(&mut db, &incoming, &contact).await?;
        }
        db.commit().await?;
        // Taking an invitation may have withdrawn the PDAs of the contact's earlier key.
        if has_withdrawals || was_taken == Some(false) {
            self.renew_soon().await;
        }
        match part {
            Some(part) => self.take_part(&incoming, &contact, part).await,
            None => Ok(None),
        }
    }

    /// Acts on all of a packet but its piece. Returns whether PDAs have been marked as withdrawn.
    async fn apply_packet(
        &self,
        db: &mut Db,
        incoming: &Incoming,
        contact: &mut Contact,
        packet: Packet,
        has_part: bool,
    ) -> Result<bool> {
        let before = contact.channel.clone();
        let theirs = packet.authorization.filter(|theirs| Some(theirs.issuer()) == contact.node);
        // A contact that has been restored may count from a lower serial than we have seen. Only a note
        // is believed in that, since a packet that waits for room is read again long afterwards.
        let has_lost_keys = !has_part && theirs.as_ref().is_some_and(|theirs| theirs.wants_resend);
        if has_lost_keys || packet.key_serial > contact.channel.peer_key_serial {
            contact.channel.adopt_peer_key(&incoming.offered, packet.key_serial);
        }
        if let Some(spent) = &packet.spent_key {
            db.close_session_key(contact.id, spent).await?;
        }
        for receipt in &packet.receipts {
            match receipt.verdict {
                Verdict::Withdrawn => take_withdrawal(db, contact.id, &receipt.id).await?,
                _ => outbox::take_receipt(db, contact.id, receipt, incoming.now).await?,
            }
        }
        let mut has_changed = incoming.invitation.as_ref().is_some_and(|own| !own.is_taken);
        match &mut contact.ours {
            Some(ours) if packet.held_serial == ours.serial => confirm(contact),
            // We are the one that was restored, and must count on from what the contact has seen.
            Some(ours) if packet.held_serial > ours.serial => {
                (ours.serial, contact.channel.needs_authorization) = (packet.held_serial, true);
                has_changed = true;
            }
            _ => {}
        }
        if let Some(theirs) = theirs {
            let is_new = contact.theirs.as_ref().is_none_or(|held| held.serial < theirs.serial);
            // The contact repeats its authorization until a packet of ours says which one we hold.
            contact.channel.owes_note |= is_new || !has_part;
            if is_new {
                // A contact that has been restored may have gone back to an earlier one of ours.
                if contact.ours.as_ref().is_some_and(|ours| packet.held_serial < ours.serial) {
                    contact.channel.announce_at.get_or_insert(incoming.now);
                }
                self.take_authorization(db, contact, theirs).await?;
                has_changed = true;
            }
        }
        if has_changed {
            db.save_contact(contact).await?;
        } else if contact.channel != before {
            db.save_channel(contact).await?;
        }
        Ok(incoming.invitation.is_none()
            && db.retire_invitations(contact.id, packet.held_serial).await?)
    }

    async fn take_part(
        &self,
        incoming: &Incoming,
        contact: &Contact,
        part: Part,
    ) -> Result<Option<Waiting>> {
        let arrival = self.assemble(&incoming.account, contact.id, part, incoming.now).await?;
        self.record(incoming, contact, arrival).await
    }

    /// Takes a service message that is not one of our packets.
    async fn take_plain(
        &self,
        incoming: Incoming,
        plain: ServiceMessage,
    ) -> Result<Option<Waiting>> {
        let mut db = self.records.write().await?;
        let mut contact = db.contact(incoming.contact).await?;
        if contact.kind != ContactKind::Awalad {
            let (dated, pda) =
                (incoming.message.header().created_at.unix(), incoming.message.sender());
            if dated >= contact.channel.peer_key_serial {
                contact.channel.adopt_peer_key(&incoming.offered, dated);
            }
            if contact.ours.iter().flat_map(Authorization::paths).any(|path| path.leaf == *pda) {
                confirm(&mut contact);
            }
            db.save_channel(&contact).await?;
        }
        let is_control_message = match &*plain.media_type {
            AUTHORIZATION_TYPE => {
                self.take_standard_authorization(&mut db, &incoming, &mut contact, &plain.content)
                    .await?;
                true
            }
            PING_TYPE => true,
            PONG_TYPE => self.pings.take_pong(&incoming.account, contact.id, &plain.content),
            _ => false,
        };
        if is_control_message {
            count_parcel(&mut db, &incoming, &contact).await?;
        }
        db.commit().await?;
        if plain.media_type == PING_TYPE {
            self.answer_ping(contact.id, &plain.content).await?;
        }
        if is_control_message {
            return Ok(None);
        }
        let arrival =
            self.assemble_plain(contact.id, &incoming.message, plain, incoming.now).await?;
        self.record(&incoming, &contact, arrival).await
    }

    /// Takes a private endpoint's renewal of our authorization. The one that was issued last wins.
    async fn take_standard_authorization(
        &self,
        db: &mut Db,
        incoming: &Incoming,
        contact: &mut Contact,
        content: &[u8],
    ) -> Result<()> {
        if contact.kind != ContactKind::PrivateEndpoint {
            return Ok(());
        }
        let theirs = ConnectionParameters::decode(content)
            .map(|found| Authorization::of_other_software(&found));
        let theirs = theirs.ok().filter(|theirs| {
            Some(theirs.issuer()) == contact.node
                && theirs.check_issued_to(incoming.account.node).is_ok()
        });
        let Some(theirs) = theirs else { return db.note_loss(UNREADABLE, incoming.now).await };
        let is_usable =
            |held: &Authorization| held.paths().any(|path| is_current(&path.leaf, incoming.now));
        let is_outdated = contact
            .theirs
            .as_ref()
            .is_some_and(|held| is_usable(held) && held.serial > theirs.serial);
        if is_usable(&theirs) && !is_outdated {
            self.take_authorization(db, contact, theirs).await?;
            db.save_contact(contact).await?;
        }
        Ok(())
    }

    /// Commits what has arrived, unless it has to wait.
    async fn record(
        &self,
        incoming: &Incoming,
        contact: &Contact,
        arrival: Arrival,
    ) -> Result<Option<Waiting>> {
        let file = arrival.file();
        let recording = async {
            let mut db = self.records.write().await?;
            let waiting = arrival.record(&mut db, contact, incoming.now).await?;
            if waiting.is_none() {
                count_parcel(&mut db, incoming, contact).await?;
            }
            db.commit().await.map(|()| waiting)
        };
        let waiting = self.abandon_on_error(file.as_deref(), recording.await).await?;
        let (account, sender) = (incoming.account.node, incoming.message.sender().subject());
        Ok(waiting.map(|(need, shortage)| Waiting {
            account,
            sender,
            contact: contact.id,
            need,
            shortage,
        }))
    }
}

/// Verifies a parcel, and gives its payload in the memory that the parcel had.
fn verify(mut bytes: Vec<u8>, now: Timestamp) -> Result<(VerifiedRamf, Vec<u8>)> {
    let changed = |fault: &dyn std::fmt::Display| {
        ErrorKind::Failed
            .because(format!("a parcel that the gateway has accepted is not valid now: {fault}"))
    };
    let ramf = Ramf::decode(&bytes).map_err(|fault| changed(&fault))?;
    // The gateway has judged its dates, and it may have waited for room since.
    let at = now.min(ramf.header.expires_at()).min(ramf.sender().period().not_after);
    let message = ramf.verify(at, &SignatureCache::default()).map_err(|fault| changed(&fault))?;
    let places = ramf.payload_places(&message);
    memory::keep_only(&mut bytes, places);
    Ok((message, bytes))
}

/// Decodes a packet for the account `recipient`, and checks any authorization in it. A packet under
/// an invitation's key, for which `offered` is given, must have one, and be signed by its issuer.
fn read_packet(content: Bytes, recipient: NodeId, offered: Option<&SessionKey>) -> Option<Packet> {
    let signed = SignedPacket::read(content).ok()?;
    let packet = signed.packet().ok()?;
    let is_sound = |theirs: &Authorization| {
        theirs.issuer() != recipient
            && theirs.transfer_key.is_some()
            && theirs.check_issued_to(recipient).is_ok()
            && offered
                .is_none_or(|offered| signed.is_signed_by(&theirs.identity_key, recipient, offered))
    };
    packet.authorization.as_ref().map_or(offered.is_none(), is_sound).then_some(packet)
}

/// Notes that the contact has our latest authorization, unless another is due already.
fn confirm(Contact { channel, .. }: &mut Contact) {
    if !channel.needs_authorization {
        (channel.announce_at, channel.wants_resend) = (None, false);
    }
}

/// Counts a parcel that is done with against the session key that it was encrypted to. The contact
/// may go on using that key for as long as it can write to us.
async fn count_parcel(db: &mut Db, incoming: &Incoming, contact: &Contact) -> Result<()> {
    let until = incoming.message.sender().period().not_after;
    db.keep_session_key(contact.id, &incoming.own_key_id, until).await?;
    db.note_counted(&incoming.message.fingerprint()[..]).await?;
    db.count_received(contact.id, &incoming.own_key_id).await
}
