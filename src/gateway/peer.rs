//! The kinds of node that this gateway exchanges parcels with, and how they differ.
//!
//! | Peer | Proves who it is by | Is sent | Its acknowledgement may delete |
//! |---|---|---|---|
//! | An app | A certificate that we issued | The parcels for it | What its own connection was offered |
//! | A home | The same | The parcels for its apps | The same, or in cargo any parcel for its apps |
//! | Our Internet gateway | The key that we paired with | The outbound parcels that no neighbour's link takes | Any outbound parcel |
//! | A neighbour | A key on its card | The outbound parcels for its apps | Only those |
//!
//! A courier is no peer. It only carries sealed cargo, and its acknowledgement deletes nothing.

use super::neighbours::Neighbourhood;
use crate::pki::{CertificateKind, NodeId};
use crate::store::ParcelSet;

/// What a node that registers here is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum NodeKind {
    /// An endpoint, at a private gateway.
    App,
    /// A private gateway, at an Internet gateway.
    Home,
}

impl NodeKind {
    pub fn certificate_kind(self) -> CertificateKind {
        match self {
            Self::App => CertificateKind::Endpoint,
            Self::Home => CertificateKind::Gateway,
        }
    }

    /// Whether it may send us cargo, and so needs a session key when it registers.
    pub fn exchanges_cargo(self) -> bool {
        self == Self::Home
    }

    /// Whether it may send us notices of the PDAs that its endpoints have withdrawn.
    pub fn may_deauthorize(self) -> bool {
        self == Self::Home
    }

    /// Whether it comes over the Internet, where one host may try to use up all registrations.
    pub fn is_remote(self) -> bool {
        self == Self::Home
    }
}

/// What a gateway that we exchange cargo with is to us.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum GatewayKind {
    /// A private gateway that is registered here.
    Home,
    /// Our Internet gateway.
    Upstream,
    /// The neighbour with this anchor.
    Neighbour(NodeId),
}

/// Another gateway, whose kind we know: we have chosen it, or it has proved who it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Peer {
    pub kind: GatewayKind,
    pub id: NodeId,
}

impl Peer {
    /// What its acknowledgements are kept under. A neighbour's outlast a change of its key.
    pub fn lasting_id(self) -> NodeId {
        self.anchor().unwrap_or(self.id)
    }

    /// Its anchor, if it is a neighbour.
    pub fn anchor(self) -> Option<NodeId> {
        match self.kind {
            GatewayKind::Neighbour(anchor) => Some(anchor),
            GatewayKind::Home | GatewayKind::Upstream => None,
        }
    }

    /// The parcels that our cargo for it holds.
    pub fn queue(self, neighbours: &Neighbourhood) -> ParcelSet {
        match self.kind {
            GatewayKind::Home => ParcelSet::WaitingFor(self.id),
            GatewayKind::Upstream => neighbours.parcels_for_upstream(),
            GatewayKind::Neighbour(anchor) => neighbours.parcels_for(anchor),
        }
    }

    /// The parcels that its acknowledgement may delete.
    pub fn may_delete(self, neighbours: &Neighbourhood) -> ParcelSet {
        match self.kind {
            GatewayKind::Upstream => ParcelSet::Outbound,
            GatewayKind::Home | GatewayKind::Neighbour(_) => self.queue(neighbours),
        }
    }

    /// Whether its parcels may be for anywhere, and not only for our own nodes.
    pub fn may_send_through_us(self) -> bool {
        self.kind == GatewayKind::Home
    }

    /// Whether a certificate that it sends us in cargo renews our pairing.
    pub fn may_renew_our_pairing(self) -> bool {
        self.kind == GatewayKind::Upstream
    }

    /// Whether our `status` counts a parcel as lost when we refuse it from this peer. A home or a
    /// neighbour keeps the parcels that we refuse, and reports them in its own `status`.
    pub fn loses_what_we_refuse(self) -> bool {
        self.kind == GatewayKind::Upstream
    }

    /// Whether a parcel from it is acknowledged, and so deleted there, if its recipient has withdrawn
    /// its authorization. A home's parcel may still have another way to go.
    pub fn is_spared_unwanted_parcels(self) -> bool {
        self.kind != GatewayKind::Home
    }

    /// Whether the status needs a notice when it revokes its key. Our Internet gateway's revocation
    /// shows in the state of the link.
    pub fn needs_revocation_notice(self) -> bool {
        self.kind == GatewayKind::Home
    }
}
