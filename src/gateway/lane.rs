//! The one way out of the outbound queue: several parcels at a time, new ones first, and those
//! that failed again after a back-off. It keeps two places in the queue, and nothing per parcel.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::{Notify, OwnedSemaphorePermit};
use tokio::task::{self, JoinSet};
use tokio::time::{Instant, sleep_until};

use super::{Denial, Gateway, Outcome, Outgoing};
use crate::net::Backoff;
use crate::store::ParcelId;

const WINDOW: usize = 4;
/// After this many failures in a row, the fault is hardly the parcels', so retries wait, and new
/// parcels go one at a time.
const FAILURES_PER_WAIT: u32 = 32;

/// A transport's part in sending.
pub trait Carrier: Send + Sync + 'static {
    fn carry(&self, parcel: Outgoing) -> impl Future<Output = Outcome> + Send;

    /// Waits for whatever lanes share, which is held while the parcel is carried.
    fn turn(&self) -> impl Future<Output = Option<OwnedSemaphorePermit>> + Send {
        async { None }
    }
}

pub struct Lane {
    gateway: Arc<Gateway>,
    /// Without one, it takes every outbound parcel.
    address: Option<String>,
    backoff: Backoff,
    arrival: Notify,
    revival: Notify,
    is_failing: AtomicBool,
}

impl Lane {
    pub fn new(gateway: Arc<Gateway>, address: Option<String>, backoff: Backoff) -> Self {
        let (arrival, revival) = Default::default();
        Self { gateway, address, backoff, arrival, revival, is_failing: false.into() }
    }

    pub fn note_arrival(&self) {
        self.arrival.notify_one();
    }

    /// Ends the back-off, because what failed is likely to work now.
    pub fn revive(&self) {
        self.revival.notify_one();
    }

    pub fn is_failing(&self) -> bool {
        self.is_failing.load(Ordering::Relaxed)
    }

    /// Returns when no parcel is left.
    pub async fn drain(&self, carrier: &Arc<impl Carrier>) {
        let mut run = Run::new(self);
        loop {
            if let Err(denial) = run.fill(carrier).await {
                run.note(&Outcome::Unreachable(denial.reason), false);
            }
            if run.flights.is_empty() && !run.is_owed && run.retries.is_none() {
                return self.is_failing.store(false, Ordering::Relaxed);
            }
            if run.is_owed && run.wake_at.is_none() {
                run.wake_at = Some(Instant::now() + run.backoff.next_wait());
            }
            let is_failing = run.is_owed || run.retries.is_some() || run.retries_in_flight() > 0;
            self.is_failing.store(is_failing, Ordering::Relaxed);
            tokio::select! {
                Some(landed) = run.tasks.join_next_with_id() => {
                    let (task, outcome) = landed
                        .unwrap_or_else(|error| (error.id(), Outcome::Failed(error.to_string())));
                    let was_retry = run.flights.remove(&task).is_some_and(|(_, is_retry)| is_retry);
                    run.note(&outcome, was_retry);
                }
                () = self.arrival.notified() => run.fresh.is_at_end = false,
                () = self.revival.notified() => {
                    run.backoff.reset();
                    run.is_owed = true;
                    run.wake();
                }
                () = sleep_until(run.wake_at.unwrap_or_else(Instant::now)), if run.wake_at.is_some() => {
                    run.wake();
                }
            }
        }
    }

    async fn page(&self, after: ParcelId) -> Result<Vec<ParcelId>, Denial> {
        let (store, now) = (&self.gateway.store, self.gateway.time.now()?);
        Ok(match &self.address {
            Some(address) => store.outbound_to(address, after, now).await?,
            None => store.outbound(after, now).await?.into_iter().map(|(id, _)| id).collect(),
        })
    }
}

/// A way through the queue, oldest first.
#[derive(Default)]
struct Pass {
    last: ParcelId,
    page: VecDeque<ParcelId>,
    is_at_end: bool,
}

