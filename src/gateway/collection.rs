//! Handing a node its parcels, oldest first, and deleting those that it acknowledges.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::time::timeout;

use super::{Cause, Denial, Gateway, compute};
use crate::memory::Slot;
use crate::message::{ChallengeResponse, DetachedSignature, Purpose};
use crate::pki::{Certificate, NodeId};
use crate::store::{
    CHUNK_SIZE, Departure, HEAD_SIZE, ParcelBody, ParcelId, QueuedParcel, StoreError, Subscription,
};

/// Parcels read ahead are read again after this long, since they may have been deleted.
const PAGE_LIFE: Duration = Duration::from_secs(1);
const MAX_PAGE_LEN: usize = 16;
/// How soon parcels that the disk could not give are tried again.
const SECOND_TRY: Duration = Duration::from_secs(15);

/// One connection's way through the queue of the nodes that it has proved to be.
pub struct Collector {
    gateway: Arc<Gateway>,
    signers: Arc<[Certificate]>,
    subscription: Subscription,
    last_taken: ParcelId,
    page: VecDeque<QueuedParcel>,
    page_read_at: Instant,
    /// How many were taken from the last page. The next is twice as long, so that reading ahead
    /// keeps pace with the node.
    taken_from_page: usize,
    /// For the page, and for the parcel that is being sent.
    memory: Option<Slot<NodeId>>,
    /// When the first parcel was passed over because it could not be read.
    skipped_at: Option<Instant>,
    clock_steps: u64,
    acknowledged: Vec<ParcelId>,
}

impl Gateway {
    /// Takes the response to a challenge, in which every signature must be good.
    pub async fn start_collection(
        self: &Arc<Self>,
        nonce: [u8; 16],
        response: Bytes,
    ) -> Result<Collector, Denial> {
        let reading = self.time.read();
        let now = reading.believed()?;
        // Nothing is lost by refusing a collection, so a doubt about the clock changes nothing.
        let (gateway, forbidden) = (self.clone(), |denial| Cause::Forbidden.because(denial));
        let signers = compute(move || {
            let signers = verify_response(&nonce, &response)?;
            gateway.check_signers(&signers).map(|()| signers).map_err(forbidden)
        })
        .await?;
        for signer in &signers {
            self.welcome(signer, now).await.map_err(forbidden)?;
            self.store.note_seen(signer.subject(), now);
        }
        let by_node: BTreeMap<_, _> =
            signers.into_iter().map(|signer| (signer.subject(), signer)).collect();
        self.activity.lock().open_collections += 1;
        Ok(Collector {
            gateway: self.clone(),
            subscription: self.store.subscribe(by_node.keys().copied().collect()),
            signers: by_node.into_values().collect(),
            last_taken: ParcelId::default(),
            page: VecDeque::new(),
            page_read_at: self.time.monotonic(),
            taken_from_page: 1,
            memory: None,
            skipped_at: None,
            clock_steps: reading.steps,
            acknowledged: Vec::new(),
        })
    }

