//! Encodes and decodes tunnel frames, each a two-byte length followed by a protobuf message. No
//! I/O.

use bytes::{Buf, Bytes, BytesMut};
use prost::Message as _;
use prost::encoding::{DecodeContext, decode_key, skip_field};

use crate::config::MAX_SERVICE_NAME_LEN;

pub const MAX_PAYLOAD: usize = 64_512;

const DATA: i32 = 1;
const STREAM_START: i32 = 2;
const STREAM_RESET: i32 = 3;
const SESSION_RESET: i32 = 4;
const SERVICE_IDS: i32 = 5;
const CONNECTION_START: i32 = 6;
const CONNECTION_RESET: i32 = 7;
/// A message type of our own. Its number is far from AWS's, so that a later version of their
/// protocol does not collide with it.
const DESTINATION_VERSION: i32 = 0x4157;

/// A version of the protocol. V2 adds named services, and V3 adds parallel connections to each
/// service.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    V1,
    V2,
    V3,
}

impl Version {
    pub(crate) const NEWEST_FIRST: [Self; 3] = [Self::V3, Self::V2, Self::V1];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::V1 => "V1",
            Self::V2 => "V2",
            Self::V3 => "V3",
        }
    }

    pub(super) fn subprotocol(self) -> &'static str {
        match self {
            Self::V1 => "aws.iot.securetunneling-1.0",
            Self::V2 => "aws.iot.securetunneling-2.0",
            Self::V3 => "aws.iot.securetunneling-3.0",
        }
    }

    pub(super) fn of_subprotocol(text: &[u8]) -> Option<Self> {
        Self::NEWEST_FIRST.into_iter().find(|version| version.subprotocol().as_bytes() == text)
    }
}

/// Identifies the connection that a message is about.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    /// The service's name, which is empty in V1 and in a tunnel without named services.
    pub service: String,
    /// The stream's id, which is never zero.
    pub stream: i32,
    /// The connection's number in its stream. It is zero before V3, where a stream has only one
    /// connection.
    pub connection: u32,
}

impl Address {
    pub(super) fn with_connection(&self, connection: u32) -> Self {
        Self { connection, ..self.clone() }
    }

    /// The message that ends this connection's whole stream.
    pub(super) fn stream_reset(&self) -> Message {
        Message::StreamReset(self.with_connection(0))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// Starts a stream and its first connection, replacing the service's previous stream.
    StreamStart(Address),
    Data(Address, Bytes),
    StreamReset(Address),
    SessionReset,
    /// The names of the tunnel's services. From V2 on, this is the first message on every link.
    Services(Vec<String>),
    ConnectionStart(Address),
    ConnectionReset(Address),
    /// Tells a source which version the destination speaks. Our relay sends it only to a source
    /// that has asked for it, since AWS's protocol has no such message.
    DestinationVersion(Version),
    /// A message of a type that no version defines.
    Unknown {
        is_ignorable: bool,
    },
}

/// A rule of AWS's protocol guide that a peer has broken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Violation(pub &'static str);

/// The protobuf message. Fields with default values are not written, so an encoded message has only
/// the fields that it uses.
#[derive(Clone, PartialEq, prost::Message)]
struct WireMessage {
    #[prost(int32, tag = "1")]
    kind: i32,
    #[prost(int32, tag = "2")]
    stream: i32,
    #[prost(bool, tag = "3")]
    ignorable: bool,
    #[prost(bytes = "bytes", tag = "4")]
    payload: Bytes,
    #[prost(string, tag = "5")]
    service: String,
    #[prost(string, repeated, tag = "6")]
    services: Vec<String>,
    #[prost(uint32, tag = "7")]
    connection: u32,
}

/// A decoded frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub message: Message,
    /// The earliest version that has this message's type and all of its fields.
    pub version: Version,
    /// Whether it holds a field that no version has.
    pub is_extended: bool,
    /// The frame as it was received, including its length.
    pub bytes: Bytes,
}

impl Message {
    pub(super) fn address(&self) -> Option<&Address> {
        match self {
            Self::StreamStart(address)
            | Self::Data(address, _)
            | Self::StreamReset(address)
            | Self::ConnectionStart(address)
            | Self::ConnectionReset(address) => Some(address),
            _ => None,
        }
    }

