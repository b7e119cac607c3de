//! Outgoing connections, from finding a host to reading its response.
//!
//! An [`HttpClient`] stands for one remote node. It asks the [`Resolver`] for the node's SRV
//! records, tries their servers in the order that `srv` gives, and has a [`Dialer`] connect to one,
//! through a proxy if need be. `connection` sends HTTP requests on the result. Or else
//! `websocket_handshake` upgrades it, and a [`PayloadBuffer`] keeps the WebSocket's large messages
//! within the memory budget.

mod connection;
mod dialer;
mod dns;
mod http_client;
mod payload_buffer;
mod srv;
mod websocket_handshake;

#[cfg(feature = "acme")]
pub use connection::request_once;
pub use connection::{Answer, Body, Content, Post, handshake_http2};
pub use dialer::{Dialer, first_to_connect, look_up};
pub use dns::{LastGood, Resolver};
pub use http_client::{HttpClient, Location, PostError, Route};
pub use payload_buffer::PayloadBuffer;
pub use srv::SrvRecord;
pub use websocket_handshake::open_websocket;
