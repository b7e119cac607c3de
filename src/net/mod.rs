//! What every transport needs from the network: listeners, TLS, HTTP both ways, WebSockets, DNS,
//! proxies, back-off, and uploads in bounded memory.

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

/// For a peer that takes nothing of what we have sent.
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);
/// With more than this waiting in the socket, a ping would queue behind it on a slow link.
const MAX_UNSENT: u32 = 32 << 10;

/// A connection, with or without TLS.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

fn tune(socket: &TcpStream, purpose: Use) -> io::Result<()> {
    // Old kernels and emulators lack these two, and the link works without them.
    #[cfg(target_os = "linux")]
    {
        let write_timeout = (purpose != Use::Tunnel).then_some(WRITE_TIMEOUT);
        socket2::SockRef::from(socket).set_tcp_notsent_lowat(MAX_UNSENT).ok();
        socket2::SockRef::from(socket).set_tcp_user_timeout(write_timeout).ok();
    }
    socket.set_nodelay(true)
}
