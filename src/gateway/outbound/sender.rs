//! Carrying out a [`Schedule`]: one task for each parcel in flight, and a timer for the back-off.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::FutureExt;
use tokio::sync::{Mutex, Notify, OwnedSemaphorePermit, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::queue::{NextHop, Outbound, OutboundParcel, Outcome};
use super::schedule::{Attempt, Schedule, Step};
use crate::gateway::denial::Denial;
use crate::net::{Backoff, Content};
use crate::store::ParcelId;

/// A way to hand single parcels to one next hop.
pub trait ParcelTransport: Send + Sync + 'static {
    /// Makes one attempt. The sender decides whether to delete the parcel or to try again.
    fn send(&self, parcel: OutboundParcel) -> impl Future<Output = Outcome> + Send;

    /// Waits for leave to use a connection, if this transport shares a limit with others. The
    /// sender holds the permit for the whole attempt, and opens the parcel only once it has it.
    fn reserve_connection(&self) -> impl Future<Output = Option<OwnedSemaphorePermit>> + Send {
        async { None }
    }
}

/// Sends one next hop's part of the outbound queue through a [`ParcelTransport`].
///
/// It works in turns. Between two turns it has no task, so an Internet gateway can keep one for
/// each of many thousands of routes.
pub struct OutboundSender {
    queue: Arc<Outbound>,
    hop: NextHop,
    arrival: Notify,
    retry_request: Notify,
    /// A copy of [`Schedule::is_failing`], which can be read during a turn.
    is_failing: AtomicBool,
    should_yield: AtomicBool,
    /// Locked for the whole of a turn.
    schedule: Mutex<Schedule>,
}

impl OutboundSender {
    pub fn new(queue: Arc<Outbound>, hop: NextHop, backoff: Backoff) -> Self {
        let (arrival, retry_request, is_failing, should_yield) = Default::default();
        let schedule = Mutex::new(Schedule::new(backoff));
        Self { queue, hop, arrival, retry_request, is_failing, should_yield, schedule }
    }

    /// Tells the sender that a parcel has joined its part of the queue.
    pub fn note_arrival(&self) {
        self.arrival.notify_one();
    }

    /// Ends the back-off, because what failed is likely to work now.
    pub fn retry_now(&self) {
        self.retry_request.notify_one();
    }

    /// Whether a parcel has failed and may not have got through since.
    pub fn is_failing(&self) -> bool {
        self.is_failing.load(Ordering::Relaxed)
    }

    /// Makes the present turn end once the attempts that are under way have ended.
    pub fn ask_to_yield(&self) {
        self.should_yield.store(true, Ordering::Relaxed);
    }

    /// Sends each parcel as it comes, for ever, and calls `on_drained` whenever none is left. A change
    /// of `trust` ends any back-off, since the parcels may have been refused under the old keys.
    pub async fn keep_draining(
        &self,
        transport: &Arc<impl ParcelTransport>,
        mut trust: watch::Receiver<()>,
        on_drained: impl Fn(),
    ) {
        let (work, mut parcels) = (Notify::new(), self.queue.changes());
        // The store changes this number when parcels that were passed over need another look.
        let mut generation = *parcels.borrow();
        let watch = async {
            loop {
                tokio::select! {
                    _ = parcels.changed() => self.note_arrival(),
                    _ = trust.changed() => self.retry_now(),
                }
                if std::mem::replace(&mut generation, *parcels.borrow()) != generation {
                    self.retry_now();
                }
                work.notify_one();
            }
        };
        let send = async {
            loop {
                self.drain(transport).await;
                on_drained();
                work.notified().await;
            }
        };
        tokio::join!(watch, send);
    }

    /// Takes turn after turn, and returns when no parcel is left.
    pub async fn drain(&self, transport: &Arc<impl ParcelTransport>) {
        while let Some(next_turn) = self.take_turn(transport).await {
            tokio::select! {
                () = self.arrival.notified() => {}
                // The request is put back for the next turn to find.
                () = self.retry_request.notified() => self.retry_now(),
                () = sleep_until(next_turn) => {}
            }
        }
    }

    /// Sends until nothing is in flight. Returns when the next turn is due, or `None` if no parcel
    /// is left. After [`Self::note_arrival`] or [`Self::retry_now`], it is due at once.
    pub async fn take_turn(&self, transport: &Arc<impl ParcelTransport>) -> Option<Instant> {
        let mut schedule = self.schedule.lock().await;
        self.should_yield.store(false, Ordering::Relaxed);
        if self.retry_request.notified().now_or_never().is_some() {
            schedule.retry_now();
        }
        schedule.begin_turn(Instant::now());
        let mut attempts = JoinSet::new();
        // A task that panics returns nothing, so its parcel is looked up by the task's id.
        let mut parcel_of_task = HashMap::new();
        loop {
            match self.next_step(&mut schedule) {
                Step::Read { pass, after } => match self.queue.list_for(&self.hop, after).await {
                    Ok(page) => schedule.note_page(pass, page),
                    Err(_) => schedule.note_unreadable_queue(),
                },
                Step::Send { parcel, refused_size } => {
                    let (queue, hop, transport) =
                        (self.queue.clone(), self.hop.clone(), transport.clone());
                    let task = attempts.spawn(async move {
                        let attempt = try_to_send(&queue, &hop, &*transport, parcel, refused_size);
                        attempt.await.unwrap_or(Attempt::Failed)
                    });
                    parcel_of_task.insert(task.id(), parcel);
                }
                Step::Wait { until } => tokio::select! {
                    Some(ended) = attempts.join_next_with_id() => {
                        let (task, attempt) =
                            ended.unwrap_or_else(|panic| (panic.id(), Attempt::Failed));
                        if let Some(parcel) = parcel_of_task.remove(&task) {
                            schedule.note_attempt(parcel, attempt);
                        }
                    }
                    () = self.arrival.notified() => schedule.note_arrival(),
                    () = self.retry_request.notified() => schedule.retry_now(),
                    () = sleep_until(until.unwrap_or_else(Instant::now)), if until.is_some() => {
                        schedule.end_backoff();
                    }
                },
                Step::Rest { until } => return Some(until),
                Step::Finish => return None,
            }
        }
    }

    fn next_step(&self, schedule: &mut Schedule) -> Step {
        let step = schedule.next_step(Instant::now(), self.should_yield.load(Ordering::Relaxed));
        if !matches!(step, Step::Read { .. } | Step::Send { .. }) {
            self.is_failing.store(schedule.is_failing(), Ordering::Relaxed);
        }
        step
    }
}

/// Carries out a [`Step::Send`]. It fails if the store cannot read or delete the parcel.
async fn try_to_send(
    queue: &Outbound,
    hop: &NextHop,
    transport: &impl ParcelTransport,
    id: ParcelId,
    refused_size: Option<usize>,
) -> Result<Attempt, Denial> {
    let _permit = transport.reserve_connection().await;
    let _attempt = queue.begin_attempt().await;
    let Some(parcel) = queue.open(hop, id).await? else {
        return Ok(Attempt::Settled);
    };
    let size = parcel.size();
    if refused_size.is_some_and(|refused| size >= refused) {
        return Ok(Attempt::TooLarge { size });
    }
    let outcome = transport.send(parcel).await;
    queue.settle(hop, id, size, &outcome).await?;
    Ok(match outcome {
        Outcome::Delivered | Outcome::Refused(_) => Attempt::Settled,
        Outcome::TooLarge(_) => Attempt::TooLarge { size },
        Outcome::Failed(_) => Attempt::Failed,
        Outcome::Unreachable(_) => Attempt::Unreachable,
    })
}
