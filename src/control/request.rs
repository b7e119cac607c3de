//! The operations as they are written on the control socket.
//!
//! A command sends one [`ControlRequest`] as a line of JSON. Each answer is a line that holds `Ok` with
//! the operation's answer or item, or `Err` with a reason.
//!
//! Both ends are this program, so the format is not a public interface. But after an upgrade the
//! new command talks to the old daemon until that is restarted. So add variants, and never rename
//! one or change what it holds.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::operations::{
    AddNeighbour, CheckHealth, CloseTunnel, DeleteParcels, Forward, GetCard, GetStatus,
    ListNeighbours, ListNodes, ListParcels, ListTunnels, LocateWebApp, OpenTunnel, PreparePing,
    RemoveNeighbour, RestoreNode, RevokeKeys, RevokeNode, RotateKey, SyncWithCourier,
    TrustUpstream,
};
use crate::config::Authority;
use crate::transport::courier::StickOptions;

#[derive(Serialize, Deserialize)]
pub enum ControlRequest {
    Status,
    Health,
    Ping(PreparePing),
    ListNodes(ListNodes),
    RevokeNode(RevokeNode),
    RestoreNode(RestoreNode),
    ListParcels(ListParcels),
    DeleteParcels(DeleteParcels),
    RotateKey,
    RevokeKeys,
    TrustUpstream(TrustUpstream),
    OpenTunnel(Duration),
    /// A daemon from before named services refuses this variant, but still opens a plain tunnel.
    OpenTunnelWithServices(Duration, Vec<String>),
    ListTunnels,
    CloseTunnel(CloseTunnel),
    Sync(SyncTarget),
    Forward(Forward),
    Card,
    AddNeighbour(AddNeighbour),
    ListNeighbours,
    RemoveNeighbour(RemoveNeighbour),
    LocateWebApp,
    #[cfg(feature = "messenger")]
    Accounts(Box<super::accounts::AccountRequest>),
}

#[derive(Serialize, Deserialize)]
pub enum SyncTarget {
    Courier(Option<Authority>),
    /// A stick that the command has open. See `remote_stick`.
    Stick,
    /// The same, with options.
    StickWith(StickOptions),
}

/// Lets a [`ControlClient`](super::ControlClient) send each of these operations.
macro_rules! requests {
    ($($operation:ident => $convert:expr,)*) => {$(
        impl From<$operation> for ControlRequest {
            fn from(operation: $operation) -> Self {
                let convert: fn($operation) -> Self = $convert;
                convert(operation)
            }
        }
    )*};
}

requests! {
    GetStatus => |_| Self::Status,
    CheckHealth => |_| Self::Health,
    PreparePing => Self::Ping,
    ListNodes => Self::ListNodes,
    RevokeNode => Self::RevokeNode,
    RestoreNode => Self::RestoreNode,
    ListParcels => Self::ListParcels,
    DeleteParcels => Self::DeleteParcels,
    RotateKey => |_| Self::RotateKey,
    RevokeKeys => |_| Self::RevokeKeys,
    TrustUpstream => Self::TrustUpstream,
    OpenTunnel => |OpenTunnel { lifetime, services }| if services.is_empty() {
        Self::OpenTunnel(lifetime)
    } else {
        Self::OpenTunnelWithServices(lifetime, services)
    },
    ListTunnels => |_| Self::ListTunnels,
    CloseTunnel => Self::CloseTunnel,
    SyncWithCourier => |sync| Self::Sync(SyncTarget::Courier(sync.address)),
    Forward => Self::Forward,
    GetCard => |_| Self::Card,
    AddNeighbour => Self::AddNeighbour,
    ListNeighbours => |_| Self::ListNeighbours,
    RemoveNeighbour => Self::RemoveNeighbour,
    LocateWebApp => |_| Self::LocateWebApp,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pki::NodeId;
    use crate::store::{ParcelFilter, ParcelId};

    #[test]
    fn requests_are_written_and_read_as_released_daemons_and_commands_do() {
        let (id, other) = (NodeId([1; 32]), NodeId([2; 32]));
        let tunnel = |services| OpenTunnel { lifetime: Duration::from_secs(5), services };
        let filter = r#"{"ids":[],"queue":null,"sender":null,"recipient":null,"owner":null}"#;
        let parcels = ListParcels { filter: ParcelFilter::default(), after: ParcelId(7) };
        let ping = PreparePing { sender: id, recipient: other };
        let cases: [(ControlRequest, &str); _] = [
            (GetStatus.into(), r#""Status""#),
            (ping.into(), &format!(r#"{{"Ping":["{id}","{other}"]}}"#)),
            (ListNodes::default().into(), r#"{"ListNodes":{"after":null}}"#),
            (RevokeNode(id).into(), &format!(r#"{{"RevokeNode":"{id}"}}"#)),
            (RestoreNode(id).into(), &format!(r#"{{"RestoreNode":"{id}"}}"#)),
            (parcels.into(), &format!(r#"{{"ListParcels":{{"filter":{filter},"after":7}}}}"#)),
            (
                DeleteParcels(ParcelFilter::default()).into(),
                &format!(r#"{{"DeleteParcels":{filter}}}"#),
            ),
            (RotateKey.into(), r#""RotateKey""#),
            (RevokeKeys.into(), r#""RevokeKeys""#),
            (TrustUpstream(id).into(), &format!(r#"{{"TrustUpstream":"{id}"}}"#)),
            (tunnel(Vec::new()).into(), r#"{"OpenTunnel":{"secs":5,"nanos":0}}"#),
            (
                tunnel(vec!["SSH".into()]).into(),
                r#"{"OpenTunnelWithServices":[{"secs":5,"nanos":0},["SSH"]]}"#,
            ),
            (ListTunnels.into(), r#""ListTunnels""#),
            (CloseTunnel("a1".into()).into(), r#"{"CloseTunnel":"a1"}"#),
            (SyncWithCourier { address: None }.into(), r#"{"Sync":{"Courier":null}}"#),
            (ControlRequest::Sync(SyncTarget::Stick), r#"{"Sync":"Stick"}"#),
            (
                ControlRequest::Sync(SyncTarget::StickWith(StickOptions {
                    also_for: vec![id],
                    keeps_carried: true,
                })),
                &format!(
                    r#"{{"Sync":{{"StickWith":{{"also_for":["{id}"],"keeps_carried":true}}}}}}"#
                ),
            ),
            (
                Forward { address: None, domain: None }.into(),
                r#"{"Forward":{"address":null,"domain":null}}"#,
            ),
            (GetCard.into(), r#""Card""#),
            (
                AddNeighbour { name: "A".into(), card: "b".into(), address: None }.into(),
                r#"{"AddNeighbour":{"name":"A","card":"b","address":null}}"#,
            ),
            (ListNeighbours.into(), r#""ListNeighbours""#),
            (RemoveNeighbour("A".into()).into(), r#"{"RemoveNeighbour":"A"}"#),
        ];
        for (request, line) in cases {
            assert_eq!(serde_json::to_string(&request).unwrap(), line);
            let read: ControlRequest = serde_json::from_str(line).unwrap();
            assert_eq!(serde_json::to_string(&read).unwrap(), line);
        }
    }
}
