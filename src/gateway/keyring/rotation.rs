//! Renewing the gateway's own certificate, replacing its key, and deleting what has expired.

use std::sync::Arc;

use super::{Identity, Keyring};
use crate::clock::Timestamp;
use crate::gateway::context::compute;
use crate::gateway::denial::{Cause, Denial};
use crate::message::EarlierKey;
use crate::pki::{Certificate, NodeId, PrivateKey, SelfIssued};
use crate::store::{IdentityKey, StoreError, UpstreamName};

/// Why the gateway gets a new key. Only after a rotation does the earlier one vouch for it to neighbours.
#[derive(PartialEq)]
enum Replacement {
    Rotation,
    Revocation,
}

impl Keyring {
    /// Issues the current key a certificate, unless it has one that is valid and young enough.
    pub(in crate::gateway) async fn renew_if_due(&self, now: Timestamp) -> Result<(), Denial> {
        self.catch_up().await?;
        let role = &self.context.policy().role;
        if !self.identity().needs_certificate(role, now) {
            return Ok(());
        }
        let _lease = self.begin_change().await?;
        let identity = self.identity();
        if identity.needs_certificate(role, now) {
            self.certify(identity.key(), now).await?;
        }
        Ok(())
    }

    /// The caller holds the lease. A key that has been revoked meanwhile gets no certificate.
    async fn certify(&self, key: &PrivateKey, now: Timestamp) -> Result<(), Denial> {
        if !self.identity().holds(key.id()) {
            return Ok(());
        }
        let own = SelfIssued::issue(key, now).map_err(|error| Cause::Failed.because(error))?;
        self.context.store.add_certificate(&own).await?;
        tracing::info!(until = %own.0.period().not_after, "issued the gateway a certificate");
        self.update(|identity| identity.self_issued.push(own));
        Ok(())
    }

    /// Makes a new key for new registrations. Nodes under earlier keys go on working.
    pub async fn rotate_key(&self) -> Result<NodeId, Denial> {
        self.context.time.check_ready()?;
        let id = self.add_key(Replacement::Rotation).await?;
        self.renew_if_due(self.context.time.now()?).await.map(|()| id)
    }

    /// Makes a new key, and stops trusting every earlier one. It works even while the clock is wrong.
    pub async fn revoke_keys(&self) -> Result<NodeId, Denial> {
        let id = self.add_key(Replacement::Revocation).await?;
        // Trust in them must end, whether or not the peers can be told.
        if let Err(error) = self.keep_keys_to_announce_revocation().await {
            tracing::warn!("the revocation will not be sent in cargo: {error}");
        }
        self.drop_earlier_keys(|_, _| true).await?;
        if let Ok(now) = self.context.time.now() {
            self.renew_if_due(now).await?;
        }
        Ok(id)
    }

    async fn add_key(&self, replacement: Replacement) -> Result<NodeId, Denial> {
        let key = compute(|| Ok(PrivateKey::generate())).await?;
        let _lease = self.begin_change().await?;
        let (id, number) = (key.id(), self.identity().current.number + 1);
        let new = Arc::new(IdentityKey { number, key });
        if replacement == Replacement::Rotation {
            let earlier = EarlierKey::sign(self.identity().key(), id);
            self.context.store.add_predecessor(id, &earlier).await?;
        }
        self.context.store.add_key(&new).await?;
        self.update_trust(|identity| {
            identity.earlier.push(std::mem::replace(&mut identity.current, new));
        });
        tracing::info!(%id, "made a new identity key");
        Ok(id)
    }

    /// Has each earlier key name the next, which releases without neighbours did not do as they rotated.
    pub(in crate::gateway) async fn link_earlier_keys(&self) -> Result<(), StoreError> {
        let (_lease, store) = (self.begin_change().await?, &self.context.store);
        let (identity, linked) = (self.identity(), store.predecessors().await?);
        let successors: Vec<_> = identity.keys().map(|own| own.key.id()).collect();
        for (earlier, successor) in identity.earlier.iter().rev().zip(successors) {
            if !linked.contains_key(&successor) {
                store
                    .add_predecessor(successor, &EarlierKey::sign(&earlier.key, successor))
                    .await?;
            }
        }
        Ok(())
    }

