//! Driving the real binary as its users do: by its command line, its config file and its sockets.

mod app;
mod collection;
mod daemon;
mod http;

use std::time::{Duration, Instant};

pub use app::{App, Route, key, vector};
pub use collection::{CLOSE_UPON_COMPLETION, Collection, Event};
pub use daemon::{Daemon, Outcome, awalad};
pub use http::{PARCEL_TYPE, REQUEST_TYPE, Response, request};

/// How long anything may take before a test gives up. It is no measure of speed.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Polls until `probe` has something.
#[track_caller]
pub fn until<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A running daemon, two of its apps, and the route from the first to the second.
pub fn pair(settings: &str) -> (Daemon, App, App, Route) {
    let daemon = Daemon::with(settings).started();
    let (alice, bob) = (App::register(&daemon, 0), App::register(&daemon, 1));
    let route = bob.authorize(&alice);
    (daemon, alice, bob, route)
}
