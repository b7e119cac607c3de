//! Access tokens and client tokens.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::pki::{Hash, random_bytes};

/// A whole handshake may have no more.
const MAX_LEN: usize = 4096;

/// It can stand in a header. It has no `Debug` or `Display`, so that it cannot end up in a log.
#[derive(Clone, PartialEq, Eq)]
pub struct Token(String);

impl Token {
    pub fn random() -> Self {
        Self(hex::encode(random_bytes::<32>()))
    }

    pub fn new(text: &str) -> Result<Self, &'static str> {
        let text = text.trim_start_matches('\u{feff}').trim();
        let is_token =
            (1..=MAX_LEN).contains(&text.len()) && text.bytes().all(|c| c.is_ascii_graphic());
        is_token.then(|| Self(text.into())).ok_or("a token is one word of printable ASCII")
    }

    pub fn for_client(text: &str) -> Result<Self, &'static str> {
        let is_fit = |Self(text): &Self| {
            (32..=128).contains(&text.len())
                && text.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-')
        };
        Self::new(text)
            .ok()
            .filter(is_fit)
            .ok_or("a client token has 32 to 128 letters, digits and hyphens")
    }

    pub fn read(path: &Path) -> Result<Self, String> {
        let mut text = String::new();
        let read = File::open(path)
            .and_then(|file| file.take(2 * MAX_LEN as u64).read_to_string(&mut text));
        let token = read.map_err(|error| error.to_string()).and_then(|_| Ok(Self::new(&text)?));
        token.map_err(|problem| format!("cannot read a token from {}: {problem}", path.display()))
    }

    pub fn secret(&self) -> &str {
        &self.0
    }

    pub(super) fn digest(&self) -> [u8; 32] {
        Hash::sha256([self.0.as_bytes()])
    }
}
