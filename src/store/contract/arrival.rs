//! A parcel on its way into the store, and what becomes of it.

use crate::clock::Timestamp;
use crate::message::VerifiedParcel;
use crate::pki::NodeId;
use crate::store::quota::Quota;

/// A parcel that has been verified and routed.
pub struct NewParcel {
    pub parcel: VerifiedParcel,
    pub destination: Destination,
    /// The node whose share it takes: the one that will collect it, or else the one that sent it.
    pub owner: NodeId,
    /// For a private gateway's outbound parcel, the gateway of its recipient, if that is known.
    pub home: Option<NodeId>,
    /// Present if it has come from a neighbour.
    pub neighbour: Option<NeighbourShare>,
    pub quota: Quota,
    pub now: Timestamp,
}

/// How much of the queue may have come from one neighbour.
#[derive(Clone, Copy, Debug)]
pub struct NeighbourShare {
    pub anchor: NodeId,
    pub bytes: u64,
}

/// Who will take a parcel from this gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    /// An app that is registered here.
    App,
    /// A private gateway that is registered here.
    PrivateGateway,
    /// Some other gateway or endpoint, on the Internet or next door.
    Internet,
}

/// What became of a parcel that was offered to the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Stored,
    /// These very bytes were stored before, and may have been collected since.
    Duplicate,
    /// Its sender has used its id for another parcel.
    IdReused,
    /// A newer parcel with its sender, recipient and id is queued.
    Outdated,
    /// The node that would collect it has withdrawn its sender's PDA.
    Deauthorized,
    OverRate,
    QueueFull,
    ShareFull,
    NeighbourShareFull,
    ReplayTableFull,
    ReplayShareFull,
    DiskFull,
}
