//! What a proxy does with each message.

use super::{at, data, names, v1};
use crate::tunnel::Mode;
use crate::tunnel::frame::Address;
use crate::tunnel::frame::Message::{
    self, ConnectionReset, ConnectionStart, StreamReset, StreamStart,
};
use crate::tunnel::frame::Version::{self, V1, V2, V3};
use crate::tunnel::session::Effect::{self, Close, Connect, Send};
use crate::tunnel::session::{MAX_CONNECTIONS, ProxySession};

fn destination(link: Version, services: &[&str]) -> ProxySession {
    ProxySession::new(Mode::Destination, link, None, names(services))
}

fn source(link: Version, told: Option<Version>, services: &[&str]) -> ProxySession {
    ProxySession::new(Mode::Source, link, told, names(services))
}

fn write(address: Address) -> Effect {
    Effect::Write(address, "hello".into())
}

fn play<const N: usize>(session: &mut ProxySession, steps: [(Message, Vec<Effect>); N]) {
    for (message, effects) in steps {
        assert_eq!(session.receive(message.clone()), Ok(effects), "{message:?}");
    }
}

#[test]
fn only_the_active_stream_counts() {
    let steps = [
        (data(v1(1)), vec![]),
        (Message::SessionReset, vec![]),
        (StreamStart(v1(1)), vec![Connect(0, v1(1))]),
        (StreamStart(v1(2)), vec![Close(v1(1)), Connect(0, v1(2))]),
        (data(v1(1)), vec![]),
        (StreamReset(v1(1)), vec![]),
        (Message::Unknown { is_ignorable: true }, vec![]),
        (data(v1(2)), vec![write(v1(2))]),
        (StreamReset(v1(2)), vec![Close(v1(2))]),
        (data(v1(2)), vec![]),
        (StreamStart(v1(3)), vec![Connect(0, v1(3))]),
        (Message::SessionReset, vec![Close(v1(3))]),
        (StreamStart(v1(4)), vec![Connect(0, v1(4))]),
        (Message::Unknown { is_ignorable: false }, vec![Close(v1(4)), Send(StreamReset(v1(4)))]),
    ];
    play(&mut destination(V1, &[""]), steps);
}

#[test]
fn a_source_takes_no_stream_start_and_its_ids_are_never_zero() {
    let (mut session, mut last) = (source(V1, None, &[""]), i32::MAX - 1);
    for id in [i32::MAX, 1] {
        assert_eq!(session.start(0, &mut last).1, StreamStart(v1(id)));
        session.end(&v1(id), true);
    }
    assert!(session.receive(StreamStart(v1(9))).is_err());
}

#[test]
fn each_service_has_its_own_stream() {
    let [a, b, other] = ["A", "B", "C"].map(|service| at(service, 1, 0));
    let steps = [
        (StreamStart(a.clone()), vec![Connect(0, a.clone())]),
        (StreamStart(b.clone()), vec![Connect(1, b.clone())]),
        (StreamStart(other.clone()), vec![Send(StreamReset(other))]),
        (StreamStart(v1(1)), vec![Send(StreamReset(v1(1)))]),
        (StreamReset(a.clone()), vec![Close(a.clone())]),
        (data(a), vec![]),
        (data(b.clone()), vec![write(b)]),
    ];
    play(&mut destination(V3, &["A", "B"]), steps);
}

#[test]
fn connections_end_singly_and_their_stream_outlasts_them() {
    let (mut session, number) = (destination(V3, &[""]), |number| at("", 1, number));
    let steps = [
        (StreamStart(number(1)), vec![Connect(0, number(1))]),
        (ConnectionStart(number(2)), vec![Connect(0, number(2))]),
        (data(number(0)), vec![write(number(1))]),
        (ConnectionReset(number(1)), vec![Close(number(1))]),
        (data(number(1)), vec![]),
        (data(number(2)), vec![write(number(2))]),
    ];
    play(&mut session, steps);
    assert_eq!(session.end(&number(2), true), [Close(number(2)), Send(ConnectionReset(number(2)))]);
    let steps = [
        (ConnectionReset(number(2)), vec![]),
        (ConnectionStart(number(3)), vec![Connect(0, number(3))]),
        (ConnectionStart(number(3)), vec![Close(number(3)), Send(ConnectionReset(number(3)))]),
        (ConnectionStart(number(4)), vec![Connect(0, number(4))]),
        // AWS's proxy leaves the number of its last message in a StreamReset.
        (StreamReset(number(3)), vec![Close(number(4))]),
        (ConnectionStart(number(5)), vec![Send(StreamReset(v1(1)))]),
    ];
    play(&mut session, steps);
}

#[test]
fn a_destination_that_has_reconnected_takes_up_the_sources_stream() {
    let address = at("A", 7, 9);
    let steps = [(ConnectionStart(address.clone()), vec![Connect(0, address)])];
    play(&mut destination(V3, &["A"]), steps);
}

