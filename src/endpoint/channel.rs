//! Writing a parcel to a contact: the route that it takes, and the session keys (RS-003).
//!
//! A parcel is encrypted to the contact's newest session key, and offers one of ours for replies. We
//! offer the same key until the contact has used it, so a large file needs no more keys than a text.

use std::sync::Arc;
use std::time::Duration;

use prost::Message;

use super::authorizations::is_current;
use super::error::{ErrorKind, Result};
use super::records::{Account, Channel, Contact, Db};
use super::views::ContactKind;
use super::wire::{PACKET_TYPE, Packet, ServiceMessage, SignedPacket, SpentKey};
use super::{Endpoint, blocking};
use crate::clock::{MINUTE, Timestamp};
use crate::gateway::{NO_INTERNET_ADDRESS, NeighbourState};
use crate::message::{Envelope, Header, MAX_TTL, MessageKind, Ramf, Signer};
use crate::pki::{
    Certificate, CertificationPath, MAX_VALIDITY, NodeId, PrivateKey, SessionKey, SessionKeyPair,
};
use crate::secret::random_bytes;

/// The deployed libraries refuse a parcel that is dated in the future by any amount.
const BACKDATING: Duration = MINUTE.saturating_mul(5);
/// Other software never says that a key is spent, so its keys add up. At this many, a contact is
/// offered the last one again.
const MAX_SESSION_KEYS: u32 = 1000;

/// How a parcel reaches a contact.
pub(super) struct Route {
    pub recipient: NodeId,
    /// Absent for a contact in this home.
    pub address: Option<String>,
    /// Present for a contact in a neighbour's home.
    pub neighbour: Option<NeighbourState>,
    /// The certificate that the parcel is signed under, and those above it.
    pub path: CertificationPath,
}

/// What goes into a parcel.
pub(super) enum Body {
    Packet(Box<Packet>),
    Plain { media_type: String, content: Vec<u8> },
}

/// A parcel whose keys have been chosen. It must not be made until they are committed.
pub(super) struct ParcelPlan {
    pub header: Header,
    /// The account's certificate, by which the gateway knows whose parcel it is.
    pub registration: Certificate,
    path: CertificationPath,
    recipient: NodeId,
    account_key: Arc<PrivateKey>,
    /// Present while we write under the key from the contact's invitation.
    invitation_key: Option<Arc<PrivateKey>>,
    own_key: SessionKeyPair,
    peer_key: SessionKey,
}

impl Endpoint {
    /// Whether a PDA was issued by a node of this gateway.
    pub(super) fn leads_here(&self, path: &CertificationPath) -> bool {
        path.authorities
            .get(1)
            .is_some_and(|gateway| self.gateway.built_in.holds(gateway.subject()))
    }

    /// Gives nothing unless a PDA was issued by a node of a neighbour.
    pub(super) fn neighbour_on(&self, path: &CertificationPath) -> Option<NeighbourState> {
        self.gateway.built_in.neighbour(path.authorities.get(1)?.subject())
    }

    /// Gives nothing if the contact has lapsed, or has not accepted an invitation yet.
    pub(super) fn route(
        &self,
        account: &Account,
        contact: &Contact,
        now: Timestamp,
    ) -> Option<Route> {
        let theirs = contact.theirs.as_ref()?;
        let (recipient, address) = (theirs.issuer(), theirs.address.clone());
        if contact.kind == ContactKind::InternetEndpoint {
            let mut own = [account.abroad(), account.home()].into_iter().flatten();
            let leaf = own.find(|own| is_current(&own.leaf, now))?.leaf;
            let path = CertificationPath { leaf, authorities: Vec::new() };
            return Some(Route { recipient, address, neighbour: None, path });
        }
        let current = |path: &Option<CertificationPath>| {
            path.clone().filter(|path| is_current(&path.leaf, now))
        };
        let (home, abroad) = (current(&theirs.home), current(&theirs.abroad));
        if let Some(path) = home.iter().chain(&abroad).find(|path| self.leads_here(path)).cloned() {
            return Some(Route { recipient, address: None, neighbour: None, path });
        }
        // Under their pairing, a parcel can take whichever way opens first. Their other PDA outlasts
        // the pairing, but only a neighbour can use it.
        let next_door = home.filter(|path| self.neighbour_on(path).is_some());
        let (path, address) = match abroad {
            Some(path) => (path, address),
            None => (next_door?, Some(NO_INTERNET_ADDRESS.into())),
        };
        Some(Route { recipient, address, neighbour: self.neighbour_on(&path), path })
    }

    /// Chooses the keys for a parcel that is to last `until` then, or as long as its PDA does. The
    /// caller saves the contact's channel.
    pub(super) async fn plan_parcel(
        &self,
        db: &mut Db,
        account: &Account,
        contact: &mut Contact,
        Route { recipient, address, path, .. }: Route,
        until: Timestamp,
    ) -> Result<ParcelPlan> {
        let (now, period) = (self.now()?, path.leaf.period());
        let mut own = [account.home(), account.abroad()].into_iter().flatten();
        let registration = own.find(|own| is_current(&own.leaf, now)).map(|own| own.leaf);
        let registration = registration
            .ok_or_else(|| ErrorKind::Unavailable.because("the account is not registered"))?;
        let created_at = (now - BACKDATING).max(period.not_before.min(now));
        let ttl = until.min(period.not_after).since(created_at).as_secs();
        let header = Header {
            recipient_id: recipient.to_string(),
            internet_address: address,
            message_id: hex::encode(random_bytes::<16>()),
            created_at,
            ttl: ttl.try_into().unwrap_or(MAX_TTL).min(MAX_TTL),
        };
        let own_key = self.offered_key(db, account, contact).await?;
        let channel = &mut contact.channel;
        channel.peer_key_uses += 1;
        channel.peer_key_until = channel.peer_key_until.max(header.expires_at().unix());
        let invitation_key = match &contact.invitation_key {
            Some(pkcs8) => Some(self.private_key(pkcs8).await?),
            None => None,
        };
        Ok(ParcelPlan {
            header,
            registration,
            path,
            recipient,
            account_key: self.private_key(&account.identity_key).await?,
            invitation_key,
            own_key,
            peer_key: contact.channel.peer_key(),
        })
    }

