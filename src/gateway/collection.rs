//! Handing a node its parcels, oldest first, and deleting those that it acknowledges.
//!
//! Delivery is at least once: a parcel is deleted only when it has been acknowledged, and every
//! collection that a node has open gets it until then.
//!
//! There are two exceptions to the order. If a collection is cut in the middle of a large parcel, later
//! collections get that parcel last. On a link that is cut every few seconds it may never get
//! across, and it must not keep the others from doing so. And a home that leaves a parcel, because
//! it has no room for more from that sender, gets the other senders' parcels first.

use std::collections::{BTreeMap, VecDeque};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::context::{Context, compute};
use super::denial::{Cause, Denial};
use super::nodes::NodeRegistry;
use super::postponed::Postponed;
use crate::memory::Slot;
use crate::message::{ChallengeResponse, DetachedSignature, Purpose};
use crate::pki::{Certificate, NodeId};
use crate::store::{
    CHUNK_SIZE, Departure, HEAD_SIZE, ParcelBody, ParcelId, Position, QueuedParcel, StoreError,
    Subscription,
};

/// Parcels read ahead are read again after this long, since they may have been deleted.
const PAGE_LIFE: Duration = Duration::from_secs(1);
/// The most parcels that are read ahead at once. Their deletions share a commit.
const MAX_PAGE_LEN: usize = 48;
/// How soon the parcels that could not be read from the disk are tried again.
const RETRY_SKIPPED_AFTER: Duration = Duration::from_secs(15);
/// A parcel over this size is taken to be the reason when its collection is cut before it is
/// acknowledged.
const LARGE_PARCEL: usize = 128 << 10;
/// How many such parcels are remembered. One that is forgotten costs one more collection.
const MAX_INTERRUPTED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// Starts collections, and counts those that are open.
pub struct Collections {
    context: Arc<Context>,
    nodes: Arc<NodeRegistry>,
    open: AtomicUsize,
    /// The large parcels in the middle of which a collection was cut.
    interrupted: Mutex<LruCache<ParcelId, ()>>,
}

/// One connection's progress through the parcels of the nodes whose keys it has proved to hold.
pub struct Collector {
    context: Arc<Context>,
    collections: Arc<Collections>,
    signers: Arc<[Certificate]>,
    subscription: Subscription,
    /// The position of the last parcel that was handed out or skipped.
    last_taken: Position,
    /// Parcels that have been read ahead.
    page: VecDeque<QueuedParcel>,
    page_read_at: Instant,
    /// How many parcels were taken from the last page. The next page is twice that long, so that
    /// reading ahead keeps pace with the node.
    taken_from_page: usize,
    /// The memory that is held for the page, and for the parcel that is being sent.
    memory: Option<Slot<NodeId>>,
    /// When the first parcel was passed over because it could not be read.
    skipped_at: Option<Instant>,
    /// How many steps the clock had taken when the queue was last read from its start.
    clock_steps: u64,
    /// Parcels that have been acknowledged, and are not deleted yet.
    acknowledged: Vec<ParcelId>,
    /// The last parcel that was read, if it is large and has not been acknowledged.
    large_in_transit: Option<ParcelId>,
    postponed: Postponed,
}

impl Collections {
    pub(super) fn new(context: &Arc<Context>, nodes: &Arc<NodeRegistry>) -> Arc<Self> {
        Arc::new(Self {
            context: context.clone(),
            nodes: nodes.clone(),
            open: AtomicUsize::new(0),
            interrupted: Mutex::new(LruCache::sparse(MAX_INTERRUPTED)),
        })
    }

    /// How many collections are open.
    pub(super) fn count(&self) -> usize {
        self.open.load(Ordering::Relaxed)
    }

