//! What has happened since the start, for the status page and the metrics. It is kept only in memory,
//! and does not grow.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;

use crate::clock::Timestamp;
use crate::store::ParcelCounts;

const REFUSALS_KEPT: usize = 20;

/// The kinds of request that can be refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Action {
    PreRegistration,
    Registration,
    Delivery,
    Collection,
    Deauthorization,
    /// A delivery over PoHTTP by any host on the Internet, which needs no registration.
    InternetDelivery,
    CourierCall,
    /// A call to the listener for neighbours.
    NeighbourCall,
    Tunnel,
}

impl Action {
    pub fn name(self) -> &'static str {
        match self {
            Self::PreRegistration => "pre-registration",
            Self::Registration => "registration",
            Self::Delivery => "delivery",
            Self::Collection => "collection",
            Self::Deauthorization => "deauthorization",
            Self::InternetDelivery => "pohttp-delivery",
            Self::CourierCall => "courier-call",
            Self::NeighbourCall => "neighbour-call",
            Self::Tunnel => "tunnel",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Refusal {
    pub at: Timestamp,
    pub action: Action,
    pub source: IpAddr,
    /// The refusal in the transport's own terms, such as an HTTP status.
    pub code: u16,
    pub reason: String,
    /// How many times in a row it was refused. Repeats are counted, so that one app's retries do not push out all the others.
    pub times: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Activity {
    /// The store keeps these, and they are filled in when the activity is asked for.
    pub parcels: ParcelCounts,
    pub refusal_counts: BTreeMap<(Action, u16), u64>,
    /// Newest first.
    pub recent_refusals: VecDeque<Refusal>,
}

impl Activity {
    pub(super) fn add(&mut self, mut refusal: Refusal) {
        *self.refusal_counts.entry((refusal.action, refusal.code)).or_default() += 1;
        let repeated = self.recent_refusals.pop_front_if(|last| {
            (last.action, last.source, &last.reason)
                == (refusal.action, refusal.source, &refusal.reason)
        });
        refusal.times += repeated.map_or(0, |last| last.times);
        self.recent_refusals.push_front(refusal);
        self.recent_refusals.truncate(REFUSALS_KEPT);
    }
}
