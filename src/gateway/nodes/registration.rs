//! Registering a node (RS-016). It first asks for a short-lived authorization (a PNRA), and then
//! presents that in a signed request (a PNRR), for which it gets a certificate.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

use super::NodeRegistry;
use crate::clock::Timestamp;
use crate::gateway::context::{Context, compute};
use crate::gateway::denial::{Cause, Denial};
use crate::gateway::keyring::{Issuing, Keyring};
use crate::gateway::neighbours::Neighbourhood;
use crate::gateway::upstream_link::UpstreamLink;
use crate::gateway::warning::Warning;
use crate::message::{Registration, RegistrationAuthorization, RegistrationRequest};
use crate::pki::{Certificate, CertificateKind, Hash, Issuer, NodeId, PublicKey};
use crate::rate_limiter::RateLimiter;
use crate::secret::random_bytes;
use crate::store::{Grant, GrantRefusal, Moment};

/// RS-016 wants an authorization to last less than 10 seconds.
const AUTHORIZATION_LIFE: Duration = Duration::from_secs(9);
/// It takes this many hosts on the Internet to use up all the registrations that are allowed.
const HOSTS_TO_EXHAUST: u32 = 10;
const HOSTS_REMEMBERED: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

pub struct Registrar {
    context: Arc<Context>,
    keyring: Arc<Keyring>,
    nodes: Arc<NodeRegistry>,
    link: Arc<UpstreamLink>,
    neighbours: Arc<Neighbourhood>,
    rates: Mutex<Rates>,
}

/// How fast authorizations are being asked for.
struct Rates {
    overall: RateLimiter,
    by_host: LruCache<IpAddr, RateLimiter>,
}

impl Rates {
    fn take(&mut self, per_minute: u32, host: Option<IpAddr>, now: Instant) -> Result<(), Denial> {
        let too_many = || Cause::Unavailable.because("there are too many registrations just now");
        let rest = self.overall.take_one(per_minute, now).ok_or_else(too_many)?;
        if let Some(host) = host {
            let own = self.by_host.get_or_insert_mut(host, || RateLimiter::full(now));
            *own = own.take_one(per_minute.div_ceil(HOSTS_TO_EXHAUST), now).ok_or_else(too_many)?;
        }
        self.overall = rest;
        Ok(())
    }
}

impl Registrar {
    pub(in crate::gateway) fn new(
        context: &Arc<Context>,
        keyring: &Arc<Keyring>,
        nodes: &Arc<NodeRegistry>,
        link: &Arc<UpstreamLink>,
        neighbours: &Arc<Neighbourhood>,
    ) -> Arc<Self> {
        let overall = RateLimiter::full(context.time.monotonic());
        Arc::new(Self {
            context: context.clone(),
            keyring: keyring.clone(),
            nodes: nodes.clone(),
            link: link.clone(),
            neighbours: neighbours.clone(),
            rates: Mutex::new(Rates { overall, by_host: LruCache::sparse(HOSTS_REMEMBERED) }),
        })
    }

    /// Returns an authorization that only `node` can use, once. `host` is where the request is from.
    pub async fn pre_register(
        &self,
        node: NodeId,
        host: Option<IpAddr>,
    ) -> Result<Vec<u8>, Denial> {
        let now = self.moment()?;
        self.check_paired(now.wall)?;
        self.nodes.judge(|| async { self.nodes.check_allowed(node) }).await?;
        self.take_from_rate(host, now)?;
        let (expires_at, identity) = (now.wall + AUTHORIZATION_LIFE, self.keyring.identity());
        let authorization = compute(move || {
            Ok(RegistrationAuthorization::sign(expires_at, &random_bytes::<16>(), identity.key()))
        })
        .await?;
        let grant = Grant { node, expires_at, deadline: Some(now.monotonic + AUTHORIZATION_LIFE) };
        self.context.store.add_grant(Hash::sha256([&*authorization]), grant, now).await?;
        Ok(authorization)
    }

    /// Takes a node's request, and issues it a certificate. Registering again renews that.
    pub async fn register(&self, request: &[u8]) -> Result<Registration, Denial> {
        let (now, store) = (self.moment()?, &self.context.store);
        self.check_paired(now.wall)?;
        let request = RegistrationRequest::decode(request).map_err(|fault| {
            Cause::Malformed.because(format!("the request is malformed: {fault}"))
        })?;
        request.verify().map_err(|fault| {
            Cause::Malformed.because(format!("the request is invalid: {fault}"))
        })?;
        let (node, digest) = (request.key.id(), Hash::sha256([request.authorization]));
        self.nodes.judge(|| async { self.nodes.check_allowed(node) }).await?;
        let grant =
            store.take_grant(digest, node, now).await?.map_err(|refusal| match refusal {
                GrantRefusal::Unknown => Cause::Malformed
                    .because("the authorization has expired, has been used or is not ours"),
                GrantRefusal::ForAnotherNode => {
                    Cause::Forbidden.because("the authorization is for another key")
                }
            })?;
        let registration = self.issue_to(request.key, now.wall).await;
        if registration.is_err() {
            // The fault is ours, and a client retries that with the same request.
            store.add_grant(digest, grant, now).await?;
        }
        registration
    }