#[test]
fn a_destination_answers_in_the_form_of_the_start_as_far_as_its_link_allows() {
    for (link, start, answer) in [
        (V3, v1(1), v1(1)),
        (V3, at("A", 1, 0), at("A", 1, 0)),
        (V2, at("A", 1, 1), at("A", 1, 0)),
        (V1, at("A", 1, 1), v1(1)),
    ] {
        let mut session = destination(link, &[if link == V1 { "" } else { "A" }]);
        let reset = vec![Close(answer.clone()), Send(StreamReset(answer.clone()))];
        let steps = [
            (StreamStart(start.clone()), vec![Connect(0, answer.clone())]),
            (data(start.with_connection(5)), vec![write(answer)]),
            (ConnectionStart(start.with_connection(2)), reset),
        ];
        play(&mut session, steps);
    }
}

#[test]
fn an_app_that_is_down_resets_the_stream_unless_that_has_other_connections() {
    let (mut session, number) = (destination(V3, &[""]), |number| at("", 1, number));
    session.receive(StreamStart(number(1))).unwrap();
    assert_eq!(session.end(&number(1), false), [Close(number(1)), Send(StreamReset(v1(1)))]);
    session.receive(StreamStart(number(1))).unwrap();
    session.receive(ConnectionStart(number(2))).unwrap();
    for failed in [1, 2].map(number) {
        let expected = [Close(failed.clone()), Send(ConnectionReset(failed.clone()))];
        assert_eq!(session.end(&failed, false), expected);
    }
}

#[test]
fn a_source_uses_v3s_types_only_once_an_answer_has_shown_them_to_be_safe() {
    let (mut session, mut last) = (source(V3, None, &["A"]), 0);
    // No answer comes on the first stream, and a V1 peer's on the second.
    for (id, answer) in [(1, None), (2, Some(v1(2)))] {
        let first = at("A", id, 1);
        assert_eq!(session.start(0, &mut last).1, StreamStart(first.clone()));
        if let Some(answer) = answer {
            play(&mut session, [(data(answer), vec![write(first.clone())])]);
        }
        assert!(!session.has_room(0));
        assert_eq!(session.end(&first, true), [Close(first), Send(StreamReset(at("A", id, 0)))]);
    }
    let (first, _) = session.start(0, &mut last);
    session.receive(data(first.clone())).unwrap();
    assert!(session.has_room(0));
    assert_eq!(session.start(0, &mut last).1, ConnectionStart(at("A", 3, 2)));
    assert_eq!(session.end(&first, true), [Close(first.clone()), Send(ConnectionReset(first))]);
}

#[test]
fn a_source_that_is_told_the_version_needs_no_answer() {
    for (version, first) in [(V1, v1(1)), (V2, at("A", 1, 0)), (V3, at("A", 1, 1))] {
        let mut by_user = source(V3, Some(version), &["A"]);
        assert_eq!(by_user.start(0, &mut 0).0, first);
        let mut by_relay = source(V3, None, &["A"]);
        by_relay.start(0, &mut 0);
        by_relay.receive(Message::DestinationVersion(version)).unwrap();
        assert_eq!([by_user.has_room(0), by_relay.has_room(0)], [version == V3; 2]);
    }
}

#[test]
fn an_answer_without_a_number_is_never_given_to_the_wrong_client() {
    let mut session = source(V3, Some(V3), &[""]);
    let [first, second] = [(); 2].map(|()| session.start(0, &mut 0).0);
    play(
        &mut session,
        [(data(v1(1)), vec![Close(first), Close(second), Send(StreamReset(v1(1)))])],
    );
}

#[test]
fn a_source_closes_a_connection_that_it_is_told_to_start() {
    let mut session = source(V3, Some(V3), &[""]);
    let (first, _) = session.start(0, &mut 0);
    let effects = vec![Close(first.clone()), Send(ConnectionReset(first.clone()))];
    play(&mut session, [(ConnectionStart(first), effects)]);
}

#[test]
fn connections_are_limited_over_all_services() {
    let (mut near, mut far) = (source(V3, None, &["A", "B"]), destination(V3, &["A", "B"]));
    for _ in 0..MAX_CONNECTIONS {
        assert!(near.has_room(0));
        let (address, start) = near.start(0, &mut 0);
        play(&mut far, [(start, vec![Connect(0, address)])]);
    }
    assert!(!near.has_room(0) && !near.has_room(1));
    let steps = [
        (ConnectionStart(at("A", 1, 999)), vec![Send(ConnectionReset(at("A", 1, 999)))]),
        (StreamStart(at("B", 1, 1)), vec![Send(StreamReset(at("B", 1, 0)))]),
    ];
    play(&mut far, steps);
    near.end(&at("A", 1, 1), true);
    assert!(near.has_room(1));
}
