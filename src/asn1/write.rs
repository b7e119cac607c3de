//! Writing DER.

use der::Encode;

use super::tag;
use crate::clock::Timestamp;

/// The DER of a value of the `der` family.
pub fn encoded(value: &impl Encode) -> Vec<u8> {
    value.to_der().expect("only values over 4 GiB cannot be encoded, and callers bound theirs")
}

/// The header of an element, for when the content is too large to copy.
pub fn header(tag: u8, content_len: usize) -> Vec<u8> {
    let length = der::Length::try_from(content_len).unwrap_or(der::Length::MAX);
    [&[tag], encoded(&length).as_slice()].concat()
}

/// An element whose content is `parts`, joined.
pub fn element(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content_len = parts.iter().map(|part| part.len()).sum();
    let mut bytes = header(tag, content_len);
    bytes.reserve_exact(content_len);
    parts.iter().for_each(|part| bytes.extend_from_slice(part));
    bytes
}

/// A SEQUENCE of plain values tagged `[0]`, `[1]` and so on, as Awala's own structures are.
pub fn implicit_sequence(values: &[&[u8]]) -> Vec<u8> {
    let fields = (0..).zip(values).map(|(number, value)| element(tag::primitive(number), &[value]));
    element(tag::SEQUENCE, &[&fields.collect::<Vec<_>>().concat()])
}

/// All of `{[0] first, [1] second}` but the second value, which is too large to copy.
pub fn pair_prefix(first: &[u8], second_len: usize) -> Vec<u8> {
    let first = element(tag::primitive(0), &[first]);
    let second = header(tag::primitive(1), second_len);
    [header(tag::SEQUENCE, first.len() + second.len() + second_len), first, second].concat()
}

/// The content of an INTEGER.
pub fn unsigned(value: u64) -> Vec<u8> {
    const HEADER_LEN: usize = 2;
    encoded(&value).split_off(HEADER_LEN)
}

/// The content of an Awala date: `YYYYMMDDHHMMSS`, in UTC.
pub fn date(time: Timestamp) -> Vec<u8> {
    time.to_string().bytes().filter(u8::is_ascii_digit).collect()
}