    /// Starts a collection, given the response to the handshake's challenge `nonce`. Every
    /// signature in it must be from one of our nodes.
    pub async fn start_collection(
        self: &Arc<Self>,
        nonce: [u8; 16],
        response: Bytes,
    ) -> Result<Collector, Denial> {
        self.context.time.check_ready()?;
        let signers = self.nodes.judge(|| {
            let (this, response) = (self.clone(), response.clone());
            compute(move || {
                let signers = verify_response(&nonce, &response)?;
                // Nothing is lost by refusing a collection, so the refusal is final even if our clock
                // is in doubt.
                let checked = this.check_signers(&signers);
                checked.map(|()| signers).map_err(|denial| Cause::Forbidden.because(denial))
            })
        });
        let signers = signers.await?;
        self.start_for(signers).await
    }

    /// Starts a collection for nodes that have proved to hold the keys of these certificates.
    pub(super) async fn start_for(
        self: &Arc<Self>,
        signers: Vec<Certificate>,
    ) -> Result<Collector, Denial> {
        let reading = self.context.time.read();
        let now = reading.believed()?;
        for signer in &signers {
            self.nodes.authenticate_node(signer, now).await?;
            self.context.store.note_seen(signer.subject(), now);
        }
        let by_node: BTreeMap<_, _> =
            signers.into_iter().map(|signer| (signer.subject(), signer)).collect();
        self.open.fetch_add(1, Ordering::Relaxed);
        Ok(Collector {
            context: self.context.clone(),
            collections: self.clone(),
            subscription: self.context.store.changes().subscribe(by_node.keys().copied().collect()),
            signers: by_node.into_values().collect(),
            last_taken: Position::START,
            page: VecDeque::new(),
            page_read_at: self.context.time.monotonic(),
            taken_from_page: 1,
            memory: None,
            skipped_at: None,
            clock_steps: reading.steps,
            acknowledged: Vec::new(),
            large_in_transit: None,
            postponed: Postponed::default(),
        })
    }

    fn check_signers(&self, signers: &[Certificate]) -> Result<(), Denial> {
        let now = self.context.time.now()?;
        signers.iter().try_for_each(|signer| self.nodes.check_certificate(signer, now).map(drop))
    }
}

/// Verifies every signature in a handshake's response, and returns the signers' certificates.
fn verify_response(nonce: &[u8], response: &[u8]) -> Result<Vec<Certificate>, Denial> {
    let malformed =
        |fault| Cause::Malformed.because(format!("the handshake is malformed: {fault}"));
    let verify = |signature| {
        let signature = DetachedSignature::decode(signature).map_err(malformed)?;
        let signer = signature.signer().clone();
        let verified = signature
            .into_claim()
            .and_then(|claim| claim.verify(Purpose::CollectionHandshake, nonce));
        verified.map_err(|fault| {
            Cause::Forbidden.because(format!("the handshake is invalid: {fault}"))
        })?;
        Ok(signer)
    };
    let signatures = ChallengeResponse::decode(response).map_err(malformed)?.signatures;
    if signatures.is_empty() {
        return Err(Cause::Malformed.because("the handshake has no signature"));
    }
    signatures.into_iter().map(verify).collect()
}

impl Collector {
    /// Takes the next parcel to hand over. That is the oldest, except that postponed ones come
    /// only when no other is waiting.
    pub async fn next(&mut self) -> Result<Option<QueuedParcel>, Denial> {
        if self.context.policy().role.internet().is_some() {
            self.postponed.note_left();
        }
        while let Some(parcel) = self.next_in_order().await? {
            let is_large = parcel.size() > LARGE_PARCEL;
            if is_large && self.collections.interrupted.lock().get(&parcel.id).is_some() {
                self.postponed.add_interrupted(&parcel);
            } else if !self.postponed.add_if_unwanted(&parcel) {
                return Ok(Some(parcel));
            }
        }
        while let Some(id) = self.postponed.first() {
            let parcel = self.again(id).await?;
            self.postponed.remove_first();
            if parcel.is_some() {
                return Ok(parcel);
            }
        }
        Ok(None)
    }

