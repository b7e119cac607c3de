//! AWS IoT Secure Tunneling V1: the local proxy, and a relay that plays the service's part.

pub mod frame;
mod local;
mod protocol;
mod proxy;
mod relay;
mod socket;
mod token;

pub use local::Local;
pub use protocol::Mode;
pub use proxy::Proxy;
pub use relay::{ListedTunnel, OpenedTunnel, Relay};
pub use token::Token;

const PATH: &str = "/tunnel";
const MODE_PARAMETER: &str = "local-proxy-mode";
const SUBPROTOCOL: &str = "aws.iot.securetunneling-1.0";
const ACCESS_TOKEN: &str = "access-token";
const CLIENT_TOKEN: &str = "client-token";
const CHANNEL_ID: &str = "channel-id";

#[cfg(test)]
mod tests;
