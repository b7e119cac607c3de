//! Registering private nodes (RS-016): a short-lived authorization, and then a certificate.

use std::collections::HashMap;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;

use super::identity::Identity;
use super::{Cause, Denial, Gateway, Policy, compute};
use crate::clock::Timestamp;
use crate::message::{Registration, RegistrationAuthorization, RegistrationRequest};
use crate::pki::{Certificate, CertificateKind, Hash, Issuer, NodeId, PublicKey, random_bytes};
use crate::rate_limiter::RateLimiter;

/// RS-016 wants less than 10 seconds.
const AUTHORIZATION_LIFE: Duration = Duration::from_secs(9);
/// Clients insist on a domain name, and this one can never exist (RFC 2606).
const NO_INTERNET_ADDRESS: &str = "standalone.invalid";
/// One host on the Internet may use this fraction of the registrations that are allowed.
const HOSTS_TO_EXHAUST: u32 = 10;
const HOSTS_REMEMBERED: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// Only in memory: an authorization is over before a restart is.
pub(super) struct Registrar {
    /// By the digest of the authorization. The rate limit bounds their number.
    unspent: HashMap<[u8; 32], Grant>,
    allowance: RateLimiter,
    allowance_by_host: LruCache<IpAddr, RateLimiter>,
    ephemeral_nodes: Vec<NodeId>,
}

#[derive(Clone, Copy)]
struct Grant {
    node: NodeId,
    deadline: Instant,
    expires_at: Timestamp,
}

impl Registrar {
    pub fn new(now: Instant) -> Self {
        Self {
            unspent: HashMap::new(),
            allowance: RateLimiter::full(now),
            allowance_by_host: LruCache::sparse(HOSTS_REMEMBERED),
            ephemeral_nodes: Vec::new(),
        }
    }

    fn take_allowance(
        &mut self,
        per_minute: u32,
        host: Option<IpAddr>,
        now: Instant,
    ) -> Result<(), Denial> {
        let too_many = || Cause::Unavailable.because("there are too many registrations just now");
        let rest = self.allowance.take_one(per_minute, now).ok_or_else(too_many)?;
        if let Some(host) = host {
            let own = self.allowance_by_host.get_or_insert_mut(host, || RateLimiter::full(now));
            *own = own.take_one(per_minute.div_ceil(HOSTS_TO_EXHAUST), now).ok_or_else(too_many)?;
        }
        self.allowance = rest;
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

impl Identity {
    /// The certificate under which nodes register now, and the Internet address that they are told.
    pub fn issuing_certificate<'a>(
        &'a self,
        policy: &'a Policy,
        now: Timestamp,
    ) -> Option<(&'a Certificate, &'a str)> {
        if let Some(address) = &policy.upstream {
            let pairing = self.issuing_pairing(address, now)?;
            return Some((&pairing.certificate, &pairing.address));
        }
        let address = policy.internet.as_ref().map_or(NO_INTERNET_ADDRESS, |own| &own.address);
        Some((self.signing_certificate(self.key().id(), now)?, address))
    }
}

impl Gateway {
    /// Returns a PNRA that only `node` can use, once.
    pub async fn pre_register(
        &self,
        node: NodeId,
        host: Option<IpAddr>,
    ) -> Result<Vec<u8>, Denial> {
        let (now, instant, policy) = (self.time.now()?, self.time.monotonic(), self.policy());
        self.check_paired()?;
        self.check_may_register(node)?;
        let host = host.filter(|_| policy.internet.is_some());
        self.registrar.lock().take_allowance(
            policy.limits.registrations_per_minute,
            host,
            instant,
        )?;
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
        self.check_paired()?;
        let request = RegistrationRequest::decode(request).map_err(|fault| {
            Cause::Malformed.because(format!("the request is malformed: {fault}"))
        })?;
        request.verify().map_err(|fault| {
            Cause::Malformed.because(format!("the request is invalid: {fault}"))
        })?;
        let (node, digest) = (request.key.id(), Hash::sha256([request.authorization]));
        self.check_may_register(node)?;
        let grant = self.registrar.lock().spend(&digest, node, now, self.time.monotonic())?;
        let registration = self.issue_to(request.key, now).await;
        if registration.is_err() {
            // The fault is ours, and a client retries that with the same request.
            self.registrar.lock().unspent.insert(digest, grant);
        }
        registration
    }

