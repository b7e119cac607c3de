//! What each end of a connection between neighbours sends to prove who it is. This format is
//! awalad's own.
//!
//! The signature covers a value that only the two ends of one TLS session share. So whoever stands
//! between two homes, with a session to each, cannot pass the proof on.

use prost::Message;

use super::{Card, MAX_CARD_SIZE, decode_protobuf};
use crate::asn1::Malformed;
use crate::pki::{PrivateKey, Pss};

/// The most that a proof takes, even in a sealed box.
pub const MAX_PROOF_SIZE: usize = MAX_CARD_SIZE + 1024;

/// Which end of the connection a proof is from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkEnd {
    Dialler,
    Listener,
}

/// Parcels go one way on each connection, whichever end has dialled it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    FromDialler,
    ToDialler,
}

#[derive(Debug)]
pub struct LinkProof {
    pub card: Card,
    pub flow: Flow,
}

#[derive(Message)]
struct Fields {
    #[prost(bytes = "vec", tag = "1")]
    card: Vec<u8>,
    #[prost(bool, tag = "2")]
    dialler_sends: bool,
    #[prost(bytes = "vec", tag = "3")]
    signature: Vec<u8>,
}

impl LinkProof {
    /// `key` is the card's identity key, and `binding` is the value that TLS has exported.
    pub fn sign(&self, key: &PrivateKey, end: LinkEnd, binding: &[u8]) -> Vec<u8> {
        let dialler_sends = self.flow == Flow::FromDialler;
        let signature = key.sign(&plaintext(end, binding, dialler_sends));
        Fields { card: self.card.bytes().into(), dialler_sends, signature }.encode_to_vec()
    }

    /// Reads a proof, if the holder of its card's key has made it as this end of this session.
    pub fn verify(bytes: &[u8], end: LinkEnd, binding: &[u8]) -> Result<Self, Malformed> {
        let Fields { card, dialler_sends, signature } = decode_protobuf(bytes, "the proof")?;
        let (card, message) = (Card::decode(&card)?, plaintext(end, binding, dialler_sends));
        let verdict = card.key().verify(Pss::STANDARD, &message, &signature);
        Malformed::unless(verdict.is_ok(), "the proof's signature")?;
        Ok(Self { card, flow: if dialler_sends { Flow::FromDialler } else { Flow::ToDialler } })
    }
}

fn plaintext(end: LinkEnd, binding: &[u8], dialler_sends: bool) -> Vec<u8> {
    let label: &[u8] = match end {
        LinkEnd::Dialler => b"awalad dialler 1\0",
        LinkEnd::Listener => b"awalad listener 1\0",
    };
    [label, binding, &[dialler_sends.into()]].concat()
}
