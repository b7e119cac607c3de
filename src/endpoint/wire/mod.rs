//! The formats that endpoints exchange. No I/O.
//!
//! `standard` has those of all Awala software. The others are ours, in Protocol Buffers, and
//! `docs/protocol.md` specifies them: an `invitation` makes two accounts contacts, and after that they
//! exchange `packet`s. Both carry an `authorization`. `pieces` says how a message's content is divided.

mod authorization;
mod invitation;
mod packet;
mod pieces;
mod standard;

pub use authorization::Authorization;
pub use invitation::{Invitation, InvitationError};
pub use packet::{
    Description, MAX_RECEIPTS_SIZE, PACKET_TYPE, Packet, Part, Receipt, SignedPacket, SpentKey,
    Verdict, WireId,
};
pub use pieces::{CHUNK_SIZE, Layout, MAX_CHUNKS_PER_PIECE, PieceSet, SEALED_CHUNK_SIZE};
pub use standard::{
    AUTHORIZATION_TYPE, ConnectionParameters, MAX_TYPE_LEN, PING_TYPE, PONG_TYPE, ServiceMessage,
};

use crate::message::decode_protobuf as decode;

#[cfg(test)]
mod tests;