    /// Gives the session key that we offer the contact now. It is kept for as long as the contact
    /// can write to us under its present authorization. The caller saves the contact's channel.
    pub(super) async fn offered_key(
        &self,
        db: &mut Db,
        account: &Account,
        contact: &mut Contact,
    ) -> Result<SessionKeyPair> {
        let (now, ours, channel) = (self.now()?, contact.ours.as_ref(), &mut contact.channel);
        let keep_until = ours.and_then(|ours| ours.end()).unwrap_or(now + MAX_VALIDITY);
        let peer_key = channel.peer_key();
        let held = match &channel.own_key_id {
            Some(id) => db.session_key(contact.id, id).await?,
            None => None,
        };
        if let Some(held) = held.filter(|held| held.pair.fits(&peer_key)) {
            let is_stale =
                held.is_used || ours.is_some_and(|ours| ours.serial > channel.own_key_serial);
            if !is_stale || db.count_session_keys(contact.id).await? >= MAX_SESSION_KEYS {
                db.keep_session_key(contact.id, &held.pair.public().id, keep_until).await?;
                return Ok(held.pair);
            }
        }
        let key = SessionKeyPair::generate_for(&peer_key);
        let key =
            key.ok_or_else(|| ErrorKind::Failed.because("a contact's session key is damaged"))?;
        db.add_session_key(contact.id, &key, keep_until).await?;
        let serial = db.next_serial(account.id, now).await?;
        channel.own_key_serial = serial
            .max(ours.map_or(0, |ours| ours.serial))
            .max(channel.own_key_serial.saturating_add(1));
        channel.own_key_id = Some(key.public().id);
        Ok(key)
    }
}

impl ParcelPlan {
    pub fn offered_key(&self) -> SessionKey {
        self.own_key.public()
    }

    /// Encrypts and signs the parcel.
    pub async fn make(self, body: Body) -> Result<bytes::Bytes> {
        blocking(move || {
            let plaintext = match body {
                Body::Plain { media_type, content } => ServiceMessage::encode(&media_type, content),
                Body::Packet(packet) => {
                    let mut packet = SignedPacket::unsigned(*packet);
                    if self.invitation_key.is_some() {
                        packet.sign(&self.account_key, self.recipient, &self.offered_key());
                    }
                    ServiceMessage::encode(PACKET_TYPE, packet.encode_to_vec())
                }
            };
            let payload = Envelope::seal(plaintext, &self.own_key, &self.peer_key);
            let payload = payload.map_err(|error| ErrorKind::Failed.because(error))?;
            let key = self.invitation_key.as_ref().unwrap_or(&self.account_key);
            let (signer, chain) =
                (Signer { key, certificate: &self.path.leaf }, &self.path.authorities);
            let parcel =
                Ramf::encode_around(MessageKind::PARCEL, &self.header, payload, signer, chain);
            parcel.map(Into::into).map_err(|error| ErrorKind::Failed.because(error))
        })
        .await
    }
}

impl Channel {
    fn peer_key(&self) -> SessionKey {
        SessionKey { id: self.peer_key_id.clone(), spki: self.peer_key.clone() }
    }

    /// Encrypts to `key` from now on, and notes the key before it as spent.
    pub(super) fn adopt_peer_key(&mut self, key: &SessionKey, serial: i64) {
        self.peer_key_serial = serial;
        if *key == self.peer_key() {
            return;
        }
        let id = std::mem::replace(&mut self.peer_key_id, key.id.clone());
        if self.peer_key_uses > 0 {
            let spent =
                SpentKey { id, parcels: self.peer_key_uses, last_expiry: self.peer_key_until };
            self.spent_key = Some(spent.encode_to_vec());
        }
        // Until the contact has deleted that key, traces of messages in its queue can be read. So
        // it is told at once, and not with our next message.
        self.owes_note |= std::mem::take(&mut self.peer_key_carried_messages);
        (self.peer_key, self.peer_key_uses, self.peer_key_until) = (key.spki.clone(), 0, 0);
    }
}

impl Contact {
    /// A packet with what each of ours holds. Our authorization goes with it until the contact has
    /// confirmed it, except with the pieces of a file, unless the contact may not know us yet.
    pub(super) fn packet(&self, is_bulky: bool) -> Packet {
        let is_unconfirmed = self.channel.announce_at.is_some() && !is_bulky;
        Packet {
            authorization: self
                .ours
                .clone()
                .filter(|_| is_unconfirmed || self.invitation_key.is_some()),
            held_serial: self.theirs.as_ref().map_or(0, |theirs| theirs.serial),
            key_serial: self.channel.own_key_serial,
            spent_key: self
                .channel
                .spent_key
                .as_deref()
                .and_then(|bytes| SpentKey::decode(bytes).ok()),
            ..Packet::default()
        }
    }
}
