//! The nodes that are registered here: apps, or at an Internet gateway homes.
//!
//! A node is known by the certificate that we issued to it. [`NodeRegistry`] recognises such
//! certificates and revokes keys, and `registration` issues them.

mod registration;

use std::sync::Arc;

use parking_lot::Mutex;

pub use registration::Registrar;

use super::context::Context;
use super::denial::{Cause, Denial};
use super::keyring::Keyring;
use crate::clock::Timestamp;
use crate::message::{DetachedSignature, SignedClaim};
use crate::pki::{Certificate, Invalid, NodeId};

pub struct NodeRegistry {
    context: Arc<Context>,
    keyring: Arc<Keyring>,
    /// The keys that `awalad ping` is using now.
    ephemeral: Mutex<Vec<NodeId>>,
}

/// One of our nodes, with its countersignature of a parcel that may not have arrived yet.
pub struct Deliverer {
    pub(super) certificate: Certificate,
    pub(super) claim: SignedClaim,
}

impl Deliverer {
    pub fn id(&self) -> NodeId {
        self.certificate.subject()
    }
}

impl NodeRegistry {
    pub(super) fn new(context: &Arc<Context>, keyring: &Arc<Keyring>) -> Arc<Self> {
        let (context, keyring) = (context.clone(), keyring.clone());
        Arc::new(Self { context, keyring, ephemeral: Mutex::default() })
    }

    /// Checks as much of a countersignature as can be before the parcel is read, so that a stranger's
    /// parcel costs nothing.
    pub async fn authenticate(
        &self,
        countersignature: DetachedSignature,
    ) -> Result<Deliverer, Denial> {
        let certificate = countersignature.signer().clone();
        self.authenticate_node(&certificate, self.context.time.now()?).await?;
        let claim = countersignature.into_claim().map_err(bad_countersignature)?;
        Ok(Deliverer { certificate, claim })
    }

    /// See [`Keyring::judge`].
    pub(super) async fn judge<T, F: Future<Output = Result<T, Denial>>>(
        &self,
        judgement: impl Fn() -> F,
    ) -> Result<T, Denial> {
        self.keyring.judge(judgement).await
    }

    /// Does what [`Self::check_certificate`] does. It also records the registration again if a damaged
    /// database has lost it, since the certificate proves it.
    pub(super) async fn authenticate_node(
        &self,
        certificate: &Certificate,
        now: Timestamp,
    ) -> Result<(), Denial> {
        let issuer = self.judge(|| async { self.check_certificate(certificate, now) }).await?;
        if !self.context.store.is_registered(certificate.subject(), now).await?
            && let Err(denial) = self.record(certificate, issuer, now).await
        {
            tracing::debug!("cannot restore a registration: {denial}");
        }
        Ok(())
    }

    /// Checks that we issued the certificate as a registration, and still stand by it. Returns which
    /// of our keys issued it.
    pub(super) fn check_certificate(
        &self,
        certificate: &Certificate,
        now: Timestamp,
    ) -> Result<NodeId, Denial> {
        self.check_allowed(certificate.subject())?;
        let identity = self.keyring.identity();
        match self.context.search(&identity.certificates, now).find(certificate) {
            Ok(_) if !certificate.is_ca() => {
                Err(Cause::Forbidden.because("the signer's certificate is not a registration"))
            }
            Ok(path) => match path.certificates() {
                [_, issuer] if !identity.holds(certificate.subject()) => Ok(issuer.subject()),
                _ => Err(Cause::Forbidden.because("the signer is the gateway itself")),
            },
            // After a final refusal the app would give up on its parcel, for what may be our fault.
            Err(Invalid::Expired(date) | Invalid::NotYetValid(date))
                if (identity.periods_against_the_clock(self.context.time.read()))
                    .any(|period| period.contains(date)) =>
            {
                Err(Cause::Unavailable.because(format!(
                    "the signer's certificate is not valid at {now}, but that time may be wrong"
                )))
            }
            Err(fault) => {
                Err(Cause::Forbidden.because(format!("the signer is not registered here: {fault}")))
            }
        }
    }

    /// Checks that the key is neither revoked nor left off the operator's list. That holds for a node
    /// that wants to register, and for one that has.
    fn check_allowed(&self, node: NodeId) -> Result<(), Denial> {
        self.context.check_not_revoked(node)?;
        if !self.context.policy().role.allows(node) && !self.is_ephemeral(node) {
            return Err(Cause::Forbidden.because("this gateway serves only the ids that it lists"));
        }
        Ok(())
    }

    /// Stores a registration, unless the node is ephemeral.
    async fn record(
        &self,
        certificate: &Certificate,
        issuer: NodeId,
        now: Timestamp,
    ) -> Result<(), Denial> {
        let (node, max_nodes) = (certificate.subject(), self.context.policy().limits.nodes);
        if self.is_ephemeral(node) {
            return Ok(());
        }
        if !self.context.store.register(certificate, issuer, max_nodes, now).await? {
            return Err(Cause::Full.because("the gateway has as many nodes as limits.nodes allows"));
        }
        tracing::info!(%node, until = %certificate.period().not_after, "registered a node");
        Ok(())
    }

    /// Shuts a key out, be it a node's or a remote sender's. Parcels that have been accepted stay.
    /// Returns false if the key was revoked already.
    pub async fn revoke_node(&self, node: NodeId) -> Result<bool, Denial> {
        if self.keyring.identity().holds(node) {
            return Err(
                Cause::Invalid.because("that is the gateway's own key; use `awalad key revoke`")
            );
        }
        let is_new = self.context.store.revoke(node, self.context.time.read().now).await?;
        tracing::info!(%node, "revoked a node");
        Ok(is_new)
    }

    /// Undoes [`Self::revoke_node`]. Returns false if the key was not revoked.
    pub async fn restore_node(&self, node: NodeId) -> Result<bool, Denial> {
        let was_revoked = self.context.store.unrevoke(node).await?;
        if was_revoked {
            tracing::info!(%node, "restored a node");
        }
        Ok(was_revoked)
    }

    /// Until the result is dropped, these keys can register without leaving a record of it.
    pub fn allow_ephemeral_nodes(self: &Arc<Self>, nodes: [NodeId; 2]) -> EphemeralNodes {
        self.ephemeral.lock().extend(nodes);
        EphemeralNodes { registry: self.clone(), nodes }
    }

    fn is_ephemeral(&self, node: NodeId) -> bool {
        self.ephemeral.lock().contains(&node)
    }
}

/// The two throwaway apps of one `awalad ping`.
pub struct EphemeralNodes {
    registry: Arc<NodeRegistry>,
    nodes: [NodeId; 2],
}

impl Drop for EphemeralNodes {
    fn drop(&mut self) {
        self.registry.ephemeral.lock().retain(|node| !self.nodes.contains(node));
    }
}

pub(super) fn bad_countersignature(fault: Invalid) -> Denial {
    Cause::Forbidden.because(format!("the countersignature is invalid: {fault}"))
}