    /// Registers a home that has signed a request to `address`, which a courier has brought from `host`.
    pub(in crate::gateway) async fn register_by_courier(
        &self,
        key: PublicKey,
        address: &str,
        host: Option<IpAddr>,
    ) -> Result<Registration, Denial> {
        let now = self.moment()?;
        // Even a refusal has to be signed, so the rate comes first here.
        self.take_from_rate(host, now)?;
        self.nodes.check_allowed(key.id())?;
        // No DNS has caught a misspelt address, at which the home could never be reached.
        if let Some(own) = self.context.policy().role.internet()
            && !own.address.eq_ignore_ascii_case(address)
        {
            let problem = format!("upstream.address must be {}", own.address);
            return Err(Cause::Invalid.because(problem));
        }
        self.issue_to(key, now.wall).await
    }

    fn take_from_rate(&self, host: Option<IpAddr>, now: Moment) -> Result<(), Denial> {
        let policy = self.context.policy();
        let host = host.filter(|_| policy.role.node_kind().is_remote());
        self.rates.lock().take(policy.limits.registrations_per_minute, host, now.monotonic)
    }

    /// Issues a certificate to a node's key, and records the registration.
    pub(in crate::gateway) async fn issue_to(
        &self,
        key: PublicKey,
        now: Timestamp,
    ) -> Result<Registration, Denial> {
        self.keyring.renew_if_due(now).await?;
        let (identity, policy, node) = (self.keyring.identity(), self.context.policy(), key.id());
        let (kind, may_be_alone) = (policy.role.node_kind(), self.may_register_alone(now));
        let mut registration = compute(move || {
            let alone = || identity.issuing_alone(&policy.role, now).filter(|_| may_be_alone);
            let Issuing { certificate, internet_address } =
                (identity.issuing(&policy.role, now).or_else(alone))
                    .ok_or_else(|| Cause::Unavailable.because("the gateway is changing its key"))?;
            let issuer = Issuer { key: identity.key(), certificate: Some(certificate) };
            let issued = issuer.issue(kind.certificate_kind(), &key, now);
            Ok(Registration {
                node_certificate: issued.map_err(|error| Cause::Failed.because(error))?,
                gateway_certificate: certificate.clone(),
                internet_address: internet_address.into(),
                session_key: None,
            })
        })
        .await?;
        let issued = &registration.node_certificate;
        self.nodes.record(issued, registration.gateway_certificate.subject(), now).await?;
        if kind.exchanges_cargo() && !self.nodes.is_ephemeral(node) {
            let end = issued.period().not_after;
            registration.session_key =
                Some(self.context.store.initial_session_key(node, end).await?);
        }
        Ok(registration)
    }

    /// Registers an account of the built-in endpoint under one of our certificates. Unlike an app, it
    /// may register under the self-issued one although we have an Internet gateway.
    pub(in crate::gateway) async fn issue_under(
        &self,
        key: PublicKey,
        under: Certificate,
    ) -> Result<Certificate, Denial> {
        let (now, identity, own) =
            (self.context.time.now()?, self.keyring.identity(), under.subject());
        self.nodes.check_allowed(key.id())?;
        if identity.key().id() != own {
            return Err(Cause::Unavailable.because("the gateway is changing its key"));
        }
        let issued = compute(move || {
            let issuer = Issuer { key: identity.key(), certificate: Some(&under) };
            let issued = issuer.issue(CertificateKind::Endpoint, &key, now);
            issued.map_err(|error| Cause::Failed.because(error))
        })
        .await?;
        self.nodes.record(&issued, own, now).await.map(|()| issued)
    }

    /// A gateway that has an upstream registers nobody until it has paired.
    fn check_paired(&self, now: Timestamp) -> Result<(), Denial> {
        let (identity, role) = (self.keyring.identity(), &self.context.policy().role);
        match role.upstream() {
            Some(address)
                if identity.issuing(role, now).is_none() && !self.may_register_alone(now) =>
            {
                Err(Cause::Unavailable.because(identity.why_unpaired(address, now).text().problem))
            }
            _ => Ok(()),
        }
    }

    /// Whether apps may register under our self-issued certificate, although we have an upstream. They
    /// can then be reached only from this home and its neighbours. That is better than nothing once the
    /// pairing has expired, or has gone with a key that was changed during a shutdown.
    fn may_register_alone(&self, now: Timestamp) -> bool {
        let (identity, policy) = (self.keyring.identity(), self.context.policy());
        policy.role.upstream().is_some_and(|address| {
            let has_expired =
                matches!(identity.why_unpaired(address, now), Warning::PairingExpired { .. });
            let serves_neighbours =
                identity.upstream_keys.contains_key(address) && !self.neighbours.all().is_empty();
            (has_expired || serves_neighbours) && self.link.cannot_pair()
        })
    }

    fn moment(&self) -> Result<Moment, Denial> {
        let time = &self.context.time;
        Ok(Moment { wall: time.now()?, monotonic: time.monotonic() })
    }
}
