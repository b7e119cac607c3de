//! Bytes as text that survives being wrapped, quoted and pasted among other words.
//!
//! The text is a marker such as `awalad-card-1-`, base32 and a final `0`. Only its letters and digits
//! count, in either case, so whatever mail and chat programs put between them does no harm.

use data_encoding::BASE32_NOPAD;

/// Each try may cost a signature check.
const MAX_CANDIDATES: usize = 32;

/// Why a text does not give exactly one of the things that were looked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NotFound {
    Absent,
    Damaged,
    /// Its marker has a version that this release does not know.
    TooNew,
    Several,
}

/// `kind` is one word in lower case, which says what the bytes are.
pub fn encode(kind: &str, bytes: &[u8]) -> String {
    format!("awalad-{kind}-1-{}0", BASE32_NOPAD.encode(bytes).to_lowercase())
}

/// Finds the one thing of this kind in `text`. It may be there several times, and beside damaged copies.
pub fn find<T>(kind: &str, text: &str, decode: impl Fn(&[u8]) -> Option<T>) -> Result<T, NotFound> {
    let (symbols, marker) = (symbols_of(text), format!("AWALAD{}", kind.to_uppercase()));
    let (mut found, mut failure) = (None::<(&str, T)>, NotFound::Absent);
    for candidate in symbols.split(&marker).skip(1).take(MAX_CANDIDATES) {
        let Some(rest) = candidate.strip_prefix('1') else {
            // Prose may speak of an "awalad invitation", but not with a number and pages of it.
            if candidate.starts_with(|c: char| c.is_ascii_digit()) && candidate.len() > 1000 {
                failure = NotFound::TooNew;
            }
            continue;
        };
        let encoded = rest.split('0').next().unwrap_or_default();
        let bytes = BASE32_NOPAD.decode(encoded.as_bytes()).ok();
        match (bytes.and_then(|bytes| decode(&bytes)), &found) {
            (None, _) => failure = NotFound::Damaged,
            (Some(thing), None) => found = Some((encoded, thing)),
            (Some(_), Some((first, _))) if *first == encoded => {}
            (Some(_), Some(_)) => return Err(NotFound::Several),
        }
    }
    found.map(|(_, thing)| thing).ok_or(failure)
}

/// The letters and digits of `text` in upper case, less those that quoting and markup have added.
fn symbols_of(text: &str) -> String {
    let mut text = text.replace("&gt;", ">");
    for line_break in ["<br>", "<br/>", "<br />", "<wbr>", "&nbsp;", "\\r", "\\n"] {
        text = text.replace(line_break, "\n");
    }
    let symbols = text.split(['\n', '\r']).flat_map(|line| without_quoting(line).chars());
    symbols.filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_uppercase()).collect()
}

/// Takes off the marks of quoting, which may have initials in them, as in `> AB> `.
fn without_quoting(mut line: &str) -> &str {
    while let Some((mark, rest)) = line.split_once('>')
        && mark.trim().len() <= 3
    {
        line = rest;
    }
    line
}
