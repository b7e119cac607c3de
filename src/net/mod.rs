//! The networking that all transports share. It knows nothing of Awala's rules.
//!
//! - [`server`] listens on ports, limits connections and their memory, and serves HTTP.
//! - [`client`] finds other hosts through DNS, connects to them, and sends them HTTP requests.
//!
//! The other modules are used by both: TLS, WebSocket limits, idle timers, back-off, the classes of
//! IP address, and errors that are safe to show. A connection of any kind is a boxed [`Stream`], so
//! the code above this module need not know whether it has TLS or runs through a proxy.

mod address;
mod backoff;
mod dial;
mod dns;
mod error;
mod exchange;
pub mod http;
mod http_client;
mod idle_timer;
mod lingering_close;
mod listener;
mod meter;
mod payload_buffer;
mod port;
mod problem;
mod srv;
mod tasks;
pub mod tls;
mod upload;
mod websocket;

use std::io;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

pub use address::{default_route, host_of, is_private};
pub use backoff::Backoff;
pub use dial::Dialer;
pub use dns::{LastGood, Resolver};
pub use error::{NetError, harmless};
pub use exchange::{Answer, Body, Content, Post, handshake_http2, open_websocket};
pub use http_client::{HttpClient, Location, PostError, Route};
pub use idle_timer::IdleTimer;
pub use listener::{ConnectionLimiter, Listener};
pub use meter::{Meter, Tariff};
pub use payload_buffer::PayloadBuffer;
pub use port::Port;
pub use problem::Problem;
pub use srv::SrvRecord;
pub use tasks::Tasks;
pub use tls::{Trust, Use};
pub use upload::{UploadError, Uploader, Uploads, check_size, read_small};
pub use websocket::WebSocketLimits;

/// How long a peer may acknowledge nothing of what we have sent, before the connection is dropped.
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);
/// How many unsent bytes a socket may hold. With more, a ping would queue behind them for too long
/// on a slow link.
const MAX_UNSENT: u32 = 32 << 10;

/// A connection, with or without TLS.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Sets the TCP options that every connection needs, whichever end opened it.
fn tune(socket: &TcpStream, purpose: Use) -> io::Result<()> {
    // Old kernels and emulators lack these two options, and the connection works without them.
    #[cfg(target_os = "linux")]
    {
        let write_timeout = (purpose != Use::Tunnel).then_some(WRITE_TIMEOUT);
        socket2::SockRef::from(socket).set_tcp_notsent_lowat(MAX_UNSENT).ok();
        socket2::SockRef::from(socket).set_tcp_user_timeout(write_timeout).ok();
    }
    socket.set_nodelay(true)
}
