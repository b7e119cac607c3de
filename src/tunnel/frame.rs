//! Tunnel frames: a length in two octets, and a protobuf message. No I/O.

use bytes::{Buf, Bytes, BytesMut};
use prost::Message as _;
use prost::encoding::{DecodeContext, decode_key, skip_field};

pub const MAX_PAYLOAD: usize = 64_512;

const DATA: i32 = 1;
const STREAM_START: i32 = 2;
const STREAM_RESET: i32 = 3;
const SESSION_RESET: i32 = 4;

/// A stream's id is never zero.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Start(i32),
    Data(i32, Bytes),
    Reset(i32),
    SessionReset,
    /// Of a type that V1 does not have.
    Unknown {
        is_ignorable: bool,
    },
}

/// A rule of the guide that a peer has broken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Violation(pub &'static str);

#[derive(Clone, PartialEq, prost::Message)]
struct Fields {
    #[prost(int32, optional, tag = "1")]
    kind: Option<i32>,
    #[prost(int32, optional, tag = "2")]
    stream: Option<i32>,
    #[prost(bool, optional, tag = "3")]
    ignorable: Option<bool>,
    #[prost(bytes = "bytes", optional, tag = "4")]
    payload: Option<Bytes>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub message: Message,
    /// Whether it holds anything besides V1's four fields.
    pub is_extended: bool,
    /// As it came, with its length.
    pub bytes: Bytes,
}

impl Message {
    /// The payload must be within [`MAX_PAYLOAD`].
    pub fn encode(self) -> Bytes {
        let (kind, stream, payload, ignorable) = match self {
            Self::Start(stream) => (STREAM_START, Some(stream), None, None),
            Self::Data(stream, payload) => (DATA, Some(stream), Some(payload), None),
            Self::Reset(stream) => (STREAM_RESET, Some(stream), None, None),
            Self::SessionReset => (SESSION_RESET, None, None, None),
            Self::Unknown { is_ignorable } => (i32::MAX, None, None, Some(is_ignorable)),
        };
        let fields = Fields { kind: Some(kind), stream, ignorable, payload };
        let len = fields.encoded_len();
        let mut bytes = Vec::with_capacity(2 + len);
        bytes.extend(u16::try_from(len).unwrap_or(u16::MAX).to_be_bytes());
        fields.encode(&mut bytes).expect("a vector has room for anything");
        bytes.into()
    }
}

/// Takes the bytes of a connection however they are cut, and gives its frames.
#[derive(Default)]
pub struct Decoder {
    /// The start of a frame that did not end in the piece that it began in.
    partial: BytesMut,
    piece: Bytes,
}

impl Decoder {
    /// Call it only when [`Self::next_frame`] has given nothing.
    pub fn feed(&mut self, piece: Bytes) {
        self.piece = piece;
    }

    pub fn next_frame(&mut self) -> Result<Option<Frame>, Violation> {
        let wanted = |start: &[u8]| {
            start.first_chunk().map_or(2, |len| 2 + usize::from(u16::from_be_bytes(*len)))
        };
        if self.partial.is_empty() && wanted(&self.piece) <= self.piece.len() {
            return decode(self.piece.split_to(wanted(&self.piece))).map(Some);
        }
        while self.partial.len() < wanted(&self.partial) {
            let missing = (wanted(&self.partial) - self.partial.len()).min(self.piece.len());
            if missing == 0 {
                // It would keep the socket's buffer from being used again.
                self.piece = Bytes::new();
                return Ok(None);
            }
            self.partial.extend_from_slice(&self.piece[..missing]);
            self.piece.advance(missing);
        }
        decode(self.partial.split().freeze()).map(Some)
    }
}

fn decode(bytes: Bytes) -> Result<Frame, Violation> {
    let fields =
        Fields::decode(bytes.slice(2..)).or(Err(Violation("a message is not protobuf")))?;
    let is_extended = has_other_fields(&bytes[2..]);
    let payload = fields.payload.unwrap_or_default();
    if payload.len() > MAX_PAYLOAD {
        return Err(Violation("a payload is over 64,512 bytes"));
    }
    let stream = fields.stream.filter(|id| *id != 0).ok_or(Violation("a stream has the id 0"));
    let is_ignorable = fields.ignorable.unwrap_or(false);
    let message = match fields.kind.unwrap_or(0) {
        0 => return Err(Violation("a message has no type")),
        DATA => Message::Data(stream?, payload),
        STREAM_START => Message::Start(stream?),
        STREAM_RESET => Message::Reset(stream?),
        SESSION_RESET => Message::SessionReset,
        _ => Message::Unknown { is_ignorable },
    };
    Ok(Frame { message, is_extended, bytes })
}

/// Decoding skips them in silence.
fn has_other_fields(mut message: &[u8]) -> bool {
    while !message.is_empty() {
        let Ok((tag @ 1..=4, wire_type)) = decode_key(&mut message) else { return true };
        if skip_field(wire_type, tag, &mut message, DecodeContext::default()).is_err() {
            return true;
        }
    }
    false
}
