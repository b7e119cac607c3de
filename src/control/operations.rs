//! The operations, each with the type of its answer and the code that performs it.
//!
//! The fields of an operation that derives `Serialize` are part of the control socket's format,
//! which must stay readable by other releases. See `request`.

use std::time::Duration;

use futures_util::Stream;
use serde::{Deserialize, Serialize};

use super::courier_syncs::SyncEvent;
use super::operation::{Listing, Operation, StreamingOperation};
use super::report::StatusReport;
use super::server::ControlServer;
use crate::config::{Authority, ListenUrl, Service};
use crate::gateway::{
    Activity, AddedNeighbour, Cause, Denial, EphemeralNodes, NeighbourStatus, RemovedNeighbour,
};
use crate::message::Card;
use crate::pki::NodeId;
use crate::store::{ListedNode, ListedParcel, ParcelFilter, ParcelId};
use crate::tunnel::{ListedTunnel, OpenedTunnel};

/// A router can take minutes to make a key, or to empty a long queue.
pub(super) const LONG_TIMEOUT: Duration = Duration::from_secs(15 * 60);

/// Reports the gateway's state, and everything that is wrong with it.
pub struct GetStatus;

impl Operation for GetStatus {
    type Answer = StatusReport;

    async fn run(self, server: &ControlServer) -> Result<StatusReport, Denial> {
        server.health.report().await
    }
}

/// Fails, with the reason, while the gateway hangs or can accept no parcel at all.
pub struct CheckHealth;

impl Operation for CheckHealth {
    type Answer = ();

    async fn run(self, server: &ControlServer) -> Result<(), Denial> {
        server.health.check_healthy().await.map_err(|reason| Cause::Unavailable.because(reason))
    }
}

/// Reports the parcels and the refusals that the gateway has counted since it started.
pub struct GetActivity;

impl Operation for GetActivity {
    type Answer = Activity;

    async fn run(self, server: &ControlServer) -> Result<Activity, Denial> {
        Ok(server.gateway.health.activity())
    }
}

/// Lets the two throwaway apps of `awalad ping` register without leaving a record, and tells them
/// where to connect.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "[NodeId; 2]", into = "[NodeId; 2]")]
pub struct PreparePing {
    pub sender: NodeId,
    pub recipient: NodeId,
}

impl From<[NodeId; 2]> for PreparePing {
    fn from([sender, recipient]: [NodeId; 2]) -> Self {
        Self { sender, recipient }
    }
}

impl From<PreparePing> for [NodeId; 2] {
    fn from(ping: PreparePing) -> Self {
        [ping.sender, ping.recipient]
    }
}

/// How a command on this machine reaches the gateway's PoWeb service.
#[derive(Serialize, Deserialize)]
pub struct PingTarget {
    pub url: ListenUrl,
    /// The certificate that the listener presents, in DER, if the URL is an HTTPS one.
    pub tls_certificate: Option<Vec<u8>>,
    /// The apps may register for as long as this is kept. It stays in the daemon, where the
    /// control socket keeps it until the command disconnects.
    #[serde(skip)]
    pub(super) permission: Option<EphemeralNodes>,
}

impl Operation for PreparePing {
    type Answer = PingTarget;

    async fn run(self, server: &ControlServer) -> Result<PingTarget, Denial> {
        let daemon = server.health.daemon();
        // The first port whose address is up is preferred.
        let port =
            daemon.ports_of(Service::Poweb).into_iter().min_by_key(|port| port.fault().is_some());
        let port = port.ok_or_else(|| Cause::Unavailable.because("no port serves PoWeb"))?;
        let url = port.reached_locally();
        let tls_certificate = daemon.tls_certificate().filter(|_| url.tls).map(|tls| tls.der);
        let permission = Some(server.gateway.nodes.allow_ephemeral_nodes(self.into()));
        Ok(PingTarget { url, tls_certificate, permission })
    }
}

/// Says where the web app is served, which may not be what the settings say by now.
pub struct LocateWebApp;

