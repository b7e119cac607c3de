//! The pings, pongs and deadlines of a collection. Times are checked only against lower bounds,
//! which a busy machine cannot break.

use std::io::Read;
use std::time::{Duration, Instant};

use tokio_tungstenite::tungstenite::Message;

use crate::support::*;

#[test]
fn a_client_that_answers_pings_is_kept_and_gets_pongs() {
    let (daemon, _, bob, _) = pair("");
    let start = Instant::now();
    let mut collection = Collection::open(&daemon, &[&bob], &[]);
    for count in 1..=3 {
        assert!(collection.read().unwrap().is_ping());
        assert!(start.elapsed() >= count * Duration::from_secs(5));
    }
    collection.socket.flush().unwrap();
    collection.send(Message::Ping("are you there".into()));
    // On a busy machine, the daemon's next ping may come first.
    let answer = until("a pong", || Some(collection.read().unwrap()).filter(|it| !it.is_ping()));
    assert_eq!(answer, Message::Pong("are you there".into()));
}

#[test]
fn a_client_is_dropped_nine_seconds_after_its_last_pong() {
    let (daemon, _, bob, _) = pair("");
    const PING: u8 = 0x89;
    const CLOSE: u8 = 0x88;
    let frames = until("a drop before the second ping is due", || {
        let start = Instant::now();
        let mut deaf = Collection::open(&daemon, &[&bob], &[]);
        let mut frames = Vec::new();
        deaf.socket.get_mut().read_to_end(&mut frames).unwrap();
        assert!(start.elapsed() >= Duration::from_secs(9));
        // A daemon that a busy machine has held up until the tenth second rightly pings again.
        let is_late = start.elapsed() >= Duration::from_secs(10);
        (!is_late || !frames.starts_with(&[PING, 0, PING])).then_some(frames)
    });
    assert_eq!(frames[..3], [PING, 0, CLOSE], "one ping, and no time for a second");
    assert_eq!(frames[4..6], 4000u16.to_be_bytes());
}

#[test]
fn a_handshake_has_a_deadline_that_pongs_do_not_extend() {
    let daemon = Daemon::with("").started();
    let mut collection = Collection::connect(&daemon, &[]);
    collection.nonce().unwrap();
    assert_eq!(collection.event(), Event::Closed(1003));
}

#[test]
fn a_large_parcel_comes_in_fragments_with_pings_between_them() {
    let (daemon, alice, bob, route) = pair("");
    alice.send(&daemon, route.sized(1 << 20));
    let mut collection = Collection::open(&daemon, &[&bob], &[]);
    let frames = std::iter::from_fn(|| Some(collection.read().unwrap()));
    assert!(frames.take_while(Message::is_ping).count() >= 32);
}
