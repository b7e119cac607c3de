//! The messages that two gateways exchange inside cargo, and inside cargo collection authorizations
//! (CCAs), as RS-000 defines them.

use super::{Header, MessageKind};
use crate::asn1::{self, Fields, Malformed, tag};
use crate::pki::{Certificate, CertificationPath, NodeId, PathForm};

pub const MAX_CARGO_PLAINTEXT: usize = 8_322_048;
/// An upper bound on the bytes that encrypting and signing add. They are reserved from the start,
/// since growing the buffer later would copy a whole cargo.
pub const SEALING_OVERHEAD: usize = 16 << 10;
/// The length of the ASN.1 header of a long list of messages.
const HEADER_LEN: usize = 5;
const MAX_NAME_LEN: usize = 127;

/// Builds a cargo's plaintext, which is a list of messages.
pub struct MessageSet {
    bytes: Vec<u8>,
    limit: usize,
}

impl MessageSet {
    /// Starts a list that will take no more than `limit` octets, and no more than a cargo can hold.
    pub fn new(limit: usize) -> Self {
        let limit = limit.min(MAX_CARGO_PLAINTEXT);
        Self { bytes: Vec::with_capacity(limit + SEALING_OVERHEAD), limit }
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Starts a message of `len` octets, which the caller must then add with [`Self::extend`].
    /// Returns false, and adds nothing, if there is no room.
    pub fn begin_message(&mut self, len: usize) -> bool {
        let header = asn1::header(tag::OCTET_STRING, len);
        let fits = HEADER_LEN + self.bytes.len() + header.len() + len <= self.limit;
        if fits {
            self.extend(&header);
        }
        fits
    }

    pub fn extend(&mut self, piece: &[u8]) {
        self.bytes.extend_from_slice(piece);
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Takes back all that has been added since the set had this length.
    pub fn truncate(&mut self, len: usize) {
        self.bytes.truncate(len);
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.bytes.splice(..0, asn1::header(tag::SEQUENCE, self.bytes.len()));
        self.bytes
    }

    /// Iterates over the messages in a plaintext. An entry of the wrong type is returned as an
    /// empty message.
    pub fn read(plaintext: &[u8]) -> Result<impl Iterator<Item = &[u8]>, Malformed> {
        Malformed::limit("the cargo's plaintext", plaintext.len(), MAX_CARGO_PLAINTEXT)?;
        let mut list = Some(Fields::of_sequence(plaintext, "the list of messages")?);
        Ok(std::iter::from_fn(move || {
            let entry = list.as_mut().filter(|list| !list.is_empty())?.any("a message");
            let entry = entry.inspect_err(|_| list = None).ok();
            Some(
                entry
                    .filter(|entry| entry.tag == tag::OCTET_STRING)
                    .map_or(&[][..], |entry| entry.content),
            )
        }))
    }
}

/// A parcel collection acknowledgement (PCA), which says that the other gateway has stored the
/// parcel that it names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Acknowledgement {
    pub sender: NodeId,
    pub recipient_id: String,
    pub message_id: String,
}

impl Acknowledgement {
    pub fn of(sender: NodeId, header: &Header) -> Self {
        Self {
            sender,
            recipient_id: header.recipient_id.clone(),
            message_id: header.message_id.clone(),
        }
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut fields =
            Fields::of_sequence(body(bytes, MessageKind::PCA)?, "the acknowledgement")?;
        let mut text = |number, name| fields.implicit(number, name)?.visible_string(MAX_NAME_LEN);
        let acknowledgement = Self {
            sender: text(0, "the sender")?.parse().or(Err(Malformed::Field("the sender")))?,
            recipient_id: text(1, "the recipient")?.into(),
            message_id: text(2, "the parcel's id")?.into(),
        };
        fields.end().map(|()| acknowledgement)
    }

    pub fn encode(&self) -> Vec<u8> {
        let names = [&self.sender.to_string(), &self.recipient_id, &self.message_id];
        let fields = asn1::implicit_sequence(&names.map(|name| name.as_bytes()));
        [MessageKind::PCA.format_signature(), fields].concat()
    }
}

/// A certificate rotation: a private gateway's new certificate, with its issuer's.
#[derive(Clone, Debug, PartialEq)]
pub struct Rotation(pub CertificationPath);

impl Rotation {
    pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        CertificationPath::decode(body(bytes, MessageKind::CERTIFICATE_ROTATION)?).map(Self)
    }

    pub fn encode(&self, form: PathForm) -> Vec<u8> {
        [MessageKind::CERTIFICATE_ROTATION.format_signature(), self.0.encode(form)].concat()
    }
}

/// The plaintext of a CCA. It holds the cargo delivery authorization (CDA) under which cargo may be
/// sent back.
#[derive(Clone, Debug, PartialEq)]
pub struct CollectionRequest(pub Certificate);

impl CollectionRequest {
    pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut fields = Fields::of_sequence(bytes, "the collection request")?;
        let authorization = Certificate::decode(fields.implicit(0, "the authorization")?.content)?;
        fields.end().map(|()| Self(authorization))
    }

    pub fn encode(&self) -> Vec<u8> {
        asn1::implicit_sequence(&[self.0.der()])
    }
}

fn body(bytes: &[u8], wanted: MessageKind) -> Result<&[u8], Malformed> {
    let (kind, body) = MessageKind::split(bytes)?;
    Malformed::unless(kind == wanted, "the message type").map(|()| body)
}
