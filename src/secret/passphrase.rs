//! Reads a passphrase, so that it is the same whether it comes from a file, a prompt or a request.

use crate::text_file;

/// A terminal takes no longer line.
pub const MAX_FILE_SIZE: usize = 4096;

/// Takes the one line in `bytes` that is not blank. What could not be typed at a prompt is refused,
/// so that a passphrase from a file always works there too.
pub fn parse(bytes: &[u8]) -> Result<String, &'static str> {
    let text = text_file::normalize(bytes);
    let mut lines = text.lines().filter(|line| !line.chars().all(text_file::is_blank));
    match (lines.next(), lines.next()) {
        (None, _) => Err("the passphrase is empty"),
        (_, Some(_)) => Err("a passphrase is one line, but its file has several"),
        (Some(text), None) if text.contains(|c: char| c.is_control() && c != '\t') => {
            Err("the passphrase has a control character in it, such as an arrow key gives")
        }
        (Some(text), None) => Ok(text.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_passphrase_is_the_same_however_its_file_was_saved() {
        let utf16: Vec<_> =
            "\u{feff}café  olé\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        let utf8 = ["café  olé", "café  olé\n", "\u{feff}café  olé\r\n", "café  olé\n\n  \n"];
        for bytes in utf8.map(str::as_bytes).into_iter().chain([&utf16[..], b"caf\xe9  ol\xe9"]) {
            assert_eq!(parse(bytes).as_deref(), Ok("café  olé"), "{bytes:?}");
        }
        assert_eq!(parse(b" spaced \n").as_deref(), Ok(" spaced "));
    }

    #[test]
    fn what_is_not_one_line_of_text_is_refused() {
        for bytes in ["", "\r\n", "two\nlines", "left\u{1b}[D"] {
            assert!(parse(bytes.as_bytes()).is_err(), "{bytes:?}");
        }
    }
}
