//! Opening a cargo or a CCA, in three steps: its signature is verified, its sender is recognised as a
//! peer of some kind, and only then is it decrypted.

use std::fmt::Display;

use bytes::Bytes;

use super::{CargoExchange, ROUND_TRIP};
use crate::clock::{DAY, Timestamp};
use crate::gateway::context::compute;
use crate::gateway::denial::{Cause, Denial};
use crate::gateway::peer::{GatewayKind, Peer};
use crate::memory;
use crate::message::{MAX_PAIRING_MESSAGE_SIZE, MessageKind, Ramf, VerifiedRamf};
use crate::pki::{MAX_VALIDITY, NodeId};
use crate::session::Retention;
use crate::store::ChannelEnds;

pub(super) const RETENTION: Retention = Retention {
    // Any certificate that the peer has now, or gets from this exchange, ends by then.
    peer_key: MAX_VALIDITY.saturating_add(DAY),
    earlier_keys: ROUND_TRIP,
};

/// A message whose signature is good. Its sender may still be anyone.
pub(super) struct Sealed {
    pub message: VerifiedRamf,
    pub recipient: NodeId,
    pub payload: Vec<u8>,
}

pub(super) fn invalid(fault: impl Display) -> Denial {
    Cause::Invalid.because(fault)
}

impl Sealed {
    pub fn sender(&self) -> NodeId {
        self.message.sender().subject()
    }
}

impl CargoExchange {
    pub(super) async fn verify_sealed(
        &self,
        kind: MessageKind,
        bytes: Bytes,
    ) -> Result<Sealed, Denial> {
        self.keyring.catch_up_fully().await?;
        let (now, context) = (self.context.time.now()?, self.context.clone());
        compute(move || {
            // This copies nothing unless the bytes are shared.
            let mut bytes = Vec::from(bytes);
            let ramf = Ramf::decode(&bytes).map_err(|fault| Cause::Malformed.because(fault))?;
            if ramf.kind != kind {
                return Err(Cause::Malformed.because("it is a message of another type"));
            }
            let message = ramf.verify(now, &context.signatures).map_err(invalid)?;
            let recipient = message.header().recipient_id.parse().map_err(invalid)?;
            let places = ramf.payload_places(&message);
            memory::keep_only(&mut bytes, places);
            Ok(Sealed { recipient, payload: bytes, message })
        })
        .await
    }

    /// Like [`Self::verify_sealed`], for a request or an answer, which holds no parcels.
    pub(super) async fn verify_small(
        &self,
        kind: MessageKind,
        bytes: Bytes,
    ) -> Result<Sealed, Denial> {
        if bytes.len() > MAX_PAIRING_MESSAGE_SIZE {
            return Err(invalid("it is too large for its type"));
        }
        self.verify_sealed(kind, bytes).await
    }

    /// Finds out which kind of peer has sent the message. A neighbour is known by its key alone. Any
    /// other must address a key of ours, and sign under a certificate from that key.
    pub(super) async fn identify_sender(
        &self,
        sealed: &Sealed,
        now: Timestamp,
    ) -> Result<Peer, Denial> {
        let (id, identity, policy) =
            (sealed.sender(), self.keyring.identity(), self.context.policy());
        if let Some(neighbour) = self.neighbours.by_key(id) {
            if self.neighbours.card().await?.ids().all(|own| own != sealed.recipient) {
                return Err(invalid("it is for another gateway"));
            }
            return Ok(Peer { kind: GatewayKind::Neighbour(neighbour.anchor), id });
        }
        let issuers: Vec<_> = identity.self_issued(sealed.recipient).cloned().collect();
        if issuers.is_empty() {
            return Err(invalid("it is for another gateway"));
        }
        sealed.message.authorize(self.context.search(&issuers, now)).map_err(invalid)?;
        if policy.role.node_kind().exchanges_cargo() {
            self.nodes.check_certificate(sealed.message.sender(), now)?;
            return Ok(Peer { kind: GatewayKind::Home, id });
        }
        // Our apps have certificates from the same key, so the certificate alone is not enough.
        if !identity.is_upstream_key(id, &policy.role) {
            return Err(invalid("it is not from our Internet gateway"));
        }
        self.context.check_not_revoked(id).map(|()| Peer { kind: GatewayKind::Upstream, id })
    }

    /// Gives the plaintext of a message whose sender has been recognised as `peer`.
    pub(super) async fn decrypt(
        &self,
        sealed: Sealed,
        peer: Peer,
        now: Timestamp,
    ) -> Result<Vec<u8>, Denial> {
        let lasting = match peer.anchor().and_then(|anchor| self.neighbours.by_anchor(anchor)) {
            Some(neighbour) => Some(self.lasting_keys(&neighbour, now).await?),
            None => None,
        };
        let ends = ChannelEnds { own: sealed.recipient, peer: peer.id };
        let (session, dated) = (self.session(ends), sealed.message.header().created_at);
        Ok(session
            .with_lasting_keys(lasting)
            .decrypt(sealed.payload, dated, RETENTION, now)
            .await?)
    }
}