    fn check_signers(&self, signers: &[Certificate]) -> Result<(), Denial> {
        let now = self.time.now()?;
        signers.iter().try_for_each(|signer| self.check_node(signer, now).map(drop))
    }
}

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
    /// The oldest parcel that has not been taken yet. It starts again from the oldest of all after
    /// a step of the clock, which may have hidden some as expired, and for those that it skipped.
    pub async fn next(&mut self) -> Result<Option<QueuedParcel>, Denial> {
        let (reading, instant) = (self.gateway.time.read(), self.gateway.time.monotonic());
        if std::mem::replace(&mut self.clock_steps, reading.steps) != reading.steps {
            self.start_again();
        }
        if self.page.is_empty() || instant > self.page_read_at + PAGE_LIFE {
            self.read_page().await?;
        }
        if self.page.is_empty() && self.skipped_at.is_some_and(|at| instant >= at + SECOND_TRY) {
            self.start_again();
            self.read_page().await?;
        }
        self.taken_from_page += 1;
        Ok(self.page.pop_front().inspect(|parcel| self.last_taken = parcel.id))
    }

    fn start_again(&mut self) {
        (self.last_taken, self.skipped_at) = Default::default();
        self.free_memory();
    }

    async fn read_page(&mut self) -> Result<(), Denial> {
        self.free_memory();
        self.commit().await?;
        self.gateway.check_signers(&self.signers)?;
        let mut length = (2 * std::mem::take(&mut self.taken_from_page)).clamp(1, MAX_PAGE_LEN);
        self.memory =
            self.gateway.memory.sending.try_take_many(Some(self.holder()), length * HEAD_SIZE);
        if self.memory.is_none() {
            length = 1;
            self.wait_for_memory(HEAD_SIZE).await;
        }
        let (gateway, now) = (self.gateway.clone(), self.gateway.time.read().now);
        let page =
            gateway.store.parcels_for(self.subscription.nodes(), self.last_taken, length, now);
        self.page = match page.await {
            Err(error) if error.concerns_one_row() => {
                self.next_readable().await?.into_iter().collect()
            }
            page => page?.into(),
        };
        self.page_read_at = gateway.time.monotonic();
        if let Some(memory) = &mut self.memory {
            memory.try_resize(self.page.iter().map(QueuedParcel::head_len).sum());
        }
        Ok(())
    }

    /// Goes one row at a time, so that one which the disk cannot give costs only itself.
    async fn next_readable(&mut self) -> Result<Option<QueuedParcel>, StoreError> {
        let (gateway, now) = (self.gateway.clone(), self.gateway.time.read().now);
        while let Some(id) =
            gateway.store.next_id_for(self.subscription.nodes(), self.last_taken, now).await?
        {
            if let Some(parcel) = self.unless_unreadable(gateway.store.parcel(id, now).await)? {
                return Ok(Some(parcel));
            }
            self.last_taken = id;
        }
        Ok(None)
    }

    fn unless_unreadable<T>(
        &mut self,
        read: Result<Option<T>, StoreError>,
    ) -> Result<Option<T>, StoreError> {
        if read.as_ref().is_err_and(StoreError::concerns_one_row) {
            self.skipped_at.get_or_insert(self.gateway.time.monotonic());
            return Ok(None);
        }
        read
    }

    /// Whether parcels have been passed over, so that the collection is not complete.
    pub fn has_skipped(&self) -> bool {
        self.skipped_at.is_some()
    }

    fn holder(&self) -> NodeId {
        self.subscription.nodes()[0]
    }

    /// It holds nothing while it waits, or collections could wait for each other for ever.
    async fn wait_for_memory(&mut self, amount: usize) {
        self.free_memory();
        self.memory = Some(self.gateway.memory.sending.take(self.holder(), amount).await);
    }

    /// Drops what was read ahead. Call it when the node keeps us waiting.
    pub fn free_memory(&mut self) {
        (self.page, self.memory) = Default::default();
    }

    pub fn holds_memory(&self) -> bool {
        self.memory.is_some()
    }

    /// A parcel that [`Self::next`] has given before, if it is still waiting.
    pub async fn again(&mut self, id: ParcelId) -> Result<Option<QueuedParcel>, Denial> {
        self.gateway.check_signers(&self.signers)?;
        self.wait_for_memory(HEAD_SIZE).await;
        let parcel = self.gateway.store.parcel(id, self.gateway.time.now()?).await;
        Ok(self.unless_unreadable(parcel)?)
    }

    /// Starts on a parcel's bytes, unless another collection has taken it meanwhile, or it cannot
    /// be read now.
    pub async fn read(&mut self, parcel: QueuedParcel) -> Result<Option<ParcelBody>, Denial> {
        let (gateway, id, now) = (self.gateway.clone(), parcel.id, self.gateway.time.read().now);
        let body = if parcel.has_chunks() {
            drop(parcel);
            self.wait_for_memory(HEAD_SIZE + CHUNK_SIZE).await;
            gateway.store.open_parcel(id, now).await
        } else {
            gateway.store.body(parcel, now).await
        };
        Ok(self.unless_unreadable(body)?)
    }

    pub async fn next_piece(&self, body: &mut ParcelBody) -> Result<Option<Bytes>, Denial> {
        Ok(self.gateway.store.next_piece(body).await?)
    }

    /// Waits until [`Self::next`] may have something new.
    pub async fn arrival(&self) {
        match self.skipped_at {
            Some(_) => drop(timeout(SECOND_TRY, self.subscription.arrival()).await),
            None => self.subscription.arrival().await,
        }
    }

    /// The parcel is deleted by the next [`Self::commit`], so that a backlog shares its syncs.
    pub fn acknowledge(&mut self, id: ParcelId) {
        self.acknowledged.push(id);
    }

    pub fn has_uncommitted(&self) -> bool {
        !self.acknowledged.is_empty()
    }

    /// If it is interrupted, it can be called again.
    pub async fn commit(&mut self) -> Result<(), Denial> {
        if self.has_uncommitted() {
            let deleted =
                self.gateway.store.remove_parcels(&self.acknowledged, Departure::Collected).await?;
            tracing::debug!(deleted, "parcels were collected");
            self.acknowledged.clear();
        }
        Ok(())
    }

    /// Waits until one of the nodes is no longer welcome.
    pub fn shut_out(&self) -> impl Future<Output = Denial> + use<> {
        let (gateway, signers) = (self.gateway.clone(), self.signers.clone());
        async move {
            let mut changes = gateway.trust_changed.subscribe();
            loop {
                if let Err(denial) = gateway.check_signers(&signers) {
                    return denial;
                }
                // It cannot fail while we hold the gateway, which holds the sender.
                changes.changed().await.ok();
            }
        }
    }
}

impl Drop for Collector {
    fn drop(&mut self) {
        self.gateway.activity.lock().open_collections -= 1;
        let now = self.gateway.time.read().now;
        self.subscription.nodes().iter().for_each(|node| self.gateway.store.note_seen(*node, now));
    }
}
