//! The contract between the gateway and whatever stores its data.
//!
//! It is split into interfaces by subject, so that a part of the program can be given only the one
//! that it needs. These rules hold for all of them:
//!
//! - **Each method is one whole, atomic operation.** There are no transactions to open. Any number
//!   of callers may use the store at once, in this process or in others.
//! - **A change is on disk when its method returns**, unless the method says otherwise. If the caller
//!   stops waiting, the change is still made whole or not at all.
//! - **Ids say nothing about order.** To follow a list as it grows, use a [`Position`].
//! - **Other processes may change the data.** [`Changes`] tells of what anyone has changed, and a
//!   [`WorkLease`] keeps two callers from doing the same work.
//! - **Time is an argument.** What has expired by `now` is left out of every answer, but is deleted
//!   only by [`Upkeep::purge`], since `now` may be wrong. Unless a method says otherwise, parcels,
//!   replay records and registrations get the tolerance of [`crate::clock::DRIFT`].
//! - **An error is never an empty answer.**

mod arrival;
mod carrying;
mod changes;
mod deauthorizations;
mod keys;
mod neighbours;
mod nodes;
mod parcel;
mod queues;
mod reports;
mod sessions;
mod shipping;
mod tunnels;
mod upkeep;

pub use arrival::{Destination, NeighbourShare, NewParcel, Verdict};
pub use carrying::{
    Carried, CarriedDigest, CarriedKind, CarriedState, CarriedTotals, CarryVerdict, Carrying,
    CarryingQuota, MAX_CARRIED, NewCarried, RequestSeen,
};
pub use changes::{Changes, Subscription};
pub use deauthorizations::{Told, Withdrawal, Withdrawals, WithdrawnPda};
pub use keys::{IdentityKey, Keys, RevokedKey, Secret, UpstreamName};
pub use neighbours::{CardKey, Neighbour, Neighbours};
pub use nodes::{Grant, GrantRefusal, Moment, Nodes};
pub use parcel::{
    CHUNK_SIZE, HEAD_SIZE, ParcelBody, ParcelId, Position, Queue, QueueEntry, QueuedParcel,
};
pub use queues::{Departure, Loss, LossCause, MAX_LOOKALIKES, NamedParcel, OutboundRoute, Queues};
pub use reports::{
    ListedNode, ListedParcel, ParcelCounts, ParcelFilter, QueueSize, QueueSizes, Reports,
};
pub use sessions::{ChannelEnds, Sessions};
pub use shipping::{
    CcaName, CcaProgress, Latest, ListedAcknowledgement, ParcelSet, Shipping, ShippingPlace, Trip,
};
pub use tunnels::{NewTunnel, StoredTunnel, TunnelToken, Tunnels};
pub use upkeep::{
    ClockRecord, DiskFaults, LeaseSubject, OnProgress, Reopening, ServerFault, ServerState,
    ServerStatus, Upkeep, WRITE_HANG, WorkLease,
};

/// A back end implements every interface.
pub trait Store:
    Queues
    + Shipping
    + Sessions
    + Nodes
    + Withdrawals
    + Keys
    + Neighbours
    + Carrying
    + Tunnels
    + Reports
    + Upkeep
{
    /// News of what has changed in this store, whoever changed it.
    fn changes(&self) -> &Changes;
}
