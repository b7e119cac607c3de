//! Writing DER.

use der::Encode;

use super::tag;
use crate::clock::Timestamp;

/// Returns the DER of a value whose type is from `der`, or from a crate that is built on it.
pub fn encoded(value: &impl Encode) -> Vec<u8> {
    value.to_der().expect("only values over 4 GiB cannot be encoded, and callers bound theirs")
}

/// Encodes only the header of an element, for when the content is too large to copy.
pub fn header(tag: u8, content_len: usize) -> Vec<u8> {
    let length = der::Length::try_from(content_len).unwrap_or(der::Length::MAX);
    [&[tag], encoded(&length).as_slice()].concat()
}

/// Encodes an element whose content is the concatenation of `parts`.
pub fn element(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content_len = parts.iter().map(|part| part.len()).sum();
    let mut bytes = header(tag, content_len);
    bytes.reserve_exact(content_len);
    parts.iter().for_each(|part| bytes.extend_from_slice(part));
    bytes
}

/// Builds nested elements from the inside out, around a large value that it does not copy.
pub struct NestedEncoder<'a> {
    head: Vec<u8>,
    inside: &'a [&'a [u8]],
    tail: Vec<u8>,
}

/// The bytes that go before a value, and those that go after it.
pub struct Ends {
    pub head: Vec<u8>,
    pub tail: Vec<u8>,
}

impl<'a> NestedEncoder<'a> {
    /// Starts with the value that is the concatenation of `inside`.
    pub fn new(inside: &'a [&'a [u8]]) -> Self {
        Self { head: Vec::new(), inside, tail: Vec::new() }
    }

    /// Wraps everything so far in a new element, whose content also has `before` at its start and
    /// `after` at its end.
    pub fn wrap(self, tag: u8, before: &[u8], after: &[u8]) -> Self {
        let len = before.len() + self.parts().map(<[u8]>::len).sum::<usize>() + after.len();
        let head = [&header(tag, len), before, &self.head].concat();
        Self { head, inside: self.inside, tail: [&self.tail, after].concat() }
    }

    /// Returns `prefix` followed by the whole encoding. This does copy the value.
    pub fn join_after(&self, prefix: &[u8]) -> Vec<u8> {
        [prefix].into_iter().chain(self.parts()).collect::<Vec<_>>().concat()
    }

    /// Returns the encoding without the value, for a caller that puts it around the value in place.
    pub fn into_ends(self) -> Ends {
        Ends { head: self.head, tail: self.tail }
    }

    fn parts(&self) -> impl Iterator<Item = &[u8]> {
        [&*self.head].into_iter().chain(self.inside.iter().copied()).chain([&*self.tail])
    }
}

/// Encodes a SEQUENCE of plain values tagged `[0]`, `[1]` and so on, as Awala's own structures are.
pub fn implicit_sequence(values: &[&[u8]]) -> Vec<u8> {
    let fields = (0..).zip(values).map(|(number, value)| element(tag::primitive(number), &[value]));
    element(tag::SEQUENCE, &[&fields.collect::<Vec<_>>().concat()])
}

/// Encodes `{[0] first, [1] second}` up to the second value, which is too large to copy.
pub fn pair_prefix(first: &[u8], second_len: usize) -> Vec<u8> {
    let first = element(tag::primitive(0), &[first]);
    let second = header(tag::primitive(1), second_len);
    [header(tag::SEQUENCE, first.len() + second.len() + second_len), first, second].concat()
}

/// Encodes the content of an INTEGER, without a header.
pub fn unsigned(value: u64) -> Vec<u8> {
    const HEADER_LEN: usize = 2;
    encoded(&value).split_off(HEADER_LEN)
}

/// Encodes the content of an Awala date: `YYYYMMDDHHMMSS`, in UTC.
pub fn date(time: Timestamp) -> Vec<u8> {
    time.to_string().bytes().filter(u8::is_ascii_digit).collect()
}
