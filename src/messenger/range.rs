//! Works out which part of a file a request asks for (RFC 9110, section 14).

use std::ops::Range;

use hyper::header::{HeaderMap, IF_RANGE, RANGE};

use super::query::whole_number;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Wanted {
    Whole,
    /// It is never empty.
    Part(Range<u64>),
    PastTheEnd,
}

impl Wanted {
    /// As the RFC allows, a request for several ranges or for a malformed one gets the whole file.
    pub fn by(headers: &HeaderMap, size: u64, etag: &str) -> Self {
        let is_same_file = headers.get(IF_RANGE).is_none_or(|given| given == etag);
        let mut ranges = headers.get_all(RANGE).iter();
        match (ranges.next(), ranges.next()) {
            (Some(range), None) if is_same_file => {
                range.to_str().ok().and_then(|range| Self::parse(range, size))
            }
            _ => None,
        }
        .unwrap_or(Self::Whole)
    }

    fn parse(header: &str, size: u64) -> Option<Self> {
        let (_, range) =
            header.split_once('=').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"))?;
        let range = match range.trim().split_once('-')? {
            // The end of an empty file exists, but no Content-Range can describe it.
            ("", length) if size == 0 && whole_number(length)? > 0 => return None,
            ("", length) => size.saturating_sub(whole_number(length)?)..size,
            (first, "") => whole_number(first)?..size,
            (first, last) => {
                let (first, last) = (whole_number(first)?, whole_number(last)?);
                (first <= last).then_some(first..last.saturating_add(1).min(size))?
            }
        };
        Some(if range.is_empty() { Self::PastTheEnd } else { Self::Part(range) })
    }
}

#[cfg(test)]
mod tests {
    use super::Wanted::{Part, PastTheEnd, Whole};
    use super::*;

    fn wanted(range: &str, if_range: Option<&str>, size: u64) -> Wanted {
        let mut headers = HeaderMap::from_iter([(RANGE, range.parse().unwrap())]);
        headers.extend(if_range.map(|value| (IF_RANGE, value.parse().unwrap())));
        Wanted::by(&headers, size, "\"abc\"")
    }

    #[test]
    fn one_range_is_cut_to_the_file() {
        for (range, expected) in [
            ("bytes=0-0", Part(0..1)),
            ("Bytes=10-19", Part(10..20)),
            ("bytes=90-", Part(90..100)),
            ("bytes=99-99999999999999999999999", Part(99..100)),
            ("bytes=-10", Part(90..100)),
            ("bytes=-101", Part(0..100)),
            ("bytes=100-", PastTheEnd),
            ("bytes=200-300", PastTheEnd),
            ("bytes=-0", PastTheEnd),
        ] {
            assert_eq!(wanted(range, None, 100), expected, "{range}");
        }
    }

    #[test]
    fn anything_else_gets_the_whole_file() {
        for range in ["bytes=5-4", "bytes=0-1,5-6", "bytes=-", "bytes=+1-2", "lines=1-2", "1-2", ""]
        {
            assert_eq!(wanted(range, None, 100), Whole, "{range}");
        }
    }

    #[test]
    fn an_empty_file_has_no_part() {
        assert_eq!(wanted("bytes=0-", None, 0), PastTheEnd);
        assert_eq!(wanted("bytes=-1", None, 0), Whole);
    }

    #[test]
    fn if_range_needs_the_very_tag() {
        assert_eq!(wanted("bytes=1-", Some("\"abc\""), 2), Part(1..2));
        for other in ["\"abd\"", "W/\"abc\"", "Thu, 24 Dec 2026 09:00:00 GMT"] {
            assert_eq!(wanted("bytes=5-", Some(other), 2), Whole, "{other}");
        }
    }
}
