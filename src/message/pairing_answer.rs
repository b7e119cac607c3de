//! The payloads of a home's request to pair by courier, and of its Internet gateway's answer. These
//! formats are awalad's own. A RAMF message's type is not signed, so each payload says what it is.

use prost::Message;

use super::{Registration, decode_protobuf};
use crate::asn1::Malformed;

/// A request or an answer is little more than two or three certificates.
pub const MAX_PAIRING_MESSAGE_SIZE: usize = 16 << 10;
/// The whole payload of a request.
pub const PAIRING_REQUEST: &[u8] = b"awalad pairing request 1\0";
const ANSWER_LABEL: &[u8] = b"awalad pairing answer 1\0";

#[derive(Debug, PartialEq)]
pub enum PairingAnswer {
    Paired(Registration),
    /// The reason is another node's text, so it is not safe to show as it is.
    Refused(String),
}

#[derive(Message)]
struct Fields {
    #[prost(bytes = "vec", optional, tag = "1")]
    registration: Option<Vec<u8>>,
    #[prost(string, tag = "2")]
    refusal: String,
}

impl PairingAnswer {
    pub fn encode(&self) -> Vec<u8> {
        let (registration, refusal) = match self {
            Self::Paired(registration) => (Some(registration.encode()), String::new()),
            Self::Refused(reason) => (None, reason.clone()),
        };
        [ANSWER_LABEL, &Fields { registration, refusal }.encode_to_vec()].concat()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        Malformed::limit("the answer's size", bytes.len(), MAX_PAIRING_MESSAGE_SIZE)?;
        let bytes = bytes.strip_prefix(ANSWER_LABEL).ok_or(Malformed::Field("the answer"))?;
        let Fields { registration, refusal } = decode_protobuf(bytes, "the answer")?;
        match registration {
            Some(registration) => Registration::decode(&registration).map(Self::Paired),
            None => Ok(Self::Refused(refusal)),
        }
    }
}
