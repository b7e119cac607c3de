//! Opening a connection to another host: directly or through a proxy, and then TLS.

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
use tokio_socks::tcp::Socks5Stream;

use super::exchange::{Body, Exchange};
use super::{NetError, Stream, Trust, Use, tls, tune};
use crate::config::{Authority, ProxyKind, ProxyUrl};

/// For all the steps together. A proxy such as Tor needs several seconds.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(20);
/// The head start that each of a host's addresses has over the next (RFC 8305).
const STAGGER: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 8;
const KEEPALIVE: Duration = Duration::from_secs(15);

#[derive(Clone)]
pub struct Dialer {
    tls: Option<TlsConnector>,
    purpose: Use,
    pub proxy: Option<ProxyUrl>,
}

impl Dialer {
    /// With no one to `trust`, connections are not encrypted.
    pub fn new(
        trust: Option<Trust<'_>>,
        purpose: Use,
        proxy: Option<ProxyUrl>,
    ) -> Result<Self, NetError> {
        let tls = trust.map(|trust| tls::client(trust, purpose)).transpose();
        Ok(Self { tls: tls.map_err(NetError::new)?, purpose, proxy })
    }

    /// Leaves it to the proxy, or else to the system, to look up the host's name.
    pub async fn open(&self, to: &Authority) -> Result<Box<dyn Stream>, NetError> {
        self.open_at(to, &[]).await
    }

    /// If there are `addresses`, no other is connected to.
    pub async fn open_at(
        &self,
        to: &Authority,
        addresses: &[IpAddr],
    ) -> Result<Box<dyn Stream>, NetError> {
        let open = async {
            let stream = if addresses.is_empty() {
                self.connect(to).await?
            } else {
                let at = |ip: IpAddr| Authority { host: ip.to_string(), port: to.port };
                let attempt = |ip| async move { self.connect(&at(ip)).await };
                first_to_connect(addresses.iter().copied().map(attempt).collect()).await?
            };
            self.encrypt(to, stream).await
        };
        let opened = timeout(CONNECT_TIMEOUT, Box::pin(open)).await;
        let opened = opened.unwrap_or_else(|_| Err(NetError::new("there was no answer in 20 s")));
        opened.map_err(|error| error.about(format!("cannot connect to {to}")))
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
        let name = ServerName::try_from(to.host.clone()).map_err(NetError::new)?;
        let stream = tls.connect(name, stream).await;
        Ok(Box::new(stream.map_err(|error| NetError::new(tls::explain(&error)))?))
    }
}

async fn connect_directly(to: &Authority, purpose: Use) -> Result<TcpStream, NetError> {
    let addresses = lookup_host((to.host.as_str(), to.port)).await.map_err(NetError::new)?;
    let attempt = |address: SocketAddr| async move {
        let socket = TcpStream::connect(address).await.map_err(NetError::new)?;
        tune(&socket, purpose).map_err(NetError::new)?;
        // So that a link that dies while we wait for an answer is noticed.
        let keepalive = TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE);
        SockRef::from(&socket).set_tcp_keepalive(&keepalive).ok();
        Ok(socket)
    };
    first_to_connect(addresses.map(attempt).collect()).await
}

/// Starts the attempts one after another, without waiting for one that hangs.
async fn first_to_connect<T>(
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

async fn connect_through(
    socket: Box<dyn Stream>,
    proxy: &ProxyUrl,
    to: &Authority,
) -> Result<Box<dyn Stream>, NetError> {
    if proxy.kind == ProxyKind::Socks5 {
        let target = (to.host.as_str(), to.port);
        let tunnel = match &proxy.login {
            None => Socks5Stream::connect_with_socket(socket, target).await,
            Some((user, password)) => {
                Socks5Stream::connect_with_password_and_socket(socket, target, user, password).await
            }
        };
        return Ok(tunnel.map_err(NetError::new)?.into_inner());
    }
    let mut request = hyper::Request::connect(to.to_string()).header(header::HOST, to.to_string());
    if let Some((user, password)) = &proxy.login {
        let credentials = format!("Basic {}", BASE64.encode(format!("{user}:{password}")));
        request = request.header(header::PROXY_AUTHORIZATION, credentials);
    }
    let mut exchange = Exchange::start(socket).await?;
    let response = exchange.send(request.body(Body::default()).map_err(NetError::new)?).await?;
    if !response.status().is_success() {
        return Err(NetError::new(format!("it answered {}", response.status())));
    }
    Ok(Box::new(TokioIo::new(hyper::upgrade::on(response).await.map_err(NetError::new)?)))
}
