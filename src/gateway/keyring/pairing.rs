//! A private gateway's pairings: the certificates that its Internet gateway has issued to its keys.
//!
//! The key that an address shows at the first pairing is remembered, and no other is trusted there
//! until the operator says so. With `upstream.id`, the settings name the key instead.

use std::sync::Arc;

use super::Keyring;
use crate::clock::Timestamp;
use crate::gateway::denial::{Cause, Denial};
use crate::message::{Registration, Signer};
use crate::pki::{CertificationPath, NodeId, Pairing, SessionKey};
use crate::store::{ChannelEnds, IdentityKey};

/// One of our keys, with the certificate that it shows to the Internet gateway.
#[derive(Clone)]
pub struct Credentials {
    pub(in crate::gateway) own: Arc<IdentityKey>,
    pub pairing: Pairing,
    /// Whether this is the current key. An earlier one only collects what is still sent to the apps
    /// that registered under it.
    pub is_current: bool,
}

impl Credentials {
    pub fn signer(&self) -> Signer<'_> {
        Signer { key: &self.own.key, certificate: &self.pairing.certificate }
    }
}

impl Keyring {
    /// The credentials of each key that is paired with the configured Internet gateway, newest first.
    pub fn credentials(&self) -> Vec<Credentials> {
        let (identity, policy) = (self.identity(), self.context.policy());
        let now = self.context.time.read().now;
        let credentials = |own: &Arc<IdentityKey>| {
            let pairing = identity.pairing(own.key.id(), &policy.role, now)?.clone();
            let is_current = own.number == identity.current.number;
            Some(Credentials { own: own.clone(), pairing, is_current })
        };
        let is_trusted =
            |own: &Credentials| !self.context.store.is_revoked(own.pairing.authority.subject());
        identity.keys().filter_map(credentials).filter(is_trusted).collect()
    }

    /// Whether the current key has no pairing, or one that is past the middle of its life.
    pub fn is_pairing_due(&self) -> bool {
        let now = self.context.time.read().now;
        !self.credentials().iter().any(|credentials| {
            credentials.is_current && now < credentials.pairing.certificate.period().half_life()
        })
    }

    /// Takes the Internet gateway's answer to the registration of our key `own` at `address`.
    pub async fn pair(
        &self,
        address: &str,
        own: NodeId,
        registration: Registration,
    ) -> Result<(), Denial> {
        let now = self.context.time.now()?;
        let pairing = Pairing {
            address: address.into(),
            certificate: registration.node_certificate,
            authority: registration.gateway_certificate,
        };
        pairing.check(own, now, &self.context.signatures).map_err(|fault| {
            Cause::Invalid.because(format!("what it issued cannot be used: {fault}"))
        })?;
        let _lease = self.begin_change().await?;
        let (identity, authority) = (self.identity(), pairing.authority.subject());
        self.context.check_not_revoked(authority)?;
        let its_name = registration.internet_address.to_lowercase();
        if its_name != address && identity.upstream_keys.get(&its_name) == Some(&authority) {
            let advice = "check upstream.url";
            return Err(Cause::Invalid.because(format!("it is {its_name} that answers; {advice}")));
        }
        let named = self.context.policy().role.upstream_id();
        let trusted = named.or(identity.upstream_keys.get(address).copied());
        let is_trusted = trusted.is_none_or(|key| key == authority);
        *self.offered_key.lock() = (!is_trusted).then_some(authority);
        if !is_trusted {
            return Err(Cause::Forbidden.because(match named {
                Some(_) => format!("its key is {authority}, and not that of upstream.id"),
                None => format!("it has another key now, {authority}"),
            }));
        }
        if !identity.holds(own) {
            return Err(Cause::Unavailable.because("our key was revoked meanwhile"));
        }
        self.keep_pairing(&pairing, registration.session_key.as_ref(), now).await?;
        self.keep_upstream_name(address, &its_name).await
    }

