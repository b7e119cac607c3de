//! The gateway's own keys and certificates, and what it knows of other gateways' keys.
//!
//! A certificate or a key that no longer decodes is left out of its list, since it can be issued or
//! paired again. An identity key cannot, so one that is damaged is an error.

use std::collections::HashMap;

use async_trait::async_trait;
use zeroize::Zeroizing;

use crate::clock::Timestamp;
use crate::pki::{Certificate, NodeId, Pairing, PrivateKey, SelfIssued, SessionKey};
use crate::store::StoreError;

#[async_trait]
pub trait Keys: Send + Sync {
    /// Our identity keys, oldest first. There are none only if the gateway has never had one.
    async fn keys(&self) -> Result<Vec<IdentityKey>, StoreError>;

    /// Hold [`super::LeaseSubject::Keys`] from choosing the key's number until this returns.
    async fn add_key(&self, key: &IdentityKey) -> Result<(), StoreError>;

    async fn remove_key(&self, key: &IdentityKey) -> Result<(), StoreError>;

    async fn secret(&self, which: Secret) -> Result<Option<Zeroizing<Vec<u8>>>, StoreError>;

    /// If the new content depends on the old, hold a lease from reading that until this returns.
    async fn set_secret(&self, which: Secret, content: &[u8]) -> Result<(), StoreError>;

    /// The certificates that our keys have issued to themselves, oldest first.
    async fn certificates(&self) -> Result<Vec<SelfIssued>, StoreError>;

    async fn add_certificate(&self, certificate: &SelfIssued) -> Result<(), StoreError>;

    /// Removes one of the gateway's certificates, whether self-issued or from a pairing.
    async fn remove_certificate(&self, certificate: &Certificate) -> Result<(), StoreError>;

    /// The certificates that Internet gateways have issued to our keys, oldest first.
    async fn pairings(&self) -> Result<Vec<Pairing>, StoreError>;

    /// Keeps a pairing, and the session key that came with it. It also trusts the pairing's issuer at
    /// its address, and drops the same key's pairings there that end no later.
    async fn add_pairing(
        &self,
        pairing: &Pairing,
        session_key: Option<&SessionKey>,
        now: Timestamp,
    ) -> Result<(), StoreError>;

    /// The key that is trusted at each Internet gateway's address.
    async fn upstream_keys(&self) -> Result<HashMap<String, NodeId>, StoreError>;

    async fn trust_upstream(&self, address: &str, key: NodeId) -> Result<(), StoreError>;

    /// The name that each Internet gateway has given itself, where that is not its address.
    async fn upstream_names(&self) -> Result<HashMap<String, String>, StoreError>;

    /// Notes such a name, or that there is none, for an address at which a key is trusted.
    async fn set_upstream_name(&self, address: &str, name: Option<&str>) -> Result<(), StoreError>;

    /// What [`Self::set_upstream_servers`] was last given for this address.
    async fn upstream_servers(&self, address: &str) -> Result<Option<String>, StoreError>;

    /// Keeps the last good answer of DNS for an Internet gateway, in a form of the caller's choice.
    async fn set_upstream_servers(&self, address: &str, servers: &str) -> Result<(), StoreError>;

    /// When the link to this Internet gateway went down, if it was down when it was last noted.
    async fn outage_start(&self, address: &str) -> Result<Option<Timestamp>, StoreError>;

    /// Notes the start of an outage, or with none its end. Unless it `is_urgent`, it is written only
    /// with some later change, so that a link which comes and goes does not wear out the flash.
    async fn note_outage(
        &self,
        address: &str,
        start: Option<Timestamp>,
        is_urgent: bool,
    ) -> Result<(), StoreError>;

    /// Keeps a revoked key of ours until `certificate` ends, so that it can sign the news of its
    /// revocation. `upstream` is who must be told, if the key was paired.
    async fn add_revoked_key(
        &self,
        key: &PrivateKey,
        certificate: &Certificate,
        upstream: Option<&UpstreamName>,
    ) -> Result<(), StoreError>;

    async fn revoked_keys(&self, now: Timestamp) -> Result<Vec<RevokedKey>, StoreError>;

    /// Notes that a peer has revoked its own key, so that the status can say so for a while.
    async fn add_revocation_notice(&self, peer: NodeId, until: Timestamp)
    -> Result<(), StoreError>;

    /// The latest few peers that have revoked their own keys.
    async fn revocation_notices(&self, now: Timestamp) -> Result<Vec<NodeId>, StoreError>;
}

/// The small things besides its identity that a gateway must keep, and that a backup holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Secret {
    /// With the next, the self-signed TLS certificate, which apps on the LAN may have pinned.
    SelfSignedKey,
    SelfSignedCertificate,
    /// What a tunnel's relay knows us by.
    TunnelClientToken,
    /// The account at an ACME authority, and the certificate from it.
    Acme,
}

impl Secret {
    pub const ALL: [Self; 4] =
        [Self::SelfSignedKey, Self::SelfSignedCertificate, Self::TunnelClientToken, Self::Acme];

    /// Its name in a backup, and as a file in the data folder.
    pub fn name(self) -> &'static str {
        match self {
            Self::SelfSignedKey => "tls-key.pem",
            Self::SelfSignedCertificate => "tls-certificate.pem",
            Self::TunnelClientToken => "tunnel-client-token",
            Self::Acme => "acme.json",
        }
    }
}

/// One of the gateway's identity keys. The one with the highest number is the current one.
pub struct IdentityKey {
    pub number: u32,
    pub key: PrivateKey,
}

/// A key of ours that is trusted for nothing but announcing its own revocation.
pub struct RevokedKey {
    pub key: PrivateKey,
    /// The certificate by which its peers know it.
    pub certificate: Certificate,
    pub upstream: Option<UpstreamName>,
}

/// An Internet gateway, by its address and its id.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UpstreamName {
    pub address: String,
    pub id: NodeId,
}
