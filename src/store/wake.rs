//! Telling collectors that a parcel has arrived for one of their nodes.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Store;
use crate::pki::NodeId;

#[derive(Default)]
pub(super) struct Subscribers(Mutex<HashMap<NodeId, Vec<Arc<Notify>>>>);

impl Subscribers {
    pub fn wake(&self, node: NodeId) {
        self.0.lock().get(&node).into_iter().flatten().for_each(|signal| signal.notify_one());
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
        let mut subscribers = self.subscribers.0.lock();
        nodes.iter().for_each(|node| subscribers.entry(*node).or_default().push(signal.clone()));
        Subscription { subscribers: self.subscribers.clone(), nodes, signal }
    }

    pub fn wake_all_subscribers(&self) {
        self.subscribers.0.lock().values().flatten().for_each(|signal| signal.notify_one());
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
        let mut subscribers = self.subscribers.0.lock();
        for node in &self.nodes {
            let signals = subscribers.entry(*node).or_default();
            signals.retain(|signal| !Arc::ptr_eq(signal, &self.signal));
            if signals.is_empty() {
                subscribers.remove(node);
            }
        }
    }
}
