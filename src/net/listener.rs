//! Accepting connections: from whom, how many, and with which socket options.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::address::{host_of, is_private};
use super::linger::Lingering;
use super::tls::SharedTls;
use super::{Slot, Slots, Stream, Use, tune};
use crate::config::ListenUrl;

const BACKLOG: i32 = 1024;
/// How many connections beyond the limit may be told so at once. Further ones are just closed.
const OVERFLOW: usize = 32;
const TLS_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// The rules of entry, which several listeners may share.
pub struct Door {
    served: Arc<Slots<IpAddr>>,
    overflow: Arc<Slots<IpAddr>>,
    allow_public_sources: AtomicBool,
}

impl Door {
    pub fn new(max_connections: usize, allow_public_sources: bool) -> Self {
        let overflow = Slots::new(OVERFLOW, OVERFLOW / 4);
        let door = Self { served: Slots::new(0, 0), overflow, allow_public_sources: false.into() };
        door.set_rules(max_connections, allow_public_sources);
        door
    }

    /// One host on the network may have a quarter of the connections. Local apps share an address.
    pub fn set_rules(&self, max_connections: usize, allow_public_sources: bool) {
        self.served.resize(max_connections, max_connections.div_ceil(4));
        self.allow_public_sources.store(allow_public_sources, Ordering::Relaxed);
    }

    fn let_in(&self, source: IpAddr) -> Option<(Slot<IpAddr>, bool)> {
        if !self.allow_public_sources.load(Ordering::Relaxed) && !is_private(source) {
            return None;
        }
        let holder = host_of(source);
        let served = self.served.try_take(holder).map(|slot| (slot, false));
        served.or_else(|| Some((self.overflow.try_take(holder)?, true)))
    }
}

/// A port that is ours, but refuses connections until we are ready for them.
pub struct Port {
    socket: Socket,
    pub url: ListenUrl,
}

impl Port {
    /// `[::]` takes IPv4 as well, unless `siblings` has an IPv4 listener on the same port.
    pub fn bind(url: &ListenUrl, siblings: &[ListenUrl]) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(url.address), Type::STREAM, None)?;
        if url.address.is_ipv6() {
            let shares_port = |other: &ListenUrl| {
                other.address.is_ipv4() && other.address.port() == url.address.port()
            };
            socket.set_only_v6(siblings.iter().any(shares_port))?;
        }
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&url.address.into())?;
        Ok(Self { socket, url: url.clone() })
    }

    /// Takes over a socket that is listening already.
    pub fn adopt(socket: std::net::TcpListener, url: ListenUrl) -> io::Result<Self> {
        socket.set_nonblocking(true).map(|()| Self { socket: socket.into(), url })
    }

    /// `tls` is used if the URL asks for it.
    pub fn listen(&self, tls: Option<&SharedTls>) -> io::Result<Listener> {
        self.socket.listen(BACKLOG)?;
        let socket = TcpListener::from_std(self.socket.try_clone()?.into())?;
        let url = ListenUrl { address: socket.local_addr()?, ..self.url.clone() };
        Ok(Listener { tls: tls.filter(|_| url.tls).cloned(), url, socket })
    }
}

pub struct Listener {
    socket: TcpListener,
    tls: Option<SharedTls>,
    /// With the real port, where 0 was asked for.
    pub url: ListenUrl,
}

impl Listener {
    /// The next connection that `door` lets in.
    pub(super) async fn accept(&self, door: &Door, purpose: Use) -> Connection {
        loop {
            let (socket, peer) = match self.socket.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    // Descriptors have run out, most likely, and trying again at once would spin.
                    tracing::warn!("cannot accept a connection: {error}");
                    sleep(Duration::from_secs(1)).await;
                    continue;
                }
            };
            if let Some((slot, is_over_limit)) = door.let_in(peer.ip().to_canonical()) {
                let local = socket.local_addr().unwrap_or(self.url.address);
                let tls = self.tls.as_ref().map(|tls| tls.acceptor(purpose));
                return Connection { socket, purpose, tls, slot, peer, local, is_over_limit };
            }
            tracing::debug!(%peer, "turned a connection away");
        }
    }
}

pub(super) struct Connection {
    socket: TcpStream,
    purpose: Use,
    tls: Option<TlsAcceptor>,
    slot: Slot<IpAddr>,
    pub peer: SocketAddr,
    pub local: SocketAddr,
    pub is_over_limit: bool,
}

impl Connection {
    /// The slot must be kept for as long as the stream is.
    pub async fn open(self) -> io::Result<(Box<dyn Stream>, Slot<IpAddr>)> {
        tune(&self.socket, self.purpose)?;
        let socket = Lingering::new(self.socket);
        let Some(tls) = self.tls else { return Ok((Box::new(socket), self.slot)) };
        let stream = timeout(TLS_HANDSHAKE_TIMEOUT, Box::pin(tls.accept(socket))).await??;
        Ok((Box::new(stream), self.slot))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ip(text: &str) -> IpAddr {
        text.parse().unwrap()
    }

    #[test]
    fn only_private_sources_are_let_in_unless_configured_otherwise() {
        for source in [
            "127.0.0.1",
            "10.0.0.1",
            "172.31.0.1",
            "192.168.1.2",
            "169.254.0.1",
            "::1",
            "fd00::1",
            "fe80::1",
            "::ffff:192.168.1.2",
        ] {
            assert!(Door::new(8, false).let_in(ip(source)).is_some(), "{source}");
        }
        for source in
            ["203.0.113.1", "172.32.0.1", "100.64.0.1", "2001:db8::1", "::ffff:203.0.113.1"]
        {
            assert!(Door::new(8, false).let_in(ip(source)).is_none(), "{source}");
            assert!(Door::new(8, true).let_in(ip(source)).is_some(), "{source}");
        }
    }

    #[test]
    fn one_host_gets_a_quarter_of_the_connections() {
        let door = Door::new(8, false);
        let from = |source| door.let_in(ip(source)).unwrap();
        let held = [from("10.0.0.1"), from("10.0.0.1"), from("10.0.0.1"), from("10.0.0.2")];
        assert_eq!(
            held.each_ref().map(|(_, is_over_limit)| *is_over_limit),
            [false, false, true, false]
        );
    }
}
