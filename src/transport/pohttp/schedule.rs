//! The dispatcher's decisions: how far the outbound queue has been scanned for routes, and when
//! each route's sender runs. There is no I/O here, and time is an argument.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use tokio::time::Instant;

use super::turns::Turns;
use crate::clock::MINUTE;
use crate::net::Backoff;
use crate::store::OutboundRoute;
use crate::store::Position;

/// The waits between a route's retries.
pub(super) const BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), MINUTE.saturating_mul(5));
/// How long a busy route may go on while others wait, and how soon a failed scan or a lease
/// that another process holds is tried again.
pub(super) const TICK: Duration = Duration::from_secs(5);
/// How long a route rests after its sender has panicked.
const REST_AFTER_PANIC: Duration = MINUTE;

/// The way through the outbound queue, one page at a time, in search of routes that have parcels.
pub(super) struct QueueScan {
    /// The route of every parcel up to this position has been told of it.
    scanned_to: Position,
    is_at_end: bool,
    /// Where the scan must go back to, because it could not read all that came after.
    unread_after: Option<Position>,
}

impl QueueScan {
    pub fn new() -> Self {
        Self { scanned_to: Position::START, is_at_end: false, unread_after: None }
    }

    /// The position after which to list the next page, if there may be one.
    pub fn next_page_after(&self) -> Option<Position> {
        (!self.is_at_end).then_some(self.scanned_to)
    }

    /// Moves past a page, given the position of its last parcel. With none, the scan stops.
    pub fn advance(&mut self, last: Option<Position>) {
        self.scanned_to = last.unwrap_or(self.scanned_to);
        self.is_at_end = last.is_none();
    }

    /// Notes that some or all of the present page could not be read.
    pub fn note_unreadable_page(&mut self) {
        self.unread_after.get_or_insert(self.scanned_to);
    }

    /// Notes that a parcel has joined the queue.
    pub fn note_arrival(&mut self) {
        self.is_at_end = false;
    }

    /// Goes back to the start of the queue.
    pub fn restart(&mut self) {
        (self.scanned_to, self.is_at_end) = (Position::START, false);
    }

    /// Goes back to the first page that could not be read, if there is one.
    pub fn retry_unreadable(&mut self) {
        if let Some(position) = self.unread_after.take() {
            (self.scanned_to, self.is_at_end) = (self.scanned_to.min(position), false);
        }
    }
}

/// How a route's turn ended.
#[derive(Clone, Copy)]
pub(super) enum TurnEnd {
    /// The sender found no more parcels.
    Drained,
    /// Parcels are left, and the sender wants its next turn at this time.
    ResumeAt(Instant),
    Panicked,
}

#[derive(Clone, Copy)]
enum RouteState {
    /// The route is in line for a turn.
    Waiting,
    /// The route's sender is running. A parcel that arrives meanwhile may come too late for it.
    Running { has_new_parcel: bool },
    /// The route is backing off.
    RestingUntil(Instant),
}

/// The state of every route that has parcels.
#[derive(Default)]
pub(super) struct RouteSchedule {
    states: HashMap<OutboundRoute, RouteState>,
    turns: Turns,
    /// The routes that are backing off, with the first to resume first.
    resting: BTreeSet<(Instant, OutboundRoute)>,
}

impl RouteSchedule {
    /// Notes that a route has a parcel which its sender may not have seen. A new parcel does not
    /// wait for the back-off of earlier ones.
    pub fn note_arrival(&mut self, route: OutboundRoute) {
        match self.states.get(&route) {
            None => self.enter(route, RouteState::Waiting),
            Some(RouteState::Waiting) => {}
            Some(RouteState::Running { .. }) => {
                self.enter(route, RouteState::Running { has_new_parcel: true });
            }
            Some(&RouteState::RestingUntil(time)) => {
                self.resting.remove(&(time, route.clone()));
                self.enter(route, RouteState::Waiting);
            }
        }
    }

    /// Returns a route whose sender is to run now. It counts as running until [`Self::end_turn`].
    pub fn start_turn(&mut self, now: Instant) -> Option<OutboundRoute> {
        while self.next_resumption().is_some_and(|time| time <= now)
            && let Some((_, route)) = self.resting.pop_first()
        {
            self.enter(route, RouteState::Waiting);
        }
        let route = self.turns.start_next()?;
        self.enter(route.clone(), RouteState::Running { has_new_parcel: false });
        Some(route)
    }

    /// Ends a route's turn. A route that has no parcel left is forgotten.
    pub fn end_turn(&mut self, route: &OutboundRoute, end: TurnEnd, now: Instant) {
        self.turns.end(route);
        let state = match (self.states.remove(route), end) {
            (Some(RouteState::Running { has_new_parcel: true }), _) => RouteState::Waiting,
            (_, TurnEnd::ResumeAt(time)) => RouteState::RestingUntil(time),
            (_, TurnEnd::Panicked) => RouteState::RestingUntil(now + REST_AFTER_PANIC),
            (_, TurnEnd::Drained) => return,
        };
        self.enter(route.clone(), state);
    }

    /// Whether the route is waiting, running or resting, and so still needs its sender.
    pub fn contains(&self, route: &OutboundRoute) -> bool {
        self.states.contains_key(route)
    }

    /// When the first of the resting routes is due for a turn.
    pub fn next_resumption(&self) -> Option<Instant> {
        self.resting.first().map(|(time, _)| *time)
    }

