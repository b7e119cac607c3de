//! Whose turn it is to send: homes in turn, and each home's addresses in turn. No I/O.

use std::collections::{HashMap, VecDeque};

use crate::pki::NodeId;
use crate::store::Route;

const MAX_RUNNING: usize = 1024;
/// The rest is kept for homes that have no route running, so that there is room for one more home
/// however long the others' addresses take to fail.
const SHARED: usize = 512;
/// A home may use this fraction of what the others leave free.
const SHARE: usize = 4;

#[derive(Default)]
pub(super) struct Turns {
    homes: HashMap<NodeId, Home>,
    /// Those that have a route waiting.
    order: VecDeque<NodeId>,
    running: usize,
}

#[derive(Default)]
struct Home {
    waiting: VecDeque<Route>,
    running: usize,
}

impl Turns {
    pub fn wait(&mut self, route: Route) {
        let home = self.homes.entry(route.owner).or_default();
        if home.waiting.is_empty() {
            self.order.push_back(route.owner);
        }
        home.waiting.push_back(route);
    }

    /// The route counts as running until [`Self::end`].
    pub fn next(&mut self) -> Option<Route> {
        if self.running >= MAX_RUNNING {
            return None;
        }
        let free = SHARED.saturating_sub(self.running);
        let has_room =
            |home: &Home| home.running == 0 || home.running < (free + home.running) / SHARE;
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

    pub fn end(&mut self, route: &Route) {
        let Some(home) = self.homes.get_mut(&route.owner) else { return };
        (home.running, self.running) = (home.running - 1, self.running - 1);
        if home.running == 0 && home.waiting.is_empty() {
            self.homes.remove(&route.owner);
        }
    }

    /// Whether a running route keeps another from its turn.
    pub fn is_in_the_way(&self, route: &Route) -> bool {
        let has_waiting = self.homes.get(&route.owner).is_some_and(|home| !home.waiting.is_empty());
        has_waiting || (self.running >= MAX_RUNNING && !self.order.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn route(home: u8, address: usize) -> Route {
        Route { owner: NodeId([home; 32]), address: format!("{address}.example") }
    }

    #[test]
    fn homes_take_turns_and_so_do_the_addresses_of_each() {
        let mut turns = Turns::default();
        [(1, 0), (1, 1), (1, 2), (2, 0), (3, 0), (2, 1)]
            .into_iter()
            .for_each(|(home, address)| turns.wait(route(home, address)));
        let expected = [(1, 0), (2, 0), (3, 0), (1, 1), (2, 1), (1, 2)];
        let order: Vec<_> = std::iter::from_fn(|| turns.next()).collect();
        assert_eq!(order, expected.map(|(home, address)| route(home, address)));
        order.iter().for_each(|route| turns.end(route));
        assert!(turns.homes.is_empty() && turns.running == 0);
    }

    #[test]
    fn a_hundred_homes_whose_addresses_all_hang_leave_room_for_one_more() {
        let mut turns = Turns::default();
        for home in 0..100 {
            (0..3000).for_each(|address| turns.wait(route(home, address)));
            while turns.next().is_some() {}
            assert!(turns.is_in_the_way(&route(home, 0)));
        }
        turns.wait(route(200, 0));
        assert_eq!(turns.next(), Some(route(200, 0)));
    }
}
