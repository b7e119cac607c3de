//! The tunnels on this gateway's relay. Their tokens are known only by their digests.

use async_trait::async_trait;

use crate::clock::Timestamp;
use crate::store::StoreError;

#[async_trait]
pub trait Tunnels: Send + Sync {
    /// Returns false, and stores nothing, if too many tunnels are open.
    async fn add_tunnel(&self, new: &NewTunnel, now: Timestamp) -> Result<bool, StoreError>;

    /// The tunnels that are open, oldest first.
    async fn tunnels(&self, now: Timestamp) -> Result<Vec<StoredTunnel>, StoreError>;

    /// Closes a tunnel, with both of its tokens. Returns false if there was none with this id.
    async fn remove_tunnel(&self, id: &str) -> Result<bool, StoreError>;

    /// What the token with this digest is good for, if its tunnel is open.
    async fn tunnel_token(
        &self,
        digest: [u8; 32],
        now: Timestamp,
    ) -> Result<Option<TunnelToken>, StoreError>;

    /// Ties a token to the digest of a client token. Returns false if another client was first.
    async fn bind_tunnel_token(
        &self,
        digest: [u8; 32],
        client: [u8; 32],
    ) -> Result<bool, StoreError>;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredTunnel {
    pub id: String,
    pub expires_at: Timestamp,
    /// The names of its services, none of which has a comma.
    pub services: Vec<String>,
}

pub struct NewTunnel {
    pub tunnel: StoredTunnel,
    pub source_digest: [u8; 32],
    pub destination_digest: [u8; 32],
}

/// One end's right to join a tunnel.
pub struct TunnelToken {
    pub tunnel: String,
    pub is_source: bool,
    /// The digest of the client token that it is tied to, if any.
    pub client: Option<Vec<u8>>,
    pub expires_at: Timestamp,
    pub services: Vec<String>,
}
