//! How the relay routes messages, within one version and between versions.

use super::frames::{frame, from_hex};
use super::{at, data, names, v1};
use crate::tunnel::Mode::{self, Destination, Source};
use crate::tunnel::frame::Message::{
    self, ConnectionReset, ConnectionStart, StreamReset, StreamStart,
};
use crate::tunnel::frame::Version::{self, V1, V2, V3};
use crate::tunnel::relay::switch::Routing::{self, Bounce, Discard, Forward, Rewrite};
use crate::tunnel::relay::switch::{LinkVersions, Switch};

/// `links` are the source's version and the destination's.
fn play<const N: usize>(
    links: [Version; 2],
    services: &[&str],
    steps: [(Mode, Message, Routing); N],
) -> Switch {
    let mut switch = Switch::default();
    for (from, message, routing) in steps {
        let versions =
            LinkVersions { own: links[from as usize], other: Some(links[from.other() as usize]) };
        let routed = switch.route(from, &frame(message.clone()), versions, &names(services));
        assert_eq!(routed, Ok(routing), "{message:?}");
    }
    switch
}

#[test]
fn the_service_forwards_what_is_allowed_and_remembers_the_stream() {
    let mut switch = Switch::default();
    for (from, link, wrong) in [
        (Destination, V1, frame(StreamStart(v1(1)))),
        (Destination, V3, frame(ConnectionStart(at("A", 1, 1)))),
        (Source, V1, frame(Message::SessionReset)),
        (Source, V1, frame(Message::Unknown { is_ignorable: false })),
        (Source, V3, frame(Message::Services(Vec::new()))),
        (Source, V1, frame(StreamStart(at("A", 1, 0)))),
        (Source, V2, frame(StreamStart(at("A", 1, 1)))),
        (Source, V3, frame(StreamStart(at("B", 1, 1)))),
        (Source, V3, from_hex("0006 0802 1001 4001").unwrap()),
    ] {
        assert!(
            switch
                .route(from, &wrong, LinkVersions { own: link, other: Some(V3) }, &names(&["A"]))
                .is_err(),
            "{wrong:?}"
        );
    }
    for start in [StreamStart(at("", 1, 1)), ConnectionStart(at("", 1, 2))] {
        let alone = switch.route(Source, &frame(start), LinkVersions { own: V3, other: None }, &[]);
        assert_eq!((alone, switch.interrupt(Source)), (Ok(Bounce(StreamReset(v1(1)))), vec![]));
    }
    let steps = [
        (Source, StreamStart(v1(2)), Forward),
        (Source, StreamReset(v1(1)), Discard),
        (Source, Message::Unknown { is_ignorable: true }, Forward),
        (Destination, Message::DestinationVersion(V3), Discard),
    ];
    let mut switch = play([V1, V1], &[], steps);
    assert_eq!(switch.interrupt(Source), [StreamReset(v1(2))]);
    assert_eq!(switch.interrupt(Source), []);
}

#[test]
fn a_peer_that_leaves_ends_the_stream_of_every_service() {
    let steps = [
        (Source, StreamStart(at("A", 1, 1)), Forward),
        (Source, StreamStart(at("B", 1, 1)), Forward),
        (Source, StreamStart(at("C", 1, 1)), Forward),
        (Source, StreamStart(at("A", 2, 1)), Forward),
        (Source, StreamStart(at("", 1, 1)), Bounce(StreamReset(v1(1)))),
        (Source, ConnectionStart(at("A", 1, 2)), Bounce(StreamReset(at("A", 1, 0)))),
        (Source, ConnectionStart(at("A", 2, 2)), Forward),
        (Destination, ConnectionReset(at("B", 1, 1)), Forward),
        (Destination, StreamReset(at("C", 1, 0)), Forward),
    ];
    let resets = play([V3, V3], &["A", "B", "C"], steps).interrupt(Destination);
    assert_eq!(resets, [StreamReset(at("B", 1, 0)), StreamReset(at("A", 2, 0))]);
}

#[test]
fn a_v1_source_is_given_the_services_name_and_sees_no_later_field() {
    let steps = [
        (Source, StreamStart(v1(1)), Rewrite(StreamStart(at("A", 1, 0)))),
        (Source, data(v1(1)), Rewrite(data(at("A", 1, 0)))),
        (Destination, data(at("A", 1, 1)), Rewrite(data(v1(1)))),
        (Destination, ConnectionReset(at("A", 1, 1)), Rewrite(StreamReset(v1(1)))),
    ];
    assert_eq!(play([V1, V3], &["A"], steps).interrupt(Source), []);
}

#[test]
fn an_older_destination_gets_a_v3_sources_connections_as_streams_one_at_a_time() {
    for (link, name) in [(V1, ""), (V2, "A")] {
        let (near, far) = (|number| at("A", 1, number), |stream| at(name, stream, 0));
        let steps = [
            (Source, StreamStart(near(1)), Rewrite(StreamStart(far(1)))),
            (Source, ConnectionStart(near(2)), Bounce(ConnectionReset(near(2)))),
            (Source, data(near(2)), Discard),
            (Source, ConnectionReset(near(2)), Discard),
            (Source, data(near(1)), Rewrite(data(far(1)))),
            (Destination, data(far(1)), Rewrite(data(near(1)))),
            (Source, ConnectionReset(near(1)), Rewrite(StreamReset(far(1)))),
            (Source, ConnectionStart(near(3)), Rewrite(StreamStart(far(2)))),
            (Destination, data(far(1)), Discard),
            (Destination, data(far(2)), Rewrite(data(near(3)))),
            (Destination, StreamReset(far(2)), Rewrite(ConnectionReset(near(3)))),
            (Source, ConnectionReset(near(3)), Discard),
            (Source, StreamStart(at("A", 2, 1)), Rewrite(StreamStart(far(3)))),
        ];
        assert_eq!(play([V3, link], &["A"], steps).interrupt(Destination), [StreamReset(far(3))]);
    }
}
