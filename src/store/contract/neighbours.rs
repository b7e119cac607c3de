//! The homes whose cards have been added, the keys on our own card, and the parcels for neighbours.

use std::collections::HashMap;

use async_trait::async_trait;

use super::parcel::ParcelId;
use super::reports::QueueSize;
use crate::clock::Timestamp;
use crate::config::Authority;
use crate::message::EarlierKey;
use crate::pki::{NodeId, SessionKey, SessionKeyPair};
use crate::store::StoreError;

#[async_trait]
pub trait Neighbours: Send + Sync {
    /// In the order in which they were added.
    async fn neighbours(&self) -> Result<Vec<Neighbour>, StoreError>;

    /// Adds a neighbour, or changes the one with its anchor. The one whose anchor is `in_place_of`
    /// goes in the same transaction.
    async fn put_neighbour(
        &self,
        neighbour: &Neighbour,
        in_place_of: Option<NodeId>,
    ) -> Result<(), StoreError>;

    async fn remove_neighbour(&self, anchor: NodeId) -> Result<(), StoreError>;

    /// It is written only with some later change, since a link that comes and goes must not wear out
    /// the flash.
    fn note_neighbour_seen(&self, anchor: NodeId, now: Timestamp);

    /// Gives nothing if there is none yet, or if it no longer decodes.
    async fn card_key(&self) -> Result<Option<CardKey>, StoreError>;

    async fn set_card_key(&self, key: &CardKey) -> Result<(), StoreError>;

    /// For each key of ours that came from a rotation, the key before it.
    async fn predecessors(&self) -> Result<HashMap<NodeId, EarlierKey>, StoreError>;

    async fn add_predecessor(&self, of: NodeId, earlier: &EarlierKey) -> Result<(), StoreError>;

    /// A page of the outbound parcels that were stored without a look at their recipients' homes.
    async fn parcels_of_unknown_home(&self, after: ParcelId) -> Result<Vec<ParcelId>, StoreError>;

    async fn set_homes(&self, homes: &[(ParcelId, Option<NodeId>)]) -> Result<(), StoreError>;

    /// If the parcel is for one of `homes`, takes it out of [`super::ParcelSet::ForUpstream`] for good,
    /// and returns true.
    async fn keep_for_home(&self, id: ParcelId, homes: &[NodeId]) -> Result<bool, StoreError>;

    /// What waits to leave for any of `homes`.
    async fn queued_for_homes(
        &self,
        homes: &[NodeId],
        now: Timestamp,
    ) -> Result<QueueSize, StoreError>;

    /// How many bytes of the queue have come from the neighbour with this anchor.
    async fn queued_from_neighbour(&self, anchor: NodeId) -> Result<u64, StoreError>;
}

/// A home whose card has been added here.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Neighbour {
    /// The id that it had when it was added. It stays when the home's key changes.
    pub anchor: NodeId,
    pub name: String,
    /// The ids of its keys, with the present one last.
    pub keys: Vec<NodeId>,
    /// The session key on its card.
    pub session_key: SessionKey,
    /// Where it listens, if we are to dial it.
    pub address: Option<Authority>,
    pub last_seen: Option<Timestamp>,
}

impl Neighbour {
    /// The id that it has now.
    pub fn id(&self) -> NodeId {
        self.keys.last().copied().unwrap_or(self.anchor)
    }
}

/// The session key on our own card.
pub struct CardKey {
    /// The identity key that was current when it was made.
    pub identity: NodeId,
    pub pair: SessionKeyPair,
}
