//! Giving each route that has parcels waiting a lane of its own, and running the lanes in turn.
//! A lane that waits or rests is only a record, with no task and no connection.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use tokio::task::{self, JoinSet};
use tokio::time::{Instant, interval, sleep_until};

use super::destination::{Destination, Network};
use super::turns::Turns;
use crate::clock::MINUTE;
use crate::gateway::{Denial, Gateway, Lane};
use crate::net::{Backoff, Resolver};
use crate::store::{ParcelId, Route};

const BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), MINUTE.saturating_mul(5));
/// How long a busy lane may go on while others wait, and how soon a failed scan is tried again.
const TICK: Duration = Duration::from_secs(5);

struct Dispatcher {
    gateway: Arc<Gateway>,
    network: Arc<Network>,
    lanes: HashMap<Route, Entry>,
    turns: Turns,
    /// Each gives the time of its lane's next turn, unless no parcel is left.
    tasks: JoinSet<Option<Instant>>,
    running: HashMap<task::Id, Route>,
    resting: BTreeSet<(Instant, Route)>,
    /// Every parcel up to this one has been shown to its lane.
    scanned: ParcelId,
    /// Where the scan must start again, because it could not read all that it passed.
    rescan_after: Option<ParcelId>,
}

struct Entry {
    lane: Arc<Lane>,
    destination: Arc<Destination>,
    state: State,
}

#[derive(Clone, Copy)]
enum State {
    Waiting,
    /// It has news if a parcel has come that it may end without seeing.
    Running {
        has_news: bool,
    },
    RestingUntil(Instant),
}

/// Never returns. Dropping it ends all of its connections.
pub async fn keep_dispatching(gateway: Arc<Gateway>, resolver: Arc<Resolver>, allow_private: bool) {
    let mut parcels = gateway.store().subscribe_outbound();
    let (mut round, mut ticks, mut is_scanning) = (*parcels.borrow(), interval(TICK), true);
    let mut dispatcher = Dispatcher {
        gateway,
        network: Arc::new(Network::new(resolver, allow_private)),
        lanes: HashMap::new(),
        turns: Turns::default(),
        tasks: JoinSet::new(),
        running: HashMap::new(),
        resting: BTreeSet::new(),
        scanned: ParcelId::default(),
        rescan_after: None,
    };
    loop {
        // One page at a time, so that a long queue does not keep its first parcels waiting.
        is_scanning = is_scanning && dispatcher.scan_page().await;
        dispatcher.start_turns();
        let wake_at = dispatcher.resting.first().map(|(time, _)| *time);
        tokio::select! {
            biased;
            _ = parcels.changed() => is_scanning = true,
            _ = ticks.tick() => is_scanning |= dispatcher.tick(),
            Some(ended) = dispatcher.tasks.join_next_with_id() => dispatcher.end_turn(ended),
            () = std::future::ready(()), if is_scanning => {}
            () = sleep_until(wake_at.unwrap_or_else(Instant::now)), if wake_at.is_some() => {}
        }
        if std::mem::replace(&mut round, *parcels.borrow()) != round {
            (dispatcher.scanned, is_scanning) = (ParcelId::default(), true);
            dispatcher.lanes.values().for_each(|entry| entry.lane.revive());
        }
    }
}

impl Dispatcher {
    /// Returns whether there may be more.
    async fn scan_page(&mut self) -> bool {
        let (gateway, start) = (self.gateway.clone(), self.scanned);
        let store = gateway.store();
        let page = async { Ok::<_, Denial>(store.outbound(None, start, gateway.now()?).await?) };
        let Ok(ids) = page.await else {
            self.rescan_after.get_or_insert(start);
            return false;
        };
        if let Ok(routes) = store.routes_of(&ids).await {
            routes.into_iter().for_each(|route| self.note_arrival(route));
        } else {
            // A row that cannot be read must not hold up those beside it.
            self.rescan_after.get_or_insert(start);
            for id in &ids {
                let route = store.routes_of(&[*id]).await.into_iter().flatten();
                route.for_each(|route| self.note_arrival(route));
            }
        }
        ids.last().map(|last| self.scanned = *last).is_some()
    }

    fn note_arrival(&mut self, route: Route) {
        let Some(entry) = self.lanes.get_mut(&route) else {
            let lane = Lane::new(self.gateway.clone(), Some(route.clone()), BACKOFF).into();
            let destination = Destination::new(self.network.clone(), route.address.clone()).into();
            self.lanes.insert(route.clone(), Entry { lane, destination, state: State::Waiting });
            return self.turns.wait(route);
        };
        entry.lane.note_arrival();
        match entry.state {
            State::Waiting => {}
            State::Running { .. } => entry.state = State::Running { has_news: true },
            State::RestingUntil(time) => {
                self.resting.remove(&(time, route.clone()));
                self.enter(route, State::Waiting);
            }
        }
    }

    fn enter(&mut self, route: Route, state: State) {
        if let Some(entry) = self.lanes.get_mut(&route) {
            entry.state = state;
        }
        match state {
            State::Waiting => self.turns.wait(route),
            State::RestingUntil(time) => _ = self.resting.insert((time, route)),
            State::Running { .. } => {}
        }
    }

    fn start_turns(&mut self) {
        while let Some(ended) = self.tasks.try_join_next_with_id() {
            self.end_turn(ended);
        }
        while self.resting.first().is_some_and(|(time, _)| *time <= Instant::now())
            && let Some((_, route)) = self.resting.pop_first()
        {
            self.enter(route, State::Waiting);
        }
        while let Some(route) = self.turns.next() {
            let Entry { lane, destination, .. } = &self.lanes[&route];
            let (lane, destination) = (lane.clone(), destination.clone());
            let task = self.tasks.spawn(async move {
                let next_turn = lane.take_turn(&destination).await;
                destination.hang_up();
                next_turn
            });
            self.running.insert(task.id(), route.clone());
            self.enter(route, State::Running { has_news: false });
        }
    }

    fn end_turn(&mut self, ended: Result<(task::Id, Option<Instant>), task::JoinError>) {
        let (task, next_turn) =
            ended.unwrap_or_else(|died| (died.id(), Some(Instant::now() + MINUTE)));
        let Some(route) = self.running.remove(&task) else { return };
        self.turns.end(&route);
        match (self.lanes[&route].state, next_turn) {
            (State::Running { has_news: true }, _) => self.enter(route, State::Waiting),
            (_, Some(time)) => self.enter(route, State::RestingUntil(time)),
            (_, None) => _ = self.lanes.remove(&route),
        }
    }

    /// Returns whether the scan is to go on.
    fn tick(&mut self) -> bool {
        let in_the_way = self.running.values().filter(|route| self.turns.is_in_the_way(route));
        in_the_way.for_each(|route| self.lanes[route].lane.ask_to_yield());
        self.rescan_after.take().map(|start| self.scanned = self.scanned.min(start)).is_some()
    }
}
