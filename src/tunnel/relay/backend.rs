//! All that the relay needs from the rest of the daemon: the time, the stored tunnels and their
//! tokens, and a record of the handshakes that it has refused.
//!
//! Tokens become digests here, so the store never sees one.

use std::net::IpAddr;
use std::sync::Arc;

use crate::clock::Timestamp;
use crate::gateway::{Denial, Timekeeper};
use crate::net::Problem;
use crate::secret::Token;
use crate::store::{NewTunnel, StoredTunnel, TunnelToken, Tunnels};

/// Is told of each handshake that the relay refuses, and where it came from.
pub type OnRefusal = Box<dyn Fn(IpAddr, &Problem) + Send + Sync>;

pub struct RelayBackend {
    pub tunnels: Arc<dyn Tunnels>,
    pub time: Arc<Timekeeper>,
    pub on_refusal: OnRefusal,
}

impl RelayBackend {
    /// Returns the time, or fails while the clock cannot be trusted.
    pub fn now(&self) -> Result<Timestamp, Denial> {
        self.time.now()
    }

    /// Records a refused handshake, for the operator's status and metrics.
    pub fn note_refusal(&self, source: IpAddr, problem: &Problem) {
        (self.on_refusal)(source, problem);
    }

    /// Stores a tunnel with the tokens for its two ends. Returns false if too many are open.
    pub async fn add_tunnel(
        &self,
        tunnel: &StoredTunnel,
        source: &Token,
        destination: &Token,
        now: Timestamp,
    ) -> Result<bool, Denial> {
        let (source_digest, destination_digest) = (source.digest(), destination.digest());
        let new = NewTunnel { tunnel: tunnel.clone(), source_digest, destination_digest };
        Ok(self.tunnels.add_tunnel(&new, now).await?)
    }

    /// Returns the tunnels that are open, oldest first.
    pub async fn tunnels(&self) -> Result<Vec<StoredTunnel>, Denial> {
        Ok(self.tunnels.tunnels(self.now()?).await?)
    }

    /// Removes a tunnel and its tokens. Returns false if there is no such tunnel.
    pub async fn remove_tunnel(&self, id: &str) -> Result<bool, Denial> {
        Ok(self.tunnels.remove_tunnel(id).await?)
    }

    /// Returns what an access token is for, unless it is unknown or its tunnel is over.
    pub async fn find_token(&self, token: &Token) -> Result<Option<TunnelToken>, Denial> {
        Ok(self.tunnels.tunnel_token(token.digest(), self.now()?).await?)
    }

    /// Binds an access token to a client token. Returns false if another client was first.
    pub async fn bind_token(&self, token: &Token, client: &Token) -> Result<bool, Denial> {
        Ok(self.tunnels.bind_tunnel_token(token.digest(), client.digest()).await?)
    }
}
