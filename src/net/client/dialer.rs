//! Opens connections to other hosts, directly or through a proxy, and adds TLS to them.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hyper::header;
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_socks::tcp::Socks5Stream;

use super::connection::{Body, HttpConnection};
use crate::config::{Authority, ProxyKind, ProxyLogin, ProxyUrl};
use crate::net::stream::set_socket_options;
use crate::net::tls::ChannelBinding;
use crate::net::{NetError, Stream, Trust, Use, tls};

/// The time limit for all the steps of connecting together. A proxy such as Tor needs several
/// seconds.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(20);
/// The head start that each of a host's addresses has over the next (RFC 8305).
const STAGGER: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 8;
const KEEPALIVE: Duration = Duration::from_secs(15);

/// The way to make outgoing connections for one purpose: whom to trust, and which proxy to use.
#[derive(Clone)]
pub struct Dialer {
    tls: Option<TlsConnector>,
    purpose: Use,
    pub proxy: Option<ProxyUrl>,
}

impl Dialer {
    /// If `trust` is `None`, the dialer's connections are not encrypted.
    pub fn new(
        trust: Option<Trust<'_>>,
        purpose: Use,
        proxy: Option<ProxyUrl>,
    ) -> Result<Self, NetError> {
        let tls = trust.map(|trust| tls::connector(&trust, purpose)).transpose();
        Ok(Self { tls: tls.map_err(NetError::new)?, purpose, proxy })
    }

    /// Connects to `to`, and leaves it to the proxy, or else to the system, to look up its name.
    pub async fn open(&self, to: &Authority) -> Result<Box<dyn Stream>, NetError> {
        self.open_at(to, &[]).await
    }

    /// Connects to `to` at one of `addresses`, and at no other address. If the list is empty, this
    /// is the same as [`Self::open`].
    pub async fn open_at(
        &self,
        to: &Authority,
        addresses: &[IpAddr],
    ) -> Result<Box<dyn Stream>, NetError> {
        let open = async {
            // An `IpAddr` cannot hold a zone, so a host that has one is dialled as it was given.
            let stream = if addresses.is_empty() || to.host != to.host_without_zone() {
                self.connect(to).await?
            } else {
                let at = |ip: IpAddr| Authority { host: ip.to_string(), port: to.port };
                let attempt = |ip| async move { self.connect(&at(ip)).await };
                first_to_connect(addresses.iter().copied().map(attempt).collect()).await?
            };
            self.encrypt(to, stream).await
        };
        with_connect_timeout(to, open).await
    }

    /// Connects over TLS, for a protocol that proves by itself who is at each end of the session.
    pub async fn open_bound(
        &self,
        to: &Authority,
    ) -> Result<(Box<dyn Stream>, ChannelBinding), NetError> {
        let tls = self.tls.as_ref().ok_or(NetError::new("the protocol needs TLS"))?;
        let stream =
            with_connect_timeout(to, async { handshake(tls, to, self.connect(to).await?).await });
        let stream = Box::new(stream.await?);
        let binding = tls::channel_binding(stream.get_ref().1).map_err(NetError::new)?;
        Ok((stream, binding))
    }

    /// Opens a connection to a DNS resolver, with HTTP/2 if the resolver supports it, and otherwise
    /// with HTTP/1.1.
    pub(super) async fn open_for_dns(&self, to: &Authority) -> Result<HttpConnection, NetError> {
        let tls = self.tls.as_ref().ok_or(NetError::new("a resolver needs TLS"))?;
        let tls = tls::with_protocols_of(tls, Use::Dns);
        let stream =
            with_connect_timeout(to, async { handshake(&tls, to, self.connect(to).await?).await });
        let stream = Box::new(stream.await?);
        match stream.get_ref().1.alpn_protocol() {
            Some(tls::HTTP_2) => HttpConnection::start_http2(stream).await,
            _ => HttpConnection::start(stream).await,
        }
    }

    async fn connect(&self, to: &Authority) -> Result<Box<dyn Stream>, NetError> {
        match &self.proxy {
            None => Ok(Box::new(connect_directly(to, self.purpose).await?)),
            Some(proxy) => {
                let tunnel = async {
                    let mut stream: Box<dyn Stream> =
                        Box::new(connect_directly(&proxy.authority, self.purpose).await?);
                    if proxy.kind == ProxyKind::HttpsConnect {
                        stream = self.encrypt(&proxy.authority, stream).await?;
                    }
                    connect_through(stream, proxy, to).await
                };
                let tunnel = tunnel.await;
                tunnel.map_err(|error| error.about(format!("the proxy {}", proxy.authority)))
            }
        }
    }

    async fn encrypt(
        &self,
        to: &Authority,
        stream: Box<dyn Stream>,
    ) -> Result<Box<dyn Stream>, NetError> {
        let Some(tls) = &self.tls else { return Ok(stream) };
        Ok(Box::new(handshake(tls, to, stream).await?))
    }
}