    /// A peer believes that a key is revoked only if that key has signed the cargo that says so. Each
    /// earlier key is kept for that alone, with every certificate by which another gateway knows it.
    async fn keep_keys_to_announce_revocation(&self) -> Result<(), StoreError> {
        let (identity, store) = (self.identity(), &self.context.store);
        let has_homes = self.context.policy().role.node_kind().exchanges_cargo();
        for IdentityKey { key, .. } in identity.keys().skip(1).map(Arc::as_ref) {
            let latest = identity.self_issued(key.id()).max_by_key(|own| own.period().not_after);
            if let Some(certificate) = latest.filter(|_| has_homes) {
                store.add_revoked_key(key, certificate, None).await?;
            }
            for pairing in identity.pairings.iter().filter(|pairing| pairing.node() == key.id()) {
                let (address, id) = (pairing.address.clone(), pairing.authority.subject());
                let upstream = UpstreamName { address, id };
                store.add_revoked_key(key, &pairing.certificate, Some(&upstream)).await?;
            }
        }
        Ok(())
    }

    /// Deletes the earlier keys whose certificates had all expired by `settled`, and then every
    /// certificate that had.
    pub(in crate::gateway) async fn purge(&self, settled: Timestamp) -> Result<(), Denial> {
        let before = self.identity();
        // A key with no certificate has lost them to damage, and may still have apps under it.
        for own in before.earlier.iter().filter(|own| !before.has_certificate_for(own.key.id())) {
            let _lease = self.begin_change().await?;
            self.certify(&own.key, self.context.time.now()?).await?;
        }
        let has_expired =
            |certificate: &Certificate| certificate.period().not_after.has_passed(settled);
        // This runs every few seconds in every process, and the lease may cost two commits.
        if !before.certificates.iter().any(has_expired) {
            return Ok(());
        }
        self.drop_earlier_keys(|identity, id| {
            let mut own =
                identity.certificates.iter().filter(|certificate| certificate.subject() == id);
            identity.has_certificate_for(id) && own.all(has_expired)
        })
        .await?;
        let _lease = self.begin_change().await?;
        // The last pairing stays, so that the status can say that it has expired, and when.
        let identity = self.identity();
        let last_pairing =
            identity.pairings.iter().rfind(|pairing| pairing.node() == identity.key().id());
        let is_kept = |certificate: &Certificate| {
            last_pairing.is_some_and(|last| last.certificate == *certificate)
        };
        self.drop_certificates(&identity, |certificate| {
            has_expired(certificate) && !is_kept(certificate)
        })
        .await
    }

    /// Deletes the earlier keys that are unwanted, with their certificates and their nodes' standing.
    async fn drop_earlier_keys(
        &self,
        is_unwanted: impl Fn(&Identity, NodeId) -> bool,
    ) -> Result<(), Denial> {
        let _lease = self.begin_change().await?;
        let (before, store) = (self.identity(), &self.context.store);
        let unwanted: Vec<_> =
            before.earlier.iter().filter(|own| is_unwanted(&before, own.key.id())).collect();
        if unwanted.is_empty() {
            return Ok(());
        }
        let is_dropped = |id| unwanted.iter().any(|own| own.key.id() == id);
        // Trust in all of them ends first, whatever becomes of the rest.
        for own in unwanted.iter().rev() {
            store.remove_key(own).await?;
            tracing::info!(id = %own.key.id(), "deleted an earlier identity key");
        }
        self.update_trust(|identity| {
            identity.earlier.retain(|own| !is_dropped(own.key.id()));
            identity.keep_certificates(|certificate| !is_dropped(certificate.subject()));
        });
        for own in &unwanted {
            store.disown_nodes(own.key.id()).await?;
        }
        self.drop_certificates(&before, |certificate| is_dropped(certificate.subject())).await
    }

    /// The caller holds the lease.
    async fn drop_certificates(
        &self,
        before: &Identity,
        is_unwanted: impl Fn(&Certificate) -> bool,
    ) -> Result<(), Denial> {
        for certificate in before.certificates.iter().filter(|certificate| is_unwanted(certificate))
        {
            self.context.store.remove_certificate(certificate).await?;
            self.update(|identity| identity.keep_certificates(|kept| kept != certificate));
        }
        Ok(())
    }
}
