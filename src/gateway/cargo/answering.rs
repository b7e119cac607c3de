//! An Internet gateway's answer to a home's request for cargo (a CCA).
//!
//! Each request is answered once. Only the operator can have a home's last one answered again, on a stick.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::timeout;

use super::cca::Cca;
use super::channel::GatewayChannel;
use super::opening::{Sealed, invalid};
use super::shipment::Shipment;
use super::{CargoCounts, CargoExchange};
use crate::clock::Timestamp;
use crate::gateway::denial::{Cause, Denial};
use crate::gateway::peer::{GatewayKind, Peer};
use crate::message::{CargoLabel, CollectionRequest, MessageKind, Rotation};
use crate::pki::{Certificate, CertificationPath, Hash, NodeId, PathForm};
use crate::store::{IdentityKey, LeaseSubject, WorkLease};

/// A courier may call again at once, while its last acknowledgements are still being recorded.
const WAIT_FOR_EARLIER_CALL: Duration = Duration::from_secs(1);

impl CargoExchange {
    /// Takes a request, and gives what waits for its sender. One that has been answered is forbidden.
    /// If it is addressed to a key that we have revoked, the answer is the news of that.
    pub async fn answer_request(&self, bytes: Bytes) -> Result<(Cca, Shipment), Denial> {
        let (store, now) = (&self.context.store, self.context.time.now()?);
        let sealed = self.verify_small(MessageKind::CCA, bytes.clone()).await?;
        let (own, home) = self.recognise_request(&sealed, now).await?;
        let lease = self.lease_cargo_for(home.id).await?;
        let cca = Cca::begin(store.clone(), &sealed.message, lease).await?;
        let header = sealed.message.header().clone();
        let channel = self.channel_for(sealed, own, home, now).await?;
        store.note_seen(home.id, now);
        store.keep_last_request(home.id, &bytes, header.created_at, header.expires_at()).await?;
        let contents = self.contents_for(&channel, now).await?;
        Ok((cca, self.answer_over(channel, now).await?.with_contents(contents)))
    }

    /// Gives what waits for a home, under its last request. It gives nothing if the cargoes with these
    /// labels hold all of that. A final error means that the home has no valid request.
    pub async fn answer_again(
        &self,
        home: NodeId,
        present: &[CargoLabel],
    ) -> Result<Option<(WorkLease, Shipment)>, Denial> {
        let now = self.context.time.now()?;
        let bytes = self.context.store.last_request(home, now).await?;
        let bytes =
            bytes.ok_or_else(|| invalid("no request of its has come in the last 30 days"))?;
        let sealed = self.verify_sealed(MessageKind::CCA, bytes.into()).await?;
        let (own, home) = self.recognise_request(&sealed, now).await?;
        let lease = self.lease_cargo_for(home.id).await?;
        let channel = self.channel_for(sealed, own, home, now).await?;
        let contents = self.contents_for(&channel, now).await?;
        let current: Vec<_> =
            present.iter().copied().filter(|it| it.contents == contents).collect();
        if CargoLabel::has_whole_shipment(&current) {
            return Ok(None);
        }
        Ok(Some((lease, self.answer_over(channel, now).await?.with_contents(contents))))
    }

    /// The homes that have a last request, and whose ids' digests start with `prefix`.
    pub async fn requesters(&self, prefix: [u8; 4]) -> Result<Vec<NodeId>, Denial> {
        Ok(self.context.store.requesters(prefix, self.context.time.now()?).await?)
    }

    /// The label of a cargo that we have made, if it is still whole and valid.
    pub async fn label_of(&self, bytes: Bytes) -> Result<Option<CargoLabel>, Denial> {
        match self.verify_sealed(MessageKind::CARGO, bytes).await {
            Ok(cargo) if self.own_ids().await?.contains(&cargo.sender()) => {
                Ok(CargoLabel::read(&cargo.message.header().message_id))
            }
            Err(denial) if !denial.cause.is_final() => Err(denial),
            _ => Ok(None),
        }
    }

    /// Gives the key of ours that a request is for, revoked or not, and the home that has sent it.
    async fn recognise_request(
        &self,
        sealed: &Sealed,
        now: Timestamp,
    ) -> Result<(Arc<IdentityKey>, Peer), Denial> {
        let identity = self.keyring.identity();
        let Some(own) = identity.keys().find(|own| own.key.id() == sealed.recipient).cloned()
        else {
            let home = Peer { kind: GatewayKind::Home, id: sealed.sender() };
            return Ok((self.revoked_recipient(sealed, now).await?, home));
        };
        match self.identify_sender(sealed, now).await {
            Ok(home) => Ok((own, home)),
            // "Forbidden" is kept for a request that has been used.
            Err(denial) if denial.cause.is_final() => Err(invalid(denial)),
            Err(denial) => Err(denial),
        }
    }

