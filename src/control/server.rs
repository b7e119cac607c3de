//! The parts of the running daemon that operations act on.

use std::sync::Arc;

use super::courier_syncs::CourierSyncs;
use super::health::HealthMonitor;
use crate::endpoint::Endpoint;
use crate::gateway::{Cause, Denial, Gateway};
use crate::tunnel::Relay;

/// Performs operations for the control socket and for the admin pages, through
/// [`perform`](Self::perform), [`list`](Self::list) and [`stream`](Self::stream).
pub struct ControlServer {
    pub(super) gateway: Arc<Gateway>,
    #[cfg_attr(not(feature = "messenger"), expect(dead_code))]
    pub(super) endpoint: Arc<Endpoint>,
    pub(super) health: Arc<HealthMonitor>,
    pub(super) couriers: Arc<CourierSyncs>,
    relay: Option<Arc<Relay>>,
}

impl ControlServer {
    /// `relay` is `None` unless the gateway listens as a relay for tunnels.
    pub fn new(
        gateway: Arc<Gateway>,
        endpoint: Arc<Endpoint>,
        health: Arc<HealthMonitor>,
        couriers: Arc<CourierSyncs>,
        relay: Option<Arc<Relay>>,
    ) -> Arc<Self> {
        Arc::new(Self { gateway, endpoint, health, couriers, relay })
    }

    pub(super) fn relay(&self) -> Result<&Relay, Denial> {
        self.relay.as_deref().ok_or_else(|| {
            Cause::Unavailable
                .because("this gateway is no relay; set tunnel.relay_listen, and restart it")
        })
    }
}
