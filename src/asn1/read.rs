//! Reading BER one level at a time. Nothing here recurses, so input cannot deepen the stack.

use der::{Decode, EncodingRules, Reader, SliceReader};
use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::oid::Oid;
use super::{Malformed, tag};
use crate::clock::Timestamp;

pub const INDEFINITE_LENGTH: u8 = 0x80;
const END_OF_CONTENTS_LEN: usize = 2;

/// Reads the header at the start of `bytes`, and returns the content's length and the bytes after
/// the header. If the length is definite, the content itself need not be present.
pub fn read_header(bytes: &[u8]) -> Result<(usize, &[u8]), Malformed> {
    let mut reader = SliceReader::new_with_encoding_rules(bytes, EncodingRules::Ber)?;
    let length = der::Header::decode(&mut reader)?.length().try_into()?;
    let rest = bytes.get(reader.position().try_into()?..).ok_or(Malformed::Truncated)?;
    Ok((length, rest))
}

/// One value, borrowed from the input.
#[derive(Clone, Copy, Debug)]
pub struct Element<'a> {
    pub tag: u8,
    pub content: &'a [u8],
    /// The whole encoding, header included.
    pub raw: &'a [u8],
    /// The name by which error messages refer to this element.
    name: &'static str,
}

impl<'a> Element<'a> {
    /// Reads an element with this tag that spans all of `bytes`.
    pub fn whole(bytes: &'a [u8], tag: u8, name: &'static str) -> Result<Self, Malformed> {
        let mut fields = Fields(bytes);
        let element = fields.required(tag, name)?;
        fields.end()?;
        Ok(element)
    }

    pub fn fields(self) -> Fields<'a> {
        Fields(self.content)
    }

    /// Returns the single element inside this one, which must have this tag.
    pub fn only(self, tag: u8) -> Result<Self, Malformed> {
        Self::whole(self.content, tag, self.name)
    }

    /// Returns the members of a SET OF or SEQUENCE OF, of which there may be at most `limit`.
    pub fn members(self, tag: u8, limit: usize) -> Result<Vec<Self>, Malformed> {
        let mut fields = self.fields();
        let mut members = Vec::new();
        while !fields.is_empty() {
            members.push(fields.required(tag, self.name)?);
            Malformed::limit(self.name, members.len(), limit)?;
        }
        Ok(members)
    }

    /// Decodes the element as a type from `der`, or from a crate that is built on it.
    pub fn decode<T: Decode<'a, Error = der::Error>>(self) -> Result<T, Malformed> {
        T::from_ber(self.raw).map_err(|_| self.wrong())
    }

    pub fn is_oid(self, oid: Oid) -> bool {
        self.content == oid.as_bytes()
    }

    /// Reads the content as an INTEGER that is not negative. Needless leading zeros are accepted.
    pub fn unsigned<T: TryFrom<u64>>(self) -> Result<T, Malformed> {
        Malformed::unless(self.content.first().is_some_and(|octet| *octet < 0x80), self.name)?;
        self.content
            .iter()
            .try_fold(0u64, |value, &octet| Some(value.checked_mul(256)? | u64::from(octet)))
            .and_then(|value| value.try_into().ok())
            .ok_or(self.wrong())
    }

    /// Reads the content as a VisibleString, which is printable ASCII and so is safe in logs and
    /// terminals.
    pub fn visible_string(self, limit: usize) -> Result<&'a str, Malformed> {
        Malformed::limit(self.name, self.content.len(), limit)?;
        Malformed::unless(self.content.iter().all(|c| (b' '..=b'~').contains(c)), self.name)?;
        str::from_utf8(self.content).map_err(|_| self.wrong())
    }

    /// Reads the content as an Awala date: `YYYYMMDDHHMMSS`, in UTC.
    pub fn date(self) -> Result<Timestamp, Malformed> {
        let is_digits = self.content.len() == 14 && self.content.iter().all(u8::is_ascii_digit);
        // jiff would read a leap second as the second before, giving that moment two spellings.
        Malformed::unless(is_digits && !self.content.ends_with(b"60"), self.name)?;
        DateTime::strptime("%Y%m%d%H%M%S", self.content)
            .and_then(|civil| Offset::UTC.to_timestamp(civil))
            .map(|time| Timestamp::from_unix(time.as_second()))
            .map_err(|_| self.wrong())
    }

    /// Returns the error that says that this element is wrong.
    pub fn wrong(self) -> Malformed {
        Malformed::Field(self.name)
    }
}

/// A cursor over consecutive elements, such as the fields of a SEQUENCE.
#[derive(Clone, Debug)]
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    /// The fields of a SEQUENCE that spans all of `bytes`.
    pub fn of_sequence(bytes: &'a [u8], name: &'static str) -> Result<Self, Malformed> {
        Ok(Element::whole(bytes, tag::SEQUENCE, name)?.fields())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes the next element, whatever its tag.
    pub fn any(&mut self, name: &'static str) -> Result<Element<'a>, Malformed> {
        let &[tag, first_length_octet, ..] = self.0 else {
            return Err(if self.is_empty() {
                Malformed::Field(name)
            } else {
                Malformed::Truncated
            });
        };
        let (length, after_header) = read_header(self.0)?;
        let (mut content, rest) =
            after_header.split_at_checked(length).ok_or(Malformed::Truncated)?;
        if first_length_octet == INDEFINITE_LENGTH {
            content = &content[..length.saturating_sub(END_OF_CONTENTS_LEN)];
        }
        let raw = &self.0[..self.0.len() - rest.len()];
        self.0 = rest;
        Ok(Element { tag, content, raw, name })
    }

    /// Takes the next element if it has this tag.
    pub fn optional(
        &mut self,
        tag: u8,
        name: &'static str,
    ) -> Result<Option<Element<'a>>, Malformed> {
        (self.0.first() == Some(&tag)).then(|| self.any(name)).transpose()
    }

    pub fn required(&mut self, tag: u8, name: &'static str) -> Result<Element<'a>, Malformed> {
        self.optional(tag, name)?.ok_or(Malformed::Field(name))
    }

    /// Takes the plain value tagged `[number]`, which is how Awala's own structures tag their
    /// fields.
    pub fn implicit(&mut self, number: u8, name: &'static str) -> Result<Element<'a>, Malformed> {
        self.required(tag::primitive(number), name)
    }

    /// Fails if any element is left.
    pub fn end(self) -> Result<(), Malformed> {
        if self.is_empty() { Ok(()) } else { Err(Malformed::TrailingData) }
    }
}