#[derive(Clone, Serialize, Deserialize)]
pub struct WebAppPort {
    pub url: ListenUrl,
    /// It is false while the machine lacks the address, or cannot listen on it.
    pub is_up: bool,
}

impl Operation for LocateWebApp {
    type Answer = Vec<WebAppPort>;

    async fn run(self, server: &ControlServer) -> Result<Vec<WebAppPort>, Denial> {
        let ports = server.health.daemon().ports_of(Service::Messenger).into_iter();
        Ok(ports
            .map(|it| WebAppPort { url: it.url.clone(), is_up: it.fault().is_none() })
            .collect())
    }
}

/// Lists the registered and the revoked nodes, in the order of their ids.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ListNodes {
    after: Option<NodeId>,
}

impl Operation for ListNodes {
    type Answer = Vec<ListedNode>;

    async fn run(self, server: &ControlServer) -> Result<Vec<ListedNode>, Denial> {
        server.gateway.inventory.list_nodes(self.after).await
    }
}

impl Listing for ListNodes {
    type Item = ListedNode;

    fn page_after(self, last: &ListedNode) -> Self {
        Self { after: Some(last.id) }
    }
}

/// Shuts a node's key out. The answer is false if the key was revoked already.
#[derive(Serialize, Deserialize)]
pub struct RevokeNode(pub NodeId);

impl Operation for RevokeNode {
    type Answer = bool;

    async fn run(self, server: &ControlServer) -> Result<bool, Denial> {
        server.gateway.nodes.revoke_node(self.0).await
    }
}

/// Undoes the revocation of a node's key. The answer is false if the key was not revoked.
#[derive(Serialize, Deserialize)]
pub struct RestoreNode(pub NodeId);

impl Operation for RestoreNode {
    type Answer = bool;

    async fn run(self, server: &ControlServer) -> Result<bool, Denial> {
        server.gateway.nodes.restore_node(self.0).await
    }
}

/// Lists the queued parcels that match a filter, oldest first.
#[derive(Clone, Serialize, Deserialize)]
pub struct ListParcels {
    pub filter: ParcelFilter,
    /// The page starts after this parcel. The default value starts it at the oldest.
    pub after: ParcelId,
}

impl Operation for ListParcels {
    type Answer = Vec<ListedParcel>;

    async fn run(self, server: &ControlServer) -> Result<Vec<ListedParcel>, Denial> {
        server.gateway.inventory.list_parcels(&self.filter, self.after).await
    }
}

impl Listing for ListParcels {
    type Item = ListedParcel;

    fn page_after(self, last: &ListedParcel) -> Self {
        Self { after: last.id, ..self }
    }
}

/// Deletes the queued parcels that match a filter. The answer is how many were deleted.
#[derive(Serialize, Deserialize)]
pub struct DeleteParcels(pub ParcelFilter);

impl Operation for DeleteParcels {
    type Answer = u64;
    const TIMEOUT: Duration = LONG_TIMEOUT;

    async fn run(self, server: &ControlServer) -> Result<u64, Denial> {
        server.gateway.inventory.delete_parcels(&self.0).await
    }
}

/// Makes a new identity key, and goes on trusting the earlier ones. The answer is the new id.
pub struct RotateKey;

impl Operation for RotateKey {
    type Answer = NodeId;
    const TIMEOUT: Duration = LONG_TIMEOUT;

    async fn run(self, server: &ControlServer) -> Result<NodeId, Denial> {
        server.gateway.keyring.rotate_key().await
    }
}

/// Makes a new identity key, and stops trusting every earlier one. The answer is the new id.
pub struct RevokeKeys;

impl Operation for RevokeKeys {
    type Answer = NodeId;
    const TIMEOUT: Duration = LONG_TIMEOUT;

    async fn run(self, server: &ControlServer) -> Result<NodeId, Denial> {
        server.gateway.keyring.revoke_keys().await
    }
}

/// Accepts a new key of the Internet gateway's. The answer is that gateway's Internet address.
#[derive(Serialize, Deserialize)]
pub struct TrustUpstream(pub NodeId);

impl Operation for TrustUpstream {
    type Answer = String;

