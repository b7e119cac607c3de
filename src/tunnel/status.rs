//! How a proxy is doing, for `status`.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Version;
use crate::config::Authority;
use crate::net::harmless;

/// The fields' names are those of `tunnel` in `status --json`.
#[derive(Clone, Serialize, Deserialize)]
pub struct TunnelStatus {
    pub state: TunnelState,
    pub endpoint: String,
    /// That of the link, while there is one.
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
    /// The service has said that the tunnel is over.
    Closed,
    /// The service refuses the token, or the tunnel's services are not ours.
    Refused,
}

/// A proxy writes it, and the daemon reads it. It keeps nothing until [`Self::begin`] is called.
#[derive(Clone, Default)]
pub struct SharedStatus(Arc<Mutex<Option<TunnelStatus>>>);

impl SharedStatus {
    pub fn get(&self) -> Option<TunnelStatus> {
        self.0.lock().clone()
    }

    /// Without an endpoint there is no tunnel, and so no status.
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
