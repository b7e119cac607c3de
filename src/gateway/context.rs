//! What every part of the gateway needs: the store, the clock, the settings and the shared budgets.

use std::sync::Arc;

use parking_lot::Mutex;

use super::denial::{Cause, Denial};
use super::endpoint_notices::EndpointNotices;
use super::role::Policy;
use super::room_refusals::RoomRefusals;
use super::timekeeper::Timekeeper;
use crate::clock::Timestamp;
use crate::memory::Budget;
use crate::pki::{Certificate, NodeId, PathSearch, SignatureCache};
use crate::store::Store;

pub(super) struct Context {
    pub store: Arc<dyn Store>,
    pub time: Arc<Timekeeper>,
    pub memory: Arc<Budget>,
    /// The signatures on certificates that have been verified lately.
    pub signatures: SignatureCache,
    pub notices: EndpointNotices,
    pub room_refusals: RoomRefusals,
    policy: Mutex<Arc<Policy>>,
}

impl Context {
    pub fn new(store: Arc<dyn Store>, time: Timekeeper, policy: Policy) -> Arc<Self> {
        Arc::new(Self {
            store,
            time: Arc::new(time),
            memory: Budget::new(policy.connections_to_budget_for(), policy.message_memory()),
            signatures: SignatureCache::default(),
            notices: EndpointNotices::default(),
            room_refusals: RoomRefusals::default(),
            policy: Mutex::new(policy.into()),
        })
    }

    pub fn policy(&self) -> Arc<Policy> {
        self.policy.lock().clone()
    }

    pub fn set_policy(&self, policy: Policy) {
        self.memory.resize(policy.connections_to_budget_for(), policy.message_memory());
        *self.policy.lock() = policy.into();
        self.store.changes().announce_trust();
    }

    /// A search for certification paths that end at one of the `trusted` certificates.
    pub fn search<'a>(&'a self, trusted: &'a [Certificate], now: Timestamp) -> PathSearch<'a> {
        PathSearch { trusted, intermediates: &[], signatures: &self.signatures, now }
    }

    /// Notes that a parcel was refused for want of room.
    pub fn note_no_room(&self) {
        // The status reports a failure to measure the disk.
        if let Ok(Some(free)) = self.store.free_space() {
            self.room_refusals.note(free, self.time.monotonic());
        }
    }

    pub fn check_not_revoked(&self, key: NodeId) -> Result<(), Denial> {
        if self.store.is_revoked(key) {
            return Err(Cause::Forbidden.because("the node's key has been revoked"));
        }
        Ok(())
    }
}

/// Runs a long computation on another thread, where it cannot delay other connections' pings.
pub(super) async fn compute<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Denial> + Send + 'static,
) -> Result<T, Denial> {
    let finished = tokio::task::spawn_blocking(work).await;
    finished.map_err(|_| Cause::Failed.because("a computation was interrupted"))?
}