    /// What was issued before pairing would make PDAs that nobody outside accepts.
    fn check_paired(&self) -> Result<(), Denial> {
        let (identity, now) = (self.identities.get(), self.time.now()?);
        match &self.policy().upstream {
            Some(address) if identity.issuing_pairing(address, now).is_none() => {
                Err(Cause::Unavailable.because(identity.why_unpaired(address, now).text().problem))
            }
            _ => Ok(()),
        }
    }

    /// A node that is registered is held to this as well.
    pub(super) fn check_may_register(&self, node: NodeId) -> Result<(), Denial> {
        self.check_not_revoked(node)?;
        let policy = self.policy();
        let listed = policy.internet.as_ref().and_then(|own| own.allowed_gateways.as_ref());
        if listed.is_some_and(|listed| !listed.contains(&node)) && !self.is_throwaway(node) {
            return Err(Cause::Forbidden.because("this gateway serves only the ids that it lists"));
        }
        Ok(())
    }

    pub(super) async fn issue_to(
        &self,
        key: PublicKey,
        now: Timestamp,
    ) -> Result<Registration, Denial> {
        self.renew_if_due(now).await?;
        let (identity, policy, node) = (self.identities.get(), self.policy(), key.id());
        let is_gateway = policy.internet.is_some();
        let kind = if is_gateway { CertificateKind::Gateway } else { CertificateKind::Endpoint };
        let mut registration = compute(move || {
            let (own, address) = (identity.issuing_certificate(&policy, now))
                .ok_or_else(|| Cause::Unavailable.because("the gateway is changing its key"))?;
            let issued =
                Issuer { key: identity.key(), certificate: Some(own) }.issue(kind, &key, now);
            Ok(Registration {
                node_certificate: issued.map_err(|error| Cause::Failed.because(error))?,
                gateway_certificate: own.clone(),
                internet_address: address.into(),
                session_key: None,
            })
        })
        .await?;
        let issued = &registration.node_certificate;
        self.remember(issued, registration.gateway_certificate.subject(), now).await?;
        if is_gateway && !self.is_throwaway(node) {
            let session_key = self.store.initial_session_key(node, issued.period().not_after);
            registration.session_key = Some(session_key.await?);
        }
        Ok(registration)
    }

    fn is_throwaway(&self, node: NodeId) -> bool {
        self.registrar.lock().ephemeral_nodes.contains(&node)
    }

    pub(super) async fn remember(
        &self,
        certificate: &Certificate,
        issuer: NodeId,
        now: Timestamp,
    ) -> Result<(), Denial> {
        let node = certificate.subject();
        if self.is_throwaway(node) {
            return Ok(());
        }
        if !self.store.register(certificate, issuer, self.policy().limits.nodes, now).await? {
            return Err(Cause::Full.because("the gateway has as many nodes as limits.nodes allows"));
        }
        tracing::info!(%node, until = %certificate.period().not_after, "registered a node");
        Ok(())
    }

    /// Until the result is dropped, these keys can register without leaving a record of it.
    pub fn allow_ephemeral_nodes(self: &Arc<Self>, nodes: [NodeId; 2]) -> EphemeralNodes {
        self.registrar.lock().ephemeral_nodes.extend(nodes);
        EphemeralNodes { gateway: self.clone(), nodes }
    }
}

pub struct EphemeralNodes {
    gateway: Arc<Gateway>,
    nodes: [NodeId; 2],
}

impl Drop for EphemeralNodes {
    fn drop(&mut self) {
        self.gateway.registrar.lock().ephemeral_nodes.retain(|node| !self.nodes.contains(node));
    }
}
