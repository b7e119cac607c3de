//! Putting parcels into the queues, reading them, and taking them out.

use async_trait::async_trait;
use bytes::Bytes;

use super::arrival::{NewParcel, Verdict};
use super::parcel::{ParcelBody, ParcelId, Position, QueueEntry, QueuedParcel};
use super::shipping::ParcelSet;
use crate::clock::Timestamp;
use crate::pki::NodeId;
use crate::store::StoreError;

pub const MAX_LOOKALIKES: i64 = 1024;

#[async_trait]
pub trait Queues: Send + Sync {
    /// Stores a parcel if `admission::decide` allows it. The facts for that decision
    /// are read in the transaction that stores the parcel, so no race gets past a limit.
    async fn admit(&self, new: NewParcel) -> Result<Verdict, StoreError>;

    /// The next `limit` parcels that wait for any of `nodes`, oldest first.
    async fn parcels_for(
        &self,
        nodes: &[NodeId],
        after: Position,
        limit: usize,
        now: Timestamp,
    ) -> Result<Vec<QueuedParcel>, StoreError>;

    /// Finds the first parcel that [`Self::parcels_for`] would give, without reading it. A reader can
    /// step over an unreadable parcel this way.
    async fn next_entry_for(
        &self,
        nodes: &[NodeId],
        after: Position,
        now: Timestamp,
    ) -> Result<Option<QueueEntry>, StoreError>;

    /// The next page of the outbound parcels, oldest first: all of them, or those on one route.
    async fn outbound(
        &self,
        route: Option<&OutboundRoute>,
        after: Position,
        now: Timestamp,
    ) -> Result<Vec<QueueEntry>, StoreError>;

    /// Like [`Self::outbound`], for the parcels in a set.
    async fn parcels_in(
        &self,
        set: &ParcelSet,
        after: Position,
        now: Timestamp,
    ) -> Result<Vec<QueueEntry>, StoreError>;

    async fn is_in(&self, set: &ParcelSet, id: ParcelId) -> Result<bool, StoreError>;

    /// The route of each of these outbound parcels that is still queued.
    async fn routes_of(&self, ids: &[ParcelId]) -> Result<Vec<OutboundRoute>, StoreError>;

    /// The RAMF message id of each of these parcels that is still queued.
    async fn names_of(&self, ids: &[ParcelId]) -> Result<Vec<NamedParcel>, StoreError>;

    /// Finds the newest parcel with a RAMF message id, among those that wait for `recipient` and the
    /// outbound ones from `sender`. It is fast only for a parcel that has just been stored.
    async fn find_parcel(
        &self,
        sender: NodeId,
        recipient: NodeId,
        message_id: &str,
    ) -> Result<Option<ParcelId>, StoreError>;

    /// Finds the queued copy of a parcel that is a duplicate. It looks at no more than [`MAX_LOOKALIKES`]
    /// of the parcels that expire in the same second, since a sender can make any number of those.
    async fn find_copy(&self, new: &NewParcel) -> Result<Option<ParcelId>, StoreError>;

    /// Reads a parcel's first piece, unless the parcel has been deleted or has expired.
    async fn parcel(
        &self,
        id: ParcelId,
        now: Timestamp,
    ) -> Result<Option<QueuedParcel>, StoreError>;

    /// Starts on a parcel's bytes. Gives nothing if the parcel has been deleted since it was listed,
    /// or turns out to be damaged beyond repair, in which case it is deleted and counted as lost.
    async fn body(
        &self,
        parcel: QueuedParcel,
        now: Timestamp,
    ) -> Result<Option<ParcelBody>, StoreError>;

    /// [`Self::parcel`], and then [`Self::body`].
    async fn open_parcel(
        &self,
        id: ParcelId,
        now: Timestamp,
    ) -> Result<Option<ParcelBody>, StoreError> {
        let Some(parcel) = self.parcel(id, now).await? else { return Ok(None) };
        self.body(parcel, now).await
    }

    /// The next piece of a parcel, or nothing after the last.
    async fn next_piece(&self, body: &mut ParcelBody) -> Result<Option<Bytes>, StoreError>;

    /// Deletes parcels, and returns how many of them were still queued. Their replay records stay.
    async fn remove_parcels(
        &self,
        ids: &[ParcelId],
        departure: Departure,
    ) -> Result<u64, StoreError>;

    /// Records the loss of a parcel that never got into a queue.
    async fn note_loss(&self, loss: Loss, now: Timestamp) -> Result<(), StoreError>;
}

/// A queued parcel, with the id that its sender gave it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NamedParcel {
    pub id: ParcelId,
    pub message_id: String,
}

/// Whose share an outbound parcel takes, and where it is going.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct OutboundRoute {
    pub owner: NodeId,
    /// The recipient's Internet address, in lower case.
    pub address: String,
}

/// Why a parcel leaves its queue.
#[derive(Clone)]
pub enum Departure {
    /// Its recipient has acknowledged it.
    Collected,
    /// The next hop has taken it.
    Sent,
    /// The next hop will never take it. It is recorded as a loss, in the same transaction.
    Refused { reason: String, at: Timestamp },
    /// The operator has deleted it.
    Deleted,
}

/// Why parcels did not arrive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LossCause {
    /// The next hop refused them for good.
    Refused,
    /// They came from the Internet gateway, and could not be accepted here.
    Invalid,
    Expired,
    /// Their stored bytes had changed.
    Damaged,
    /// These are no parcels of ours, but cargoes that were carried for others, and never passed on.
    Carried,
}

/// A number of parcels that were lost in the same way.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Loss {
    pub cause: LossCause,
    pub parcels: u64,
    /// The reason that was given for the last of them, which may be empty.
    pub detail: String,
}