    /// Decrypts a request, and gives the channel under the CDA in it.
    async fn channel_for(
        &self,
        sealed: Sealed,
        own: Arc<IdentityKey>,
        home: Peer,
        now: Timestamp,
    ) -> Result<GatewayChannel, Denial> {
        let registration = sealed.message.sender().clone();
        let plaintext = self.decrypt(sealed, home, now).await?;
        let CollectionRequest(cda) = CollectionRequest::decode(&plaintext).map_err(invalid)?;
        cda.check_alone(now, &self.context.signatures).map_err(invalid)?;
        if cda.subject() != own.key.id() {
            return Err(invalid("its CDA is for another key"));
        }
        let channel = GatewayChannel::new(own, cda, home, registration.period().not_after);
        Ok(GatewayChannel { chain: vec![registration], ..channel })
    }

    /// A number that changes when anything new waits for the home. Our key is part of it, so that a
    /// courier cannot work out from it how many parcels we have handled.
    async fn contents_for(&self, channel: &GatewayChannel, now: Timestamp) -> Result<u32, Denial> {
        let latest = self.context.store.latest_for(channel.peer.id, now).await?;
        let is_held = self.keyring.identity().holds(channel.own.key.id());
        let is_renewal_due = channel.chain.first().is_some_and(|it| now >= it.period().half_life());
        let flags = [is_held, is_renewal_due].map(u8::from);
        let parts = [channel.own.key.pkcs8(), channel.certificate.der(), &latest.0, &flags];
        let digest = Hash::sha256(parts);
        Ok(u32::from_be_bytes(std::array::from_fn(|place| digest[place])))
    }

    async fn answer_over(
        &self,
        mut channel: GatewayChannel,
        now: Timestamp,
    ) -> Result<Shipment, Denial> {
        let own = channel.own.key.id();
        let registration = channel.chain.first().filter(|_| self.keyring.identity().holds(own));
        let Some(registration) = registration else { return self.revocation_over(channel, now) };
        let rotation = self.rotation_for(registration, own, now).await?;
        channel.replies_until =
            rotation.as_ref().map_or(channel.replies_until, |new| new.0.leaf.period().not_after);
        let mut shipment = self.shipment(channel);
        if let Some(rotation) = rotation {
            // Each deployed library reads only its own form, so both are sent, and counted as one.
            for (form, certificates) in [(PathForm::Wrapped, 1), (PathForm::Embedded, 0)] {
                let counts_as = CargoCounts { certificates, ..CargoCounts::default() };
                shipment.add_note(rotation.encode(form), counts_as);
            }
        }
        Ok(shipment)
    }

    /// How many parcels wait for homes other than those whose requests were `answered`.
    pub async fn count_unrequested(&self, answered: &[NodeId]) -> Result<u64, Denial> {
        Ok(self.context.store.local_parcels_except(answered, self.context.time.now()?).await?)
    }

    async fn lease_cargo_for(&self, home: NodeId) -> Result<WorkLease, Denial> {
        let lease = self.context.store.lease(LeaseSubject::CargoFor(home));
        let busy = |_| Cause::Unavailable.because("cargo for that gateway is being collected now");
        Ok(timeout(WAIT_FOR_EARLIER_CALL, lease).await.map_err(busy)??)
    }

    /// A later certificate for a home whose own is past the middle of its life. There is none if the
    /// home trusts a key of ours other than the current one, since it would not accept that one's.
    async fn rotation_for(
        &self,
        home: &Certificate,
        trusted: NodeId,
        now: Timestamp,
    ) -> Result<Option<Rotation>, Denial> {
        if now < home.period().half_life() || self.keyring.current_key().key.id() != trusted {
            return Ok(None);
        }
        let issued = self.registrar.issue_to(home.key().clone(), now).await?;
        let (leaf, authorities) = (issued.node_certificate, vec![issued.gateway_certificate]);
        let is_later = leaf.period().not_after > home.period().not_after;
        Ok(is_later.then_some(Rotation(CertificationPath { leaf, authorities })))
    }
}