    /// Whether a running route should end its turn, because it keeps another from having one.
    pub fn should_yield(&self, route: &OutboundRoute) -> bool {
        self.turns.is_in_the_way(route)
    }

    fn enter(&mut self, route: OutboundRoute, state: RouteState) {
        self.states.insert(route.clone(), state);
        match state {
            RouteState::Waiting => self.turns.enqueue(route),
            RouteState::RestingUntil(time) => _ = self.resting.insert((time, route)),
            RouteState::Running { .. } => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pki::NodeId;
    use crate::testing::SECOND;

    fn route(home: u8, address: usize) -> OutboundRoute {
        OutboundRoute { owner: NodeId([home; 32]), address: format!("{address}.example") }
    }

    fn position(number: i64) -> Position {
        Position::for_test(number)
    }

    fn start_all(schedule: &mut RouteSchedule, now: Instant) -> Vec<OutboundRoute> {
        std::iter::from_fn(|| schedule.start_turn(now)).collect()
    }

    /// A schedule in which `route(1, 0)` is running.
    fn with_one_running() -> (RouteSchedule, OutboundRoute, Instant) {
        let (mut schedule, now) = (RouteSchedule::default(), Instant::now());
        schedule.note_arrival(route(1, 0));
        let running = schedule.start_turn(now).unwrap();
        (schedule, running, now)
    }

    #[test]
    fn a_routes_retries_back_off_from_a_second_to_five_minutes() {
        let mut backoff = BACKOFF;
        let waits: Vec<_> = (0..20).map(|_| backoff.next_wait()).collect();
        for (wait, seconds) in waits.iter().zip([1, 2, 4, 8]) {
            assert!((SECOND * seconds..=SECOND * seconds * 3 / 2).contains(wait), "{waits:?}");
        }
        assert!((3 * MINUTE..=5 * MINUTE).contains(&waits[19]), "{waits:?}");
    }

    #[test]
    fn a_route_rests_until_its_time_and_is_forgotten_once_drained() {
        let (mut schedule, route, now) = with_one_running();
        schedule.end_turn(&route, TurnEnd::ResumeAt(now + 4 * SECOND), now);
        assert_eq!(schedule.next_resumption(), Some(now + 4 * SECOND));
        assert_eq!(schedule.start_turn(now + 3 * SECOND), None);
        assert_eq!(schedule.start_turn(now + 4 * SECOND), Some(route.clone()));
        schedule.end_turn(&route, TurnEnd::Drained, now + 4 * SECOND);
        assert!(!schedule.contains(&route) && schedule.next_resumption().is_none());
    }

    #[test]
    fn a_route_rests_for_a_minute_after_a_panic_unless_a_parcel_arrives() {
        let (mut schedule, route, now) = with_one_running();
        schedule.end_turn(&route, TurnEnd::Panicked, now);
        assert_eq!(schedule.next_resumption(), Some(now + MINUTE));
        (0..2).for_each(|_| schedule.note_arrival(route.clone()));
        assert_eq!(start_all(&mut schedule, now), [route]);
        assert_eq!(schedule.next_resumption(), None);
    }

    #[test]
    fn a_parcel_that_arrives_during_a_turn_earns_another_turn() {
        let (mut schedule, route, now) = with_one_running();
        schedule.note_arrival(route.clone());
        assert_eq!(schedule.start_turn(now), None);
        schedule.end_turn(&route, TurnEnd::Drained, now);
        assert_eq!(schedule.start_turn(now), Some(route));
    }

    #[test]
    fn addresses_that_hang_do_not_delay_another_of_the_same_home() {
        let (mut schedule, now) = (RouteSchedule::default(), Instant::now());
        for address in std::iter::repeat_n(0, 40).chain(0..20) {
            schedule.note_arrival(route(1, address));
        }
        assert_eq!(start_all(&mut schedule, now).len(), 20);
        schedule.note_arrival(route(1, 99));
        assert_eq!(start_all(&mut schedule, now), [route(1, 99)]);
        assert!(!schedule.should_yield(&route(1, 0)));
    }

    #[test]
    fn more_hanging_addresses_than_there_are_turns_do_not_delay_another_home() {
        let (mut schedule, now) = (RouteSchedule::default(), Instant::now());
        (0..1500).for_each(|address| schedule.note_arrival(route(1, address)));
        assert_eq!(start_all(&mut schedule, now).len(), 128);
        schedule.note_arrival(route(2, 0));
        assert_eq!(start_all(&mut schedule, now), [route(2, 0)]);
        assert!(schedule.should_yield(&route(1, 0)) && !schedule.should_yield(&route(2, 0)));
    }

    #[test]
    fn the_scan_goes_on_past_an_unreadable_page_and_returns_to_it_later() {
        let mut scan = QueueScan::new();
        scan.advance(Some(position(10)));
        for last in [Some(position(20)), None] {
            scan.note_unreadable_page();
            scan.advance(last);
        }
        assert_eq!(scan.next_page_after(), None);
        scan.note_arrival();
        assert_eq!(scan.next_page_after(), Some(position(20)));
        scan.retry_unreadable();
        assert_eq!(scan.next_page_after(), Some(position(10)));
        scan.advance(None);
        scan.retry_unreadable();
        assert_eq!(scan.next_page_after(), None);
        scan.restart();
        assert_eq!(scan.next_page_after(), Some(Position::START));
    }
}
