//! Kills the daemon with SIGKILL at random instants, and checks that it loses nothing. For a long
//! run, use `KILLS=1000 cargo test --test daemon kills -- --nocapture`. The sleeps here only choose
//! the instant, and no assertion depends on them.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use awalad::pki::{Hash, random_bytes};
use rustix::process::{Signal, kill_process};

use crate::support::*;

type Digest = [u8; 32];

fn kills() -> u32 {
    std::env::var("KILLS").map_or(15, |count| count.parse().unwrap())
}

fn sleep_up_to(longest: Duration) {
    sleep(longest * random_bytes::<1>()[0].into() / 255);
}

fn digest(parcel: &[u8]) -> Digest {
    Hash::sha256([parcel])
}

/// Returns the parcels that got 202, and the one whose answer never came.
fn deliver_until_killed(
    app: &App,
    route: &ParcelRoute,
    address: SocketAddr,
) -> (Vec<Digest>, Vec<u8>) {
    let mut accepted = Vec::new();
    loop {
        let parcel = route.sized(if random_bytes::<1>()[0] < 32 { 400_000 } else { 1000 });
        match app.try_deliver(address, &parcel) {
            Ok(response) => assert_eq!(response.status, 202, "{}", response.message()),
            Err(_) => return (accepted, parcel),
        }
        accepted.push(digest(&parcel));
    }
}

/// Returns the parcels that it acknowledged.
fn collect_until_killed(app: &App, address: SocketAddr) -> Option<Vec<Digest>> {
    let mut collection = Collection::try_connect(address, &[])?;
    let nonce = collection.nonce()?;
    collection.respond(&[app], &nonce);
    let mut acknowledged = Vec::new();
    while let Event::Delivery { id, parcel } = collection.event() {
        acknowledged.push(digest(&parcel));
        collection.acknowledge(&id);
    }
    Some(acknowledged)
}

#[test]
fn every_accepted_parcel_is_there_once_and_whole() {
    let (mut daemon, alice, bob, route) = pair("");
    let mut total = 0;
    for round in 0..kills() {
        let address = daemon.address();
        let (deliveries, acknowledged) = scope(|scope| {
            let senders =
                [(); 3].map(|()| scope.spawn(|| deliver_until_killed(&alice, &route, address)));
            let collector =
                (round % 2 == 0).then(|| scope.spawn(|| collect_until_killed(&bob, address)));
            if round % 5 == 0 {
                scope.spawn(|| daemon.run(&["key", "rotate"]));
            }
            sleep_up_to(Duration::from_millis(300));
            kill_process(daemon.pid(), Signal::KILL).unwrap();
            let acknowledged = collector.and_then(|collector| collector.join().unwrap());
            (senders.map(|sender| sender.join().unwrap()), acknowledged.unwrap_or_default())
        });
        daemon.restart(Signal::KILL);

        let mut accepted = HashSet::new();
        for (answered, unanswered) in deliveries {
            accepted.extend(answered);
            accepted.insert(digest(&alice.send(&daemon, unanswered)));
        }
        let queued: Vec<_> = bob.collect(&daemon).iter().map(|parcel| digest(parcel)).collect();
        let mut received: HashSet<_> = queued.iter().copied().collect();
        assert_eq!(received.len(), queued.len(), "a parcel was queued twice in round {round}");
        received.extend(acknowledged);
        assert!(received == accepted, "a parcel was lost, altered or revived in round {round}");
        assert!(!daemon.log().contains("damaged"));
        total += accepted.len();
    }
    println!("{} kills, {total} parcels, none lost", kills());
}

#[test]
fn a_first_start_can_be_killed_at_any_instant() {
    let start = Instant::now();
    drop(Daemon::with("").started());
    let whole_start = start.elapsed();
    for _ in 0..kills().div_ceil(3) {
        let mut daemon = Daemon::with("");
        daemon.spawn();
        sleep_up_to(whole_start);
        daemon.stop(Signal::KILL);
        let interrupted = daemon.log();
        daemon.start();
        let status = daemon.status();
        assert_eq!(status["warnings"], serde_json::json!([]));
        assert!(
            !interrupted.contains("identity key")
                || interrupted.contains(status["id"].as_str().unwrap())
        );
        let app = App::register(&daemon, 0);
        let parcel = app.send(&daemon, app.authorize(&app).hello());
        assert_eq!(app.collect(&daemon), [parcel]);
    }
    println!("{} kills of a first start", kills().div_ceil(3));
}
