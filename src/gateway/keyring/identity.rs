//! A snapshot of the gateway's keys, certificates and pairings, and what can be read off it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use crate::clock::{DAY, Timestamp};
use crate::config::Role;
use crate::gateway::timekeeper::Reading;
use crate::gateway::warning::Warning;
use crate::pki::{Certificate, NodeId, Pairing, Period, PrivateKey, SelfIssued};
use crate::store::IdentityKey;

/// Being switched off for longer than this is less likely than a wrong clock.
const IMPLAUSIBLE_ABSENCE: Duration = DAY.saturating_mul(2 * 365);

/// A certificate is in it for exactly as long as its key is in the store.
#[derive(Clone)]
pub(in crate::gateway) struct Identity {
    pub current: Arc<IdentityKey>,
    /// The keys from before a rotation, oldest first.
    pub(super) earlier: Vec<Arc<IdentityKey>>,
    /// The self-issued certificates of all the keys. Each is valid or not by its own dates, so a
    /// wrong clock spoils none of them.
    pub(super) self_issued: Vec<SelfIssued>,
    /// Oldest first.
    pub pairings: Vec<Pairing>,
    /// The key that is trusted at each Internet gateway's address.
    pub upstream_keys: HashMap<String, NodeId>,
    /// The name that each of those has given itself, where that is not its address.
    pub upstream_names: HashMap<String, String>,
    /// Our certificates of both kinds. The certification paths of our nodes end at one of them.
    pub certificates: Vec<Certificate>,
}

/// The certificate under which nodes register now, and the Internet address that they are told.
pub(in crate::gateway) struct Issuing<'a> {
    pub certificate: &'a Certificate,
    pub internet_address: &'a str,
}

impl Identity {
    /// The current key, which gives the gateway its id.
    pub fn key(&self) -> &PrivateKey {
        &self.current.key
    }

    /// Every key, newest first.
    pub fn keys(&self) -> impl Iterator<Item = &Arc<IdentityKey>> {
        [&self.current].into_iter().chain(self.earlier.iter().rev())
    }

    pub fn holds(&self, id: NodeId) -> bool {
        self.keys().any(|own| own.key.id() == id)
    }

    pub fn self_issued(&self, key: NodeId) -> impl Iterator<Item = &Certificate> {
        self.self_issued.iter().map(|own| &own.0).filter(move |own| own.subject() == key)
    }

    /// Of a key's self-issued certificates that are valid at `now`, the one that expires last.
    pub fn signing_certificate(&self, key: NodeId, now: Timestamp) -> Option<&Certificate> {
        (self.self_issued(key).filter(|certificate| certificate.period().contains(now)))
            .max_by_key(|certificate| certificate.period().not_after)
    }

    /// A gateway with an upstream issues only under a pairing, since nobody outside would accept the
    /// authorizations that apps made under any other certificate. After a move to another Internet
    /// gateway, the earlier pairing serves until the new one has been made.
    pub fn issuing<'a>(&'a self, role: &'a Role, now: Timestamp) -> Option<Issuing<'a>> {
        let key = self.key().id();
        if role.upstream().is_none() {
            return self.issuing_alone(role, now);
        }
        let is_allowed = |pairing: &&Pairing| {
            role.upstream_id().is_none_or(|id| id == pairing.authority.subject())
        };
        let pairing = self
            .pairing(key, role, now)
            .or_else(|| self.valid_pairings(key, now).find(is_allowed))?;
        Some(Issuing { certificate: &pairing.certificate, internet_address: &pairing.address })
    }

    /// What nodes get under our self-issued certificate, which only we and our neighbours honour.
    pub fn issuing_alone<'a>(&'a self, role: &'a Role, now: Timestamp) -> Option<Issuing<'a>> {
        let certificate = self.signing_certificate(self.key().id(), now)?;
        Some(Issuing { certificate, internet_address: role.own_address() })
    }

    /// The key that is trusted as that of our Internet gateway, if we have one and know it.
    pub fn trusted_key(&self, role: &Role) -> Option<NodeId> {
        role.upstream_id().or_else(|| self.upstream_keys.get(role.upstream()?).copied())
    }

    /// Whether cargo from this key is from our Internet gateway, or from one that we have moved from.
    pub fn is_upstream_key(&self, key: NodeId, role: &Role) -> bool {
        role.upstream_id()
            .map_or_else(|| self.upstream_keys.values().any(|it| *it == key), |id| id == key)
    }

    /// The newest valid pairing of our key `own` with the trusted key of our Internet gateway.
    pub fn pairing(&self, own: NodeId, role: &Role, now: Timestamp) -> Option<&Pairing> {
        let (address, trusted) = (role.upstream()?, self.trusted_key(role)?);
        (self.valid_pairings(own, now))
            .find(|pairing| pairing.address == address && pairing.authority.subject() == trusted)
    }

    /// Explains why the current key has no valid pairing at `address`.
    pub fn why_unpaired(&self, address: &str, now: Timestamp) -> Warning {
        let is_own =
            |pairing: &&Pairing| pairing.node() == self.key().id() && pairing.address == address;
        let end = self.pairings.iter().filter(is_own).map(Pairing::end).max();
        // Earlier releases purged a pairing that had expired, and left only the key that it trusted.
        let was_purged = self.current.number == 1 && self.upstream_keys.contains_key(address);
        let address = address.into();
        if end.map_or(was_purged, |end| end <= now) {
            Warning::PairingExpired { address, end }
        } else {
            Warning::NotPaired { address }
        }
    }

    /// The periods of our own certificates that make the clock look wrong. Each began at what we then
    /// took for the present, and is now in the future or implausibly long ago.
    pub fn periods_against_the_clock(&self, reading: Reading) -> impl Iterator<Item = Period> {
        let Reading { now, is_steady, .. } = reading;
        // One that was issued after a certificate that is valid now only shows a fault that is over.
        let periods = self.self_issued.iter().map(|own| own.0.period());
        periods.take_while(move |period| !is_steady && !period.contains(now)).filter(
            move |period| {
                period.not_before.is_to_come(now)
                    || now.since(period.not_after) > IMPLAUSIBLE_ABSENCE
            },
        )
    }

    /// Whether the current key has no self-issued certificate that is valid and young enough.
    pub(super) fn needs_certificate(&self, role: &Role, now: Timestamp) -> bool {
        self.signing_certificate(self.key().id(), now)
            .is_none_or(|signing| role.name().renewal_time(signing.period()) <= now)
    }

    pub(super) fn has_certificate_for(&self, key: NodeId) -> bool {
        self.certificates.iter().any(|certificate| certificate.subject() == key)
    }

    pub(super) fn keep_certificates(&mut self, is_wanted: impl Fn(&Certificate) -> bool) {
        self.self_issued.retain(|own| is_wanted(&own.0));
        self.pairings.retain(|pairing| is_wanted(&pairing.certificate));
    }

    /// Brings `certificates` up to date with the two lists that it is made of.
    pub(super) fn list_certificates(&mut self) {
        let paired = self.pairings.iter().map(|pairing| &pairing.certificate);
        self.certificates =
            self.self_issued.iter().map(|own| &own.0).chain(paired).cloned().collect();
    }

    /// Newest first.
    fn valid_pairings(&self, own: NodeId, now: Timestamp) -> impl Iterator<Item = &Pairing> {
        let newest_first = self.pairings.iter().rev();
        newest_first.filter(move |pairing| pairing.node() == own && pairing.is_valid(now))
    }
}
