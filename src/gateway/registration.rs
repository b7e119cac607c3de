//! Registering private nodes (RS-016): a short-lived authorization, and then a certificate.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Cause, Denial, Gateway, compute};
use crate::clock::{MINUTE, Timestamp};
use crate::message::{Registration, RegistrationAuthorization, RegistrationRequest};
use crate::pki::{Certificate, CertificateKind, Hash, Issuer, NodeId, PublicKey, random_bytes};

/// RS-016 wants less than 10 seconds.
const AUTHORIZATION_LIFE: Duration = Duration::from_secs(9);
/// Clients insist on a domain name, and this one can never exist (RFC 2606).
const NO_INTERNET_ADDRESS: &str = "standalone.invalid";

/// Only in memory: an authorization is over before a restart is.
pub(super) struct Registrar {
    /// By the digest of the authorization. The rate limit bounds their number.
    unspent: HashMap<[u8; 32], Grant>,
    /// When the allowance of registrations will be whole again.
    replenished_at: Instant,
    throwaways: Vec<NodeId>,
}

#[derive(Clone, Copy)]
struct Grant {
    node: NodeId,
    deadline: Instant,
    expires_at: Timestamp,
}

impl Registrar {
    pub fn new(now: Instant) -> Self {
        Self { unspent: HashMap::new(), replenished_at: now, throwaways: Vec::new() }
    }

    /// A minute's worth may come at once.
    fn take_allowance(&mut self, per_minute: u32, now: Instant) -> Result<(), Denial> {
        let replenished_at = self.replenished_at.max(now) + MINUTE / per_minute;
        if replenished_at > now + MINUTE {
            return Err(Cause::Unavailable.because("there are too many registrations just now"));
        }
        self.replenished_at = replenished_at;
        self.unspent.retain(|_, grant| grant.deadline > now);
        Ok(())
    }

    fn spend(
        &mut self,
        digest: &[u8; 32],
        node: NodeId,
        now: Timestamp,
        instant: Instant,
    ) -> Result<Grant, Denial> {
        // The wall clock counts too, because the other stands still during a suspend.
        let is_current = |grant: &Grant| instant < grant.deadline && now <= grant.expires_at;
        let grant = self.unspent.get(digest).copied().filter(is_current).ok_or_else(|| {
            Cause::Malformed.because("the authorization has expired, has been used or is not ours")
        })?;
        if grant.node != node {
            return Err(Cause::Forbidden.because("the authorization is for another key"));
        }
        self.unspent.remove(digest);
        Ok(grant)
    }
}

impl Gateway {
    /// Returns a PNRA that only `node` can use, once.
    pub async fn pre_register(&self, node: NodeId) -> Result<Vec<u8>, Denial> {
        let (now, instant) = (self.time.now()?, self.time.monotonic());
        self.check_not_revoked(node)?;
        self.registrar
            .lock()
            .take_allowance(self.policy().limits.registrations_per_minute, instant)?;
        let grant = Grant {
            node,
            deadline: instant + AUTHORIZATION_LIFE,
            expires_at: now + AUTHORIZATION_LIFE,
        };
        let identity = self.identities.get();
        let authorization = compute(move || {
            Ok(RegistrationAuthorization::sign(
                grant.expires_at,
                &random_bytes::<16>(),
                identity.key(),
            ))
        })
        .await?;
        self.registrar.lock().unspent.insert(Hash::sha256([&*authorization]), grant);
        Ok(authorization)
    }

    /// Takes a PNRR. Registering again renews the node's certificate.
    pub async fn register(&self, request: &[u8]) -> Result<Registration, Denial> {
        let now = self.time.now()?;
        let request = RegistrationRequest::decode(request).map_err(|fault| {
            Cause::Malformed.because(format!("the request is malformed: {fault}"))
        })?;
        request.verify().map_err(|fault| {
            Cause::Malformed.because(format!("the request is invalid: {fault}"))
        })?;
        let (node, digest) = (request.key.id(), Hash::sha256([request.authorization]));
        self.check_not_revoked(node)?;
        let grant = self.registrar.lock().spend(&digest, node, now, self.time.monotonic())?;
        let registration = self.issue_to(request.key, now).await;
        if registration.is_err() {
            // The fault is ours, and a client retries that with the same request.
            self.registrar.lock().unspent.insert(digest, grant);
        }
        registration
    }

    async fn issue_to(&self, key: PublicKey, now: Timestamp) -> Result<Registration, Denial> {
        self.renew_if_due(now).await?;
        let identity = self.identities.get();
        let registration = compute(move || {
            let gateway_certificate = (identity.signing_certificate(now))
                .ok_or_else(|| Cause::Unavailable.because("the gateway is changing its key"))?;
            let issuer = Issuer { key: identity.key(), certificate: Some(gateway_certificate) };
            let issued = issuer.issue(CertificateKind::Endpoint, &key, now);
            Ok(Registration {
                node_certificate: issued.map_err(|error| Cause::Failed.because(error))?,
                gateway_certificate: gateway_certificate.clone(),
                internet_address: NO_INTERNET_ADDRESS.into(),
                session_key: None,
            })
        })
        .await?;
        self.remember(
            &registration.node_certificate,
            registration.gateway_certificate.subject(),
            now,
        )
        .await?;
        Ok(registration)
    }

    pub(super) async fn remember(
        &self,
        certificate: &Certificate,
        issuer: NodeId,
        now: Timestamp,
    ) -> Result<(), Denial> {
        let node = certificate.subject();
        if self.registrar.lock().throwaways.contains(&node) {
            return Ok(());
        }
        if !self.store.register(certificate, issuer, self.policy().limits.nodes, now).await? {
            return Err(Cause::Full.because("the gateway has as many nodes as limits.nodes allows"));
        }
        tracing::info!(%node, until = %certificate.period().not_after, "registered a node");
        Ok(())
    }

    /// Until the result is dropped, these keys can register without leaving a record of it.
    pub fn allow_throwaways(self: &Arc<Self>, nodes: [NodeId; 2]) -> Throwaways {
        self.registrar.lock().throwaways.extend(nodes);
        Throwaways { gateway: self.clone(), nodes }
    }
}

pub struct Throwaways {
    gateway: Arc<Gateway>,
    nodes: [NodeId; 2],
}

impl Drop for Throwaways {
    fn drop(&mut self) {
        self.gateway.registrar.lock().throwaways.retain(|node| !self.nodes.contains(node));
    }
}
