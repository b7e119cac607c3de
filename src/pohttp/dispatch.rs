//! Giving each Internet address that has parcels waiting a lane of its own.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep_until};

use super::destination::{Destination, Network};
use crate::clock::MINUTE;
use crate::gateway::{Denial, Gateway, Lane};
use crate::net::{Backoff, Resolver};
use crate::store::ParcelId;

const LONGEST_WAIT: Duration = MINUTE.saturating_mul(5);
const BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), LONGEST_WAIT);
/// Beyond this, a lane that is failing makes way, and is found again by the next scan.
const MAX_LANES: usize = 1024;

struct Dispatcher {
    gateway: Arc<Gateway>,
    network: Arc<Network>,
    lanes: HashMap<String, Running>,
    tasks: JoinSet<()>,
    /// Every parcel up to this one has been shown to its lane.
    scanned: ParcelId,
    rescan_at: Option<Instant>,
}

struct Running {
    lane: Arc<Lane>,
    task: AbortHandle,
    /// Whether a parcel has come that it may have ended without seeing.
    has_news: bool,
}

/// Never returns. Dropping it ends all of its connections.
pub async fn keep_dispatching(gateway: Arc<Gateway>, resolver: Arc<Resolver>, allow_private: bool) {
    let mut parcels = gateway.store().subscribe_outbound();
    let mut round = *parcels.borrow();
    let mut dispatcher = Dispatcher {
        gateway,
        network: Arc::new(Network::new(resolver, allow_private)),
        lanes: HashMap::new(),
        tasks: JoinSet::new(),
        scanned: ParcelId::default(),
        rescan_at: None,
    };
    loop {
        if dispatcher.scan().await.is_err() {
            dispatcher.rescan_at = Some(Instant::now() + Duration::from_secs(5));
        }
        let rescan_at = dispatcher.rescan_at;
        tokio::select! {
            _ = parcels.changed() => {}
            Some(ended) = dispatcher.tasks.join_next_with_id() => {
                dispatcher.retire(ended.map_or_else(|error| error.id(), |(task, ())| task));
            }
            () = sleep_until(rescan_at.unwrap_or_else(Instant::now)), if rescan_at.is_some() => {
                (dispatcher.scanned, dispatcher.rescan_at) = Default::default();
            }
        }
        if std::mem::replace(&mut round, *parcels.borrow()) != round {
            dispatcher.scanned = ParcelId::default();
            dispatcher.lanes.values().for_each(|running| running.lane.revive());
        }
    }
}

impl Dispatcher {
    async fn scan(&mut self) -> Result<(), Denial> {
        loop {
            let page = self.gateway.store().outbound(self.scanned, self.gateway.now()?).await?;
            let Some((last, _)) = page.last() else { return Ok(()) };
            self.scanned = *last;
            page.into_iter().for_each(|(_, address)| self.dispatch(address));
        }
    }

    fn dispatch(&mut self, address: String) {
        if let Some(running) = self.lanes.get_mut(&address) {
            running.has_news = true;
            return running.lane.note_arrival();
        }
        if self.lanes.len() >= MAX_LANES {
            let evicted = self.lanes.extract_if(|_, running| running.lane.is_failing()).next();
            let wait = if evicted.is_some() { LONGEST_WAIT } else { Duration::from_secs(10) };
            let rescan_at = Instant::now() + wait;
            self.rescan_at = Some(self.rescan_at.map_or(rescan_at, |set| set.min(rescan_at)));
            match evicted {
                Some((_, running)) => running.task.abort(),
                None => return,
            }
        }
        let lane = Arc::new(Lane::new(self.gateway.clone(), Some(address.clone()), BACKOFF));
        let destination = Arc::new(Destination::new(self.network.clone(), address.clone()));
        let draining = lane.clone();
        let task = self.tasks.spawn(async move { draining.drain(&destination).await });
        self.lanes.insert(address, Running { lane, task, has_news: false });
    }

    fn retire(&mut self, task: tokio::task::Id) {
        let ended = self.lanes.extract_if(|_, running| running.task.id() == task).next();
        if let Some((address, Running { has_news: true, .. })) = ended {
            self.dispatch(address);
        }
    }
}
