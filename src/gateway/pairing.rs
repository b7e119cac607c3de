//! A private gateway's standing with its Internet gateway.

use std::sync::Arc;

use super::identity::Identity;
use super::{Cause, Denial, Gateway, Warning};
use crate::clock::Timestamp;
use crate::message::{Registration, Signer};
use crate::pki::{CertificationPath, NodeId, Pairing, SessionKey};
use crate::store::KeyFile;

/// What one of our keys shows to the Internet gateway.
#[derive(Clone)]
pub struct Credentials {
    pub(super) file: Arc<KeyFile>,
    pub pairing: Pairing,
    /// An earlier key only collects what is still sent to the apps under it.
    pub is_current: bool,
}

impl Credentials {
    pub fn signer(&self) -> Signer<'_> {
        Signer { key: &self.file.key, certificate: &self.pairing.certificate }
    }
}

impl Identity {
    /// The newest valid one with the key that is trusted at `address`.
    pub fn pairing(&self, node: NodeId, address: &str, now: Timestamp) -> Option<&Pairing> {
        let trusted = *self.upstream_keys.get(address)?;
        (self.valid_pairings(node, now))
            .find(|pairing| pairing.address == address && pairing.authority.subject() == trusted)
    }

    /// The one under which apps register. Until a move succeeds, that is the one from before it.
    pub fn issuing_pairing(&self, address: &str, now: Timestamp) -> Option<&Pairing> {
        let node = self.key().id();
        self.pairing(node, address, now).or_else(|| self.valid_pairings(node, now).next())
    }

    /// For when the current key has no valid pairing at `address`.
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

    fn valid_pairings(&self, node: NodeId, now: Timestamp) -> impl Iterator<Item = &Pairing> {
        let newest_first = self.pairings.iter().rev();
        newest_first.filter(move |pairing| pairing.node() == node && pairing.is_valid(now))
    }
}

impl Gateway {
    /// For each key that is paired with the configured Internet gateway, the current one first.
    pub fn credentials(&self) -> Vec<Credentials> {
        let (identity, policy, now) = (self.identities.get(), self.policy(), self.time.read().now);
        let credentials = |file: &Arc<KeyFile>| {
            let pairing = identity.pairing(file.key.id(), policy.upstream.as_ref()?, now)?.clone();
            let is_current = file.number == identity.current.number;
            Some(Credentials { file: file.clone(), pairing, is_current })
        };
        let is_trusted =
            |own: &Credentials| !self.store.is_revoked(own.pairing.authority.subject());
        identity.keys().filter_map(credentials).filter(is_trusted).collect()
    }

    pub fn current_key(&self) -> Arc<KeyFile> {
        self.identities.get().current.clone()
    }

    /// Whether the current key has no pairing that is short of its half-life.
    pub fn is_pairing_due(&self) -> bool {
        let now = self.time.read().now;
        !self.credentials().iter().any(|credentials| {
            credentials.is_current && now < credentials.pairing.certificate.period().half_life()
        })
    }

    /// Takes the answer to the registration of `node` at `address`.
    pub async fn pair(
        &self,
        address: &str,
        node: NodeId,
        registration: Registration,
    ) -> Result<(), Denial> {
        let now = self.time.now()?;
        let pairing = Pairing {
            address: address.into(),
            certificate: registration.node_certificate,
            authority: registration.gateway_certificate,
        };
        pairing.check(node, now, &self.signatures).map_err(|fault| {
            Cause::Invalid.because(format!("what it issued cannot be used: {fault}"))
        })?;
        let _changing = self.identities.changing.lock().await;
        let (identity, authority) = (self.identities.get(), pairing.authority.subject());
        self.check_not_revoked(authority)?;
        let own_name = registration.internet_address.to_lowercase();
        if own_name != address && identity.upstream_keys.get(&own_name) == Some(&authority) {
            let advice = "check upstream.url";
            return Err(Cause::Invalid.because(format!("it is {own_name} that answers; {advice}")));
        }
        let is_trusted = identity.upstream_keys.get(address).is_none_or(|key| *key == authority);
        self.link.lock().offered_key = (!is_trusted).then_some(authority);
        if !is_trusted {
            return Err(Cause::Forbidden.because(format!("it has another key now, {authority}")));
        }
        if !identity.holds(node) {
            return Err(Cause::Unavailable.because("our key was revoked meanwhile"));
        }
        self.keep_pairing(&pairing, registration.session_key.as_ref(), now).await?;
        if own_name != address {
            tracing::warn!("{address} calls itself {own_name}; check upstream.address");
        }
        Ok(())
    }

