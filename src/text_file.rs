//! Reading small files that people write, however their editor saved them, and telling which
//! characters are safe to show.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// A system's whole bundle of certificates takes under half a MiB, or twice that in UTF-16.
const MAX_SIZE: u64 = 2 << 20;

/// Reads a whole file, unless it is too large to be one that a person wrote.
pub fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_SIZE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_SIZE {
        return Err(io::Error::other("it is larger than 2 MiB"));
    }
    Ok(bytes)
}

/// Reads a file as text, without a byte-order mark and with Unix line ends.
pub fn read(path: &Path) -> io::Result<String> {
    Ok(normalize(&read_bytes(path)?))
}

/// Turns a file's bytes into text, as [`read`] does.
pub fn normalize(bytes: &[u8]) -> String {
    decode(bytes).trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")
}

/// Decodes text whose encoding is unknown. Besides UTF-8, editors save UTF-16 with or without a
/// byte-order mark, and Latin-1 without saying so.
pub fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    match bytes {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(u16::from_be_bytes),
        _ => decode_bytewise(bytes),
    }
}

/// Reads UTF-8, and takes any byte that is not part of that for Latin-1.
pub fn decode_bytewise(bytes: &[u8]) -> String {
    (bytes.utf8_chunks())
        .flat_map(|chunk| chunk.valid().chars().chain(chunk.invalid().iter().map(|&b| b.into())))
        .collect()
}

/// Whether `c` is white space, or an invisible character that comes along with pasted text: a
/// byte-order mark, a zero-width space, or a mark that sets the direction of writing.
pub fn is_blank(c: char) -> bool {
    c.is_whitespace()
        || matches!(c, '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}')
        || matches!(c, '\u{2060}' | '\u{2066}'..='\u{2069}' | '\u{feff}')
}

/// Whether `c` starts a line, commands a terminal, or changes the direction of the text after it. The
/// joiners that Persian and emoji need do not, and nor do the simple marks of direction.
pub fn steers_text(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Makes another host's text safe for a log or a terminal: it is cut to `limit` characters, and
/// anything but printable ASCII becomes `?`.
pub fn harmless(text: &str, limit: usize) -> String {
    let safe = |c: char| if (' '..='~').contains(&c) { c } else { '?' };
    text.trim().chars().take(limit).map(safe).collect()
}
