//! Sharing the right to send fairly: homes take turns, and so do the addresses of each home. There
//! is no I/O here.

use std::collections::{HashMap, VecDeque};

use crate::pki::NodeId;
use crate::store::OutboundRoute;

/// How many routes may be sending at once.
const MAX_RUNNING: usize = 1024;
/// Only while fewer routes than this are running may a home start a second one. The rest of
/// [`MAX_RUNNING`] is kept for homes that have none running, so that there is room for one more
/// home however long the others' addresses take to fail.
const SHARED_TURNS: usize = 512;
/// A home may use one part in this many of the shared turns that other homes leave free.
const SHARE_DIVISOR: usize = 4;

/// The routes that wait for a turn, and a count of those that are having one.
#[derive(Default)]
pub(super) struct Turns {
    homes: HashMap<NodeId, HomeRoutes>,
    /// The homes that have a route waiting, with the next to be served first.
    order: VecDeque<NodeId>,
    running: usize,
}

#[derive(Default)]
struct HomeRoutes {
    waiting: VecDeque<OutboundRoute>,
    running: usize,
}

impl Turns {
    /// Puts a route at the back of its home's line.
    pub fn enqueue(&mut self, route: OutboundRoute) {
        let home = self.homes.entry(route.owner).or_default();
        if home.waiting.is_empty() {
            self.order.push_back(route.owner);
        }
        home.waiting.push_back(route);
    }

    /// Returns the next route that may run, which counts as running until [`Self::end`].
    pub fn start_next(&mut self) -> Option<OutboundRoute> {
        if self.running >= MAX_RUNNING {
            return None;
        }
        let free = SHARED_TURNS.saturating_sub(self.running);
        let has_room = |home: &HomeRoutes| {
            home.running == 0 || home.running < (free + home.running) / SHARE_DIVISOR
        };
        let place = self.order.iter().position(|id| self.homes.get(id).is_some_and(has_room))?;
        let id = self.order.remove(place)?;
        let home = self.homes.get_mut(&id)?;
        let route = home.waiting.pop_front()?;
        (home.running, self.running) = (home.running + 1, self.running + 1);
        if !home.waiting.is_empty() {
            self.order.push_back(id);
        }
        Some(route)
    }

    pub fn end(&mut self, route: &OutboundRoute) {
        let Some(home) = self.homes.get_mut(&route.owner) else { return };
        (home.running, self.running) = (home.running - 1, self.running - 1);
        if home.running == 0 && home.waiting.is_empty() {
            self.homes.remove(&route.owner);
        }
    }

    /// Whether a running route keeps another from its turn.
    pub fn is_in_the_way(&self, route: &OutboundRoute) -> bool {
        let has_waiting = self.homes.get(&route.owner).is_some_and(|home| !home.waiting.is_empty());
        has_waiting || (self.running >= MAX_RUNNING && !self.order.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn route(home: u8, address: usize) -> OutboundRoute {
        OutboundRoute { owner: NodeId([home; 32]), address: format!("{address}.example") }
    }

    #[test]
    fn homes_take_turns_and_so_do_the_addresses_of_each() {
        let mut turns = Turns::default();
        [(1, 0), (1, 1), (1, 2), (2, 0), (3, 0), (2, 1)]
            .into_iter()
            .for_each(|(home, address)| turns.enqueue(route(home, address)));
        let expected = [(1, 0), (2, 0), (3, 0), (1, 1), (2, 1), (1, 2)];
        let order: Vec<_> = std::iter::from_fn(|| turns.start_next()).collect();
        assert_eq!(order, expected.map(|(home, address)| route(home, address)));
        order.iter().for_each(|route| turns.end(route));
        assert!(turns.homes.is_empty() && turns.running == 0);
    }

    #[test]
    fn a_hundred_homes_whose_addresses_all_hang_leave_room_for_one_more() {
        let mut turns = Turns::default();
        for home in 0..100 {
            (0..3000).for_each(|address| turns.enqueue(route(home, address)));
            while turns.start_next().is_some() {}
            assert!(turns.is_in_the_way(&route(home, 0)));
        }
        turns.enqueue(route(200, 0));
        assert_eq!(turns.start_next(), Some(route(200, 0)));
    }
}
