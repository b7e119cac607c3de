//! PoWeb (RS-016): registration and delivery over HTTP, and collection over a WebSocket.

mod client;
mod collection;
mod endpoints;
mod link;
mod offers;
mod server;
mod session;
mod uplink;

pub use client::{Client, Event};
pub use server::Server;
pub use session::Mode;
pub use uplink::keep_linked;

/// Clients compare these exactly, so they are sent with no parameters.
mod media_type {
    pub const KEY_DIGEST: &str = "text/plain";
    pub const AUTHORIZATION: &str = "application/vnd.awala.node-registration.authorization";
    pub const REQUEST: &str = "application/vnd.awala.node-registration.request";
    pub const REGISTRATION: &str = "application/vnd.awala.node-registration.registration";
    pub const PARCEL: &str = crate::message::PARCEL_MEDIA_TYPE;
}

// Deployed software has the first of each pair, and RS-016 the second.
const COUNTERSIGNATURE_SCHEMES: [&str; 2] = ["Relaynet-Countersignature", "Awala-Countersignature"];
const STREAMING_MODE_HEADERS: [&str; 2] = ["x-relaynet-streaming-mode", "x-awala-streaming-mode"];

const KEEP_ALIVE: &str = "keep-alive";
const CLOSE_UPON_COMPLETION: &str = "close-upon-completion";
