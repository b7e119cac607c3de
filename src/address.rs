//! The two kinds of address in Awala: node ids, and Internet addresses.

use std::fmt;
use std::str::FromStr;

use crate::textual::serde_as_text;

/// A node's address: the SHA-256 of its public key, written as `0` and 64 hex digits (RS-000).
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub [u8; 32]);

impl NodeId {
    /// Reads an id's digest without the leading `0`, in hex of either case.
    pub fn from_hex_digest(digits: &[u8]) -> Option<Self> {
        let mut digest = [0; 32];
        hex::decode_to_slice(digits, &mut digest).ok().map(|()| Self(digest))
    }
}

impl FromStr for NodeId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.strip_prefix('0')
            .and_then(|digits| Self::from_hex_digest(digits.as_bytes()))
            .ok_or("a node id is 0 followed by 64 hex digits")
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "0{}", hex::encode(self.0))
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

serde_as_text!(NodeId);

pub const MAX_DOMAIN_LEN: usize = 253;

/// Whether `text` is a domain name with a dot: no IP address, no port and no `localhost`.
pub fn is_internet_address(text: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-')
            && !label.starts_with('-')
            && !label.ends_with('-')
    };
    let ends_in_a_name = (text.rsplit_once('.'))
        .is_some_and(|(_, last)| last.starts_with(|c: char| c.is_ascii_alphabetic()));
    text.len() <= MAX_DOMAIN_LEN && ends_in_a_name && text.split('.').all(is_label)
}
