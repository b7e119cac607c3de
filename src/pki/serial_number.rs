//! A certificate's serial number, in a form that can be compared and stored.

/// The content of a DER INTEGER. Deployed software pads some serial numbers, so padding is removed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SerialNumber(Vec<u8>);

impl SerialNumber {
    /// RFC 5280 allows 20 octets, and some software writes a whole digest.
    const MAX_LEN: usize = 33;

    /// Reads the content of an INTEGER. It gives nothing if that is empty or too long.
    pub fn new(mut content: &[u8]) -> Option<Self> {
        while let [0x00, 0x00..0x80, ..] | [0xff, 0x80..=0xff, ..] = content {
            content = &content[1..];
        }
        (1..=Self::MAX_LEN).contains(&content.len()).then(|| Self(content.into()))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}
