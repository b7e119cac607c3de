//! Gathering the parcels that arrive together, so that they share one transaction and one sync.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::{Feed, Pool, admit, forgetting};
use crate::store::{HEAD_SIZE, NewParcel, ParcelCounts, Queue, ServerFault, StoreError, Verdict};

pub(super) const MAX_PARCELS: usize = 128;
/// A batch takes no further parcel once it has this many bytes.
pub(super) const MAX_BYTES: u64 = 1 << 20;

/// Small parcels have a line of their own, so that they do not wait while a large one is written.
pub(super) struct Batches {
    small: mpsc::Sender<Offer>,
    large: mpsc::Sender<Offer>,
    forgetting_fault: SharedFault,
}

/// Why the last attempt to make room in the replay table failed, if it did.
type SharedFault = Arc<Mutex<Option<ServerFault>>>;

struct Offer {
    new: NewParcel,
    answer: oneshot::Sender<Result<Verdict, StoreError>>,
}

struct Writer {
    pool: Arc<Pool>,
    feed: Arc<Feed>,
    counts: Arc<Mutex<ParcelCounts>>,
    forgetting_fault: SharedFault,
}

impl Batches {
    /// The tasks end when this is dropped.
    pub fn start(pool: &Arc<Pool>, feed: &Arc<Feed>, counts: &Arc<Mutex<ParcelCounts>>) -> Self {
        let forgetting_fault = SharedFault::default();
        let [small, large] = [(); 2].map(|()| {
            let (sender, offers) = mpsc::channel(MAX_PARCELS);
            let writer = Writer {
                pool: pool.clone(),
                feed: feed.clone(),
                counts: counts.clone(),
                forgetting_fault: forgetting_fault.clone(),
            };
            tokio::spawn(writer.keep_writing(offers));
            sender
        });
        Self { small, large, forgetting_fault }
    }

    pub fn fault(&self) -> Option<ServerFault> {
        self.forgetting_fault.lock().clone()
    }

    pub async fn admit(&self, new: NewParcel) -> Result<Verdict, StoreError> {
        let line =
            if new.parcel.bytes().size() > 4 * HEAD_SIZE { &self.large } else { &self.small };
        let (answer, answered) = oneshot::channel();
        line.send(Offer { new, answer }).await.or(Err(StoreError::Closed))?;
        answered.await.or(Err(StoreError::Closed))?
    }

    /// Returns if one of the tasks has panicked.
    pub async fn ended(&self) {
        tokio::select! {
            () = self.small.closed() => {}
            () = self.large.closed() => {}
        }
    }
}

impl Writer {
    async fn keep_writing(self, mut offers: mpsc::Receiver<Offer>) {
        let mut waiting = VecDeque::new();
        loop {
            if waiting.is_empty() {
                let Some(first) = offers.recv().await else { return };
                waiting.push_back(first);
            }
            while waiting.len() < MAX_PARCELS
                && let Ok(offer) = offers.try_recv()
            {
                waiting.push_back(offer);
            }
            self.write(take_batch(&mut waiting)).await;
        }
    }

    async fn write(&self, batch: Vec<Offer>) {
        let (parcels, answers): (Vec<_>, Vec<_>) =
            batch.into_iter().map(|Offer { new, answer }| (new, answer)).unzip();
        let stored = match admit::store(&self.pool, &parcels).await {
            Ok(stored) => stored,
            Err(error) => {
                return answers.into_iter().for_each(|answer| _ = answer.send(Err(error.clone())));
            }
        };
        for (new, verdict) in parcels.iter().zip(&stored.verdicts) {
            if *verdict == Verdict::Stored {
                self.counts.lock().accepted += 1;
                match new.destination.queue() {
                    Queue::Local => self.feed.push.send(),
                    Queue::Outbound => self.feed.changes.announce_outbound(),
                }
            }
        }
        // The parcels are stored even if this fails, and the next batch tries again.
        if stored.verdicts.contains(&Verdict::Stored) {
            let limit = parcels[0].quota.records;
            let forgotten = forgetting::forget_oldest(&self.pool, stored.records_to_forget, limit);
            let fault = forgotten.await.err().map(|error| error.to_string());
            *self.forgetting_fault.lock() = fault.map(ServerFault::ReplayTableGrows);
        }
        answers.into_iter().zip(stored.verdicts).for_each(|(to, verdict)| _ = to.send(Ok(verdict)));
    }
}

/// Takes offers from the front. One that has the name of an earlier one is left for the next batch,
/// since what becomes of it depends on that one being stored.
fn take_batch(waiting: &mut VecDeque<Offer>) -> Vec<Offer> {
    let (mut batch, mut names, mut bytes) = (Vec::new(), HashSet::new(), 0);
    for offer in std::mem::take(waiting) {
        if bytes < MAX_BYTES && names.insert(offer.new.replay_key()) {
            bytes += offer.new.size();
            batch.push(offer);
        } else {
            waiting.push_back(offer);
        }
    }
    batch
}
