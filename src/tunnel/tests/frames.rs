//! Encoding and decoding frames.

use bytes::Bytes;
use proptest::prelude::*;

use super::{at, data, names, v1};
use crate::testing::seeded;
use crate::tunnel::frame::{Address, Decoder, Frame, MAX_PAYLOAD, Message, Version, Violation};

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

pub(super) fn from_hex(digits: &str) -> Result<Frame, Violation> {
    decode([hex::decode(digits.replace(' ', "")).unwrap().into()])
        .map(|mut frames| frames.remove(0))
}

pub(super) fn frame(message: Message) -> Frame {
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
    let messages = [Message::StreamStart(v1(1)), data(v1(1)), Message::StreamReset(v1(1))];
    let expected = ["000408021001", "000b08011001220568656c6c6f", "000408031001"];
    assert_eq!(messages.map(|message| hex::encode(message.encode())), expected);
}

#[test]
fn a_message_needs_a_type_a_stream_and_a_payload_within_the_limit() {
    for wrong in [
        "0000",
        "0002 1001",
        "0002 0801",
        "0004 0802 1000",
        "0002 0803",
        "0004 0806 3801",
        "0004 0807 3801",
        "0001 08",
    ] {
        assert!(from_hex(wrong).is_err(), "{wrong}");
    }
    let data = |len| decode([Message::Data(v1(-1), vec![0; len].into()).encode()]);
    assert!(data(MAX_PAYLOAD).is_ok() && data(MAX_PAYLOAD + 1).is_err());
}

#[test]
fn later_messages_have_the_numbers_of_awss_schema() {
    for (digits, message) in [
        ("0002 0805", Message::Services(Vec::new())),
        ("0008 0805 320141 320142", Message::Services(names(&["A", "B"]))),
        ("0009 0802 1001 2a0141 3801", Message::StreamStart(at("A", 1, 1))),
        ("0006 0806 1001 3802", Message::ConnectionStart(at("", 1, 2))),
        ("0006 0807 1001 3802", Message::ConnectionReset(at("", 1, 2))),
    ] {
        assert_eq!(from_hex(digits).unwrap().message, message);
        assert_eq!(hex::encode(message.encode()), digits.replace(' ', ""));
    }
}

#[test]
fn a_frame_has_the_version_of_its_latest_type_or_field() {
    for (digits, version) in [
        ("0008 0802 1001 1800 2200", Version::V1),
        ("0005 0802 108100", Version::V1),
        ("0006 0802 1001 2a00", Version::V2),
        ("0002 0805", Version::V2),
        ("000a 0802 10ffffffff0f 3801", Version::V3),
        ("0004 0807 1001", Version::V3),
    ] {
        let frame = from_hex(digits).unwrap();
        assert_eq!((frame.version, frame.is_extended), (version, false), "{digits}");
    }
    let extended = from_hex("0006 4001 0802 1001").unwrap();
    assert_eq!((extended.message, extended.is_extended), (Message::StreamStart(v1(1)), true));
}

#[test]
fn the_longest_name_fits_beside_the_largest_payload_and_a_longer_one_is_refused() {
    let largest =
        |len| Message::Data(at(&"a".repeat(len), -1, u32::MAX), vec![0; MAX_PAYLOAD].into());
    assert_eq!(frame(largest(128)).message, largest(128));
    assert!(decode([largest(129).encode()]).is_err());
    assert!(decode([Message::Services(vec!["a".repeat(129)]).encode()]).is_err());
}

fn message() -> impl Strategy<Value = Message> {
    let name = || prop::sample::select(names(&["", "SSH", "é\n"]));
    let address = || {
        let id = any::<i32>().prop_filter("no stream has the id 0", |id| *id != 0);
        (name(), id, prop_oneof![Just(0), any::<u32>()])
            .prop_map(|(service, stream, connection)| Address { service, stream, connection })
    };
    let len = prop_oneof![0..40usize, MAX_PAYLOAD - 1..=MAX_PAYLOAD];
    prop_oneof![
        address().prop_map(Message::StreamStart),
        address().prop_map(Message::StreamReset),
        address().prop_map(Message::ConnectionStart),
        address().prop_map(Message::ConnectionReset),
        (address(), len, any::<u8>())
            .prop_map(|(address, len, octet)| Message::Data(address, vec![octet; len].into())),
        prop::collection::vec(name(), 0..4).prop_map(Message::Services),
        prop::sample::select(&Version::NEWEST_FIRST[..]).prop_map(Message::DestinationVersion),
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
    fn any_bytes_mean_the_same_however_they_are_cut(bytes in prop::collection::vec(0..60u8, 0..60), sizes in sizes()) {
        prop_assert_eq!(decode(cut(bytes.clone().into(), sizes)), decode([bytes.into()]));
    }
}
