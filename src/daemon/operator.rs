//! Answering the requests that come over the control socket.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use super::control::{Channel, Listener, LocalRoute, Request};
use super::couriers::Couriers;
use super::monitor::Monitor;
use crate::gateway::{Cause, Denial, EphemeralNodes};
use crate::net::Tasks;
use crate::tunnel::Relay;

#[derive(Clone)]
pub(super) struct Operator {
    pub monitor: Arc<Monitor>,
    pub couriers: Arc<Couriers>,
    pub relay: Option<Arc<Relay>>,
}

impl Operator {
    pub async fn serve(self, listener: Arc<Listener>, tasks: Tasks) {
        loop {
            match listener.accept().await {
                Ok(channel) => drop(
                    tasks.tracker.spawn(self.clone().converse(channel, tasks.stopping.clone())),
                ),
                Err(error) => {
                    tracing::warn!("cannot accept a command: {error}");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            }
        }
    }

    /// How a command on this machine reaches the first listener whose address is up.
    fn local_route(&self) -> Option<LocalRoute> {
        let listeners = &self.monitor.listeners;
        let url =
            listeners.for_poweb().min_by_key(|port| port.fault().is_some())?.reached_locally();
        let tls_certificate =
            listeners.tls.as_ref().filter(|_| url.tls).map(|tls| tls.certificate().der);
        Some(LocalRoute { url, tls_certificate })
    }

    async fn converse(self, mut channel: Channel, stopping: CancellationToken) {
        let mut ephemeral_nodes = None;
        while let Some(request) = stopping.run_until_cancelled(channel.receive()).await {
            let answer = match request {
                Ok(Request::Sync(target)) => {
                    stopping
                        .run_until_cancelled(self.couriers.sync_for(&mut channel, target))
                        .await;
                    return;
                }
                Ok(request) => {
                    self.answer(request, &mut ephemeral_nodes).await.map_err(|denial| denial.reason)
                }
                Err(error) if error.kind() == ErrorKind::InvalidData => {
                    Err("the running gateway does not know this request; restart it to upgrade it"
                        .into())
                }
                Err(_) => return,
            };
            if channel.send(&answer).await.is_err() {
                return;
            }
        }
    }

    async fn answer(
        &self,
        request: Request,
        ephemeral_nodes: &mut Option<EphemeralNodes>,
    ) -> Result<Value, Denial> {
        let gateway = &self.monitor.gateway;
        let relay = || {
            self.relay.as_ref().ok_or_else(|| {
                Cause::Unavailable
                    .because("this gateway is no relay; set tunnel.relay_listen, and restart it")
            })
        };
        Ok(match request {
            Request::Status => json!(self.monitor.report().await?),
            Request::Ping(nodes) => {
                *ephemeral_nodes = Some(gateway.allow_ephemeral_nodes(nodes));
                json!(self.local_route())
            }
            Request::ListNodes { after } => json!(gateway.list_nodes(after).await?),
            Request::RevokeNode(node) => json!(gateway.revoke_node(node).await?),
            Request::RestoreNode(node) => json!(gateway.restore_node(node).await?),
            Request::ListParcels { filter, after } => {
                json!(gateway.list_parcels(&filter, after).await?)
            }
            Request::DeleteParcels(filter) => json!(gateway.delete_parcels(&filter).await?),
            Request::RotateKey => json!(gateway.rotate_key().await?),
            Request::RevokeKeys => json!(gateway.revoke_keys().await?),
            Request::TrustUpstream(key) => json!(gateway.trust_upstream(key).await?),
            Request::OpenTunnel(lifetime) => json!(relay()?.open(lifetime, Vec::new()).await?),
            Request::OpenTunnelWithServices(lifetime, services) => {
                json!(relay()?.open(lifetime, services).await?)
            }
            Request::ListTunnels => json!(relay()?.list().await?),
            Request::CloseTunnel(id) => json!(relay()?.close(&id).await?),
            Request::Sync(_) => return Err(Cause::Malformed.because("a sync has no single answer")),
        })
    }
}
