//! Telling other gateways that a key of ours is revoked, and hearing the same from them (RS-002).
//!
//! The news travels as a message in cargo, which only the revoked key itself can sign. The keyring
//! keeps such a key for that alone, for as long as a peer might still trust it.

use std::sync::Arc;
use std::time::Duration;

use super::channel::GatewayChannel;
use super::opening::{Sealed, invalid};
use super::shipment::Shipment;
use super::{CargoCounts, CargoExchange};
use crate::clock::{DAY, Timestamp};
use crate::gateway::denial::{Cause, Denial};
use crate::gateway::peer::{GatewayKind, Peer};
use crate::message::{MessageKind, Ramf};
use crate::pki::{Hash, NodeId, PrivateKey};
use crate::store::{IdentityKey, RevokedKey, UpstreamName};

/// How long the status tells of a peer's revocation.
const NOTICE: Duration = DAY.saturating_mul(7);
/// A revocation is little more than a certificate. It is verified on a thread that serves
/// connections, so a large one is refused.
const MAX_SIZE: usize = 64 << 10;

impl CargoExchange {
    /// For each revoked key of ours that was paired, the shipment that tells its Internet gateway.
    pub(super) async fn revocations_for_upstream(
        &self,
        now: Timestamp,
    ) -> Result<Vec<Shipment>, Denial> {
        let mut shipments = Vec::new();
        for RevokedKey { key, certificate, upstream } in
            self.context.store.revoked_keys(now).await?
        {
            let Some(UpstreamName { address, id }) = upstream else { continue };
            let peer = Peer { kind: GatewayKind::Upstream, id };
            let channel = GatewayChannel::new(unnumbered(key), certificate, peer, now);
            let channel = GatewayChannel { address: Some(address), ..channel };
            if self.session(channel.ends()).can_send().await? {
                shipments.push(self.revocation_over(channel, now)?);
            }
        }
        Ok(shipments)
    }

    /// The revoked key of ours that a CCA is addressed to, if that key had registered the CCA's sender.
    pub(super) async fn revoked_recipient(
        &self,
        cca: &Sealed,
        now: Timestamp,
    ) -> Result<Arc<IdentityKey>, Denial> {
        let mut revoked = self.context.store.revoked_keys(now).await?.into_iter();
        let found = revoked.find(|revoked| revoked.key.id() == cca.recipient);
        let RevokedKey { key, certificate, .. } =
            found.ok_or_else(|| invalid("it is for another gateway"))?;
        cca.message.authorize(self.context.search(&[certificate], now)).map_err(invalid)?;
        Ok(unnumbered(key))
    }

    /// A shipment that holds only the revocation of the channel's own key.
    pub(super) fn revocation_over(
        &self,
        channel: GatewayChannel,
        now: Timestamp,
    ) -> Result<Shipment, Denial> {
        let end = channel.certificate.period().not_after;
        let message = channel.sign(MessageKind::GATEWAY_REVOCATION, None, Vec::new(), now, end);
        let message = message.map_err(|fault| Cause::Failed.because(fault))?;
        let mut shipment = self.shipment(channel).notes_only();
        shipment.add_note(message, CargoCounts { revocations: 1, ..CargoCounts::default() });
        Ok(shipment)
    }

    /// Takes a revocation from a peer's cargo for our key `own`. A peer can revoke no key but its own.
    pub(super) async fn take_revocation(
        &self,
        own: NodeId,
        peer: Peer,
        bytes: &[u8],
    ) -> Result<(), Denial> {
        if bytes.len() > MAX_SIZE {
            return Err(invalid("it is too large for a revocation"));
        }
        let (ramf, now) = (Ramf::decode(bytes).map_err(invalid)?, self.context.time.now()?);
        let message = ramf.verify(now, &self.context.signatures).map_err(invalid)?;
        if message.sender().subject() != peer.id
            || message.header().recipient_id != own.to_string()
            || ramf.payload_sha256() != Hash::sha256([])
        {
            return Err(invalid("it is not a revocation from the cargo's sender to us"));
        }
        if peer.needs_revocation_notice() {
            self.context.store.add_revocation_notice(peer.id, now + NOTICE).await?;
        }
        self.nodes.revoke_node(peer.id).await?;
        tracing::warn!(peer = %peer.id, "another gateway has revoked its key");
        Ok(())
    }
}

/// A revoked key has no place among the gateway's keys any more.
fn unnumbered(key: PrivateKey) -> Arc<IdentityKey> {
    Arc::new(IdentityKey { number: 0, key })
}
