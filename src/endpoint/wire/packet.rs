//! The one type of service message that two accounts on `awalad` exchange, besides pings.
//!
//! A packet may hold a piece of a message, receipts, an authorization, or none of these. One without
//! a piece is called a note.

use bytes::Bytes;
use prost::Message;

use super::{Authorization, Layout, MAX_CHUNKS_PER_PIECE, PieceSet};
use crate::endpoint::views::{MAX_FILE_SIZE, MAX_TEXT_SIZE};
use crate::message::Malformed;
use crate::pki::{Hash, NodeId, PrivateKey, Pss, PublicKey, SessionKey};

pub const PACKET_TYPE: &str = "application/vnd.awalad.packet-v1";
/// The limit on a packet's encoded receipts, which bounds the memory that they take when decoded.
pub const MAX_RECEIPTS_SIZE: usize = 16 << 10;
const MAX_PACKET_SIZE: usize = 1 << 20;
const MAX_DESCRIPTION_SIZE: usize = MAX_TEXT_SIZE + 2048;
const SIGNING_LABEL: &[u8] = b"awalad packet 1\0";

/// The random id of a message, which outlasts its parcels.
pub type WireId = [u8; 16];

#[derive(Default)]
pub struct Packet {
    /// The sender's authorization for the recipient, until the recipient has confirmed it.
    pub authorization: Option<Authorization>,
    /// The serial of the recipient's authorization that the sender holds, which confirms it.
    pub held_serial: i64,
    /// The serial of the session key that the parcel offers for replies.
    pub key_serial: i64,
    pub spent_key: Option<SpentKey>,
    pub receipts: Vec<Receipt>,
    pub part: Option<Part>,
}

/// A session key of the recipient's that the sender has stopped encrypting to. The recipient deletes
/// it once that many parcels have come, or the last of them has expired.
#[derive(Clone, PartialEq, Message)]
pub struct SpentKey {
    #[prost(bytes = "vec", tag = "1")]
    pub id: Vec<u8>,
    #[prost(int64, tag = "2")]
    pub parcels: i64,
    #[prost(int64, tag = "3")]
    pub last_expiry: i64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Receipt {
    pub id: WireId,
    pub verdict: Verdict,
    /// With [`Verdict::Incomplete`], the pieces that have come.
    pub pieces: PieceSet,
}

/// The numbers are sent and stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration, sqlx::Type)]
#[repr(i32)]
pub enum Verdict {
    Delivered = 0,
    /// Some pieces are missing, and there is room for them.
    Incomplete = 1,
    /// The sender should wait with further pieces.
    NoRoom = 2,
    /// The recipient deleted it before it was whole.
    Declined = 3,
    /// It does not decrypt, or is not what its description says.
    Damaged = 4,
    /// It is about one of the sender's own messages, of which no more pieces will come.
    Withdrawn = 5,
}

/// One piece of a message, with all that is needed to store it, since any piece may come first.
#[derive(Clone, PartialEq, Message)]
pub struct Part {
    #[prost(bytes = "vec", tag = "1")]
    pub id: Vec<u8>,
    #[prost(int64, tag = "2")]
    pub expires_at: i64,
    /// The message's key, wrapped to the recipient's transfer key.
    #[prost(bytes = "vec", tag = "3")]
    pub wrapped_key: Vec<u8>,
    /// A [`Description`], encrypted under the message's key.
    #[prost(bytes = "vec", tag = "4")]
    pub description: Vec<u8>,
    #[prost(uint32, tag = "5")]
    pub chunks_per_piece: u32,
    #[prost(uint32, tag = "6")]
    pub piece: u32,
    /// The piece's chunks, each encrypted under the message's key.
    #[prost(bytes = "bytes", tag = "7")]
    pub chunks: Bytes,
    /// Whether the sender has no more pieces to send, and so wants to be told of any that are missing.
    #[prost(bool, tag = "8")]
    pub is_last: bool,
}

/// All of a message but its content.
#[derive(Clone, PartialEq, Message)]
pub struct Description {
    #[prost(int64, tag = "1")]
    pub sent_at: i64,
    #[prost(string, optional, tag = "2")]
    pub text: Option<String>,
    #[prost(string, optional, tag = "3")]
    pub file_name: Option<String>,
    #[prost(string, optional, tag = "4")]
    pub media_type: Option<String>,
    #[prost(uint64, tag = "5")]
    pub size: u64,
    #[prost(bytes = "vec", tag = "6")]
    pub sha256: Vec<u8>,
}

impl Description {
    pub fn read(bytes: &[u8]) -> Result<Self, Malformed> {
        let description: Self = super::decode(bytes, "the description")?;
        let Self { text, file_name, media_type, size, sha256, .. } = &description;
        Malformed::limit("the text", text.as_ref().map_or(0, String::len), MAX_TEXT_SIZE)?;
        let most = if file_name.is_some() || media_type.is_some() { MAX_FILE_SIZE } else { 0 };
        Malformed::unless(*size <= most && sha256.len() == 32, "the content's size or digest")?;
        Ok(description)
    }
}

impl Part {
    pub fn wire_id(&self) -> Result<WireId, Malformed> {
        self.id.as_slice().try_into().or(Err(Malformed::Field("the message's id")))
    }

