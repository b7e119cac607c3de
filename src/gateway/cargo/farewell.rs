//! Gateway certificate revocations (RS-002). Only a revoked key can sign the cargo that tells a
//! peer of its end, so it is kept for that alone, for as long as the peer might trust it.

use std::sync::Arc;
use std::time::Duration;

use super::channel::Channel;
use super::opening::{Sealed, invalid};
use super::{CargoCounts, Shipment};
use crate::clock::{DAY, Timestamp};
use crate::gateway::{Cause, Denial, Gateway};
use crate::message::{MessageKind, Ramf};
use crate::pki::{Hash, NodeId};
use crate::store::{KeyFile, RevokedKey, StoreError};

/// How long an Internet gateway's status tells of a peer's revocation.
const NOTICE: Duration = DAY.saturating_mul(7);
/// A revocation is little more than a certificate, and is verified where pings are sent.
const MAX_SIZE: usize = 64 << 10;

impl Gateway {
    /// Call it before the earlier keys are dropped.
    pub(in crate::gateway) async fn keep_for_farewell(&self) -> Result<(), StoreError> {
        let identity = self.identities.get();
        for KeyFile { key, .. } in identity.keys().skip(1).map(Arc::as_ref) {
            let latest = identity.self_issued(key.id()).max_by_key(|own| own.period().not_after);
            if let Some(certificate) = latest.filter(|_| self.is_internet_gateway()) {
                self.store.add_revoked_key(key, certificate, None).await?;
            }
            for pairing in identity.pairings.iter().filter(|pairing| pairing.node() == key.id()) {
                let upstream = (&*pairing.address, pairing.authority.subject());
                self.store.add_revoked_key(key, &pairing.certificate, Some(upstream)).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn farewells_upstream(
        self: &Arc<Self>,
        now: Timestamp,
    ) -> Result<Vec<Shipment>, Denial> {
        let mut farewells = Vec::new();
        for RevokedKey { key, certificate, upstream } in self.store.revoked_keys(now).await? {
            if let Some((address, peer)) = upstream
                && self.store.peer_key(key.id(), peer).await?.is_some()
            {
                let (own, address) = (Arc::new(KeyFile { number: 0, key }), Some(address));
                let channel = Channel {
                    own,
                    certificate,
                    chain: Vec::new(),
                    peer,
                    address,
                    replies_until: now,
                };
                farewells.push(self.farewell(channel, now)?);
            }
        }
        Ok(farewells)
    }

    /// The revoked key that a CCA is for, if that key had registered its sender.
    pub(super) async fn revoked_recipient(
        &self,
        cca: &Sealed,
        now: Timestamp,
    ) -> Result<Arc<KeyFile>, Denial> {
        let mut revoked = self.store.revoked_keys(now).await?.into_iter();
        let found = revoked.find(|revoked| revoked.key.id() == cca.recipient);
        let RevokedKey { key, certificate, .. } =
            found.ok_or_else(|| invalid("it is for another gateway"))?;
        cca.message.authorize(self.search(&[certificate], now)).map_err(invalid)?;
        Ok(Arc::new(KeyFile { number: 0, key }))
    }

    pub(super) fn farewell(
        self: &Arc<Self>,
        channel: Channel,
        now: Timestamp,
    ) -> Result<Shipment, Denial> {
        let end = channel.certificate.period().not_after;
        let message = channel.sign(MessageKind::GATEWAY_REVOCATION, Vec::new(), now, end);
        let message = message.map_err(|fault| Cause::Failed.because(fault))?;
        let mut shipment = Shipment::new(self.clone(), channel).notes_only();
        shipment.add_note(message, CargoCounts { revocations: 1, ..CargoCounts::default() });
        Ok(shipment)
    }

    /// A gateway can revoke no key but its own.
    pub(super) async fn take_farewell(
        &self,
        [own, peer]: [NodeId; 2],
        bytes: &[u8],
    ) -> Result<(), Denial> {
        if bytes.len() > MAX_SIZE {
            return Err(invalid("it is too large for a revocation"));
        }
        let (ramf, now) = (Ramf::decode(bytes).map_err(invalid)?, self.time.now()?);
        let message = ramf.verify(now, &self.signatures).map_err(invalid)?;
        if message.sender().subject() != peer
            || message.header().recipient_id != own.to_string()
            || ramf.payload_sha256() != Hash::sha256([])
        {
            return Err(invalid("it is not a revocation from the cargo's sender to us"));
        }
        if self.is_internet_gateway() {
            self.store.add_revocation_notice(peer, now + NOTICE).await?;
        }
        self.revoke_node(peer).await?;
        tracing::warn!(%peer, "another gateway has revoked its key");
        Ok(())
    }

    /// The ids that cargo for this gateway may be addressed to.
    pub async fn own_ids(&self) -> Result<Vec<NodeId>, Denial> {
        let revoked = self.store.revoked_keys(self.time.now()?).await?;
        let identity = self.identities.get();
        let held = identity.keys().map(|file| file.key.id());
        Ok(held.chain(revoked.iter().map(|revoked| revoked.key.id())).collect())
    }
}
