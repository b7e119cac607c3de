//! Accepts connections on a port, as far as a [`ConnectionLimiter`] allows, and starts TLS on them.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout_at};

use super::limiter::ConnectionPermit;
use super::lingering_close::LingeringClose;
use super::meter::Layer;
use super::{ConnectionLimiter, Port, TrustedProxies, proxies};
use crate::clock::HOUR;
use crate::net::stream::set_socket_options;
use crate::net::tls::{self, ChannelBinding, ServerHandshake, SharedTls};
use crate::net::{Stream, Use, host_of, is_private};

/// How much rustls may buffer for an HTTP/1.1 peer that does not read. Tunnels and cargo need more
/// for speed, so they are not held to this.
const MAX_UNSENT_TLS: usize = 12 << 10;
const TLS_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The answer to a browser that was given the address of a TLS port without its `https://`.
const NEEDS_TLS: &str = "HTTP/1.1 400 Bad Request\r\ncontent-type: text/plain\r\ncontent-length: 44\r\n\
    connection: close\r\n\r\nType https:// at the start of this address.\n";

/// A port, with the TLS certificate that it serves, if any.
pub struct Listener {
    pub port: Port,
    tls: Option<SharedTls>,
    pub(super) proxies: TrustedProxies,
    /// The last host that was refused for not being on a private network, and when that happened.
    last_refused: Mutex<Option<(IpAddr, Instant)>>,
    /// The same for a host that sent a PROXY protocol header without being trusted.
    last_unknown_proxy: Mutex<Option<(IpAddr, Instant)>>,
}

impl Listener {
    /// `tls` is used if the port's URL asks for it. Without it, such a port has a new, nameless
    /// certificate for each connection.
    pub fn new(port: Port, tls: Option<&SharedTls>, proxies: TrustedProxies) -> Self {
        let tls = tls.filter(|_| port.url.tls).cloned();
        let (last_refused, last_unknown_proxy) = Default::default();
        Self { tls, port, proxies, last_refused, last_unknown_proxy }
    }

    /// Returns a host that was refused in the last hour because it is not on a private network.
    pub fn lately_turned_away(&self) -> Option<IpAddr> {
        self.last_refused.lock().filter(|(_, at)| at.elapsed() < HOUR).map(|(source, _)| source)
    }

    /// Returns a host that has spoken as a proxy in the last hour, and is still not trusted as one.
    pub fn unknown_proxy(&self) -> Option<IpAddr> {
        let (source, at) = (*self.last_unknown_proxy.lock())?;
        (at.elapsed() < HOUR && !self.proxies.include(source)).then_some(source)
    }

    pub(super) fn note_turned_away(&self, source: IpAddr) {
        *self.last_refused.lock() = Some((source, Instant::now()));
    }

    /// Waits for the next connection that `limiter` admits.
    pub(super) async fn accept(
        &self,
        socket: &TcpListener,
        limiter: &ConnectionLimiter,
        purpose: Use,
    ) -> AcceptedConnection {
        loop {
            let (socket, peer) = match socket.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    // Descriptors have run out, most likely, and trying again at once would spin.
                    tracing::warn!("cannot accept a connection: {error}");
                    sleep(Duration::from_secs(1)).await;
                    continue;
                }
            };
            let (source, own) = (peer.ip().to_canonical(), self.port.url.address);
            // A proxy brings many hosts' connections, so only the total limits it.
            let is_proxy = self.proxies.include(source);
            let host = host_of(source).filter(|_| !is_proxy);
            if !is_proxy && !limiter.allows_source(source, own.ip()) {
                self.note_turned_away(source);
            } else if let Some(permit) = limiter.try_admit(host, self.port.url.tls) {
                let local = socket.local_addr().unwrap_or(own);
                let tls = match &self.tls {
                    Some(tls) => Encryption::Certified(tls.handshake(purpose)),
                    None if self.port.url.tls => Encryption::Anonymous,
                    None => Encryption::None,
                };
                return AcceptedConnection { socket, purpose, tls, permit, is_proxy, peer, local };
            }
            tracing::debug!(%peer, "turned a connection away");
        }
    }
}

