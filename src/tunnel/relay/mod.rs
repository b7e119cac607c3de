//! The relay, which does the job of AWS's service for the tunnels that its operator opens.
//!
//! [`Relay`] opens, lists and closes tunnels. `handshake` checks the token of a proxy that
//! connects, and hands its link to the tunnel's `pair`, which passes frames between the two proxies
//! as `switch` decides. `backend` is the relay's only way to the clock and to the stored tokens.

mod handshake;
mod junction;
pub(super) mod switch;

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Mode, Token};
use crate::clock::Timestamp;
use crate::config::check_service_names;
use crate::gateway::{Cause, Denial, Gateway};
use crate::net::{ConnectionLimiter, Tasks};
use crate::pki::random_bytes;
use crate::store::StoredTunnel;
use handshake::Attempts;
use junction::Junction;

const MAX_CONNECTIONS: usize = 256;

pub struct Relay {
    gateway: Arc<Gateway>,
    tasks: Tasks,
    limiter: ConnectionLimiter,
    attempts: Mutex<Attempts>,
    /// The pairs of the tunnels that have a peer connected, by tunnel id.
    junctions: Mutex<HashMap<String, Weak<Junction>>>,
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
    pub fn new(gateway: Arc<Gateway>, tasks: Tasks) -> Arc<Self> {
        let (limiter, (attempts, junctions)) =
            (ConnectionLimiter::new(MAX_CONNECTIONS, true), Default::default());
        Arc::new(Self { gateway, tasks, limiter, attempts, junctions })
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
        let (id, now) = (hex::encode(random_bytes::<8>()), self.gateway.now()?);
        let (tokens, expires_at) = ([Token::random(), Token::random()], now + lifetime);
        let digests = tokens.each_ref().map(Token::digest);
        if !self.gateway.store().add_tunnel(&id, digests, &services, (now, expires_at)).await? {
            return Err(Cause::Full.because("there are too many tunnels; close some"));
        }
        tracing::info!(tunnel = %id, until = %expires_at, "opened a tunnel");
        let [source_token, destination_token] = tokens.map(|token| token.secret().into());
        Ok(OpenedTunnel { id, source_token, destination_token, expires_at, services })
    }

    pub async fn list(&self) -> Result<Vec<ListedTunnel>, Denial> {
        let tunnels = self.gateway.store().tunnels(self.gateway.now()?).await?;
        let listed = tunnels.into_iter().map(|StoredTunnel { id, expires_at, services }| {
            let junction = self.junctions.lock().get(&id).and_then(Weak::upgrade);
            let [source_connected, destination_connected] = [Mode::Source, Mode::Destination]
                .map(|mode| junction.as_ref().is_some_and(|at| at.has(mode)));
            ListedTunnel { id, expires_at, source_connected, destination_connected, services }
        });
        Ok(listed.collect())
    }

    pub async fn close(&self, id: &str) -> Result<(), Denial> {
        if !self.gateway.store().remove_tunnel(id).await? {
            return Err(Cause::Invalid.because("there is no such tunnel; see `awalad tunnel list`"));
        }
        self.junction(id).over.cancel();
        tracing::info!(tunnel = %id, "closed a tunnel");
        Ok(())
    }

    /// Returns the tunnel's pair, which is made if no peer is connected.
    fn junction(&self, id: &str) -> Arc<Junction> {
        let mut junctions = self.junctions.lock();
        junctions.get(id).and_then(Weak::upgrade).unwrap_or_else(|| {
            let junction = Arc::default();
            junctions.retain(|_, junction| junction.strong_count() > 0);
            junctions.insert(id.into(), Arc::downgrade(&junction));
            junction
        })
    }
}
