//! Whatever does not fit in the memory budget is turned away, and everything else is still served.
//! Measuring how much memory that takes is left to the benchmarks.

use std::io::Write;

use crate::support::*;

#[test]
fn it_works_within_512_mib_of_address_space() {
    let mut daemon = Daemon::with("");
    daemon.wrapper = ["sh", "-c", "ulimit -v 524288 && exec \"$@\"", "sh"].map(Into::into).into();
    daemon.start();
    let (alice, bob) = (App::register(&daemon, 0), App::register(&daemon, 1));
    let route = bob.authorize(&alice);
    let sizes = [300_000; 12].into_iter().chain([8_000_000; 4]);
    let parcels: Vec<_> = sizes.map(|size| route.sized(size)).collect();
    std::thread::scope(|scope| {
        for parcel in &parcels {
            scope.spawn(|| alice.send(&daemon, parcel.clone()));
        }
    });
    let collected = bob.collect(&daemon);
    assert!(collected.len() == parcels.len() && parcels.iter().all(|one| collected.contains(one)));
}

#[test]
fn unfinished_handshakes_beyond_the_budget_are_closed_and_their_memory_comes_back() {
    let (daemon, alice, bob, route) = pair("limits.connections = 64");
    // A masked binary frame that is not the last of its message, with 100,000 octets in it.
    let fragment = [&[0x02, 0xff][..], &100_000_u64.to_be_bytes(), &[0; 100_004]].concat();
    let mut crowd = Vec::new();
    while crowd.len() < 40
        && let Some(mut collection) = Collection::try_connect(daemon.address(), &[])
    {
        // A socket that runs out of memory at once would be closed before its challenge is sent.
        collection.nonce().unwrap();
        collection.socket.get_mut().write_all(&fragment).ok();
        crowd.push(collection);
    }
    assert!(crowd.iter_mut().rev().any(|collection| collection.event() == Event::Closed(1013)));
    drop(crowd);
    let parcel = route.sized(1_000_000);
    until("room", || {
        alice.try_deliver(daemon.address(), &parcel).ok().filter(|it| it.status == 202)
    });
    assert!(bob.collect(&daemon) == [parcel]);
}
