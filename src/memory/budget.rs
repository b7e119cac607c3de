//! Divides the memory that grows with the load. Each use has a part of its own, so that a flood of
//! one kind cannot starve the others.

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Slots;
use crate::address::NodeId;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
/// Room for the largest cargo.
const FOR_CARRIED: usize = 9 * MIB;

/// The parts of the memory budget, each counted in bytes.
pub struct Budget {
    /// The buffers of the connections that nodes have opened. One host may have half.
    pub connections: Arc<Slots<IpAddr>>,
    /// Uploads that are small enough to go straight to memory.
    pub small_uploads: Arc<Slots<()>>,
    /// Parcels on their way to a collector. One node may have a third.
    pub sending: Arc<Slots<NodeId>>,
    /// Large parcels and cargo, while they are held whole.
    messages: Mutex<MessageMemory>,
    /// Other homes' cargo, while a carrier holds it whole. Strangers bring it at their own pace, so
    /// it must not keep the home's own parcels waiting.
    carried: MessageMemory,
}

/// A semaphore with one permit for each byte, which serves its waiters in order.
#[derive(Clone)]
struct MessageMemory {
    size: usize,
    permits: Arc<Semaphore>,
}

impl MessageMemory {
    fn new(size: usize) -> Self {
        Self { size, permits: Arc::new(Semaphore::new(size)) }
    }

    async fn lease(self, size: usize) -> Lease {
        let permits = size.min(self.size).try_into().unwrap_or(u32::MAX);
        Lease(self.permits.acquire_many_owned(permits).await.ok())
    }
}

/// Memory for a large message, which is given back when this is dropped.
pub struct Lease(Option<OwnedSemaphorePermit>);

impl Budget {
    /// Makes a budget for this many connections, with `for_messages` bytes for large messages.
    pub fn new(connections: usize, for_messages: usize) -> Arc<Self> {
        let budget = Self {
            connections: Slots::new(0, 0),
            small_uploads: Slots::new(0, 0),
            sending: Slots::new(0, 0),
            messages: Mutex::new(MessageMemory::new(0)),
            carried: MessageMemory::new(FOR_CARRIED),
        };
        budget.resize(connections, for_messages);
        budget.into()
    }

    /// Changes the limits. Memory that is taken stays taken, and messages that are already waiting
    /// finish under the earlier budget.
    pub fn resize(&self, connections: usize, for_messages: usize) {
        let part =
            |each: usize, besides: usize| connections.saturating_mul(each).saturating_add(besides);
        let (for_connections, for_parcels) = (part(24 * KIB, 2 * MIB), part(2 * KIB, MIB));
        self.connections.resize(for_connections, for_connections / 2);
        self.small_uploads.resize(for_parcels, usize::MAX);
        self.sending.resize(for_parcels, for_parcels / 3);
        let (size, mut messages) = (for_messages.min(Semaphore::MAX_PERMITS), self.messages.lock());
        if messages.size != size {
            *messages = MessageMemory::new(size);
        }
    }

    /// Waits in turn for `size` bytes to hold a large message in. A message that is larger than the
    /// whole part waits until it is alone.
    ///
    /// To avoid a deadlock, a task must not wait for a lease while it holds another that only it
    /// can release.
    pub fn for_message(&self, size: usize) -> impl Future<Output = Lease> + Send + use<> {
        self.messages.lock().clone().lease(size)
    }

    /// Like [`Self::for_message`], for what a carrier carries.
    pub fn for_carried(&self, size: usize) -> impl Future<Output = Lease> + Send + use<> {
        self.carried.clone().lease(size)
    }
}

impl Lease {
    /// Gives back the memory beyond `size`, for a message that is smaller than it might have been.
    pub fn shrink_to(&mut self, size: usize) {
        if let Some(permit) = &mut self.0 {
            permit.split(permit.num_permits().saturating_sub(size));
        }
    }
}

/// Ties `lease` to `bytes`, so that they count against the budget for as long as anything refers to
/// them.
pub fn leased(bytes: Vec<u8>, lease: impl Send + 'static) -> Bytes {
    struct Leased<L>(Vec<u8>, L);

    impl<L> AsRef<[u8]> for Leased<L> {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }
    Bytes::from_owner(Leased(bytes, lease))
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_message_waits_until_the_bytes_before_it_have_gone() {
        let budget = Budget::new(4, 100);
        let mut lease = budget.for_message(1000).now_or_never().unwrap();
        lease.shrink_to(60);
        let bytes = leased(vec![0; 60], lease).slice(10..);
        assert!(budget.for_message(40).now_or_never().is_some());
        let mut waiting = pin!(budget.for_message(41));
        assert!(waiting.as_mut().now_or_never().is_none());
        drop(bytes);
        assert!(waiting.now_or_never().is_some());
    }
}