    /// Takes the oldest parcel that this collection has not taken yet.
    ///
    /// It goes back to the start of the queue after a step of the clock, since parcels may have
    /// looked expired before. It also goes back, after a while, for any parcels that it had to
    /// skip.
    async fn next_in_order(&mut self) -> Result<Option<QueuedParcel>, Denial> {
        let (reading, instant) = (self.context.time.read(), self.context.time.monotonic());
        if std::mem::replace(&mut self.clock_steps, reading.steps) != reading.steps {
            self.start_again();
        }
        if self.page.is_empty() || instant > self.page_read_at + PAGE_LIFE {
            self.read_page().await?;
        }
        if self.page.is_empty()
            && self.skipped_at.is_some_and(|at| instant >= at + RETRY_SKIPPED_AFTER)
        {
            self.start_again();
            self.read_page().await?;
        }
        self.taken_from_page += 1;
        Ok(self.page.pop_front().inspect(|parcel| self.last_taken = parcel.position))
    }

    fn start_again(&mut self) {
        (self.last_taken, self.skipped_at) = Default::default();
        self.free_memory();
    }

    /// Deletes what has been acknowledged, checks that the nodes are still allowed in, and reads
    /// ahead.
    async fn read_page(&mut self) -> Result<(), Denial> {
        self.free_memory();
        self.commit().await?;
        self.collections.check_signers(&self.signers)?;
        let mut length = (2 * std::mem::take(&mut self.taken_from_page)).clamp(1, MAX_PAGE_LEN);
        while self.memory.is_none() && length > 1 {
            let sending = &self.context.memory.sending;
            self.memory = sending.try_take_many(Some(self.holder()), length * HEAD_SIZE);
            length = if self.memory.is_some() { length } else { length / 2 };
        }
        if self.memory.is_none() {
            self.wait_for_memory(HEAD_SIZE).await;
        }
        let (context, now) = (self.context.clone(), self.context.time.read().now);
        let page =
            context.store.parcels_for(self.subscription.nodes(), self.last_taken, length, now);
        self.page = match page.await {
            Err(error) if error.concerns_one_parcel() => {
                self.next_readable().await?.into_iter().collect()
            }
            page => page?.into(),
        };
        self.page_read_at = context.time.monotonic();
        if let Some(memory) = &mut self.memory {
            memory.try_resize(self.page.iter().map(QueuedParcel::head_len).sum());
        }
        Ok(())
    }

    /// Finds the next parcel that can be read. It tries them one at a time, so that an unreadable
    /// one holds up no other.
    async fn next_readable(&mut self) -> Result<Option<QueuedParcel>, StoreError> {
        let (context, now) = (self.context.clone(), self.context.time.read().now);
        while let Some(entry) =
            context.store.next_entry_for(self.subscription.nodes(), self.last_taken, now).await?
        {
            if let Some(parcel) =
                self.unless_unreadable(context.store.parcel(entry.id, now).await)?
            {
                return Ok(Some(parcel));
            }
            self.last_taken = entry.position;
        }
        Ok(None)
    }

    /// Turns the failure to read one parcel into its absence, and notes that it must be tried again.
    fn unless_unreadable<T>(
        &mut self,
        read: Result<Option<T>, StoreError>,
    ) -> Result<Option<T>, StoreError> {
        if read.as_ref().is_err_and(StoreError::concerns_one_parcel) {
            self.skipped_at.get_or_insert(self.context.time.monotonic());
            return Ok(None);
        }
        read
    }

    /// Whether parcels have been passed over, so that the collection is not complete.
    pub fn has_skipped(&self) -> bool {
        self.skipped_at.is_some()
    }

    /// The node whose share of the memory this collection takes.
    fn holder(&self) -> NodeId {
        self.subscription.nodes()[0]
    }

    /// Waits for `amount` bytes of the memory budget. It first gives up what it holds, since
    /// otherwise collections could wait for each other for ever.
    async fn wait_for_memory(&mut self, amount: usize) {
        self.free_memory();
        self.memory = Some(self.context.memory.sending.take(self.holder(), amount).await);
    }

