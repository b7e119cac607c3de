//! Reading and writing ASN.1 elements.

use proptest::prelude::*;

use super::*;
use crate::clock::Timestamp;
use crate::testing::seeded;

fn read(bytes: &[u8]) -> Result<Element<'_>, Malformed> {
    Fields(bytes).any("it")
}

fn plain<T>(content: &[u8], reader: impl Fn(Element<'_>) -> Result<T, Malformed>) -> Option<T> {
    reader(read(&element(tag::primitive(0), &[content])).unwrap()).ok()
}

#[test]
fn an_indefinite_length_leaves_its_end_marker_out_of_the_content() {
    let bytes = [0x30, 0x80, 0x02, 0x01, 0x07, 0x00, 0x00, 0xff];
    let sequence = read(&bytes).unwrap();
    assert_eq!(sequence.content, [0x02, 0x01, 0x07]);
    assert_eq!(sequence.raw, &bytes[..7]);
}

#[test]
fn a_length_beyond_the_input_is_refused() {
    let bytes = [0x04, 0x84, 0x7f, 0xff, 0xff, 0xff, 0x00];
    assert_eq!(read(&bytes).unwrap_err(), Malformed::Truncated);
}

#[test]
fn deep_nesting_is_refused() {
    assert_eq!(read(&[0x30, 0x80].repeat(100_000)).unwrap_err(), Malformed::TooDeep);

    let nest = |depth| (0..depth).fold(vec![0x04, 0x00], |inner, _| element(0x24, &[&inner]));
    assert!(Octets::read(read(&nest(4)).unwrap()).is_ok());
    assert_eq!(Octets::read(read(&nest(5)).unwrap()).unwrap_err(), Malformed::TooDeep);
}

#[test]
fn chunks_are_counted() {
    let chunked = |count| element(0x24, &[&[0x04, 0x01, 0x61].repeat(count)]);
    assert_eq!(Octets::read(read(&chunked(8_400)).unwrap()).unwrap().len(), 8_400);
    let error = Octets::read(read(&chunked(20_000)).unwrap()).unwrap_err();
    assert!(matches!(error, Malformed::OverLimit { .. }));
}

#[test]
fn integers_may_be_padded_but_not_negative_empty_or_huge() {
    let number = |content: &[u8]| plain(content, |e| e.unsigned::<u32>());
    assert_eq!(number(&[0, 0, 5]), Some(5));
    assert_eq!(number(&[0xff]), None);
    assert_eq!(number(&[]), None);
    assert_eq!(number(&[1, 0, 0, 0, 0]), None);
    assert_eq!(number(&[1; 12]), None);
}

#[test]
fn dates_are_fourteen_digits_of_a_real_day() {
    let date = |text: &str| plain(text.as_bytes(), |e| e.date()).map(|time| time.to_string());
    assert_eq!(date("20280229235959").unwrap(), "2028-02-29T23:59:59Z");
    let unreal = ["20270229000000", "20261221240000", "20261231235960"];
    for wrong in unreal.into_iter().chain(["20261221090000Z", "2026122109000", "+0261221090000"]) {
        assert_eq!(date(wrong), None, "{wrong}");
    }
}

#[test]
fn visible_strings_hold_no_control_characters() {
    let text = |content: &[u8]| plain(content, |e| e.visible_string(3).map(str::to_owned));
    assert_eq!(text(b"a ~").unwrap(), "a ~");
    for wrong in [&b"a\n"[..], b"\x1b[m", b"\x7f", "é".as_bytes(), b"four"] {
        assert_eq!(text(wrong), None);
    }
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn numbers_and_dates_round_trip(number: u64, seconds in 0..200_000_000_000i64) {
        prop_assert_eq!(plain(&unsigned(number), |e| e.unsigned()), Some(number));
        let time = Timestamp::from_unix(seconds);
        prop_assert_eq!(plain(&date(time), |e| e.date()), Some(time));
    }

    #[test]
    fn chunking_does_not_change_the_octets(bytes: Vec<u8>, size in 1..40usize, cut in 0..120usize) {
        let chunks: Vec<_> = bytes.chunks(size).map(|c| element(tag::OCTET_STRING, &[c])).collect();
        let encoding = [&[0x24, 0x80][..], &chunks.concat(), &[0, 0]].concat();
        let octets = Octets::read(read(&encoding).unwrap()).unwrap();
        let mut joined = octets.prefix(cut);
        prop_assert_eq!(joined.len(), cut.min(bytes.len()));
        joined.extend(octets.after(cut).flatten());
        prop_assert_eq!(joined, bytes);
    }
}
