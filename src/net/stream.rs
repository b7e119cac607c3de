//! The type that stands for any connection, and the TCP options that every connection gets.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use super::Use;

/// The lowest average speed that a request's body may have, in bytes a second. Our servers demand
/// it of uploads, and our clients allow for it when they wait for a response.
pub(super) const MIN_RATE: u32 = 4096;
/// How long a peer may acknowledge nothing of what we have sent, before the connection is dropped.
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);
/// How many unsent bytes a socket may hold. With more, a ping would queue behind them for too long
/// on a slow link.
const MAX_UNSENT: u32 = 32 << 10;
/// The receive buffer of a tunnel's link. All of a tunnel's connections wait behind what is in it,
/// and Linux would let it grow to 6 MB, which one slow reader takes minutes to clear.
const TUNNEL_RECEIVE_BUFFER: usize = 192 << 10;

/// A connection, with or without TLS.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Sets the TCP options that every connection needs, whichever end opened it.
pub(super) fn set_socket_options(socket: &TcpStream, purpose: Use) -> io::Result<()> {
    // Old kernels and emulators lack these two options, and the connection works without them.
    #[cfg(target_os = "linux")]
    {
        let write_timeout = (purpose != Use::Tunnel).then_some(WRITE_TIMEOUT);
        socket2::SockRef::from(socket).set_tcp_notsent_lowat(MAX_UNSENT).ok();
        socket2::SockRef::from(socket).set_tcp_user_timeout(write_timeout).ok();
    }
    if purpose == Use::Tunnel {
        socket2::SockRef::from(socket).set_recv_buffer_size(TUNNEL_RECEIVE_BUFFER)?;
    }
    socket.set_nodelay(true)
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn a_tunnel_link_has_a_fixed_receive_buffer() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let socket = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        set_socket_options(&socket, Use::Tunnel).unwrap();
        // Linux doubles the size that it is given, to allow for its own bookkeeping.
        let size = socket2::SockRef::from(&socket).recv_buffer_size().unwrap();
        assert!([TUNNEL_RECEIVE_BUFFER, 2 * TUNNEL_RECEIVE_BUFFER].contains(&size), "{size}");
    }
}