    /// Drops what was read ahead. Call it when the node keeps us waiting.
    pub fn free_memory(&mut self) {
        (self.page, self.memory) = Default::default();
    }

    pub fn holds_memory(&self) -> bool {
        self.memory.is_some()
    }

    /// Reads a parcel that [`Self::next`] has given before, if it is still queued.
    pub async fn again(&mut self, id: ParcelId) -> Result<Option<QueuedParcel>, Denial> {
        self.collections.check_signers(&self.signers)?;
        self.wait_for_memory(HEAD_SIZE).await;
        let parcel = self.context.store.parcel(id, self.context.time.now()?).await;
        Ok(self.unless_unreadable(parcel)?)
    }

    /// Opens a parcel's bytes for reading. It gives nothing if another collection has taken the
    /// parcel meanwhile, or if it cannot be read now.
    pub async fn read(&mut self, parcel: QueuedParcel) -> Result<Option<ParcelBody>, Denial> {
        let (context, id, now) = (self.context.clone(), parcel.id, self.context.time.read().now);
        self.large_in_transit = (parcel.size() > LARGE_PARCEL).then_some(id);
        self.postponed.note_handed_over(&parcel);
        let body = if parcel.has_chunks() {
            drop(parcel);
            self.wait_for_memory(HEAD_SIZE + CHUNK_SIZE).await;
            context.store.open_parcel(id, now).await
        } else {
            context.store.body(parcel, now).await
        };
        Ok(self.unless_unreadable(body)?)
    }

    pub async fn next_piece(&self, body: &mut ParcelBody) -> Result<Option<Bytes>, Denial> {
        Ok(self.context.store.next_piece(body).await?)
    }

    /// Waits until [`Self::next`] may have something new.
    pub async fn arrival(&self) {
        match self.skipped_at {
            Some(_) => drop(timeout(RETRY_SKIPPED_AFTER, self.subscription.arrival()).await),
            None => self.subscription.arrival().await,
        }
    }

    /// Notes that the node has acknowledged a parcel. It is deleted only by the next
    /// [`Self::commit`], so that many deletions share one sync.
    pub fn acknowledge(&mut self, id: ParcelId) {
        self.large_in_transit.take_if(|in_transit| *in_transit == id);
        self.postponed.note_acknowledged(id);
        self.acknowledged.push(id);
    }

    /// Notes that the connection was cut, so that later collections leave until last any large
    /// parcel that was on its way.
    pub fn note_cut(&self) {
        if let Some(id) = self.large_in_transit {
            self.collections.interrupted.lock().put(id, ());
        }
    }

    pub fn has_uncommitted(&self) -> bool {
        !self.acknowledged.is_empty()
    }

    /// Deletes the parcels that have been acknowledged. If it is interrupted, it can be called again.
    pub async fn commit(&mut self) -> Result<(), Denial> {
        if self.has_uncommitted() {
            let deleted =
                self.context.store.remove_parcels(&self.acknowledged, Departure::Collected).await?;
            tracing::debug!(deleted, "parcels were collected");
            self.acknowledged.clear();
        }
        Ok(())
    }

    /// Waits until one of the nodes is no longer allowed in, and gives the reason.
    pub fn shut_out(&self) -> impl Future<Output = Denial> + use<> {
        let (collections, signers) = (self.collections.clone(), self.signers.clone());
        async move {
            let mut changes = collections.context.store.changes().trust();
            loop {
                if let Err(denial) = collections.check_signers(&signers) {
                    return denial;
                }
                // The wait cannot fail while we hold the store, which holds the sender.
                changes.changed().await.ok();
            }
        }
    }
}

impl Drop for Collector {
    fn drop(&mut self) {
        self.collections.open.fetch_sub(1, Ordering::Relaxed);
        let now = self.context.time.read().now;
        self.subscription.nodes().iter().for_each(|node| self.context.store.note_seen(*node, now));
    }
}
