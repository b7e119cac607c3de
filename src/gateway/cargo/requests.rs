//! CCAs: a private gateway's request that a courier bring its cargo, and the answer to one.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::timeout;

use super::channel::Channel;
use super::opening::invalid;
use super::{CargoCounts, Manifest, ONE_WAY, ROUND_TRIP, Shipment};
use crate::clock::{DAY, Timestamp};
use crate::gateway::{Cause, Denial, Gateway, Warning};
use crate::message::{CollectionRequest, MessageKind, Rotation, VerifiedRamf};
use crate::pki::{Certificate, CertificateKind, CertificationPath, Hash, Issuer, NodeId, PathForm};
use crate::store::Trip;

/// RS-000 wants a CCA to last this long.
const SHORTEST_TRIP: Duration = DAY.saturating_mul(14);
/// How many calls in a row a courier may start on one CCA without taking anything new.
const TRIES: u8 = 3;
/// A courier may call again at once, while its last acknowledgements are still being recorded.
const WAIT_FOR_EARLIER_CALL: Duration = Duration::from_secs(1);

/// A valid CCA. No other from its sender is answered while this exists.
pub struct Cca {
    gateway: Arc<Gateway>,
    peer: NodeId,
    message_id: String,
    expires_at: Timestamp,
}

impl Cca {
    /// So that a courier whose link breaks can try again, but not for ever.
    pub async fn count_try(&self) -> Result<(), Denial> {
        self.spend(1).await
    }

    /// Leaves out of the answer what the courier has acknowledged in earlier calls with this CCA.
    /// Each call that brought it nothing makes the pieces four times smaller, for a slow link.
    pub async fn resume(&self, shipment: Shipment, piece_size: usize) -> Result<Shipment, Denial> {
        let [a, b, c, d, e, f, g, h, ..] =
            Hash::sha256([&self.peer.0[..], self.message_id.as_bytes()]);
        let progress = self.gateway.store.cca_progress(self.name()).await?;
        let (tries_left, acknowledged_to) = progress.unwrap_or((TRIES, 0));
        let fruitless_calls = (TRIES - 1).saturating_sub(tries_left);
        let shipment = shipment.in_pieces(piece_size >> (2 * fruitless_calls));
        Ok(shipment.resuming(Trip::new([a, b, c, d, e, f, g, h]), acknowledged_to))
    }

    /// The courier has acknowledged a cargo. If that held anything new, the CCA has its tries back.
    pub async fn note_progress(&self, manifest: &Manifest) -> Result<(), Denial> {
        if manifest.counts.parcels + manifest.counts.acknowledgements > 0 {
            self.gateway.store.advance_cca(self.name(), TRIES, manifest.acknowledged_to).await?;
        }
        Ok(())
    }

    pub async fn mark_answered(self) -> Result<(), Denial> {
        self.spend(TRIES)
            .await
            .or_else(|denial| if denial.cause.is_final() { Ok(()) } else { Err(denial) })
    }

    fn name(&self) -> (NodeId, &str) {
        (self.peer, &self.message_id)
    }

    async fn spend(&self, cost: u8) -> Result<(), Denial> {
        let had_any =
            self.gateway.store.try_cca(self.name(), [TRIES, cost], self.expires_at).await?;
        had_any.then_some(()).ok_or_else(|| Cause::Forbidden.because("the CCA has been used"))
    }
}

impl Drop for Cca {
    fn drop(&mut self) {
        self.gateway.answering.send_modify(|peers| _ = peers.remove(&self.peer));
    }
}

impl Gateway {
    /// A CCA for each key that is paired, with that key's id and the Internet gateway's.
    pub async fn request_cargo(&self) -> Result<Vec<([NodeId; 2], Bytes)>, Denial> {
        let now = self.time.now()?;
        self.renew_if_due(now).await?;
        let identity = self.identities.get();
        let mut requests = Vec::new();
        for credentials in self.credentials() {
            let (key, peer) = (&credentials.file.key, &credentials.pairing.authority);
            let ends = [key.id(), peer.subject()];
            // An earlier key's is not renewed.
            let certificate = identity.signing_certificate(key.id(), now + SHORTEST_TRIP);
            let Some(certificate) = certificate else { continue };
            let kind = CertificateKind::DeliveryAuthorization(None);
            let cda = Issuer { key, certificate: Some(certificate) }
                .issue_until(kind, peer.key(), now, now + ROUND_TRIP)
                .map_err(|fault| Cause::Failed.because(fault))?;
            let (channel, plaintext) =
                (Channel::upstream(credentials, now), CollectionRequest(cda).encode());
            requests.push((
                ends,
                channel.seal(self, MessageKind::CCA, plaintext, now + ONE_WAY).await?,
            ));
        }
        Ok(requests)
    }

