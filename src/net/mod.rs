//! The networking that all transports share. It knows nothing of Awala's rules.
//!
//! - [`server`] listens on ports, limits connections and their memory, and serves HTTP.
//! - [`client`] finds other hosts through DNS, connects to them, and sends them HTTP requests.
//!
//! The other modules are used by both: TLS, WebSocket limits, idle timers, back-off, the classes of
//! IP address, and errors that are safe to show. A connection of any kind is a boxed [`Stream`], so
//! the code above this module need not know whether it has TLS or runs through a proxy.

mod backoff;
mod client;
mod error;
mod idle_timer;
mod ip_address;
mod server;
mod stream;
mod tasks;
pub mod tls;
mod websocket;

pub use backoff::Backoff;
#[cfg(feature = "acme")]
pub use client::request_once;
pub use client::{
    Answer, Body, Content, Dialer, HttpClient, LastGood, Location, PayloadBuffer, Post, PostError,
    Resolver, Route, first_to_connect, handshake_http2, look_up, open_websocket,
};
pub use error::NetError;
pub use idle_timer::IdleTimer;
pub use ip_address::{default_route, host_of, is_private, own_addresses};
pub use server::{
    BufferCost, ConnectionLimiter, Listener, Meter, Port, Problem, TrustedProxies, UploadError,
    Uploader, Uploads, check_size, http, read_small,
};
pub use stream::Stream;
pub use tasks::Tasks;
pub use tls::{Trust, Use};
pub use websocket::WebSocketLimits;
#[cfg(feature = "messenger")]
pub use {ip_address::lan_address, server::BodyReader};
