//! A parcel's place in a queue, as distinct from its identity.
//!
//! A reader remembers a [`Position`] to know how far it has read, and a [`ParcelId`] to know which
//! parcel it means. Ids are only ever compared for equality, because nothing promises that parcels
//! are committed in the order of their ids.

use crate::store::ParcelId;

/// A place in a queue. A listing gives the parcels after a position, in ascending order.
pub type Position = ParcelId;

impl Position {
    /// The position before every parcel.
    pub const START: Self = Self(0);
}

/// A parcel as a listing of its queue gave it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueueEntry {
    pub id: ParcelId,
    pub position: Position,
}

impl QueueEntry {
    /// Gives a parcel from one of the store's listings its position. Nothing else derives one.
    pub fn from_listing(id: ParcelId) -> Self {
        Self { id, position: id }
    }
}
