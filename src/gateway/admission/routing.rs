//! Where a parcel goes, and whether its sender may send it there.
//!
//! A parcel for one of our nodes must carry its recipient's authorization (a PDA), whose certification
//! path leads to us. Any other parcel may only leave, for the Internet or for a neighbour, and only if
//! our own node sent it.

use super::Admission;
use crate::address::is_internet_address;
use crate::clock::Timestamp;
use crate::config::Role;
use crate::gateway::context::compute;
use crate::gateway::denial::{Cause, Denial};
use crate::message::VerifiedRamf;
use crate::pki::{Certificate, Invalid, NodeId, PathSearch, SignatureCache, TrustedPath};
use crate::store::Destination;

pub(super) struct Routed {
    pub destination: Destination,
    /// The node whose share of the queue the parcel takes.
    pub owner: NodeId,
    /// For a private gateway's outbound parcel, the gateway of its recipient. It is recorded even if
    /// that is no neighbour, since it may become one while the parcel waits.
    pub home: Option<NodeId>,
}

impl Admission {
    /// `sender` is the node of ours that handed the parcel in, if one did.
    pub(super) async fn route(
        &self,
        message: &VerifiedRamf,
        sender: Option<NodeId>,
        role: &Role,
        now: Timestamp,
    ) -> Result<Routed, Denial> {
        self.check_no_key_is_revoked(message)?;
        let address = message.header().internet_address.as_deref();
        let why_not_ours = match role {
            Role::Private { .. } => match self.app_of_recipient(message, now).await? {
                Some(owner) => {
                    return Ok(Routed { destination: Destination::App, owner, home: None });
                }
                None => "its recipient is not registered here",
            },
            Role::Internet { internet: own }
                if address.is_none_or(|to| to.eq_ignore_ascii_case(&own.address)) =>
            {
                let owner = self.home_of_recipient(message, now).await?;
                return Ok(Routed { destination: Destination::PrivateGateway, owner, home: None });
            }
            Role::Internet { .. } => "it is for another Internet address",
        };
        let is_from_app = sender.is_some() && role.internet().is_none();
        let home =
            is_from_app.then(|| message.recipients_gateway(&self.context.signatures)).flatten();
        let is_for_neighbour = || home.is_some_and(|home| self.neighbours.by_key(home).is_some());
        let reason = match (sender, address) {
            (Some(owner), _) if address.map_or_else(is_for_neighbour, is_internet_address) => {
                return Ok(Routed { destination: Destination::Internet, owner, home });
            }
            (Some(_), Some(_)) => "its Internet address is not a domain name",
            (Some(_), None) => "its recipient is not registered here, and has no Internet address",
            (None, _) => why_not_ours,
        };
        Err(Cause::Invalid.because(reason))
    }

    /// Any path for the parcel is made of its recipient, the certificates that it carries and ours, so
    /// a revoked key cannot hide anywhere else.
    fn check_no_key_is_revoked(&self, message: &VerifiedRamf) -> Result<(), Denial> {
        let carried = message.certificates().iter().map(Certificate::subject);
        let mut keys = carried.chain(message.header().recipient_id.parse().ok());
        match keys.find(|key| self.context.store.is_revoked(*key)) {
            Some(key) => Err(Cause::Invalid.because(format!("the key {key} has been revoked"))),
            None => Ok(()),
        }
    }

    /// The recipient, if it is one of our apps. It is then an error if it has not authorized the sender.
    async fn app_of_recipient(
        &self,
        message: &VerifiedRamf,
        now: Timestamp,
    ) -> Result<Option<NodeId>, Denial> {
        let (identity, store) = (self.keyring.identity(), &self.context.store);
        let recipient = message.header().recipient_id.parse().ok();
        let Some(recipient) = recipient.filter(|id| !identity.holds(*id)) else { return Ok(None) };
        let search = self.context.search(&identity.certificates, now);
        // A path that leads to us proves the registration, even if the database has lost it.
        if message.authorize(search).is_ok() {
            return Ok(Some(recipient));
        }
        if !store.is_registered(recipient, now).await? {
            return Ok(None);
        }
        let intermediates = &store.node_certificates(recipient).await?;
        let path = message.authorize(PathSearch { intermediates, ..search });
        path.map(|_| Some(recipient)).map_err(unauthorized)
    }

    /// The private gateway through which the sender's authorization leads to us.
    async fn home_of_recipient(
        &self,
        message: &VerifiedRamf,
        now: Timestamp,
    ) -> Result<NodeId, Denial> {
        let mut path = self.find_strangers_path(message, Vec::new(), now).await?;
        // The parcel need not carry a certificate that we issued ourselves.
        if path.is_err()
            && let Some(home) = self.registered_issuer_in(message, now).await?
        {
            let intermediates = self.context.store.node_certificates(home).await?;
            path = self.find_strangers_path(message, intermediates, now).await?;
        }
        match path.map_err(unauthorized)?.certificates() {
            [_pda, _app, home, _ours] if self.nodes.check_certificate(home, now).is_ok() => {
                Ok(home.subject())
            }
            _ => Err(Cause::Invalid.because("its recipient's gateway is not registered here")),
        }
    }

    /// The first node of ours that one of the parcel's certificates names as its issuer.
    async fn registered_issuer_in(
        &self,
        message: &VerifiedRamf,
        now: Timestamp,
    ) -> Result<Option<NodeId>, Denial> {
        for certificate in message.certificates() {
            if let Some(issuer) = certificate.claimed_issuer()
                && self.context.store.is_registered(issuer, now).await?
            {
                return Ok(Some(issuer));
            }
        }
        Ok(None)
    }

    /// Anyone can send an Internet gateway a chain that is slow to check. So unless its signatures
    /// are all in the cache, it is checked on another thread.
    async fn find_strangers_path(
        &self,
        message: &VerifiedRamf,
        intermediates: Vec<Certificate>,
        now: Timestamp,
    ) -> Result<Result<TrustedPath, Invalid>, Denial> {
        let (context, identity) = (self.context.clone(), self.keyring.identity());
        let message = message.clone();
        let authorize = move |signatures: &SignatureCache| {
            let (trusted, intermediates) = (&identity.certificates, &intermediates);
            message.authorize(PathSearch { trusted, intermediates, signatures, now })
        };
        match authorize(&self.context.signatures.known_only()) {
            Err(Invalid::TooMuchWork) => compute(move || Ok(authorize(&context.signatures))).await,
            verdict => Ok(verdict),
        }
    }
}

fn unauthorized(fault: Invalid) -> Denial {
    Cause::Invalid.because(format!("its recipient has not authorized its sender: {fault}"))
}
