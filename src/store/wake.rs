//! Telling collectors and senders that a parcel has arrived for them.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::{Queue, Store};
use crate::pki::NodeId;

#[derive(Default)]
pub(super) struct Subscribers {
    by_node: Mutex<HashMap<NodeId, Vec<Arc<Notify>>>>,
    outbound: watch::Sender<u64>,
}

impl Subscribers {
    pub fn includes(&self, node: NodeId) -> bool {
        self.by_node.lock().contains_key(&node)
    }

    pub fn wake(&self, queue: Queue, owner: NodeId) {
        if queue == Queue::Outbound {
            return self.outbound.send_modify(|_| {});
        }
        let by_node = self.by_node.lock();
        by_node.get(&owner).into_iter().flatten().for_each(|signal| signal.notify_one());
    }
}

pub struct Subscription {
    subscribers: Arc<Subscribers>,
    nodes: Vec<NodeId>,
    signal: Arc<Notify>,
}

impl Store {
    /// Subscribe before reading the queue, and no parcel can slip between the two.
    pub fn subscribe(&self, nodes: Vec<NodeId>) -> Subscription {
        let signal = Arc::new(Notify::new());
        let mut subscribers = self.subscribers.by_node.lock();
        nodes.iter().for_each(|node| subscribers.entry(*node).or_default().push(signal.clone()));
        Subscription { subscribers: self.subscribers.clone(), nodes, signal }
    }

    /// Changes with each outbound parcel. A new value means that earlier ones need another look.
    pub fn subscribe_outbound(&self) -> watch::Receiver<u64> {
        self.subscribers.outbound.subscribe()
    }

    pub fn wake_all_subscribers(&self) {
        self.subscribers.outbound.send_modify(|round| *round += 1);
        self.subscribers.by_node.lock().values().flatten().for_each(|signal| signal.notify_one());
    }
}

impl Subscription {
    pub fn nodes(&self) -> &[NodeId] {
        &self.nodes
    }

    /// Returns at once if a parcel has arrived since the last call.
    pub async fn arrival(&self) {
        self.signal.notified().await;
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut subscribers = self.subscribers.by_node.lock();
        for node in &self.nodes {
            let signals = subscribers.entry(*node).or_default();
            signals.retain(|signal| !Arc::ptr_eq(signal, &self.signal));
            if signals.is_empty() {
                subscribers.remove(node);
            }
        }
    }
}
