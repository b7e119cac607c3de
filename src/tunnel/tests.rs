use bytes::Bytes;
use proptest::prelude::*;

use super::frame::{Decoder, Frame, MAX_PAYLOAD, Message, Violation};
use super::protocol::{Effect, Mode, Routing, Session, Switch};
use crate::testing::seeded;

fn decode(pieces: impl IntoIterator<Item = Bytes>) -> Result<Vec<Frame>, Violation> {
    let (mut decoder, mut frames) = (Decoder::default(), Vec::new());
    for piece in pieces {
        decoder.feed(piece);
        while let Some(frame) = decoder.next_frame()? {
            frames.push(frame);
        }
    }
    Ok(frames)
}

fn from_hex(digits: &str) -> Result<Frame, Violation> {
    decode([hex::decode(digits.replace(' ', "")).unwrap().into()])
        .map(|mut frames| frames.remove(0))
}

fn frame(message: Message) -> Frame {
    decode([message.encode()]).unwrap().remove(0)
}

fn cut(mut bytes: Bytes, sizes: Vec<usize>) -> Vec<Bytes> {
    let mut pieces: Vec<_> =
        sizes.into_iter().map(|size| bytes.split_to(size.min(bytes.len()))).collect();
    pieces.push(bytes);
    pieces
}

#[test]
fn frames_are_written_as_awss_proxy_writes_them() {
    let messages = [Message::Start(1), Message::Data(1, "hello".into()), Message::Reset(1)];
    let expected = ["000408021001", "000b08011001220568656c6c6f", "000408031001"];
    assert_eq!(messages.map(|message| hex::encode(message.encode())), expected);
}

#[test]
fn a_message_needs_a_type_a_stream_and_a_payload_within_the_limit() {
    for wrong in ["0000", "0002 1001", "0002 0801", "0004 0802 1000", "0002 0803", "0001 08"] {
        assert!(from_hex(wrong).is_err(), "{wrong}");
    }
    let data = |len| decode([Message::Data(-1, vec![0; len].into()).encode()]);
    assert!(data(MAX_PAYLOAD).is_ok() && data(MAX_PAYLOAD + 1).is_err());
}

#[test]
fn a_field_that_v1_lacks_is_noticed_but_a_default_written_out_is_not() {
    let (plain, extended) = (from_hex("0008 0802 1001 1800 2200"), from_hex("0006 0802 1001 3801"));
    assert!(!plain.unwrap().is_extended && !from_hex("0005 0802 108100").unwrap().is_extended);
    assert!(from_hex("000a 0802 10ffffffff0f 3801").unwrap().is_extended);
    let extended = extended.unwrap();
    assert_eq!(extended.message, Message::Start(1));
    assert!(Switch::default().route(Mode::Source, &extended, true).is_err());
}

#[test]
fn only_the_active_stream_counts() {
    let mut session = Session::new(Mode::Destination, 0);
    for (message, effect) in [
        (Message::Data(1, "early".into()), Effect::Nothing),
        (Message::SessionReset, Effect::Nothing),
        (Message::Start(1), Effect::Open(1)),
        (Message::Start(2), Effect::Open(2)),
        (Message::Data(1, "stale".into()), Effect::Nothing),
        (Message::Reset(1), Effect::Nothing),
        (Message::Unknown { is_ignorable: true }, Effect::Nothing),
        (Message::Data(2, "fresh".into()), Effect::Write("fresh".into())),
        (Message::Reset(2), Effect::Close),
        (Message::Data(2, "late".into()), Effect::Nothing),
        (Message::Start(3), Effect::Open(3)),
        (Message::SessionReset, Effect::Close),
        (Message::Start(4), Effect::Open(4)),
        (Message::Unknown { is_ignorable: false }, Effect::Abort),
    ] {
        assert_eq!(session.receive(message), Ok(effect));
    }
}

#[test]
fn a_source_takes_no_stream_start_and_its_ids_are_never_zero() {
    let mut session = Session::new(Mode::Source, i32::MAX - 1);
    assert_eq!([session.start(), session.start()], [i32::MAX, 1]);
    assert!(session.receive(Message::Start(9)).is_err());
}

#[test]
fn the_service_forwards_what_is_allowed_and_remembers_the_stream() {
    let mut switch = Switch::default();
    for (from, wrong) in [
        (Mode::Destination, Message::Start(1)),
        (Mode::Source, Message::SessionReset),
        (Mode::Source, Message::Unknown { is_ignorable: false }),
    ] {
        assert!(switch.route(from, &frame(wrong), true).is_err());
    }
    let alone = switch.route(Mode::Source, &frame(Message::Start(1)), false);
    assert_eq!((alone, switch.interrupt()), (Ok(Routing::Bounce(Message::Reset(1))), None));
    for message in [Message::Start(2), Message::Reset(1), Message::Unknown { is_ignorable: true }] {
        assert_eq!(switch.route(Mode::Source, &frame(message), true), Ok(Routing::Forward));
    }
    assert_eq!([switch.interrupt(), switch.interrupt()], [Some(Message::Reset(2)), None]);
}

fn message() -> impl Strategy<Value = Message> {
    let id = || any::<i32>().prop_filter("no stream has the id 0", |id| *id != 0);
    let len = prop_oneof![0..40usize, MAX_PAYLOAD - 1..=MAX_PAYLOAD];
    prop_oneof![
        id().prop_map(Message::Start),
        id().prop_map(Message::Reset),
        (id(), len, any::<u8>())
            .prop_map(|(id, len, octet)| Message::Data(id, vec![octet; len].into())),
        Just(Message::SessionReset),
    ]
}

fn sizes() -> impl Strategy<Value = Vec<usize>> {
    prop::collection::vec(prop_oneof![0..4usize, 0..70_000usize], 0..40)
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn messages_survive_any_cuts(messages in prop::collection::vec(message(), 0..8), sizes in sizes()) {
        let bytes: Bytes = messages.iter().cloned().map(Message::encode).collect::<Vec<_>>().concat().into();
        let frames = decode(cut(bytes, sizes)).unwrap();
        prop_assert!(frames.into_iter().map(|frame| frame.message).eq(messages));
    }

    #[test]
    fn any_bytes_mean_the_same_however_they_are_cut(bytes in prop::collection::vec(0..20u8, 0..60), sizes in sizes()) {
        prop_assert_eq!(decode(cut(bytes.clone().into(), sizes)), decode([bytes.into()]));
    }
}
