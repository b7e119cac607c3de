//! A home's card, by which a neighbour knows it. This format is awalad's own.
//!
//! A card has the home's identity key and a session key. It also has the keys that the home had
//! before, each of which has signed the id of the next. So a neighbour who holds an earlier card
//! recognises a later one.

use prost::Message;

use super::decode_protobuf;
use crate::armor::{self, NotFound};
use crate::asn1::Malformed;
use crate::pki::{NodeId, PrivateKey, Pss, PublicKey, SessionKey, SessionKeyPair};

/// The most earlier keys that a card may have.
pub const MAX_EARLIER_KEYS: usize = 15;
/// This has room for that many keys of 4096 bits.
pub const MAX_CARD_SIZE: usize = 20 << 10;
const MAX_KEY_ID_LEN: usize = 64;
const KIND: &str = "card";
const CARD_LABEL: &[u8] = b"awalad card 1\0";
const SUCCESSOR_LABEL: &[u8] = b"awalad successor 1\0";

/// A card whose signatures are all good. Anyone can pass it on, so it does not prove who sent it.
#[derive(Clone, Debug)]
pub struct Card {
    bytes: Vec<u8>,
    /// The ids of the keys before `key`, oldest first.
    earlier: Vec<NodeId>,
    key: PublicKey,
    session_key: SessionKey,
}

/// A key that has been replaced, with its word on which key has replaced it.
#[derive(Clone, PartialEq, Message)]
pub struct EarlierKey {
    #[prost(bytes = "vec", tag = "1")]
    pub spki: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    pub signature: Vec<u8>,
}

#[derive(Message)]
struct Fields {
    #[prost(bytes = "vec", tag = "1")]
    identity_key: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    session_key_id: Vec<u8>,
    #[prost(bytes = "vec", tag = "3")]
    session_key: Vec<u8>,
    #[prost(message, repeated, tag = "4")]
    earlier_keys: Vec<EarlierKey>,
}

#[derive(Message)]
struct Signed {
    #[prost(bytes = "vec", tag = "1")]
    fields: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    signature: Vec<u8>,
}

impl EarlierKey {
    pub fn sign(key: &PrivateKey, successor: NodeId) -> Self {
        let signature = key.sign(&[SUCCESSOR_LABEL, &successor.0].concat());
        Self { spki: key.public().spki().into(), signature }
    }

    /// Gives this key's id, if it has named `successor`.
    pub fn check(&self, successor: NodeId) -> Result<NodeId, Malformed> {
        let key = PublicKey::from_spki(self.spki.clone().into())?;
        let message = [SUCCESSOR_LABEL, &successor.0].concat();
        let verdict = key.verify(Pss::STANDARD, &message, &self.signature);
        Malformed::unless(verdict.is_ok(), "an earlier key's signature").map(|()| key.id())
    }
}

impl Card {
    /// `earlier_keys` are oldest first.
    pub fn sign(
        key: &PrivateKey,
        earlier_keys: Vec<EarlierKey>,
        session_key: SessionKey,
    ) -> Result<Self, Malformed> {
        let fields = Fields {
            identity_key: key.public().spki().into(),
            session_key_id: session_key.id,
            session_key: session_key.spki,
            earlier_keys,
        };
        let fields = fields.encode_to_vec();
        let signed = Signed { signature: key.sign(&[CARD_LABEL, &fields].concat()), fields };
        Self::decode(&signed.encode_to_vec())
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        Malformed::limit("the card's size", bytes.len(), MAX_CARD_SIZE)?;
        let signed: Signed = decode_protobuf(bytes, "the card")?;
        let fields: Fields = decode_protobuf(&signed.fields, "the card")?;
        Malformed::limit("the number of keys", fields.earlier_keys.len(), MAX_EARLIER_KEYS)?;
        Malformed::limit("the session key's id", fields.session_key_id.len(), MAX_KEY_ID_LEN)?;
        let key = PublicKey::from_spki(fields.identity_key.into())?;
        let message = [CARD_LABEL, &signed.fields].concat();
        let verdict = key.verify(Pss::STANDARD, &message, &signed.signature);
        Malformed::unless(verdict.is_ok(), "the card's signature")?;
        let mut earlier = Vec::new();
        for predecessor in fields.earlier_keys.iter().rev() {
            earlier.insert(0, predecessor.check(earlier.first().copied().unwrap_or(key.id()))?);
        }
        let session_key = SessionKey { id: fields.session_key_id, spki: fields.session_key };
        Malformed::unless(SessionKeyPair::generate_for(&session_key).is_some(), "the session key")?;
        Ok(Self { bytes: bytes.into(), earlier, key, session_key })
    }

    /// Finds the one card in a text that a person has passed on. The error says what to do.
    pub fn find(text: &str) -> Result<Self, &'static str> {
        armor::find(KIND, text, |bytes| Self::decode(bytes).ok()).map_err(|fault| match fault {
            NotFound::Absent => {
                "it holds no card; the other home gets one from `awalad neighbours card`, and an invitation is for `awalad contacts add`"
            }
            NotFound::Damaged => {
                "the card is damaged or cut short; have it sent again, as a file if need be"
            }
            NotFound::TooNew => "the card is from a newer release of awalad; upgrade to add it",
            NotFound::Several => "it holds several cards; keep only the one that is meant",
        })
    }

    /// The card as one line of text.
    pub fn text(&self) -> String {
        armor::encode(KIND, &self.bytes)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The home's present identity key.
    pub fn key(&self) -> &PublicKey {
        &self.key
    }

    /// The ids of all its keys, oldest first.
    pub fn ids(&self) -> impl Iterator<Item = NodeId> {
        self.earlier.iter().copied().chain([self.key.id()])
    }

    pub fn session_key(&self) -> &SessionKey {
        &self.session_key
    }
}
