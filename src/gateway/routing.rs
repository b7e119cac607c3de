//! Where a parcel goes, and whether its sender may send it there.

use std::sync::Arc;

use super::{Cause, Denial, Gateway, Policy, compute};
use crate::address::is_internet_address;
use crate::clock::Timestamp;
use crate::message::VerifiedRamf;
use crate::pki::{Certificate, Invalid, NodeId, PathSearch, SignatureCache, TrustedPath};
use crate::store::Destination;

impl Gateway {
    /// Also says whose share the parcel takes. Only one from a node of ours may leave again.
    pub(super) async fn route(
        self: &Arc<Self>,
        message: &VerifiedRamf,
        deliverer: Option<NodeId>,
        policy: &Policy,
        now: Timestamp,
    ) -> Result<(Destination, NodeId), Denial> {
        self.check_none_revoked(message)?;
        let address = message.header().internet_address.as_deref();
        if let Some(own) = &policy.internet {
            if address.is_none_or(|address| address.eq_ignore_ascii_case(&own.address)) {
                return Ok((
                    Destination::PrivateGateway,
                    self.gateway_of_recipient(message, now).await?,
                ));
            }
        } else if let Some(recipient) = self.local_recipient(message, now).await? {
            return Ok((Destination::App, recipient));
        }
        let reason = match (deliverer, address) {
            (Some(node), Some(address)) if is_internet_address(address) => {
                return Ok((Destination::Internet, node));
            }
            (Some(_), Some(_)) => "its Internet address is not a domain name",
            (Some(_), None) => "its recipient is not registered here, and has no Internet address",
            (None, _) if policy.internet.is_some() => "it is for another Internet address",
            (None, _) => "its recipient is not registered here",
        };
        Err(Cause::Invalid.because(reason))
    }

    /// The recipient, if it is one of our nodes. Then the sender must have its authorization.
    async fn local_recipient(
        &self,
        message: &VerifiedRamf,
        now: Timestamp,
    ) -> Result<Option<NodeId>, Denial> {
        let identity = self.identities.get();
        let recipient = message.header().recipient_id.parse().ok();
        let Some(recipient) = recipient.filter(|id| !identity.holds(*id)) else { return Ok(None) };
        let search = self.search(&identity.certificates, now);
        // A path that leads to us proves the registration, even if the database has lost it.
        if message.authorize(search).is_ok() {
            return Ok(Some(recipient));
        }
        if !self.store.is_registered(recipient, now) {
            return Ok(None);
        }
        let intermediates = &self.store.node_certificates(recipient).await?;
        let path = message.authorize(PathSearch { intermediates, ..search });
        path.map(|_| Some(recipient)).map_err(unauthorized)
    }

    /// The private gateway through which the sender's authorization leads to us.
    async fn gateway_of_recipient(
        self: &Arc<Self>,
        message: &VerifiedRamf,
        now: Timestamp,
    ) -> Result<NodeId, Denial> {
        let mut path = self.authorize_stranger(message, Vec::new(), now).await?;
        // The parcel need not carry a certificate that we issued ourselves.
        if path.is_err()
            && let Some(gateway) = (message.certificates().iter())
                .filter_map(Certificate::claimed_issuer)
                .find(|issuer| self.store.is_registered(*issuer, now))
        {
            let intermediates = self.store.node_certificates(gateway).await?;
            path = self.authorize_stranger(message, intermediates, now).await?;
        }
        match path.map_err(unauthorized)?.certificates() {
            [_, _, gateway, _] if self.check_node(gateway, now).is_ok() => Ok(gateway.subject()),
            _ => Err(Cause::Invalid.because("its recipient's gateway is not registered here")),
        }
    }

    /// Anyone can send an Internet gateway a chain that is slow to check, so a new one is checked
    /// off the threads that send pings.
    async fn authorize_stranger(
        self: &Arc<Self>,
        message: &VerifiedRamf,
        intermediates: Vec<Certificate>,
        now: Timestamp,
    ) -> Result<Result<TrustedPath, Invalid>, Denial> {
        let (gateway, identity, message) = (self.clone(), self.identities.get(), message.clone());
        let authorize = move |signatures: &SignatureCache| {
            let (trusted, intermediates) = (&identity.certificates, &intermediates);
            message.authorize(PathSearch { trusted, intermediates, signatures, now })
        };
        match authorize(&self.signatures.known_only()) {
            Err(Invalid::TooMuchWork) => compute(move || Ok(authorize(&gateway.signatures))).await,
            verdict => Ok(verdict),
        }
    }
}

fn unauthorized(fault: Invalid) -> Denial {
    Cause::Invalid.because(format!("its recipient has not authorized its sender: {fault}"))
}
