//! News of what has changed in the store, whoever changed it.
//!
//! A back end announces each change once it is committed, be it from this process or another. News
//! only says that it is worth looking again: it carries no data, and there may be more of it than
//! there were changes. A back end that may have missed some calls [`Changes::announce_all_parcels`].

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::parcel::Queue;
use crate::pki::NodeId;

type Subscribers = Mutex<HashMap<NodeId, Vec<Arc<Notify>>>>;

/// Its clones share their subscribers.
#[derive(Clone, Default)]
pub struct Changes {
    by_node: Arc<Subscribers>,
    outbound: watch::Sender<u64>,
    departures: watch::Sender<()>,
    carried: watch::Sender<u64>,
    trust: watch::Sender<()>,
    foreign_keys: watch::Sender<()>,
}

impl Changes {
    /// Tells of parcels for any of `nodes`. Subscribe before reading the queue, so that no parcel can
    /// slip between the two.
    pub fn subscribe(&self, nodes: Vec<NodeId>) -> Subscription {
        let signal = Arc::new(Notify::new());
        let mut subscribers = self.by_node.lock();
        nodes.iter().for_each(|node| subscribers.entry(*node).or_default().push(signal.clone()));
        Subscription { subscribers: self.by_node.clone(), nodes, signal }
    }

    /// Is marked as changed by each outbound parcel. Its value changes only when parcels that were
    /// listed before need another look as well.
    pub fn outbound(&self) -> watch::Receiver<u64> {
        self.outbound.subscribe()
    }

    /// Is marked as changed whenever parcels have been removed or acknowledged.
    pub fn departures(&self) -> watch::Receiver<()> {
        self.departures.subscribe()
    }

    /// Is marked as changed whenever a carrier takes an item or passes one on. Its value changes only
    /// with the latter.
    pub fn carried(&self) -> watch::Receiver<u64> {
        self.carried.subscribe()
    }

    /// Is marked as changed whenever someone who was trusted may no longer be, or the reverse.
    pub fn trust(&self) -> watch::Receiver<()> {
        self.trust.subscribe()
    }

    /// Is marked as changed when another process has changed the gateway's keys, certificates or
    /// pairings. That is so before this process is next given the lease on them.
    pub fn foreign_keys(&self) -> watch::Receiver<()> {
        self.foreign_keys.subscribe()
    }

    /// Has every reader of the queues look again, as after a step of the clock.
    pub fn announce_all_parcels(&self) {
        self.announce_all_outbound();
        self.by_node.lock().values().flatten().for_each(|signal| signal.notify_one());
    }

    /// Has the senders look again at every outbound parcel, since some may have another way to go now.
    pub fn announce_all_outbound(&self) {
        self.outbound.send_modify(|round| *round += 1);
    }

    /// The store calls this when a revocation is made or undone. The gateway calls it once a change to
    /// its keys or settings is in effect.
    pub fn announce_trust(&self) {
        self.trust.send_replace(());
    }

    #[cfg_attr(not(feature = "postgres"), allow(dead_code))]
    pub fn announce_foreign_keys(&self) {
        self.foreign_keys.send_replace(());
    }

    pub(in crate::store) fn announce_parcel(&self, queue: Queue, owner: NodeId) {
        if queue == Queue::Outbound {
            return self.announce_outbound();
        }
        let by_node = self.by_node.lock();
        by_node.get(&owner).into_iter().flatten().for_each(|signal| signal.notify_one());
    }

    pub(in crate::store) fn announce_outbound(&self) {
        self.outbound.send_modify(|_| {});
    }

    pub(in crate::store) fn announce_departure(&self) {
        self.departures.send(()).ok();
    }

    pub(in crate::store) fn announce_carried(&self, passed_on: u64) {
        self.carried.send_modify(|count| *count += passed_on);
    }

    /// Whether the node has a collection open in this process.
    pub(in crate::store) fn has_subscriber(&self, node: NodeId) -> bool {
        self.by_node.lock().contains_key(&node)
    }
}

/// One reader's interest in the parcels for some nodes. It ends when this is dropped.
pub struct Subscription {
    subscribers: Arc<Subscribers>,
    nodes: Vec<NodeId>,
    signal: Arc<Notify>,
}

impl Subscription {
    pub fn nodes(&self) -> &[NodeId] {
        &self.nodes
    }

    /// Waits for a parcel. It returns at once if one has arrived since the last call.
    pub async fn arrival(&self) {
        self.signal.notified().await;
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut subscribers = self.subscribers.lock();
        for node in &self.nodes {
            let signals = subscribers.entry(*node).or_default();
            signals.retain(|signal| !Arc::ptr_eq(signal, &self.signal));
            if signals.is_empty() {
                subscribers.remove(node);
            }
        }
    }
}
