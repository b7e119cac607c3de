//! The parcels that one collection hands over only when no other is waiting. There is no I/O here.

use std::collections::{BTreeSet, HashMap};

use crate::pki::NodeId;
use crate::store::{ParcelId, QueuedParcel};

#[derive(Default)]
pub(super) struct Postponed {
    /// In the order in which they are to be handed over.
    parcels: BTreeSet<(Reason, ParcelId)>,
    /// The last parcel that was handed over, with its sender and size, until it is acknowledged.
    unanswered: Option<(ParcelId, NodeId, usize)>,
    /// For each sender of whom a parcel was left, the size of the smallest such parcel.
    left: HashMap<NodeId, usize>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Reason {
    /// An earlier collection was cut in the middle of it. The smallest has the best chance.
    Interrupted {
        size: usize,
    },
    LikeOneThatWasLeft,
}

impl Postponed {
    pub fn add_interrupted(&mut self, parcel: &QueuedParcel) {
        self.parcels.insert((Reason::Interrupted { size: parcel.size() }, parcel.id));
    }

    /// Postpones a parcel if the node has left one from its sender that was less than twice as
    /// large. So a sender's receipts still pass while its files wait. Returns whether it did.
    pub fn add_if_unwanted(&mut self, parcel: &QueuedParcel) -> bool {
        let left = parcel.sender.and_then(|sender| self.left.get(&sender));
        let is_unwanted = left.is_some_and(|left| parcel.size() > left / 2);
        if is_unwanted {
            self.parcels.insert((Reason::LikeOneThatWasLeft, parcel.id));
        }
        is_unwanted
    }

    pub fn first(&self) -> Option<ParcelId> {
        self.parcels.first().map(|(_, id)| *id)
    }

    pub fn remove_first(&mut self) {
        self.parcels.pop_first();
    }

    pub fn note_handed_over(&mut self, parcel: &QueuedParcel) {
        self.unanswered = parcel.sender.map(|sender| (parcel.id, sender, parcel.size()));
    }

    /// Notes that the node has had its time for the last parcel, and has not acknowledged it.
    pub fn note_left(&mut self) {
        if let Some((_, sender, size)) = self.unanswered.take() {
            let smallest = self.left.entry(sender).or_insert(size);
            *smallest = size.min(*smallest);
        }
    }

    pub fn note_acknowledged(&mut self, id: ParcelId) {
        self.unanswered.take_if(|(unanswered, ..)| *unanswered == id);
    }
}