async fn with_connect_timeout<T>(
    to: &Authority,
    opening: impl Future<Output = Result<T, NetError>>,
) -> Result<T, NetError> {
    let opened = timeout(CONNECT_TIMEOUT, Box::pin(opening)).await;
    let opened = opened.unwrap_or_else(|_| Err(NetError::new("there was no answer in 20 s")));
    opened.map_err(|error| error.about(format!("cannot connect to {to}")))
}

async fn handshake(
    tls: &TlsConnector,
    to: &Authority,
    stream: Box<dyn Stream>,
) -> Result<TlsStream<Box<dyn Stream>>, NetError> {
    let name = ServerName::try_from(to.host_without_zone().to_owned()).map_err(NetError::new)?;
    tls.connect(name, stream).await.map_err(|error| {
        let failed = || format!("the TLS handshake failed: {error}");
        NetError::new(tls::describe_error(&error).unwrap_or_else(failed))
    })
}

/// Asks the system for a host's addresses. Its own errors say nothing of a zone that is wrong.
pub async fn look_up(to: &Authority) -> Result<Vec<SocketAddr>, NetError> {
    let zone = to.host.split_once('%').map(|(_, zone)| zone);
    let found: Vec<_> = match (lookup_host((to.host.as_str(), to.port)).await, zone) {
        (Ok(found), _) => found.collect(),
        (Err(_), Some(zone)) => return Err(NetError::new(format!("there is no interface {zone}"))),
        (Err(error), None) => return Err(NetError::new(error)),
    };
    match found[..] {
        [SocketAddr::V6(only)] if only.ip().is_unicast_link_local() && only.scope_id() == 0 => {
            Err(NetError::new("a link-local address needs its interface, as in [fe80::1%wlan0]"))
        }
        _ => Ok(found),
    }
}

async fn connect_directly(to: &Authority, purpose: Use) -> Result<TcpStream, NetError> {
    let addresses = look_up(to).await?.into_iter();
    let attempt = |address: SocketAddr| async move {
        let socket = TcpStream::connect(address).await.map_err(NetError::new)?;
        set_socket_options(&socket, purpose).map_err(NetError::new)?;
        // Keepalive probes reveal a connection that dies while we wait for an answer.
        let keepalive = TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE);
        SockRef::from(&socket).set_tcp_keepalive(&keepalive).ok();
        Ok(socket)
    };
    first_to_connect(addresses.map(attempt).collect()).await
}

/// Starts the attempts one after another, without waiting for one that hangs, and returns the first
/// that succeeds. If all fail, it returns the earliest error.
pub async fn first_to_connect<T>(
    attempts: Vec<impl Future<Output = Result<T, NetError>>>,
) -> Result<T, NetError> {
    let mut waiting = attempts.into_iter().take(MAX_ADDRESSES);
    let (mut started, mut first_error) = (FuturesUnordered::new(), None);
    loop {
        started.extend(waiting.next());
        tokio::select! {
            outcome = started.next() => match outcome {
                Some(Ok(connected)) => return Ok(connected),
                Some(Err(error)) => _ = first_error.get_or_insert(error),
                None => return Err(first_error.unwrap_or(NetError::new("it has no address"))),
            },
            () = sleep(STAGGER), if waiting.len() > 0 => {}
        }
    }
}

/// Asks the proxy at the other end of `socket` for a tunnel to `to`.
async fn connect_through(
    socket: Box<dyn Stream>,
    proxy: &ProxyUrl,
    to: &Authority,
) -> Result<Box<dyn Stream>, NetError> {
    if proxy.kind == ProxyKind::Socks5 {
        let target = (to.host.as_str(), to.port);
        let tunnel = match &proxy.login {
            None => Socks5Stream::connect_with_socket(socket, target).await,
            Some(ProxyLogin { user, password }) => {
                Socks5Stream::connect_with_password_and_socket(socket, target, user, password).await
            }
        };
        return Ok(tunnel.map_err(NetError::new)?.into_inner());
    }
    let mut request = hyper::Request::connect(to.to_string()).header(header::HOST, to.to_string());
    if let Some(ProxyLogin { user, password }) = &proxy.login {
        let credentials = format!("Basic {}", BASE64.encode(format!("{user}:{password}")));
        request = request.header(header::PROXY_AUTHORIZATION, credentials);
    }
    let mut connection = HttpConnection::start(socket).await?;
    let response = connection.send(request.body(Body::default()).map_err(NetError::new)?).await?;
    if !response.status().is_success() {
        return Err(NetError::new(format!("it answered {}", response.status())));
    }
    Ok(Box::new(TokioIo::new(hyper::upgrade::on(response).await.map_err(NetError::new)?)))
}