    /// All that a private gateway has to send. It is an error if it has no one to send to.
    pub async fn shipments(self: &Arc<Self>) -> Result<Vec<Shipment>, Denial> {
        let now = self.time.now()?;
        let mut shipments = self.farewells_upstream(now).await?;
        for (place, credentials) in self.credentials().into_iter().enumerate() {
            let shipment = Shipment::new(self.clone(), Channel::upstream(credentials, now));
            // A parcel that was sent to one key can be acknowledged only by that key.
            shipments.push(if place == 0 { shipment } else { shipment.without_parcels() });
        }
        if shipments.is_empty() {
            let (identity, upstream) = (self.identities.get(), self.policy().upstream.clone());
            if let Some(expired @ Warning::PairingExpired { .. }) =
                upstream.map(|address| identity.why_unpaired(&address, now))
            {
                return Err(Cause::Unavailable.because(expired.text()));
            }
            return Err(Cause::Unavailable.because(
                "the gateway is not paired with an Internet gateway; \
                 set upstream.address, and let it pair over the Internet",
            ));
        }
        Ok(shipments)
    }

    /// Takes a CCA, in the Internet role. One that has been answered is forbidden.
    pub async fn answer_request(self: &Arc<Self>, bytes: Bytes) -> Result<(Cca, Shipment), Denial> {
        let sealed = self.verify_sealed(MessageKind::CCA, bytes).await?;
        let (message, recipient, now) =
            (sealed.message.clone(), sealed.recipient, self.time.now()?);
        let held = self.identities.get().keys().find(|file| file.key.id() == recipient).cloned();
        let own = match held.clone() {
            Some(own) => self
                .check_peer(&sealed, now)
                .map(|()| own)
                .map_err(|denial| if denial.cause.is_final() { invalid(denial) } else { denial })?,
            None => self.revoked_recipient(&sealed, now).await?,
        };
        let cca = self.begin_answer(&message).await?;
        cca.spend(0).await?;
        let plaintext = self.decrypt(sealed, now).await?;
        let CollectionRequest(certificate) =
            CollectionRequest::decode(&plaintext).map_err(invalid)?;
        certificate.check_alone(now, &self.signatures).map_err(invalid)?;
        if certificate.subject() != recipient {
            return Err(invalid("its CDA is for another key"));
        }
        let replies_until = message.sender().period().not_after;
        let chain = vec![message.sender().clone()];
        let mut channel =
            Channel { own, certificate, chain, peer: cca.peer, address: None, replies_until };
        if held.is_none() {
            return Ok((cca, self.farewell(channel, now)?));
        }
        let rotation = self.rotation_for(message.sender(), recipient, now).await?;
        channel.replies_until =
            rotation.as_ref().map_or(replies_until, |new| new.0.leaf.period().not_after);
        let mut shipment = Shipment::new(self.clone(), channel);
        if let Some(rotation) = rotation {
            // Each deployed library reads only its own form.
            for (form, certificates) in [(PathForm::Wrapped, 1), (PathForm::Embedded, 0)] {
                shipment.add_note(
                    rotation.encode(form),
                    CargoCounts { certificates, ..CargoCounts::default() },
                );
            }
        }
        Ok((cca, shipment))
    }

    /// How many parcels wait for private gateways other than those whose requests were `answered`.
    pub async fn count_unrequested(&self, answered: &[NodeId]) -> Result<u64, Denial> {
        Ok(self.store.local_parcels_except(answered, self.time.now()?).await?)
    }

    async fn begin_answer(self: &Arc<Self>, message: &VerifiedRamf) -> Result<Cca, Denial> {
        let (peer, header) = (message.sender().subject(), message.header());
        let mut changes = self.answering.subscribe();
        timeout(WAIT_FOR_EARLIER_CALL, changes.wait_for(|peers| !peers.contains(&peer))).await.ok();
        if !self.answering.send_if_modified(|peers| peers.insert(peer)) {
            return Err(Cause::Unavailable.because("cargo for that gateway is being collected now"));
        }
        let (message_id, expires_at) = (header.message_id.clone(), header.expires_at());
        Ok(Cca { gateway: self.clone(), peer, message_id, expires_at })
    }

    /// A later certificate for a peer whose own is past its half-life. Only the key that the
    /// peer trusts can issue it.
    async fn rotation_for(
        &self,
        peer: &Certificate,
        trusted: NodeId,
        now: Timestamp,
    ) -> Result<Option<Rotation>, Denial> {
        if now < peer.period().half_life() || self.current_key().key.id() != trusted {
            return Ok(None);
        }
        let issued = self.issue_to(peer.key().clone(), now).await?;
        let (leaf, authorities) = (issued.node_certificate, vec![issued.gateway_certificate]);
        let is_later = leaf.period().not_after > peer.period().not_after;
        Ok(is_later.then_some(Rotation(CertificationPath { leaf, authorities })))
    }
}
