//! Drives the real binary as its users do: by its command line, its config file and its sockets.
//!
//! `daemon` starts it and runs its commands. `app` plays an Awala app, which speaks PoWeb through
//! the hand-written clients in `http` and `collection`. `account` plays a person who uses the
//! built-in endpoint, and `terminal` gives a command a keyboard and a screen.
//! `messages` makes a folder of accounts by hand.

mod account;
mod app;
mod collection;
mod daemon;
mod http;
mod messages;
mod terminal;

use std::time::{Duration, Instant};

pub use account::Account;
pub use app::{App, ParcelRoute, key, vector};
pub use collection::{CLOSE_UPON_COMPLETION, Collection, Event};
pub use daemon::{CommandOutput, Daemon, awalad, change_database_at};
pub use http::{PARCEL_TYPE, REQUEST_TYPE, Response, begin, request};
pub use messages::{Messages, files_below, is_on_disk};
pub use terminal::Terminal;

/// How long anything may take before a test gives up. It only ends a test that would hang, and is
/// no measure of speed.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Calls `probe` until it returns something, and panics if that takes longer than [`PATIENCE`].
///
/// Some checks hold only if the test acts within one of the daemon's own deadlines. Such a check
/// goes in a probe that returns `None`, and so starts afresh, if a busy machine has made it late.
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

/// Starts a daemon, and returns it with two registered apps and the route from the first app to the
/// second.
pub fn pair(settings: &str) -> (Daemon, App, App, ParcelRoute) {
    let daemon = Daemon::with(settings).started();
    let (alice, bob) = (App::register(&daemon, 0), App::register(&daemon, 1));
    let route = bob.authorize(&alice);
    (daemon, alice, bob, route)
}