impl Pass {
    async fn next(&mut self, lane: &Lane) -> Result<Option<ParcelId>, Denial> {
        if self.page.is_empty() && !self.is_at_end {
            self.page = lane.page(self.last).await?.into();
            self.is_at_end = self.page.is_empty();
        }
        Ok(self.page.pop_front().inspect(|id| self.last = *id))
    }
}

struct Run<'a> {
    lane: &'a Lane,
    tasks: JoinSet<Outcome>,
    /// Each task's parcel, and whether it is a retry.
    flights: HashMap<task::Id, (ParcelId, bool)>,
    fresh: Pass,
    /// Through what `fresh` has left behind.
    retries: Option<Pass>,
    /// Whether something has failed since `retries` set out.
    is_owed: bool,
    /// While the next hop is out of reach, one parcel at a time probes it.
    is_down: bool,
    failures_left: u32,
    backoff: Backoff,
    wake_at: Option<Instant>,
}

impl<'a> Run<'a> {
    fn new(lane: &'a Lane) -> Self {
        Self {
            lane,
            tasks: JoinSet::new(),
            flights: HashMap::new(),
            fresh: Pass::default(),
            retries: None,
            is_owed: false,
            is_down: false,
            failures_left: FAILURES_PER_WAIT,
            backoff: lane.backoff,
            wake_at: None,
        }
    }

    async fn fill(&mut self, carrier: &Arc<impl Carrier>) -> Result<(), Denial> {
        let window = match (self.is_down, self.failures_left) {
            (true, 0) => 0,
            (true, _) | (_, 0) => 1,
            _ => WINDOW,
        };
        while self.flights.len() < window
            && let Some((id, is_retry)) = self.next().await?
        {
            let (gateway, carrier) = (self.lane.gateway.clone(), carrier.clone());
            let task = self.tasks.spawn(async move {
                let _turn = carrier.turn().await;
                let sent = send(&gateway, &*carrier, id).await;
                sent.unwrap_or_else(|denial| Outcome::Failed(denial.reason))
            });
            self.flights.insert(task.id(), (id, is_retry));
        }
        Ok(())
    }

    async fn next(&mut self) -> Result<Option<(ParcelId, bool)>, Denial> {
        if let Some(id) = self.fresh.next(self.lane).await? {
            return Ok(Some((id, false)));
        }
        // Retries may hang, so they leave a place for new parcels.
        let has_room = self.failures_left > 0 && self.retries_in_flight() < WINDOW - 1;
        while has_room && let Some(retries) = &mut self.retries {
            match retries.next(self.lane).await?.filter(|id| *id <= self.fresh.last) {
                Some(id) if self.flights.values().any(|(flying, _)| *flying == id) => {}
                Some(id) => return Ok(Some((id, true))),
                None => self.retries = None,
            }
        }
        Ok(None)
    }

    fn retries_in_flight(&self) -> usize {
        self.flights.values().filter(|(_, is_retry)| *is_retry).count()
    }

    fn note(&mut self, outcome: &Outcome, was_retry: bool) {
        let was_down = std::mem::replace(&mut self.is_down, false);
        match outcome {
            Outcome::Delivered | Outcome::Refused(_) => {
                self.failures_left = FAILURES_PER_WAIT;
                if was_retry || was_down {
                    self.backoff.reset();
                }
            }
            Outcome::Failed(_) => {
                (self.is_owed, self.failures_left) = (true, self.failures_left.saturating_sub(1));
            }
            Outcome::Unreachable(_) => {
                (self.is_owed, self.is_down, self.failures_left) = (true, true, 0)
            }
        }
    }

    fn wake(&mut self) {
        (self.wake_at, self.failures_left, self.fresh.is_at_end) = (None, FAILURES_PER_WAIT, false);
        if self.retries.is_none() && std::mem::take(&mut self.is_owed) {
            self.retries = Some(Pass::default());
        }
    }
}

async fn send(
    gateway: &Arc<Gateway>,
    carrier: &impl Carrier,
    id: ParcelId,
) -> Result<Outcome, Denial> {
    let Some(parcel) = gateway.outgoing(id).await? else { return Ok(Outcome::Delivered) };
    let outcome = carrier.carry(parcel).await;
    gateway.settle(id, &outcome).await.map(|()| outcome)
}
