//! AWS IoT Secure Tunneling, V1 to V3: the local proxy, and a relay that can stand in for AWS.
//!
//! A tunnel joins two proxies. The *source* accepts TCP clients, and the *destination* connects
//! them to apps. Each proxy has a *link*, which is a WebSocket to the *relay* (AWS's or ours). A
//! tunnel has one or more *services*, such as SSH, and each service has one *stream* at a time. A
//! stream carries one TCP *connection*, or from V3 on any number of them.
//!
//! In a proxy, `proxy` opens the link and `link` serves it. `services` matches the tunnel's
//! services with the ports or apps in `local`, `session` decides what each message means,
//! `connections` moves the data, and `status` reports on it all. `relay` is the other end of the
//! link. Both ends use `frame` for the encoding and `socket` for the WebSocket.

mod connections;
pub mod frame;
mod link;
mod local;
mod proxy;
mod relay;
mod services;
mod session;
mod socket;
mod status;

pub use connections::MAX_LOCAL_SOCKETS;
pub use frame::Version;
pub use local::{Local, SourcePorts};
pub use proxy::Proxy;
pub use relay::{ListedTunnel, OpenedTunnel, Relay, RelayBackend};
pub use status::{SharedStatus, TunnelState, TunnelStatus};

use crate::secret::Token;

const PATH: &str = "/tunnel";
const MODE_PARAMETER: &str = "local-proxy-mode";
const ACCESS_TOKEN: &str = "access-token";
const CLIENT_TOKEN: &str = "client-token";
const CHANNEL_ID: &str = "channel-id";
/// The header by which a proxy asks our relay for [`frame::Message::DestinationVersion`].
const TELL_DESTINATION_VERSION: &str = "awalad-tell-destination-version";

/// Which end of a tunnel a proxy is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Source,
    Destination,
}

impl Mode {
    fn name(self) -> &'static str {
        if self == Self::Source { "source" } else { "destination" }
    }

    fn other(self) -> Self {
        if self == Self::Source { Self::Destination } else { Self::Source }
    }
}

/// Accepts a client token, which a proxy makes up so that the relay can recognise it when it
/// reconnects. AWS allows fewer forms for these than for access tokens.
pub fn parse_client_token(text: &str) -> Result<Token, &'static str> {
    let is_allowed = |text: &str| {
        (32..=128).contains(&text.len())
            && text.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-')
    };
    let token = Token::new(text).ok().filter(|token| is_allowed(token.secret()));
    token.ok_or("a client token has 32 to 128 letters, digits and hyphens")
}

/// Returns the stream id after `last`. No stream may have the id 0, and negative ids take more
/// bytes on the wire.
fn next_stream_id(last: i32) -> i32 {
    last.checked_add(1).unwrap_or(1).max(1)
}

#[cfg(test)]
mod tests;
