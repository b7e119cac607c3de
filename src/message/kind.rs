//! The format signature that starts every channel message.

use crate::asn1::Malformed;

const PREFIX: &[u8] = b"Awala";
const VERSION: u8 = 0;

/// The concrete message type. Those from 0xd0 on are awalad's own, and RS-001 reserves the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MessageKind(pub u8);

impl MessageKind {
    pub const CERTIFICATE_ROTATION: Self = Self(0x10);
    pub const GATEWAY_REVOCATION: Self = Self(0x11);
    pub const CARGO: Self = Self(0x43);
    pub const CCA: Self = Self(0x44);
    pub const PARCEL: Self = Self(0x50);
    pub const PCA: Self = Self(0x51);
    /// A notice of withdrawn PDAs.
    pub const DEAUTHORIZATIONS: Self = Self(0xd0);
    /// A home's present card, for a neighbour that it reaches by stick.
    pub const CARD: Self = Self(0xd1);
    pub const PAIRING_REQUEST: Self = Self(0xd2);
    pub const PAIRING_ANSWER: Self = Self(0xd3);

    /// Reads the format signature, giving the type and the rest of the message.
    pub fn split(bytes: &[u8]) -> Result<(Self, &[u8]), Malformed> {
        match bytes.strip_prefix(PREFIX) {
            Some(&[kind, VERSION, ref rest @ ..]) => Ok((Self(kind), rest)),
            Some([_, _, ..]) => Err(Malformed::Field("the format version")),
            _ => Err(Malformed::Field("the format signature")),
        }
    }

    /// Returns the format signature, which has seven octets. RS-001 says ten, but lists only these
    /// seven, and no software sends more.
    pub fn format_signature(self) -> Vec<u8> {
        [PREFIX, &[self.0, VERSION]].concat()
    }
}
