//! What a home writes on a stick for its neighbours, which need not ask first.
//!
//! Each gets our present card, and any cargo that waits for it. The card tells of a new key, without
//! which the cargo would be a stranger's. It also lets the session start again if one end has lost
//! its keys, as when it has been restored from a backup.

use std::time::Duration;

use bytes::Bytes;

use super::channel::GatewayChannel;
use super::opening::{RETENTION, invalid};
use super::shipment::Shipment;
use super::{CargoExchange, ONE_WAY, ROUND_TRIP, SignedMessage};
use crate::clock::Timestamp;
use crate::gateway::context::compute;
use crate::gateway::denial::{Cause, Denial};
use crate::gateway::peer::{GatewayKind, Peer};
use crate::message::{Card, MAX_CARD_SIZE, MessageKind, sealed_box};
use crate::session::LastingKeys;
use crate::store::{ChannelEnds, Neighbour};

/// What the box around a card on a stick is tied to.
const CARD_CONTEXT: &[u8] = b"awalad card by stick 1";
/// This leaves room for the message around a card.
const MAX_CARD_MESSAGE_SIZE: usize = MAX_CARD_SIZE + (8 << 10);

/// All that goes to one neighbour.
pub struct NeighbourShipment {
    pub card: SignedMessage,
    pub shipment: Shipment,
}

impl CargoExchange {
    pub async fn shipments_for_neighbours(&self) -> Result<Vec<NeighbourShipment>, Denial> {
        let (now, mut shipments) = (self.context.time.now()?, Vec::new());
        for neighbour in self.neighbours.all() {
            let peer = Peer { kind: GatewayKind::Neighbour(neighbour.anchor), id: neighbour.id() };
            let channel = GatewayChannel {
                replies_until: now + ROUND_TRIP,
                lasting: Some(self.lasting_keys(&neighbour, now).await?),
                ..self.self_issued_channel(peer, now).await?
            };
            let card = self.neighbours.card().await?.bytes().to_vec();
            let is_connected = self.neighbours.is_connected(neighbour.anchor);
            let sealed = compute(move || {
                sealed_box::seal(card, &neighbour.session_key, CARD_CONTEXT).ok_or_else(|| {
                    Cause::Failed.because("a neighbour's card is damaged; add it again")
                })
            });
            let card = channel.sign_alone(MessageKind::CARD, sealed.await?, now, now + ROUND_TRIP);
            let (card, shipment) = (card.await?, self.shipment(channel));
            let shipment = if is_connected { shipment.without_parcels() } else { shipment };
            shipments.push(NeighbourShipment { card, shipment });
        }
        Ok(shipments)
    }

    /// A neighbour keeps the key of each of its cargoes for a round trip. Our cargo may take one way to
    /// get there, so it uses no such key that is older than the other way.
    pub(super) async fn lasting_keys(
        &self,
        neighbour: &Neighbour,
        now: Timestamp,
    ) -> Result<LastingKeys, Denial> {
        let own = self.neighbours.own_card().await?.session_key.clone();
        Ok(LastingKeys { own, peer: neighbour.session_key.clone(), fresh_since: now - ONE_WAY })
    }

    /// Takes the card that a neighbour has written on a stick. Call it before taking that one's cargo.
    /// A sound card from a home that has not been added is refused as [`Cause::Forbidden`].
    pub async fn take_card(&self, bytes: Bytes) -> Result<(), Denial> {
        if bytes.len() > MAX_CARD_MESSAGE_SIZE {
            return Err(invalid("it is too large for a card"));
        }
        let sealed = self.verify_sealed(MessageKind::CARD, bytes).await?;
        let sender = sealed.sender();
        self.context.check_not_revoked(sender).map_err(invalid)?;
        let from_stranger = || Cause::Forbidden.because("it is not from a neighbour");
        if self.neighbours.all().is_empty() {
            return Err(from_stranger());
        }
        let ends = ChannelEnds { own: sealed.recipient, peer: sender };
        let (dated, own) = (sealed.message.header().created_at, self.neighbours.own_card().await?);
        let card = compute(move || {
            let card = sealed_box::open(&sealed.payload, &own.session_key, CARD_CONTEXT);
            let card = card.ok_or_else(|| invalid("its sender does not have our present card"))?;
            Card::decode(&card).map_err(invalid)
        })
        .await?;
        let neighbour = self.neighbours.by_card(&card).filter(|_| card.key().id() == ends.peer);
        let neighbour = neighbour.ok_or_else(from_stranger)?;
        // A card that lacks the key that we know is from an old stick, or from a restored home.
        let is_current = card.ids().any(|id| id == neighbour.id())
            || self.neighbours.last_seen(&neighbour).is_none_or(|seen| seen < dated);
        if is_current {
            self.neighbours.adopt(neighbour.anchor, &card).await?;
        }
        self.neighbours.note_seen(neighbour.anchor);
        // The key of any cargo from the same sync must count as the newer one.
        let (dated, now) = (dated - Duration::from_secs(1), self.context.time.now()?);
        let keep_until = now + RETENTION.peer_key;
        Ok(self.context.store.note_peer_key(ends, card.session_key(), dated, keep_until).await?)
    }
}