    /// Encodes the message as a frame. The payload must be within [`MAX_PAYLOAD`], and a service's
    /// name within its own limit.
    pub fn encode(self) -> Bytes {
        let of_kind = |kind| WireMessage { kind, ..WireMessage::default() };
        let addressed = |kind, Address { service, stream, connection }| WireMessage {
            service,
            stream,
            connection,
            ..of_kind(kind)
        };
        let fields = match self {
            Self::StreamStart(address) => addressed(STREAM_START, address),
            Self::Data(address, payload) => WireMessage { payload, ..addressed(DATA, address) },
            Self::StreamReset(address) => addressed(STREAM_RESET, address),
            Self::SessionReset => of_kind(SESSION_RESET),
            Self::Services(services) => WireMessage { services, ..of_kind(SERVICE_IDS) },
            Self::ConnectionStart(address) => addressed(CONNECTION_START, address),
            Self::ConnectionReset(address) => addressed(CONNECTION_RESET, address),
            Self::DestinationVersion(version) => WireMessage {
                ignorable: true,
                payload: version.subprotocol().into(),
                ..of_kind(DESTINATION_VERSION)
            },
            Self::Unknown { is_ignorable } => {
                WireMessage { ignorable: is_ignorable, ..of_kind(i32::MAX) }
            }
        };
        let len = fields.encoded_len();
        let mut bytes = Vec::with_capacity(2 + len);
        bytes.extend(u16::try_from(len).unwrap_or(u16::MAX).to_be_bytes());
        fields.encode(&mut bytes).expect("a vector has room for anything");
        bytes.into()
    }
}

/// Reassembles frames from the bytes of a link, however those are split into pieces.
#[derive(Default)]
pub struct Decoder {
    /// The start of a frame that did not end in the piece that it began in.
    partial: BytesMut,
    piece: Bytes,
}

impl Decoder {
    /// Supplies the next piece. Call this only after [`Self::next_frame`] has returned `None`.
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
                // Even an empty slice would keep the socket's buffer from being reused.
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
    let WireMessage { kind, stream, ignorable, payload, service, services, connection } =
        WireMessage::decode(bytes.slice(2..)).or(Err(Violation("a message is not protobuf")))?;
    if payload.len() > MAX_PAYLOAD {
        return Err(Violation("a payload is over 64,512 bytes"));
    }
    // An answer repeats the name, and must fit in a frame beside the largest payload.
    if services.iter().chain([&service]).any(|name| name.len() > MAX_SERVICE_NAME_LEN) {
        return Err(Violation("a service's name is over 128 bytes"));
    }
    let address = (stream != 0).then_some(Address { service, stream, connection });
    let address = address.ok_or(Violation("a stream has the id 0"));
    let unknown = Message::Unknown { is_ignorable: ignorable };
    let message = match kind {
        0 => return Err(Violation("a message has no type")),
        DATA => Message::Data(address?, payload),
        STREAM_START => Message::StreamStart(address?),
        STREAM_RESET => Message::StreamReset(address?),
        SESSION_RESET => Message::SessionReset,
        SERVICE_IDS => Message::Services(services),
        CONNECTION_START => Message::ConnectionStart(address?),
        CONNECTION_RESET => Message::ConnectionReset(address?),
        DESTINATION_VERSION => {
            Version::of_subprotocol(&payload).map_or(unknown, Message::DestinationVersion)
        }
        _ => unknown,
    };
    let last_field = highest_field_number(&bytes[2..]);
    let version = match (kind, last_field) {
        (CONNECTION_START | CONNECTION_RESET, _) | (_, 7..) => Version::V3,
        (SERVICE_IDS, _) | (_, 5..) => Version::V2,
        _ => Version::V1,
    };
    Ok(Frame { message, version, is_extended: last_field > 7, bytes })
}

/// Finds the highest field number in a message. prost skips unknown fields silently, and does not
/// say which of the known ones were present.
fn highest_field_number(mut message: &[u8]) -> u32 {
    let mut highest = 0;
    while !message.is_empty() {
        let Ok((number, wire_type)) = decode_key(&mut message) else { return u32::MAX };
        if skip_field(wire_type, number, &mut message, DecodeContext::default()).is_err() {
            return u32::MAX;
        }
        highest = highest.max(number);
    }
    highest
}
