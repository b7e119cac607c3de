//! Recognising our own nodes by their signatures.

use super::{Cause, Denial, Gateway};
use crate::clock::Timestamp;
use crate::message::{DetachedSignature, SignedClaim};
use crate::pki::{Certificate, Invalid, NodeId};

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

impl Gateway {
    /// Checks all that can be before the parcel is read, so that a stranger's costs nothing.
    pub async fn authenticate(
        &self,
        countersignature: DetachedSignature,
    ) -> Result<Deliverer, Denial> {
        let certificate = countersignature.signer().clone();
        self.welcome(&certificate, self.time.now()?).await?;
        let claim = countersignature.into_claim().map_err(bad_countersignature)?;
        Ok(Deliverer { certificate, claim })
    }

    /// Like [`Self::check_node`]. A registration that a damaged database has lost is made again,
    /// since the certificate proves it.
    pub(super) async fn welcome(
        &self,
        certificate: &Certificate,
        now: Timestamp,
    ) -> Result<(), Denial> {
        let issuer = self.check_node(certificate, now)?;
        if !self.store.is_registered(certificate.subject(), now)
            && let Err(denial) = self.remember(certificate, issuer, now).await
        {
            tracing::debug!("cannot restore a registration: {denial}");
        }
        Ok(())
    }

    /// Checks that we issued the certificate, and still stand by it. Returns which key did.
    pub(super) fn check_node(
        &self,
        certificate: &Certificate,
        now: Timestamp,
    ) -> Result<NodeId, Denial> {
        self.check_may_register(certificate.subject())?;
        let identity = self.identities.get();
        match self.search(&identity.certificates, now).find(certificate) {
            Ok(_) if !certificate.is_ca() => {
                Err(Cause::Forbidden.because("the signer's certificate is not a registration"))
            }
            Ok(path) => match path.certificates() {
                [_, issuer] if !identity.holds(certificate.subject()) => Ok(issuer.subject()),
                _ => Err(Cause::Forbidden.because("the signer is the gateway itself")),
            },
            // The app would give up on its parcel for what may be a fault of ours.
            Err(Invalid::Expired(date) | Invalid::NotYetValid(date))
                if identity.doubts(self.time.read()).any(|period| period.contains(date)) =>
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
}

pub(super) fn bad_countersignature(fault: Invalid) -> Denial {
    Cause::Forbidden.because(format!("the countersignature is invalid: {fault}"))
}
