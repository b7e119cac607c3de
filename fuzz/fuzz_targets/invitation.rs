//! Invitations: finding one in any text, and decoding whatever its base32 may hold.

#![no_main]

use awalad::endpoint_wire::Invitation;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    Invitation::find(&String::from_utf8_lossy(bytes)).ok();

    let text = format!("awalad-invitation-1-{}0", data_encoding::BASE32_NOPAD.encode(bytes));
    let lines = text.as_bytes().chunks(61).map(|line| format!("> {}\r\n", line.escape_ascii()));
    let verdict = |text: &str| Invitation::find(text).map(|found| found.session_key);
    assert_eq!(verdict(&lines.collect::<String>()), verdict(&text));
});
