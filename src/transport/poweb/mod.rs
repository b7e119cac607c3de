//! PoWeb (RS-016): registration and delivery over HTTP, and collection over a WebSocket.
//!
//! - `server` serves the nodes of this gateway: apps at a private gateway, and homes at an Internet
//!   gateway.
//! - `client` makes single requests and opens single collections. It never retries.
//! - `uplink` uses that client to keep a private gateway linked to its Internet gateway.
//! - `protocol` holds the names and numbers on which both ends agree.

mod client;
mod protocol;
mod server;
mod uplink;

pub use client::{CollectionEvent, PowebClient};
pub use protocol::StreamingMode;
pub use server::PowebServer;
pub use uplink::keep_linked;
