//! Collecting parcels over PoWeb's WebSocket: the handshake, acknowledgements and close codes.

use tokio_tungstenite::tungstenite::Message;

use crate::support::*;

#[test]
fn one_handshake_serves_several_nodes_oldest_parcel_first() {
    let (daemon, alice, bob, to_bob) = pair("");
    let to_alice = alice.authorize(&bob);
    let parcels = [&to_bob, &to_alice, &to_bob].map(|route| alice.send(&daemon, route.hello()));
    let mode = [("X-Relaynet-Streaming-Mode", "Close-Upon-Completion")];
    let mut collection = Collection::open(&daemon, &[&alice, &bob], &mode);
    for parcel in parcels {
        let id = collection.expect(&parcel);
        collection.send(Message::binary(id));
    }
    assert_eq!(collection.event(), Event::Closed(1000));
    assert_eq!(daemon.status()["queues"]["local"]["parcels"], 0);
}

#[test]
fn a_parcel_is_pushed_whenever_it_arrives_to_every_open_collection() {
    let (daemon, alice, bob, route) = pair("");
    let mut open = Collection::open(&daemon, &[&bob], &[("X-Awala-Streaming-Mode", "keep-alive")]);
    let mut opening = Collection::connect(&daemon, &[]);
    let nonce = opening.nonce().unwrap();
    let during = alice.send(&daemon, route.hello());
    opening.respond(&[&bob], &nonce);
    let ids = [open.expect(&during), opening.expect(&during)];

    open.acknowledge(&ids[0]);
    opening.acknowledge(&ids[1]);
    let after = alice.send(&daemon, route.sized(500_000));
    open.expect(&after);
    opening.expect(&after);
}

#[test]
fn a_deletion_is_committed_before_the_close_is_answered() {
    let (mut daemon, alice, bob, route) = pair("");
    let [first, second] = [(); 2].map(|()| alice.send(&daemon, route.hello()));
    let mut collection = Collection::open(&daemon, &[&bob], &[]);
    let id = collection.expect(&first);
    collection.socket.write(Message::text(id)).unwrap();
    collection.socket.close(None).unwrap();
    while matches!(collection.event(), Event::Delivery { .. }) {}
    daemon.restart(rustix::process::Signal::KILL);
    assert_eq!(bob.collect(&daemon), [second]);
}

#[test]
fn an_ignored_parcel_holds_up_no_other_and_is_offered_again() {
    let (daemon, alice, bob, route) = pair("");
    let [ignored, next] = [(); 2].map(|()| alice.send(&daemon, route.hello()));
    let mut collection = Collection::open(&daemon, &[&bob], CLOSE_UPON_COMPLETION);
    let late = collection.expect(&ignored);
    let id = collection.expect(&next);
    collection.acknowledge(&id);
    collection.acknowledge(&id);
    collection.expect(&ignored);
    collection.acknowledge(&late);
    assert_eq!(collection.event(), Event::Closed(1000));
    assert!(bob.collect(&daemon).is_empty());
}

#[test]
fn a_collection_that_cannot_complete_closes_with_4000() {
    let (daemon, alice, bob, route) = pair("");
    let parcel = alice.send(&daemon, route.hello());
    let mut collection = Collection::open(&daemon, &[&bob], CLOSE_UPON_COMPLETION);
    for _ in 0..3 {
        collection.expect(&parcel);
    }
    assert_eq!(collection.event(), Event::Closed(4000));
    assert_eq!(bob.collect(&daemon), [parcel]);
}

#[test]
fn a_bad_handshake_closes_with_1003() {
    let (daemon, _, bob, _) = pair("");
    let stranger = App::register(&Daemon::with("").started(), 0);
    for apps in [&[][..], &[&stranger], &[&bob, &stranger], &[&bob; 65]] {
        assert_eq!(
            Collection::open(&daemon, apps, &[]).event(),
            Event::Closed(1003),
            "{} apps",
            apps.len()
        );
    }
    let earlier_nonce = Collection::connect(&daemon, &[]).nonce().unwrap();
    let responses: [&dyn Fn(&mut Collection); 4] = [
        &|collection| collection.respond(&[&bob], &earlier_nonce),
        &|collection| collection.send(Message::text("hello")),
        &|collection| collection.send(Message::binary([0x30, 0x80].repeat(10_000))),
        &|collection| collection.send(Message::binary(vec![0; 1 << 20])),
    ];
    for (number, respond) in responses.iter().enumerate() {
        let mut collection = Collection::connect(&daemon, &[]);
        collection.nonce().unwrap();
        respond(&mut collection);
        assert_eq!(collection.event(), Event::Closed(1003), "case {number}");
    }
    assert_eq!(
        Collection::open(&daemon, &[&bob; 64], CLOSE_UPON_COMPLETION).event(),
        Event::Closed(1000)
    );
}

#[test]
fn an_acknowledgement_of_another_connections_delivery_closes_with_1003() {
    let (daemon, alice, bob, route) = pair("");
    let parcel = alice.send(&daemon, route.hello());
    let id = Collection::open(&daemon, &[&bob], &[]).expect(&parcel);
    let mut collection = Collection::open(&daemon, &[&alice], &[]);
    collection.acknowledge(&id);
    assert_eq!(collection.event(), Event::Closed(1003));
    assert_eq!(bob.collect(&daemon), [parcel]);
}