    /// Checks that this is a piece of content of `size`, and gives that content's layout.
    pub fn layout(&self, size: u64) -> Result<Layout, Malformed> {
        let layout = Layout { size, chunks_per_piece: self.chunks_per_piece };
        let is_known = (1..=MAX_CHUNKS_PER_PIECE).contains(&self.chunks_per_piece);
        Malformed::unless(is_known && self.piece < layout.pieces(), "the piece's number")?;
        let place = layout.place_of(layout.chunks_of(self.piece));
        Malformed::unless(place.end - place.start == self.chunks.len() as u64, "the piece's size")?;
        Ok(layout)
    }
}

#[derive(Message)]
struct PacketFields {
    #[prost(bytes = "vec", optional, tag = "1")]
    authorization: Option<Vec<u8>>,
    #[prost(int64, tag = "2")]
    held_serial: i64,
    #[prost(int64, tag = "3")]
    key_serial: i64,
    #[prost(message, optional, tag = "4")]
    spent_key: Option<SpentKey>,
    /// An encoded [`ReceiptList`], so that its size can be checked before it is decoded.
    #[prost(bytes = "vec", tag = "5")]
    receipts: Vec<u8>,
    #[prost(message, optional, tag = "6")]
    part: Option<Part>,
}

#[derive(Message)]
struct ReceiptList {
    #[prost(message, repeated, tag = "1")]
    receipts: Vec<ReceiptFields>,
}

#[derive(Message)]
struct ReceiptFields {
    #[prost(bytes = "vec", tag = "1")]
    id: Vec<u8>,
    #[prost(int32, tag = "2")]
    verdict: i32,
    #[prost(bytes = "vec", tag = "3")]
    pieces: Vec<u8>,
}

/// A packet as it is sent. One that goes under an invitation's key is signed by its real sender,
/// since anyone who has seen the invitation has that key.
#[derive(Message)]
pub struct SignedPacket {
    #[prost(bytes = "bytes", tag = "1")]
    packet: Bytes,
    #[prost(bytes = "vec", tag = "2")]
    signature: Vec<u8>,
}

impl SignedPacket {
    pub fn unsigned(packet: Packet) -> Self {
        let receipts = packet.receipts.into_iter().map(|Receipt { id, verdict, pieces }| {
            ReceiptFields { id: id.into(), verdict: verdict.into(), pieces: pieces.0 }
        });
        let fields = PacketFields {
            authorization: packet.authorization.as_ref().map(Authorization::encode),
            held_serial: packet.held_serial,
            key_serial: packet.key_serial,
            spent_key: packet.spent_key,
            receipts: ReceiptList { receipts: receipts.collect() }.encode_to_vec(),
            part: packet.part,
        };
        Self { packet: fields.encode_to_vec().into(), signature: Vec::new() }
    }

    /// `offered` is the session key that the parcel offers for replies.
    pub fn sign(&mut self, sender: &PrivateKey, recipient: NodeId, offered: &SessionKey) {
        self.signature = sender.sign(&self.signed_bytes(recipient, offered));
    }

    pub fn is_signed_by(
        &self,
        sender: &PublicKey,
        recipient: NodeId,
        offered: &SessionKey,
    ) -> bool {
        let signed = self.signed_bytes(recipient, offered);
        sender.verify(Pss::STANDARD, &signed, &self.signature).is_ok()
    }

    fn signed_bytes(&self, recipient: NodeId, offered: &SessionKey) -> Vec<u8> {
        let digests = [Hash::sha256([&*offered.spki]), Hash::sha256([&*self.packet])];
        [SIGNING_LABEL, &recipient.0, digests.as_flattened()].concat()
    }

    pub fn read(bytes: Bytes) -> Result<Self, Malformed> {
        Malformed::limit("the packet's size", bytes.len(), MAX_PACKET_SIZE)?;
        Self::decode(bytes).or(Err(Malformed::Field("the packet")))
    }

    pub fn packet(&self) -> Result<Packet, Malformed> {
        let fields = PacketFields::decode(self.packet.clone());
        let fields = fields.or(Err(Malformed::Field("the packet")))?;
        Malformed::limit("the receipts' size", fields.receipts.len(), MAX_RECEIPTS_SIZE)?;
        let list: ReceiptList = super::decode(&fields.receipts, "the receipts")?;
        // A verdict that a later release has added is passed over.
        let receipts = list.receipts.into_iter().filter_map(|receipt| {
            let (id, verdict) = (receipt.id.try_into().ok()?, receipt.verdict.try_into().ok()?);
            Some(Receipt { id, verdict, pieces: PieceSet(receipt.pieces) })
        });
        if let Some(part) = &fields.part {
            part.wire_id()?;
            Malformed::limit("the description", part.description.len(), MAX_DESCRIPTION_SIZE)?;
        }
        Ok(Packet {
            authorization: fields
                .authorization
                .as_deref()
                .map(Authorization::decode)
                .transpose()?,
            held_serial: fields.held_serial,
            key_serial: fields.key_serial,
            spent_key: fields.spent_key,
            receipts: receipts.collect(),
            part: fields.part,
        })
    }
}
