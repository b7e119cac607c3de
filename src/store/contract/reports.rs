//! Figures and listings for the operator. Nothing here changes anything.

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use super::parcel::{ParcelId, Queue};
use super::queues::{Departure, Loss};
use crate::clock::Timestamp;
use crate::pki::NodeId;
use crate::store::{Fullness, Quota, StoreError};

#[async_trait]
pub trait Reports: Send + Sync {
    /// What this process has done with parcels since it opened the store.
    fn counts(&self) -> ParcelCounts;

    async fn queue_sizes(&self, now: Timestamp) -> Result<QueueSizes, StoreError>;

    /// Which limits of `quota` are nearly reached, by everyone together or by one node.
    async fn fullness(&self, quota: Quota, now: Timestamp) -> Result<Fullness, StoreError>;

    /// The losses of the last week, by cause. A parcel counts as expired before it has been purged.
    async fn losses(&self, now: Timestamp) -> Result<Vec<Loss>, StoreError>;

    /// The next page of the registered nodes and the revoked keys, by id. The last page is empty.
    async fn list_nodes(
        &self,
        after: Option<NodeId>,
        now: Timestamp,
    ) -> Result<Vec<ListedNode>, StoreError>;

    /// The next page of the parcels that match, by id. The last page is empty. A parcel that arrives
    /// between two pages may be missed.
    async fn list_parcels(
        &self,
        filter: &ParcelFilter,
        after: ParcelId,
        now: Timestamp,
    ) -> Result<Vec<ListedParcel>, StoreError>;

    /// How many parcels could be packed now for nodes other than those in `except`.
    async fn local_parcels_except(
        &self,
        except: &[NodeId],
        now: Timestamp,
    ) -> Result<u64, StoreError>;
}

/// Each is counted as its commit is made, so a caller who has stopped waiting makes no difference.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ParcelCounts {
    pub accepted: u64,
    pub collected: u64,
    pub sent: u64,
    /// Parcels that the next hop refused for good.
    pub dropped: u64,
}

impl ParcelCounts {
    pub(in crate::store) fn add_departures(&mut self, departure: &Departure, parcels: u64) {
        match departure {
            Departure::Collected => self.collected += parcels,
            Departure::Sent => self.sent += parcels,
            Departure::Refused { .. } => self.dropped += parcels,
            Departure::Deleted => {}
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct QueueSize {
    pub parcels: u64,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct QueueSizes {
    pub local: QueueSize,
    pub outbound: QueueSize,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListedNode {
    pub id: NodeId,
    /// Absent for a revoked key that is not registered.
    pub registered_at: Option<Timestamp>,
    pub expires_at: Option<Timestamp>,
    pub revoked: bool,
    /// When it last proved who it is, or the present while it has a collection open.
    pub last_seen: Option<Timestamp>,
    /// This and the next two count what waits for the node and from it. A gateway of an earlier
    /// release does not give them.
    #[serde(default)]
    pub queued_parcels: u64,
    #[serde(default)]
    pub queued_bytes: u64,
    #[serde(default)]
    pub replay_records: u64,
}

/// Chooses parcels. A parcel must match every field that is set.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ParcelFilter {
    pub ids: Vec<ParcelId>,
    pub queue: Option<Queue>,
    pub sender: Option<NodeId>,
    pub recipient: Option<String>,
    /// The node whose share the parcel takes.
    pub owner: Option<NodeId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListedParcel {
    pub id: ParcelId,
    pub queue: Queue,
    /// The node whose share it takes.
    pub node_id: Option<NodeId>,
    pub sender_id: NodeId,
    pub message_id: String,
    pub recipient_id: String,
    pub recipient_internet_address: Option<String>,
    pub received_at: Timestamp,
    pub expires_at: Timestamp,
    pub bytes: u64,
}
