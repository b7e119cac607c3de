//! Giving each route that has parcels an [`OutboundSender`], and running those as the schedule
//! says. A route that is not running is only a record, with no task and no connection.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;

use tokio::task::{self, JoinSet};
use tokio::time::{Instant, interval, sleep_until};

use super::client::{Connector, PohttpClient};
use super::schedule::{BACKOFF, QueueScan, RouteSchedule, TICK, TurnEnd};
use crate::gateway::{Gateway, NextHop, OutboundSender};
use crate::net::Resolver;
use crate::store::{OutboundRoute, ParcelId};

struct Dispatcher {
    gateway: Arc<Gateway>,
    connector: Arc<Connector>,
    scan: QueueScan,
    schedule: RouteSchedule,
    /// One for each route in the schedule.
    senders: HashMap<OutboundRoute, RouteSender>,
    /// One task for each turn that is in progress.
    turns: JoinSet<TurnEnd>,
    route_of_task: HashMap<task::Id, OutboundRoute>,
}

#[derive(Clone)]
struct RouteSender {
    sender: Arc<OutboundSender>,
    client: Arc<PohttpClient>,
}

impl RouteSender {
    /// Only one process sends on a route at a time. The others keep asking, and so take over if it dies.
    async fn take_turn(self, gateway: Arc<Gateway>, route: OutboundRoute) -> TurnEnd {
        let Ok(Some(lease)) = gateway.outbound.try_lease(&route).await else {
            return TurnEnd::ResumeAt(Instant::now() + TICK);
        };
        let mut turn = pin!(self.sender.take_turn(&self.client));
        let next_turn = tokio::select! {
            next_turn = &mut turn => next_turn,
            () = lease.lost() => {
                self.sender.ask_to_yield();
                turn.await
            }
        };
        self.client.close_connections();
        next_turn.map_or(TurnEnd::Drained, TurnEnd::ResumeAt)
    }
}

/// Sends outbound parcels to their Internet addresses. It never returns, and dropping it ends all
/// of its connections. `allow_private` permits addresses that lead into private networks.
pub async fn keep_dispatching(gateway: Arc<Gateway>, resolver: Arc<Resolver>, allow_private: bool) {
    let mut arrivals = gateway.outbound.changes();
    // The store changes this number when parcels that were passed over need another look.
    let mut generation = *arrivals.borrow();
    let mut ticks = interval(TICK);
    let mut dispatcher = Dispatcher {
        gateway,
        connector: Arc::new(Connector::new(resolver, allow_private)),
        scan: QueueScan::new(),
        schedule: RouteSchedule::default(),
        senders: HashMap::new(),
        turns: JoinSet::new(),
        route_of_task: HashMap::new(),
    };
    loop {
        // One page at a time, so that a long queue does not keep its first parcels waiting.
        dispatcher.scan_page().await;
        dispatcher.start_turns();
        let is_scanning = dispatcher.scan.next_page_after().is_some();
        let wake_at = dispatcher.schedule.next_resumption();
        tokio::select! {
            biased;
            _ = arrivals.changed() => dispatcher.scan.note_arrival(),
            _ = ticks.tick() => dispatcher.tick(),
            Some(ended) = dispatcher.turns.join_next_with_id() => dispatcher.end_turn(ended),
            () = std::future::ready(()), if is_scanning => {}
            () = sleep_until(wake_at.unwrap_or_else(Instant::now)), if wake_at.is_some() => {}
        }
        if std::mem::replace(&mut generation, *arrivals.borrow()) != generation {
            dispatcher.scan.restart();
            dispatcher.senders.values().for_each(|route| route.sender.retry_now());
        }
    }
}

impl Dispatcher {
    /// Reads the next page of the queue, if there may be one, and wakes the routes of its parcels.
    async fn scan_page(&mut self) {
        let Some(after) = self.scan.next_page_after() else { return };
        let Ok(page) = self.gateway.outbound.list(None, after).await else {
            self.scan.note_unreadable_page();
            return self.scan.advance(None);
        };
        let ids: Vec<_> = page.iter().map(|parcel| parcel.id).collect();
        if !self.wake_routes_of(&ids).await {
            // A row that cannot be read must not hold up those beside it.
            self.scan.note_unreadable_page();
            for id in ids {
                self.wake_routes_of(&[id]).await;
            }
        }
        self.scan.advance(page.last().map(|parcel| parcel.position));
    }

    /// Tells each parcel's route of it. Returns false if the routes could not be read.
    async fn wake_routes_of(&mut self, parcels: &[ParcelId]) -> bool {
        let Ok(routes) = self.gateway.outbound.routes_of(parcels).await else { return false };
        for route in routes {
            if let Some(known) = self.senders.get(&route) {
                known.sender.note_arrival();
            } else {
                let sender = OutboundSender::new(
                    self.gateway.outbound.clone(),
                    NextHop::Route(route.clone()),
                    BACKOFF,
                )
                .into();
                let client =
                    PohttpClient::new(self.connector.clone(), route.address.clone()).into();
                self.senders.insert(route.clone(), RouteSender { sender, client });
            }
            self.schedule.note_arrival(route);
        }
        true
    }

    fn start_turns(&mut self) {
        while let Some(ended) = self.turns.try_join_next_with_id() {
            self.end_turn(ended);
        }
        let now = Instant::now();
        while let Some(route) = self.schedule.start_turn(now) {
            let turn = self.senders[&route].clone().take_turn(self.gateway.clone(), route.clone());
            let task = self.turns.spawn(turn);
            self.route_of_task.insert(task.id(), route);
        }
    }

    fn end_turn(&mut self, ended: Result<(task::Id, TurnEnd), task::JoinError>) {
        let (task, end) = ended.unwrap_or_else(|panic| (panic.id(), TurnEnd::Panicked));
        let Some(route) = self.route_of_task.remove(&task) else { return };
        self.schedule.end_turn(&route, end, Instant::now());
        if !self.schedule.contains(&route) {
            self.senders.remove(&route);
        }
    }

    fn tick(&mut self) {
        for route in self.route_of_task.values().filter(|route| self.schedule.should_yield(route)) {
            self.senders[route].sender.ask_to_yield();
        }
        self.scan.retry_unreadable();
    }
}