enum Encryption {
    None,
    Certified(ServerHandshake),
    Anonymous,
}

/// A connection that is ready for its protocol. The permit must be kept for as long as the stream is.
pub(super) struct OpenConnection {
    pub stream: Box<dyn Stream>,
    pub permit: ConnectionPermit,
    pub binding: Option<ChannelBinding>,
}

/// A connection that has been admitted, and has not made its TLS handshake yet.
pub(super) struct AcceptedConnection {
    socket: TcpStream,
    purpose: Use,
    tls: Encryption,
    permit: ConnectionPermit,
    is_proxy: bool,
    pub peer: SocketAddr,
    pub local: SocketAddr,
}

impl AcceptedConnection {
    /// If the peer is a trusted proxy that names a client, the connection counts as that client's.
    pub async fn learn_client(
        &mut self,
        listener: &Listener,
        limiter: &ConnectionLimiter,
    ) -> io::Result<()> {
        // Only a public listener has a balancer in front, and only a private host is likely to be that.
        let source = self.peer.ip().to_canonical();
        if !self.is_proxy
            && limiter.is_public()
            && is_private(source)
            && proxies::has_header(&self.socket).await
        {
            *listener.last_unknown_proxy.lock() = Some((source, Instant::now()));
        }
        if self.is_proxy
            && let Some(client) = proxies::read_header(&mut self.socket).await?
        {
            self.peer = client;
            if !limiter.allows_forwarded(client.ip()) {
                listener.note_turned_away(client.ip());
                return Err(io::Error::other("its client is not on a private network"));
            }
            let host = host_of(client.ip()).filter(|_| !listener.proxies.include(client.ip()));
            let permit = limiter.try_admit(host, listener.port.url.tls);
            self.permit = permit.ok_or_else(|| io::Error::other("its client has too many"))?;
        }
        Ok(())
    }

    /// Makes the TLS handshake, if the listener has TLS.
    pub async fn open(self) -> io::Result<OpenConnection> {
        set_socket_options(&self.socket, self.purpose)?;
        let deadline = tokio::time::Instant::now() + TLS_HANDSHAKE_TIMEOUT;
        // Only a GET is answered, since a sender would give its parcel up after a 400.
        if matches!(self.tls, Encryption::Certified(_))
            && timeout_at(deadline, starts_with_get(&self.socket)).await??
        {
            let mut socket = LingeringClose::new(self.socket);
            socket.write_all(NEEDS_TLS.as_bytes()).await?;
            timeout_at(deadline, socket.shutdown()).await??;
            return Err(io::Error::other("it spoke plain HTTP to a TLS port"));
        }
        let (socket, meter) = (LingeringClose::new(self.socket), &self.permit.meter);
        let is_anonymous = matches!(self.tls, Encryption::Anonymous);
        let tls = match self.tls {
            Encryption::Certified(handshake) => handshake,
            Encryption::Anonymous => ServerHandshake::anonymous(self.purpose)?,
            Encryption::None => {
                let stream = Box::new(meter.attach(Layer::Plaintext, socket));
                return Ok(OpenConnection { stream, permit: self.permit, binding: None });
            }
        };
        let accept = tls.accept(meter.attach(Layer::Ciphertext, socket), |session| {
            if self.purpose == Use::Http1 {
                session.set_buffer_limit(Some(MAX_UNSENT_TLS));
            }
        });
        let stream = timeout_at(deadline, Box::pin(accept)).await??;
        let binding = is_anonymous.then(|| tls::channel_binding(stream.get_ref().1)).transpose()?;
        let stream = Box::new(meter.attach(Layer::Plaintext, stream));
        Ok(OpenConnection { stream, permit: self.permit, binding })
    }
}

async fn starts_with_get(socket: &TcpStream) -> io::Result<bool> {
    let mut start = [0; 4];
    socket.peek(&mut start).await.map(|_| &start == b"GET ")
}
