//! The state of a proxy, as `awalad status` shows it.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Version;
use crate::config::Authority;
use crate::text_file::harmless;

/// A proxy's state. The fields' names are those of `tunnel` in `status --json`, and must not
/// change.
#[derive(Clone, Serialize, Deserialize)]
pub struct TunnelStatus {
    pub state: TunnelState,
    pub endpoint: String,
    /// The link's version of the protocol, while there is a link.
    pub version: Option<String>,
    /// The tunnel's named services, while there is a link.
    pub services: Vec<String>,
    pub connections: usize,
    /// Why there is no link.
    pub last_error: Option<String>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TunnelState {
    NoToken,
    Connecting,
    Connected,
    /// The relay has said that the tunnel is over.
    Closed,
    /// The relay refuses the token, or the tunnel's services do not match the local ones.
    Refused,
}

/// A status that a proxy writes and the daemon reads. Updates are ignored until [`Self::begin`] has
/// been called.
#[derive(Clone, Default)]
pub struct SharedStatus(Arc<Mutex<Option<TunnelStatus>>>);

impl SharedStatus {
    pub fn get(&self) -> Option<TunnelStatus> {
        self.0.lock().clone()
    }

    /// Starts a new status, in the state of connecting. Without an endpoint there is no tunnel, so
    /// the status is cleared.
    pub fn begin(&self, endpoint: Option<&Authority>) {
        *self.0.lock() = endpoint.map(|endpoint| TunnelStatus {
            state: TunnelState::Connecting,
            endpoint: endpoint.to_string(),
            version: None,
            services: Vec::new(),
            connections: 0,
            last_error: None,
        });
    }

    pub fn set_down(&self, state: TunnelState, error: Option<String>) {
        if let Some(status) = &mut *self.0.lock() {
            (status.state, status.last_error) = (state, error);
            (status.version, status.services, status.connections) = (None, Vec::new(), 0);
        }
    }

    pub(super) fn set_connected(&self, version: Version, services: &[String]) {
        if let Some(status) = &mut *self.0.lock() {
            (status.state, status.last_error) = (TunnelState::Connected, None);
            status.version = Some(version.name().into());
            status.services = services.iter().map(|name| harmless(name, usize::MAX)).collect();
        }
    }

    pub(super) fn set_connections(&self, count: usize) {
        if let Some(status) = &mut *self.0.lock() {
            status.connections = count;
        }
    }
}
