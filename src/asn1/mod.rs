//! The little of ASN.1 that Awala needs, on top of the `der` crate.
//!
//! Deployed software emits BER, and signatures cover bytes as they were sent. So `read` borrows
//! from the input and never re-encodes it, while `write` always produces DER. `octets` handles an
//! OCTET STRING that came in chunks, and `oid` lists the object identifiers.

mod octets;
pub mod oid;
mod read;
mod write;

pub use octets::{MAX_CHUNKS, Octets};
pub use read::{Element, Fields, INDEFINITE_LENGTH, read_header};
pub use write::{
    Ends, NestedEncoder, date, element, encoded, header, implicit_sequence, pair_prefix, unsigned,
};

/// Identifier octets. Awala uses no tag that needs more than one.
pub mod tag {
    pub const BOOLEAN: u8 = 0x01;
    pub const INTEGER: u8 = 0x02;
    pub const BIT_STRING: u8 = 0x03;
    pub const OCTET_STRING: u8 = 0x04;
    pub const NULL: u8 = 0x05;
    pub const OID: u8 = 0x06;
    pub const BMP_STRING: u8 = 0x1e;
    pub const SEQUENCE: u8 = 0x30;
    pub const SET: u8 = 0x31;
    pub const CONSTRUCTED: u8 = 0x20;

    /// The tag `[number]`, for an element that holds a plain value.
    pub const fn primitive(number: u8) -> u8 {
        0x80 | number
    }

    /// The tag `[number]`, for an element that holds other elements.
    pub const fn constructed(number: u8) -> u8 {
        primitive(number) | CONSTRUCTED
    }
}

/// Why some bytes are not the structure that they should be. The message never quotes the bytes, so
/// it is safe to log.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("it is cut short")]
    Truncated,
    #[error("it is not valid ASN.1")]
    Encoding,
    #[error("it is nested too deeply")]
    TooDeep,
    #[error("it has data where it should have ended")]
    TrailingData,
    #[error("{0} is missing or wrong")]
    Field(&'static str),
    #[error("{what} is over the limit of {limit}")]
    OverLimit { what: &'static str, limit: usize },
}

impl Malformed {
    /// Refuses an `amount` above `limit`.
    pub fn limit(what: &'static str, amount: usize, limit: usize) -> Result<(), Self> {
        if amount > limit { Err(Self::OverLimit { what, limit }) } else { Ok(()) }
    }

    /// Fails with an error that names the field `what`, unless `holds` is true.
    pub fn unless(holds: bool, what: &'static str) -> Result<(), Self> {
        if holds { Ok(()) } else { Err(Self::Field(what)) }
    }
}

impl From<der::Error> for Malformed {
    fn from(error: der::Error) -> Self {
        match error.kind() {
            der::ErrorKind::Incomplete { .. } => Self::Truncated,
            der::ErrorKind::NestingDepth => Self::TooDeep,
            _ => Self::Encoding,
        }
    }
}

#[cfg(test)]
mod tests;
