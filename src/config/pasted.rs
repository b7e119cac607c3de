//! Repairs settings that were damaged on their way through a word processor, a chat or a shell,
//! and quotes them for error messages with any password left out.

use crate::text_file::is_blank;

const CURLY_DOUBLE: [char; 6] = ['“', '”', '„', '‟', '«', '»'];
const CURLY_SINGLE: [char; 4] = ['‘', '’', '‚', '‛'];

/// Straightens the quotes and spaces of each line that is not TOML as it stands. The other lines
/// stay as they are, since a password or a path may hold any character.
pub(super) fn straighten(text: &str) -> String {
    let straighten_line = |line: &str| {
        // A byte-order mark is TOML only on the first line.
        let line = line.trim_start_matches('\u{feff}');
        if line.is_ascii() || line.parse::<toml::Table>().is_ok() {
            return line.to_owned();
        }
        let line = line.replace(CURLY_DOUBLE, "\"").replace(|c| c != '\n' && is_blank(c), " ");
        // Every second part lies within double quotes, where a curly single quote is an apostrophe.
        let straighten_part = |(place, part): (usize, &str)| {
            if place % 2 == 0 { part.replace(CURLY_SINGLE, "'") } else { part.to_owned() }
        };
        line.split('"').enumerate().map(straighten_part).collect::<Vec<_>>().join("\"")
    };
    text.split_inclusive('\n').map(straighten_line).collect()
}

/// Returns a value without the white space and the pair of quotes around it. An environment file
/// keeps both, where a shell would have removed them.
pub(super) fn bare(value: &str) -> &str {
    let value = value.trim_matches(is_blank);
    let within = |quotes: &[char]| value.strip_prefix(quotes)?.strip_suffix(quotes);
    let inside = [&['"'][..], &['\''], &CURLY_DOUBLE, &CURLY_SINGLE].into_iter().find_map(within);
    inside.map_or(value, |inside| inside.trim_matches(is_blank))
}

/// Formats a value for an error message: in quotes, printable, and without a URL's password.
pub(super) fn quoted(value: &str) -> String {
    format!("\"{}\"", without_password(value))
}

pub(super) fn without_password(value: &str) -> String {
    let shown = match value.rsplit_once('@') {
        Some((login, host)) => {
            let scheme = login.find("://").map_or("", |end| &login[..end + 3]);
            &format!("{scheme}USER:PASSWORD@{host}")
        }
        None => value,
    };
    shown.escape_debug().to_string()
}
