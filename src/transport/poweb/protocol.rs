//! The names and numbers of PoWeb that both its server and its client use.

use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;

/// The content types. Clients compare these exactly, so they are sent with no parameters.
pub(super) mod media_type {
    pub const KEY_DIGEST: &str = "text/plain";
    pub const AUTHORIZATION: &str = "application/vnd.awala.node-registration.authorization";
    pub const REQUEST: &str = "application/vnd.awala.node-registration.request";
    pub const REGISTRATION: &str = "application/vnd.awala.node-registration.registration";
    pub const PARCEL: &str = crate::message::PARCEL_MEDIA_TYPE;
    pub const DEAUTHORIZATIONS: &str = "application/vnd.awalad.deauthorizations";
}

/// The scheme of a delivery's `Authorization` header, as deployed software spells it.
pub(super) const DEPLOYED_SCHEME: &str = "Relaynet-Countersignature";
/// The same scheme, as RS-016 spells it.
pub(super) const SPECIFIED_SCHEME: &str = "Awala-Countersignature";

/// The header that asks for a [`StreamingMode`], as deployed software and as RS-016 spell it.
pub(super) const STREAMING_MODE_HEADERS: [&str; 2] =
    ["x-relaynet-streaming-mode", "x-awala-streaming-mode"];

/// The close code after which a client may reconnect at once (RS-016).
pub(super) const TRY_AGAIN: CloseCode = CloseCode::Library(4000);
/// The longest reason that fits in a close frame (RFC 6455, section 5.5).
pub(super) const MAX_REASON_LEN: usize = 123;

/// What a collection does once the server has no more parcels.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StreamingMode {
    /// It stays open, and the server pushes parcels as they arrive.
    KeepAlive,
    /// The server closes it.
    CloseUponCompletion,
}

impl StreamingMode {
    pub(super) fn header_value(self) -> &'static str {
        match self {
            Self::KeepAlive => "keep-alive",
            Self::CloseUponCompletion => "close-upon-completion",
        }
    }
}