    /// Remembers a name that differs from the address, which is most likely a slip in the settings.
    async fn keep_upstream_name(&self, address: &str, its_name: &str) -> Result<(), Denial> {
        let other = Some(its_name).filter(|name| *name != address);
        if self.identity().upstream_names.get(address).map(String::as_str) != other {
            let store = &self.context.store;
            store.set_upstream_name(address, other).await?;
            let names = store.upstream_names().await?;
            self.update_trust(|identity| identity.upstream_names = names);
        }
        Ok(())
    }

    /// Takes a new certificate that the Internet gateway has sent in cargo. Returns false if it ends
    /// no later than the one that we have.
    pub(in crate::gateway) async fn rotate_pairing(
        &self,
        ChannelEnds { own, peer }: ChannelEnds,
        path: CertificationPath,
    ) -> Result<bool, Denial> {
        let now = self.context.time.now()?;
        let _lease = self.begin_change().await?;
        let (identity, policy) = (self.identity(), self.context.policy());
        let trusted_at = identity.upstream_keys.iter().filter(|(_, key)| **key == peer);
        let address = trusted_at
            .map(|(address, _)| address)
            .max_by_key(|address| Some(address.as_str()) == policy.role.upstream());
        let address =
            address.ok_or_else(|| Cause::Invalid.because("we are not paired with its sender"))?;
        // There may be no earlier pairing left, if the courier was slow.
        let with_peer = identity
            .pairings
            .iter()
            .filter(|pairing| (pairing.node(), pairing.authority.subject()) == (own, peer));
        let earlier = with_peer.max_by_key(|pairing| pairing.end());
        let mut authorities =
            path.authorities.into_iter().chain(earlier.map(|old| old.authority.clone()));
        let authority = authorities.find(|authority| authority.subject() == peer);
        let authority =
            authority.ok_or_else(|| Cause::Invalid.because("its issuer is not its sender"))?;
        let pairing = Pairing { address: address.clone(), certificate: path.leaf, authority };
        let verdict = pairing.check(own, now, &self.context.signatures);
        verdict.map_err(|fault| Cause::Invalid.because(fault))?;
        let is_newer = earlier.is_none_or(|earlier| pairing.end() > earlier.end());
        if is_newer {
            self.keep_pairing(&pairing, None, now).await?;
        }
        Ok(is_newer)
    }

    /// The caller holds the lease.
    async fn keep_pairing(
        &self,
        pairing: &Pairing,
        session_key: Option<&SessionKey>,
        now: Timestamp,
    ) -> Result<(), Denial> {
        let store = &self.context.store;
        store.add_pairing(pairing, session_key, now).await?;
        let (pairings, id) = (store.pairings().await?, pairing.authority.subject());
        self.update_trust(|identity| {
            identity.upstream_keys.insert(pairing.address.clone(), id);
            identity.pairings = pairings;
        });
        tracing::info!(%id, until = %pairing.end(), "paired with {}", pairing.address);
        Ok(())
    }

    /// The key that the Internet gateway has shown in place of the trusted one, if it has.
    pub(in crate::gateway) fn offered_key(&self) -> Option<NodeId> {
        *self.offered_key.lock()
    }

    pub(in crate::gateway) fn forget_offered_key(&self) {
        *self.offered_key.lock() = None;
    }

    /// Takes the operator's consent to the offered key, and returns the address that it is for.
    pub async fn trust_upstream(&self, key: NodeId) -> Result<String, Denial> {
        let (_lease, policy) = (self.begin_change().await?, self.context.policy());
        if policy.role.upstream_id().is_some() {
            return Err(Cause::Invalid.because("only upstream.id is trusted; change that setting"));
        }
        let address = policy.role.upstream().filter(|_| self.offered_key() == Some(key));
        let address = address.ok_or_else(|| {
            Cause::Invalid.because("that key is not waiting for consent; see `awalad status`")
        })?;
        self.context.store.trust_upstream(address, key).await?;
        self.forget_offered_key();
        self.update_trust(|identity| _ = identity.upstream_keys.insert(address.into(), key));
        tracing::info!(%key, "trusting another key at {address}");
        Ok(address.into())
    }
}
