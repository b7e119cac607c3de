//! Handing a node its parcels, oldest first, and deleting those that it acknowledges.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{Cause, Denial, Gateway, compute};
use crate::message::{ChallengeResponse, DetachedSignature, Purpose};
use crate::pki::Certificate;
use crate::store::{ParcelBody, ParcelId, QueuedParcel, Subscription};

/// Parcels read ahead are read again after this long, since they may have been deleted.
const PAGE_LIFE: Duration = Duration::from_secs(1);

/// One connection's way through the queue of the nodes that it has proved to be.
pub struct Collector {
    gateway: Arc<Gateway>,
    signers: Arc<[Certificate]>,
    subscription: Subscription,
    last_taken: ParcelId,
    page: VecDeque<QueuedParcel>,
    page_read_at: Instant,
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
    /// The oldest parcel that has not been taken yet. After a step of the clock, which may have
    /// hidden some as expired, it starts again from the oldest of all.
    pub async fn next(&mut self) -> Result<Option<QueuedParcel>, Denial> {
        let reading = self.gateway.time.read();
        if reading.steps != self.clock_steps {
            (self.clock_steps, self.last_taken) = (reading.steps, ParcelId::default());
            self.page.clear();
        }
        let instant = self.gateway.time.monotonic();
        if self.page.is_empty() || instant > self.page_read_at + PAGE_LIFE {
            self.commit().await?;
            self.gateway.check_signers(&self.signers)?;
            let nodes = self.subscription.nodes();
            self.page =
                self.gateway.store.parcels_for(nodes, self.last_taken, reading.now).await?.into();
            self.page_read_at = instant;
        }
        Ok(self.page.pop_front().inspect(|parcel| self.last_taken = parcel.id))
    }

    /// A parcel that [`Self::next`] has given before, if it is still waiting.
    pub async fn again(&self, id: ParcelId) -> Result<Option<QueuedParcel>, Denial> {
        self.gateway.check_signers(&self.signers)?;
        Ok(self.gateway.store.parcel(id, self.gateway.time.now()?).await?)
    }

    /// Starts on a parcel's bytes, unless another collection has taken it meanwhile.
    pub async fn read(&self, parcel: QueuedParcel) -> Result<Option<ParcelBody>, Denial> {
        Ok(self.gateway.store.body(parcel).await?)
    }

    pub async fn next_piece(&self, body: &mut ParcelBody) -> Result<Option<Bytes>, Denial> {
        Ok(self.gateway.store.next_piece(body).await?)
    }

    /// Waits until [`Self::next`] may have something new.
    pub async fn arrival(&self) {
        self.subscription.arrival().await;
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
            let deleted = self.gateway.store.delete_parcels(&self.acknowledged).await?;
            tracing::debug!(deleted, "parcels were collected");
            self.gateway.activity.lock().parcels_collected += deleted;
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
    }
}
