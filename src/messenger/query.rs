//! Reads the percent-encoded parts of a URL, strictly: a mistake there would otherwise send a
//! message under the wrong name, or with an option ignored.

use std::ops::RangeInclusive;
use std::time::Duration;

use percent_encoding::percent_decode_str;

use super::response::bad_request;
use crate::net::Problem;

/// Decodes one segment of a path, in which `+` stands for itself.
pub(super) fn decode(text: &str) -> Result<String, Problem> {
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if !text.split('%').skip(1).all(is_escape) {
        return Err(bad_request("a % in the URL starts no escape; write a percent sign as %25"));
    }
    let decoded = percent_decode_str(text).decode_utf8();
    Ok(decoded.map_err(|_| bad_request("the text in the URL is not UTF-8"))?.into())
}

/// Reads a whole number that has only digits. One that is too large counts as the largest.
pub(super) fn whole_number(text: &str) -> Option<u64> {
    let is_number = !text.is_empty() && text.bytes().all(|c| c.is_ascii_digit());
    is_number.then(|| text.parse().unwrap_or(u64::MAX))
}

/// The parameters after a URL's `?`.
pub(super) struct Query(Vec<(&'static str, String)>);

impl Query {
    /// Reads them as an HTML form encodes them, so `+` is a space. Each must be one of `known`.
    pub fn parse(query: &str, known: &[&'static str]) -> Result<Self, Problem> {
        let mut parameters = Vec::new();
        for pair in query.replace('+', " ").split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let name = decode(name)?;
            let Some(&name) = known.iter().find(|known| **known == name) else {
                let known = if known.is_empty() { "none".into() } else { known.join(", ") };
                let reason = format!("there is no parameter {name:?}; this request takes {known}");
                return Err(bad_request(reason));
            };
            if parameters.iter().any(|(earlier, _)| *earlier == name) {
                return Err(bad_request(format!("the parameter {name} is given twice")));
            }
            parameters.push((name, decode(value)?));
        }
        Ok(Self(parameters))
    }

    pub fn text(&self, name: &str) -> Option<String> {
        self.0.iter().find(|(given, _)| *given == name).map(|(_, value)| value.clone())
    }

    /// Reads a media type. No space can be inside its name, so one there is the `+` of a type like
    /// `image/svg+xml` that was not encoded.
    pub fn media_type(&self, name: &str) -> Option<String> {
        let text = self.text(name)?;
        let (essence, parameters) = text.split_at(text.find(';').unwrap_or(text.len()));
        Some(essence.trim().replace(' ', "+") + parameters)
    }

    pub fn flag(&self, name: &str) -> Result<bool, Problem> {
        match self.text(name).as_deref() {
            Some("true") => Ok(true),
            Some("false") | None => Ok(false),
            Some(_) => Err(bad_request(format!("{name} must be true or false"))),
        }
    }

    pub fn count(&self, name: &str) -> Result<Option<u64>, Problem> {
        self.number(name, 1..=u64::MAX, "a whole number above 0")
    }

    /// Reads a time of at least a second, and at most `longest`.
    pub fn seconds(&self, name: &str, longest: Duration) -> Result<Option<Duration>, Problem> {
        let expected = format!("a whole number of seconds from 1 to {}", longest.as_secs());
        Ok(self.number(name, 1..=longest.as_secs(), &expected)?.map(Duration::from_secs))
    }

    /// Reads any time, and shortens it to `longest`. It is zero if it is not given.
    pub fn seconds_cut_to(&self, name: &str, longest: Duration) -> Result<Duration, Problem> {
        let seconds = self.number(name, 0..=u64::MAX, "a whole number of seconds")?;
        Ok(Duration::from_secs(seconds.unwrap_or(0)).min(longest))
    }

    fn number(
        &self,
        name: &str,
        range: RangeInclusive<u64>,
        expected: &str,
    ) -> Result<Option<u64>, Problem> {
        let Some(text) = self.text(name) else { return Ok(None) };
        let number = whole_number(&text).filter(|number| range.contains(number));
        number.map(Some).ok_or_else(|| bad_request(format!("{name} must be {expected}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::MINUTE;

    fn query(text: &str) -> Query {
        Query::parse(text, &["a", "b"]).unwrap()
    }

    #[test]
    fn a_plus_is_a_space_only_in_the_query() {
        assert_eq!(decode("a+b%2Fc%20%C3%A9%2525").unwrap(), "a+b/c é%25");
        let query = query("&a=1+%2B=%26&%62");
        assert_eq!([query.text("a").unwrap(), query.text("b").unwrap()], ["1 +=&", ""]);
    }

    #[test]
    fn a_media_type_keeps_its_plus_however_it_was_encoded() {
        for (given, meant) in [
            ("a=image/svg+xml", "image/svg+xml"),
            ("a=image%2Fsvg%2Bxml", "image/svg+xml"),
            ("a=text/x+y%3B+charset%3Dutf-8", "text/x+y; charset=utf-8"),
        ] {
            assert_eq!(query(given).media_type("a").unwrap(), meant);
        }
    }

    #[test]
    fn each_mistake_is_named() {
        for (text, words) in [
            ("c=1", "no parameter \"c\"; this request takes a, b"),
            ("a=1&a=1", "given twice"),
            ("a=100%", "%25"),
            ("a=%4", "%25"),
            ("a=%zé", "%25"),
            ("a=caf%E9", "not UTF-8"),
        ] {
            let reason = Query::parse(text, &["a", "b"]).err().unwrap().reason;
            assert!(reason.contains(words), "{text}: {reason}");
        }
    }

    #[test]
    fn a_number_is_digits_within_its_range() {
        for wrong in ["a", "a=0", "a=-1", "a=%2B1", "a=1.5", "a=1e3", "a=1s", "a=%D9%A1"] {
            assert!(query(wrong).count("a").is_err(), "{wrong}");
            assert!(query(wrong).flag("a").is_err(), "{wrong}");
        }
        let query = query("a=060&b=99999999999999999999999");
        assert_eq!(query.seconds("a", MINUTE).unwrap(), Some(MINUTE));
        assert!(query.seconds("b", MINUTE).is_err());
        assert_eq!(query.seconds_cut_to("b", MINUTE).unwrap(), MINUTE);
        assert_eq!(query.count("b").unwrap(), Some(u64::MAX));
    }
}
