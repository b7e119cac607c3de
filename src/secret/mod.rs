//! Random bytes, and bearer tokens: secrets that give access to whoever presents them.
//!
//! Whoever issues a [`Token`] shows it once, and stores only its digest. A token that is presented
//! later is looked up by its own digest, so neither a stolen database nor the time that a
//! comparison takes gives a token away.

#[cfg(feature = "messenger")]
pub mod passphrase;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use ring::digest::{SHA256, digest};

/// Why it is safe to `expect` an operation that can fail only for lack of entropy.
pub const NO_ENTROPY: &str =
    "the kernel's random number generator does not fail once it has started";

/// The longest token that is accepted. A tunnel's whole handshake may be no longer than this.
const MAX_LEN: usize = 4096;

/// Returns bytes from the system's entropy, which are fit for keys, nonces and ids.
pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect(NO_ENTROPY);
    bytes
}

/// A bearer token. It is one word of printable ASCII, so it can be sent in an HTTP header.
///
/// It has no `Debug`, `Display` or `Serialize`, so that it cannot end up in a log by accident.
#[derive(Clone, Eq)]
pub struct Token(String);

impl Token {
    /// Generates a token of 256 random bits, in hex.
    pub fn random() -> Self {
        Self(hex::encode(random_bytes::<32>()))
    }

    /// Accepts a token that someone has given us, ignoring white space and a byte-order mark around
    /// it. The error never quotes the text.
    pub fn new(text: &str) -> Result<Self, &'static str> {
        let text = text.trim_start_matches('\u{feff}').trim();
        let is_token =
            (1..=MAX_LEN).contains(&text.len()) && text.bytes().all(|c| c.is_ascii_graphic());
        is_token.then(|| Self(text.into())).ok_or("a token is one word of printable ASCII")
    }

    /// Reads a token from a file that holds nothing else.
    pub fn read(path: &Path) -> Result<Self, String> {
        let mut text = String::new();
        let read = File::open(path)
            .and_then(|file| file.take(2 * MAX_LEN as u64).read_to_string(&mut text));
        let token = read.map_err(|error| error.to_string()).and_then(|_| Ok(Self::new(&text)?));
        token.map_err(|problem| format!("cannot read a token from {}: {problem}", path.display()))
    }

    /// Returns the token's text, to be sent or shown to its rightful holder.
    pub fn secret(&self) -> &str {
        &self.0
    }

    /// Returns the SHA-256 of the text, which is what is stored. It needs no salt, because the
    /// tokens that we issue are too random to be guessed.
    pub fn digest(&self) -> [u8; 32] {
        let mut bytes = [0; 32];
        bytes.copy_from_slice(digest(&SHA256, self.0.as_bytes()).as_ref());
        bytes
    }

    /// Returns `text` with a placeholder wherever it quotes this token.
    pub fn redact(&self, text: &str) -> String {
        text.replace(&self.0, "TOKEN")
    }
}

impl PartialEq for Token {
    /// Compares the digests, so that the time taken does not reveal how much of a guess is right.
    fn eq(&self, other: &Self) -> bool {
        self.digest() == other.digest()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_digest_is_the_sha256_of_the_bare_text() {
        assert_eq!(
            hex::encode(Token::new("\u{feff} abc\r\n").unwrap().digest()),
            "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"
        );
    }

    #[test]
    fn a_token_is_one_printable_word_of_limited_length() {
        assert!(Token::new(&"a".repeat(MAX_LEN)).is_ok());
        for wrong in ["", "two words", "two\nlines", "é", &"a".repeat(MAX_LEN + 1)] {
            assert!(Token::new(wrong).is_err(), "{wrong}");
        }
    }

    #[test]
    fn a_random_token_equals_and_hides_only_itself() {
        let (token, other) = (Token::random(), Token::random());
        assert!(token == Token::new(token.secret()).unwrap() && token != other);
        let text = format!("{0} {1} {0}", token.secret(), other.secret());
        assert_eq!(token.redact(&text), format!("TOKEN {} TOKEN", other.secret()));
    }
}
