//! What has happened since the start, for the operator. Only in memory, and of a fixed size.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;

use super::Gateway;
use crate::clock::Timestamp;
use crate::store::ParcelCounts;

const REFUSALS_KEPT: usize = 20;

/// What a node can ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Action {
    PreRegistration,
    Registration,
    Delivery,
    Collection,
    /// From any host on the Internet, which needs no registration.
    InternetDelivery,
    CourierCall,
    Tunnel,
}

impl Action {
    pub fn name(self) -> &'static str {
        match self {
            Self::PreRegistration => "pre-registration",
            Self::Registration => "registration",
            Self::Delivery => "delivery",
            Self::Collection => "collection",
            Self::InternetDelivery => "pohttp-delivery",
            Self::CourierCall => "courier-call",
            Self::Tunnel => "tunnel",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Refusal {
    pub at: Timestamp,
    pub action: Action,
    pub source: IpAddr,
    /// In the transport's own terms, such as an HTTP status.
    pub code: u16,
    pub reason: String,
    /// How many times in a row, so that one app's retries do not push out all the others.
    pub times: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Activity {
    /// The store keeps these, and they are filled in when the activity is asked for.
    pub parcels: ParcelCounts,
    pub open_collections: usize,
    pub refusal_counts: BTreeMap<(Action, u16), u64>,
    /// Newest first.
    pub recent_refusals: VecDeque<Refusal>,
}

impl Gateway {
    pub fn activity(&self) -> Activity {
        Activity { parcels: self.store.counts(), ..self.activity.lock().clone() }
    }

    pub fn note_refusal(&self, action: Action, source: IpAddr, code: u16, reason: &str) {
        let (at, source) = (self.time.read().now, source.to_canonical());
        tracing::debug!(%source, code, "refused a {}: {reason}", action.name());
        let mut activity = self.activity.lock();
        *activity.refusal_counts.entry((action, code)).or_default() += 1;
        let recent = &mut activity.recent_refusals;
        let repeated = recent.pop_front_if(|last| {
            (last.action, last.source, &*last.reason) == (action, source, reason)
        });
        let times = repeated.map_or(1, |last| last.times + 1);
        recent.push_front(Refusal { at, action, source, code, reason: reason.into(), times });
        recent.truncate(REFUSALS_KEPT);
    }
}
