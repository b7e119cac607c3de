//! The one way out of the outbound queue: several parcels at a time, new ones first, and those
//! that failed again after a back-off. It keeps two places in the queue, and nothing per parcel.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::FutureExt;
use tokio::sync::{Mutex, Notify, OwnedSemaphorePermit};
use tokio::task::{self, JoinSet};
use tokio::time::{Instant, sleep_until};

use super::{Denial, Gateway, Outcome, Outgoing};
use crate::net::{Backoff, Content};
use crate::store::{ParcelId, Route};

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
    route: Option<Route>,
    arrival: Notify,
    revival: Notify,
    is_failing: AtomicBool,
    should_yield: AtomicBool,
    progress: Mutex<Progress>,
}

impl Lane {
    pub fn new(gateway: Arc<Gateway>, route: Option<Route>, backoff: Backoff) -> Self {
        let (arrival, revival, is_failing, should_yield) = Default::default();
        let progress = Mutex::new(Progress::new(backoff));
        Self { gateway, route, arrival, revival, is_failing, should_yield, progress }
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

    /// Has its turn end once the parcels that are under way have landed.
    pub fn ask_to_yield(&self) {
        self.should_yield.store(true, Ordering::Relaxed);
    }

    /// Returns when no parcel is left.
    pub async fn drain(&self, carrier: &Arc<impl Carrier>) {
        while let Some(next_turn) = self.take_turn(carrier).await {
            tokio::select! {
                () = self.arrival.notified() => {}
                () = self.revival.notified() => self.revive(),
                () = sleep_until(next_turn) => {}
            }
        }
    }

    /// Sends until it has to wait. Returns the time of its next turn, unless no parcel is left.
    /// An arrival or a revival is reason for an earlier one.
    pub async fn take_turn(&self, carrier: &Arc<impl Carrier>) -> Option<Instant> {
        let progress = &mut *self.progress.lock().await;
        self.should_yield.store(false, Ordering::Relaxed);
        progress.fresh.is_at_end = false;
        if self.revival.notified().now_or_never().is_some() {
            progress.revive();
        } else if progress.wake_at.is_some_and(|time| time <= Instant::now()) {
            progress.wake();
        }
        let mut turn =
            Turn { lane: self, progress, tasks: JoinSet::new(), flights: HashMap::new() };
        loop {
            let is_yielding = self.should_yield.load(Ordering::Relaxed);
            if !is_yielding && let Err(denial) = turn.fill(carrier).await {
                turn.progress.note(&Outcome::Unreachable(denial.reason), 0, false);
            }
            let has_retries_in_flight = turn.retries_in_flight() > 0;
            let Turn { progress, tasks, flights, .. } = &mut turn;
            let has_failures = progress.is_owed || progress.retries.is_some();
            self.is_failing.store(has_failures || has_retries_in_flight, Ordering::Relaxed);
            if flights.is_empty() && is_yielding {
                return Some(Instant::now());
            }
            // Retries that were cut off by too many failures go on after a wait, too.
            if progress.is_owed || (has_failures && flights.is_empty()) {
                progress
                    .wake_at
                    .get_or_insert_with(|| Instant::now() + progress.backoff.next_wait());
            }
            let wake_at = progress.wake_at;
            if flights.is_empty() && !has_failures {
                progress.backoff.reset();
                **progress = Progress::new(progress.backoff);
                return None;
            } else if flights.is_empty() {
                return wake_at;
            }
            tokio::select! {
                Some(landed) = tasks.join_next_with_id() => {
                    let (task, (outcome, size)) = landed
                        .unwrap_or_else(|error| (error.id(), (Outcome::Failed(error.to_string()), 0)));
                    let was_retry = flights.remove(&task).is_some_and(|(_, is_retry)| is_retry);
                    progress.note(&outcome, size, was_retry);
                }
                () = self.arrival.notified() => progress.fresh.is_at_end = false,
                () = self.revival.notified() => progress.revive(),
                () = sleep_until(wake_at.unwrap_or_else(Instant::now)), if wake_at.is_some() => progress.wake(),
            }
        }
    }

    async fn page(&self, after: ParcelId) -> Result<Vec<ParcelId>, Denial> {
        Ok(self
            .gateway
            .store
            .outbound(self.route.as_ref(), after, self.gateway.time.now()?)
            .await?)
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

/// How far a lane has come, which it keeps from one turn to the next.
struct Progress {
    fresh: Pass,
    /// Through what `fresh` has left behind.
    retries: Option<Pass>,
    /// Whether something has failed since `retries` set out.
    is_owed: bool,
    /// While the next hop is out of reach, one parcel at a time probes it.
    is_down: bool,
    failures_left: u32,
    /// Parcels of this size or more have got 413 since the last wait, and are not uploaded in vain.
    refused_size: usize,
    backoff: Backoff,
    wake_at: Option<Instant>,
}

impl Progress {
    fn new(backoff: Backoff) -> Self {
        Self {
            fresh: Pass::default(),
            retries: None,
            is_owed: false,
            is_down: false,
            failures_left: FAILURES_PER_WAIT,
            refused_size: usize::MAX,
            backoff,
            wake_at: None,
        }
    }

    fn note(&mut self, outcome: &Outcome, size: usize, was_retry: bool) {
        let was_down = std::mem::replace(&mut self.is_down, false);
        match outcome {
            Outcome::Delivered | Outcome::Refused(_) => {
                self.failures_left = FAILURES_PER_WAIT;
                if was_retry || was_down {
                    self.backoff.reset();
                }
            }
            Outcome::TooLarge(_) => {
                (self.is_owed, self.refused_size) = (true, self.refused_size.min(size))
            }
            Outcome::Failed(_) => {
                (self.is_owed, self.failures_left) = (true, self.failures_left.saturating_sub(1));
            }
            Outcome::Unreachable(_) => {
                (self.is_owed, self.is_down, self.failures_left) = (true, true, 0)
            }
        }
    }

    fn revive(&mut self) {
        self.backoff.reset();
        self.is_owed = true;
        self.wake();
    }

    fn wake(&mut self) {
        (self.wake_at, self.failures_left, self.fresh.is_at_end) = (None, FAILURES_PER_WAIT, false);
        self.refused_size = usize::MAX;
        if self.retries.is_none() && std::mem::take(&mut self.is_owed) {
            self.retries = Some(Pass::default());
        }
    }
}

/// The parcels that are under way.
struct Turn<'a> {
    lane: &'a Lane,
    progress: &'a mut Progress,
    /// Each gives its parcel's outcome and size.
    tasks: JoinSet<(Outcome, usize)>,
    /// Each task's parcel, and whether it is a retry.
    flights: HashMap<task::Id, (ParcelId, bool)>,
}

impl Turn<'_> {
    async fn fill(&mut self, carrier: &Arc<impl Carrier>) -> Result<(), Denial> {
        let window = match (self.progress.is_down, self.progress.failures_left) {
            (true, 0) => 0,
            (true, _) | (_, 0) => 1,
            _ => WINDOW,
        };
        while self.flights.len() < window
            && let Some((id, is_retry)) = self.next().await?
        {
            let (gateway, carrier) = (self.lane.gateway.clone(), carrier.clone());
            let refused_size = self.progress.refused_size;
            let task = self.tasks.spawn(async move {
                let _turn = carrier.turn().await;
                let sent = send(&gateway, &*carrier, id, refused_size).await;
                sent.unwrap_or_else(|denial| (Outcome::Failed(denial.reason), 0))
            });
            self.flights.insert(task.id(), (id, is_retry));
        }
        Ok(())
    }

    async fn next(&mut self) -> Result<Option<(ParcelId, bool)>, Denial> {
        // Retries may hang, so they leave a place for new parcels.
        let has_room = self.progress.failures_left > 0 && self.retries_in_flight() < WINDOW - 1;
        let Progress { fresh, retries, .. } = &mut *self.progress;
        if let Some(id) = fresh.next(self.lane).await? {
            return Ok(Some((id, false)));
        }
        while has_room && let Some(pass) = retries {
            match pass.next(self.lane).await?.filter(|id| *id <= fresh.last) {
                Some(id) if self.flights.values().any(|(flying, _)| *flying == id) => {}
                Some(id) => return Ok(Some((id, true))),
                None => *retries = None,
            }
        }
        Ok(None)
    }

    fn retries_in_flight(&self) -> usize {
        self.flights.values().filter(|(_, is_retry)| *is_retry).count()
    }
}

async fn send(
    gateway: &Arc<Gateway>,
    carrier: &impl Carrier,
    id: ParcelId,
    refused_size: usize,
) -> Result<(Outcome, usize), Denial> {
    let Some(parcel) = gateway.outgoing(id).await? else { return Ok((Outcome::Delivered, 0)) };
    let size = parcel.size();
    if size >= refused_size {
        return Ok((Outcome::TooLarge(String::new()), size));
    }
    let outcome = carrier.carry(parcel).await;
    gateway.settle(id, size, &outcome).await.map(|()| (outcome, size))
}
