//! The messages of a parcel collection (RS-016).

use crate::asn1::{self, Fields, Malformed, tag};

/// How many nodes one connection may collect for.
const MAX_SIGNATURES: usize = 64;
const MAX_DELIVERY_ID_LEN: usize = 127;

/// The nonce that a gateway asks a collector to sign.
#[derive(Debug, PartialEq, Eq)]
pub struct Challenge<'a> {
    pub nonce: &'a [u8],
}

impl<'a> Challenge<'a> {
    pub fn decode(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut fields = Fields::of_sequence(bytes, "the challenge")?;
        let nonce = fields.implicit(0, "the nonce")?.content;
        fields.end().map(|()| Self { nonce })
    }

    pub fn encode(&self) -> Vec<u8> {
        asn1::implicit_sequence(&[self.nonce])
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct ChallengeResponse<'a> {
    /// One detached signature of the nonce for each node.
    pub signatures: Vec<&'a [u8]>,
}

impl<'a> ChallengeResponse<'a> {
    pub fn decode(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut fields = Fields::of_sequence(bytes, "the handshake response")?;
        let list = fields.required(tag::constructed(0), "the list of signatures")?;
        fields.end()?;
        let members = list.members(tag::OCTET_STRING, MAX_SIGNATURES)?;
        Ok(Self { signatures: members.iter().map(|member| member.content).collect() })
    }

    pub fn encode(&self) -> Vec<u8> {
        let members = self.signatures.iter().map(|s| asn1::element(tag::OCTET_STRING, &[s]));
        let list = asn1::element(tag::constructed(0), &[&members.collect::<Vec<_>>().concat()]);
        asn1::element(tag::SEQUENCE, &[&list])
    }
}

/// A parcel on its way to a collector, which acknowledges it by sending back the bare id.
#[derive(Debug, PartialEq, Eq)]
pub struct ParcelDelivery<'a> {
    pub id: &'a str,
    pub parcel: &'a [u8],
}

impl<'a> ParcelDelivery<'a> {
    pub fn decode(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut fields = Fields::of_sequence(bytes, "the delivery")?;
        let id = fields.implicit(0, "the delivery id")?.visible_string(MAX_DELIVERY_ID_LEN)?;
        let parcel = fields.implicit(1, "the parcel")?.content;
        fields.end().map(|()| Self { id, parcel })
    }

    /// The encoding up to the parcel itself, so that the parcel can be streamed after it.
    pub fn prefix(id: &str, parcel_len: usize) -> Vec<u8> {
        asn1::pair_prefix(id.as_bytes(), parcel_len)
    }
}
