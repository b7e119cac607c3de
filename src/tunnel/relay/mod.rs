//! The relay, which does the job of AWS's service for the tunnels that its operator opens.
//!
//! [`Relay`] opens, lists and closes tunnels. `handshake` checks the token of a proxy that
//! connects, and hands its link to the tunnel's `pair`, which passes frames between the two proxies
//! as `switch` decides. `backend` is the relay's only way to the clock and to the stored tokens.

mod backend;
mod handshake;
mod pair;
pub(super) mod switch;

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Mode;
use crate::clock::Timestamp;
use crate::config::check_service_names;
use crate::gateway::{Cause, Denial};
use crate::net::{ConnectionLimiter, Tasks};
use crate::secret::{Token, random_bytes};
use crate::store::StoredTunnel;
pub use backend::RelayBackend;
use handshake::FailedAttempts;
use pair::TunnelPair;

const MAX_CONNECTIONS: usize = 256;

pub struct Relay {
    backend: RelayBackend,
    tasks: Tasks,
    limiter: ConnectionLimiter,
    attempts: Mutex<FailedAttempts>,
    /// The pairs of the tunnels that have a peer connected, by tunnel id.
    pairs: Mutex<HashMap<String, Weak<TunnelPair>>>,
}

/// A new tunnel, with its tokens. The fields' names are those of `tunnel open --json`, and must not
/// change.
#[derive(Serialize, Deserialize)]
pub struct OpenedTunnel {
    pub id: String,
    pub source_token: String,
    pub destination_token: String,
    pub expires_at: Timestamp,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub services: Vec<String>,
}

/// An open tunnel. The fields' names are those of `tunnel list --json`, and must not change.
#[derive(Serialize, Deserialize)]
pub struct ListedTunnel {
    pub id: String,
    pub expires_at: Timestamp,
    pub source_connected: bool,
    pub destination_connected: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub services: Vec<String>,
}

impl Relay {
    pub fn new(backend: RelayBackend, tasks: Tasks) -> Arc<Self> {
        let (limiter, (attempts, pairs)) =
            (ConnectionLimiter::new(MAX_CONNECTIONS, true), Default::default());
        Arc::new(Self { backend, tasks, limiter, attempts, pairs })
    }

    /// Opens a tunnel. Only the digests of its tokens are stored, so the tokens cannot be shown
    /// again.
    pub async fn open(
        &self,
        lifetime: Duration,
        services: Vec<String>,
    ) -> Result<OpenedTunnel, Denial> {
        check_service_names(services.iter().map(String::as_str))
            .map_err(|problem| Cause::Invalid.because(problem))?;
        let (id, now) = (hex::encode(random_bytes::<8>()), self.backend.now()?);
        let tunnel = StoredTunnel { id, expires_at: now + lifetime, services };
        let (source, destination) = (Token::random(), Token::random());
        if !self.backend.add_tunnel(&tunnel, &source, &destination, now).await? {
            return Err(Cause::Full.because("there are too many tunnels; close some"));
        }
        let StoredTunnel { id, expires_at, services } = tunnel;
        tracing::info!(tunnel = %id, until = %expires_at, "opened a tunnel");
        let [source_token, destination_token] =
            [source, destination].map(|token| token.secret().into());
        Ok(OpenedTunnel { id, source_token, destination_token, expires_at, services })
    }

    pub async fn list(&self) -> Result<Vec<ListedTunnel>, Denial> {
        let tunnels = self.backend.tunnels().await?;
        let listed = tunnels.into_iter().map(|StoredTunnel { id, expires_at, services }| {
            let pair = self.pairs.lock().get(&id).and_then(Weak::upgrade);
            let [source_connected, destination_connected] = [Mode::Source, Mode::Destination]
                .map(|mode| pair.as_ref().is_some_and(|pair| pair.is_connected(mode)));
            ListedTunnel { id, expires_at, source_connected, destination_connected, services }
        });
        Ok(listed.collect())
    }

    pub async fn close(&self, id: &str) -> Result<(), Denial> {
        if !self.backend.remove_tunnel(id).await? {
            return Err(Cause::Invalid.because("there is no such tunnel; see `awalad tunnel list`"));
        }
        self.pair(id).closed.cancel();
        tracing::info!(tunnel = %id, "closed a tunnel");
        Ok(())
    }

    /// Returns the tunnel's pair, which is made if no peer is connected.
    fn pair(&self, id: &str) -> Arc<TunnelPair> {
        let mut pairs = self.pairs.lock();
        pairs.get(id).and_then(Weak::upgrade).unwrap_or_else(|| {
            let pair = Arc::default();
            pairs.retain(|_, pair| pair.strong_count() > 0);
            pairs.insert(id.into(), Arc::downgrade(&pair));
            pair
        })
    }
}