    /// Takes a certificate that came from `peer` in cargo for `node`. Returns false if it is no news.
    pub(super) async fn rotate_pairing(
        &self,
        [node, peer]: [NodeId; 2],
        path: CertificationPath,
    ) -> Result<bool, Denial> {
        let now = self.time.now()?;
        let _changing = self.identities.changing.lock().await;
        let identity = self.identities.get();
        let trusted_at = identity.upstream_keys.iter().filter(|(_, key)| **key == peer);
        let configured = self.policy().upstream.clone();
        let address = trusted_at
            .map(|(address, _)| address)
            .max_by_key(|at| Some(*at) == configured.as_ref());
        let address =
            address.ok_or_else(|| Cause::Invalid.because("we are not paired with its sender"))?;
        // There may be none left, if the courier was slow.
        let with_peer = identity
            .pairings
            .iter()
            .filter(|pairing| (pairing.node(), pairing.authority.subject()) == (node, peer));
        let earlier = with_peer.max_by_key(|pairing| pairing.end());
        let mut authorities =
            path.authorities.into_iter().chain(earlier.map(|old| old.authority.clone()));
        let authority = authorities.find(|authority| authority.subject() == peer);
        let authority =
            authority.ok_or_else(|| Cause::Invalid.because("its issuer is not its sender"))?;
        let pairing = Pairing { address: address.clone(), certificate: path.leaf, authority };
        pairing
            .check(node, now, &self.signatures)
            .map_err(|fault| Cause::Invalid.because(fault))?;
        let is_newer = earlier.is_none_or(|earlier| pairing.end() > earlier.end());
        if is_newer {
            self.keep_pairing(&pairing, None, now).await?;
        }
        Ok(is_newer)
    }

    /// The caller holds the lock on changes.
    async fn keep_pairing(
        &self,
        pairing: &Pairing,
        session_key: Option<&SessionKey>,
        now: Timestamp,
    ) -> Result<(), Denial> {
        self.store.add_pairing(pairing, session_key, now).await?;
        let (pairings, id) = (self.store.pairings().await?, pairing.authority.subject());
        self.identities.update(|identity| {
            identity.upstream_keys.insert(pairing.address.clone(), id);
            identity.pairings = pairings;
        });
        self.trust_changed.send_replace(());
        tracing::info!(%id, until = %pairing.end(), "paired with {}", pairing.address);
        Ok(())
    }

    /// The operator's consent to the other key that the Internet gateway has shown.
    pub async fn trust_upstream(&self, key: NodeId) -> Result<String, Denial> {
        let _changing = self.identities.changing.lock().await;
        let offered = self.link.lock().offered_key;
        let address = self.policy().upstream.clone().filter(|_| offered == Some(key));
        let address = address.ok_or_else(|| {
            Cause::Invalid.because("that key is not waiting for consent; see `awalad status`")
        })?;
        self.store.trust_upstream(&address, key).await?;
        self.identities.update(|identity| _ = identity.upstream_keys.insert(address.clone(), key));
        self.link.lock().offered_key = None;
        self.trust_changed.send_replace(());
        tracing::info!(%key, "trusting another key at {address}");
        Ok(address)
    }
}