    async fn run(self, server: &ControlServer) -> Result<String, Denial> {
        server.gateway.keyring.trust_upstream(self.0).await
    }
}

/// Makes a tunnel on this gateway's relay. The answer holds the tokens for its two ends.
pub struct OpenTunnel {
    pub lifetime: Duration,
    /// The names of the services that the tunnel carries. Empty for a single unnamed service.
    pub services: Vec<String>,
}

impl Operation for OpenTunnel {
    type Answer = OpenedTunnel;

    async fn run(self, server: &ControlServer) -> Result<OpenedTunnel, Denial> {
        server.relay()?.open(self.lifetime, self.services).await
    }
}

/// Lists all the tunnels on this gateway's relay. Their number is limited, so there are no pages.
pub struct ListTunnels;

impl Operation for ListTunnels {
    type Answer = Vec<ListedTunnel>;

    async fn run(self, server: &ControlServer) -> Result<Vec<ListedTunnel>, Denial> {
        server.relay()?.list().await
    }
}

/// Ends the tunnel with this id, and disconnects its peers.
#[derive(Serialize, Deserialize)]
pub struct CloseTunnel(pub String);

impl Operation for CloseTunnel {
    type Answer = ();

    async fn run(self, server: &ControlServer) -> Result<(), Denial> {
        server.relay()?.close(&self.0).await
    }
}

/// Exchanges cargo with a courier over the network. The last item is [`SyncEvent::Done`].
pub struct SyncWithCourier {
    /// With `None`, the courier is at `courier.address`, or else at the default route.
    pub address: Option<Authority>,
}

impl StreamingOperation for SyncWithCourier {
    type Item = SyncEvent;

    fn run(self, server: &ControlServer) -> impl Stream<Item = SyncEvent> + Send {
        server.couriers.sync_and_report(self.address)
    }
}

/// Has a carrier call the Internet gateways that it holds anything for. The last item is
/// [`SyncEvent::Done`].
#[derive(Serialize, Deserialize)]
pub struct Forward {
    /// With `None`, each gateway's servers are found by their SRV records.
    pub address: Option<Authority>,
    /// The Internet address of the only gateway to call.
    pub domain: Option<String>,
}

impl StreamingOperation for Forward {
    type Item = SyncEvent;

    fn run(self, server: &ControlServer) -> impl Stream<Item = SyncEvent> + Send {
        server.couriers.forward_and_report(self.address, self.domain)
    }
}

/// Gives this home's card, as text.
pub struct GetCard;

impl Operation for GetCard {
    type Answer = String;

    async fn run(self, server: &ControlServer) -> Result<String, Denial> {
        Ok(server.gateway.neighbours.card().await?.text())
    }
}

#[derive(Serialize, Deserialize)]
pub struct AddNeighbour {
    pub name: String,
    /// The other home's card, as text.
    pub card: String,
    pub address: Option<Authority>,
}

impl Operation for AddNeighbour {
    type Answer = AddedNeighbour;
    /// The first one reads every outbound parcel that an earlier release has queued.
    const TIMEOUT: Duration = LONG_TIMEOUT;

    async fn run(self, server: &ControlServer) -> Result<AddedNeighbour, Denial> {
        let card = Card::find(&self.card).map_err(|problem| Cause::Invalid.because(problem))?;
        server.gateway.neighbours.add(&self.name, &card, self.address).await
    }
}

/// Lists all the neighbours. Their number is limited, so there are no pages.
pub struct ListNeighbours;

impl Operation for ListNeighbours {
    type Answer = Vec<NeighbourStatus>;

    async fn run(self, server: &ControlServer) -> Result<Vec<NeighbourStatus>, Denial> {
        Ok(server.gateway.neighbours.status().await?.0)
    }
}

/// Removes the neighbour with this name.
#[derive(Serialize, Deserialize)]
pub struct RemoveNeighbour(pub String);

impl Operation for RemoveNeighbour {
    type Answer = RemovedNeighbour;

    async fn run(self, server: &ControlServer) -> Result<RemovedNeighbour, Denial> {
        server.gateway.neighbours.remove(&self.0).await
    }
}
