//! The fields of a RAMF message that come before its payload.

use std::time::Duration;

use crate::asn1::{self, Fields, Malformed, Octets, tag};
use crate::clock::Timestamp;

/// The longest lifetime of a message, in seconds: 180 days.
pub const MAX_TTL: u32 = 15_552_000;
const MAX_ADDRESS_LEN: usize = 127;
/// RS-001 says 63 in one place and 256 in another. Deployed software allows 64.
const MAX_MESSAGE_ID_LEN: usize = 64;
const MAX_PAYLOAD_SIZE: usize = 8 * 1024 * 1024;
/// How much of the content is copied to read the fields from. It is well above what they can take,
/// so that a field over its limit is reported as that, and not as cut short.
pub(super) const PREFIX_LEN: usize = 2048;

/// A RAMF message's header. Its strings are printable ASCII, so they are safe to log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub recipient_id: String,
    pub internet_address: Option<String>,
    pub message_id: String,
    pub created_at: Timestamp,
    /// The message's lifetime from `created_at`, in seconds.
    pub ttl: u32,
}

impl Header {
    pub fn expires_at(&self) -> Timestamp {
        self.created_at + Duration::from_secs(self.ttl.into())
    }

    /// Reads the fields, and gives the offset of the payload, which fills the rest of `content`.
    pub(super) fn decode(content: &Octets<'_>) -> Result<(Self, usize), Malformed> {
        Self::decode_prefix(&content.prefix(PREFIX_LEN), content.len())
    }

    /// Like [`Self::decode`], given the first [`PREFIX_LEN`] bytes of the content and its length.
    pub(super) fn decode_prefix(
        prefix: &[u8],
        total_len: usize,
    ) -> Result<(Self, usize), Malformed> {
        // Steps into an element that must run to the end of the content, beyond the prefix.
        let enter = |bytes, tag, name| {
            Malformed::unless(<[u8]>::first(bytes) == Some(&tag), name)?;
            let (length, inside) = asn1::read_header(bytes)?;
            let offset = prefix.len() - inside.len();
            Malformed::unless(offset.checked_add(length) == Some(total_len), name)?;
            Ok::<_, Malformed>((inside, offset))
        };
        let mut fields = Fields(enter(prefix, tag::SEQUENCE, "the list of fields")?.0);

        let mut recipient = fields.required(tag::constructed(0), "the recipient")?.fields();
        let id = recipient.implicit(0, "the recipient's id")?.visible_string(MAX_ADDRESS_LEN)?;
        let address = recipient.optional(tag::primitive(1), "the Internet address")?;
        let address = address.map(|address| address.visible_string(MAX_ADDRESS_LEN)).transpose()?;
        recipient.end()?;

        let message_id = fields.implicit(1, "the message id")?;
        let header = Self {
            recipient_id: id.into(),
            internet_address: address.map(Into::into),
            message_id: message_id.visible_string(MAX_MESSAGE_ID_LEN)?.into(),
            created_at: fields.implicit(2, "the creation time")?.date()?,
            ttl: fields.implicit(3, "the TTL")?.unsigned()?,
        };
        Malformed::limit("the TTL", header.ttl as usize, MAX_TTL as usize)?;

        let (_, payload_offset) = enter(fields.0, tag::primitive(4), "the payload")?;
        Malformed::limit("the payload's size", total_len - payload_offset, MAX_PAYLOAD_SIZE)?;
        Ok((header, payload_offset))
    }

    /// Encodes all the fields, up to the payload itself.
    pub(super) fn encode(&self, payload_len: usize) -> Result<Vec<u8>, Malformed> {
        let field = |number, value: &[u8]| asn1::element(tag::primitive(number), &[value]);
        let address = self.internet_address.as_ref().map(|address| field(1, address.as_bytes()));
        let recipient = [field(0, self.recipient_id.as_bytes()), address.unwrap_or_default()];
        let fields = [
            asn1::element(tag::constructed(0), &[&recipient.concat()]),
            field(1, self.message_id.as_bytes()),
            field(2, &asn1::date(self.created_at)),
            field(3, &asn1::unsigned(self.ttl.into())),
            asn1::header(tag::primitive(4), payload_len),
        ]
        .concat();
        let prefix = [asn1::header(tag::SEQUENCE, fields.len() + payload_len), fields].concat();
        // Reading it back applies every limit, from the one place that knows them.
        Self::decode_prefix(&prefix, prefix.len() + payload_len)?;
        Ok(prefix)
    }
}
