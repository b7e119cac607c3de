//! The accept loop, and the HTTP/1.1 server that most listeners run.
//!
//! A transport implements [`Handler`] to answer HTTP/1.1 requests, or [`Protocol`] to take over
//! whole connections. Request heads are bounded in size and time, and connections shut down
//! gracefully when the daemon stops.

use std::error::Error;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::StatusCode;
use hyper::body::{Body, Incoming};
use hyper::header::{CONTENT_TYPE, HOST, HeaderValue};
use hyper::http::uri::Authority;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio_util::sync::CancellationToken;

use super::limiter::ConnectionPermit;
use super::listener::{AcceptedConnection, OpenConnection};
use super::{ConnectionLimiter, Listener, Meter};
use crate::config::without_zone;
use crate::memory::Slot;
use crate::net::tls::ChannelBinding;
use crate::net::{Stream, Tasks, Use};

/// The limit for the request line and all headers. The largest header that we expect, a parcel's
/// countersignature, takes under 4 KiB.
const MAX_HEAD_SIZE: usize = 32 << 10;
const MAX_HEADERS: usize = 64;
/// How long a request's head may take to arrive, which is also how long a connection may be idle
/// between requests.
const HEAD_TIMEOUT: Duration = Duration::from_secs(15);

pub type Request = hyper::Request<Incoming>;
/// A response's body that is all in memory.
pub type WholeBody = Full<Bytes>;
pub type Response = hyper::Response<WholeBody>;

pub fn response(
    status: StatusCode,
    content_type: &'static str,
    body: impl Into<Bytes>,
) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

pub fn accepted() -> Response {
    let mut response = Response::default();
    *response.status_mut() = StatusCode::ACCEPTED;
    response
}

/// Answers the HTTP/1.1 requests that arrive on a listener.
pub trait Handler: Send + Sync + 'static {
    const USE: Use = Use::Http1;
    /// Whether a client that has closed its side of the connection is still answered. Otherwise it
    /// is taken to have gone, and the future that handles its request is dropped.
    const ALLOWS_HALF_CLOSE: bool = true;

    type Body: Body<Data = Bytes, Error: Error + Send + Sync> + Send + 'static;

    fn limiter(&self) -> &ConnectionLimiter;

    fn handle(
        self: Arc<Self>,
        request: Request,
        info: Arc<ConnectionInfo>,
    ) -> impl Future<Output = hyper::Response<Self::Body>> + Send;
}

/// Serves whole connections on a listener. Every [`Handler`] is a `Protocol` that speaks HTTP/1.1.
pub trait Protocol: Send + Sync + 'static {
    const USE: Use;

    fn limiter(&self) -> &ConnectionLimiter;

    /// Serves one connection until it ends. It should finish soon after `stopping` is cancelled.
    fn serve_connection(
        self: Arc<Self>,
        stream: Box<dyn Stream>,
        info: Arc<ConnectionInfo>,
        stopping: CancellationToken,
    ) -> impl Future<Output = hyper::Result<()>> + Send;
}

/// What a request's handler needs to know about the connection. The connection counts against the
/// limits for as long as this exists.
pub struct ConnectionInfo {
    /// The client, which behind a trusted proxy is the one that the proxy names.
    pub peer: SocketAddr,
    pub local: SocketAddr,
    /// Whether the connection is beyond the limits. If so, the handler must only tell the client to
    /// come back later.
    pub is_over_limit: bool,
    #[cfg_attr(not(feature = "messenger"), expect(dead_code))]
    pub is_tls: bool,
    /// Present if no certificate vouches for us, so that the protocol has to prove who we are.
    pub binding: Option<ChannelBinding>,
    /// The path of the listener's URL, under which everything is served.
    pub prefix: String,
    permit: Arc<ConnectionPermit>,
    listener: Arc<Listener>,
    /// Present if this stands for one request that a proxy has forwarded.
    _clients_share: Option<Slot<IpAddr>>,
}

impl ConnectionInfo {
    pub fn meter(&self) -> &Meter {
        &self.permit.meter
    }

    /// Gives what stands for the connection while one request is handled. That differs if a trusted
    /// proxy has forwarded the request, and is absent if its client may not use this listener.
    fn for_request(
        self: &Arc<Self>,
        request: &Request,
        limiter: &ConnectionLimiter,
    ) -> Option<Arc<Self>> {
        let Some(client) = self.listener.proxies.client_in(request.headers(), self.peer.ip())
        else {
            return Some(self.clone());
        };
        if !limiter.allows_forwarded(client) {
            self.listener.note_turned_away(client);
            return None;
        }
        let share = limiter.try_admit_request(client);
        Some(Arc::new(Self {
            peer: (client, 0).into(),
            is_over_limit: self.is_over_limit || share.is_none(),
            prefix: self.prefix.clone(),
            permit: self.permit.clone(),
            listener: self.listener.clone(),
            _clients_share: share,
            ..**self
        }))
    }

    /// Returns the request's path after the listener's prefix, or `None` if the path does not start
    /// with that prefix.
    pub fn path<'a>(&self, request: &'a Request) -> Option<&'a str> {
        request.uri().path().strip_prefix(&self.prefix)
    }

    /// Says whether the Host header names this gateway: by its address, as `localhost`, or by one
    /// of `names`. Refusing any other stops DNS rebinding, in which a foreign site points its own
    /// name at our address so that its scripts can read our answers.
    pub fn host(&self, request: &Request, names: &[String]) -> Host {
        let mut hosts = request.headers().get_all(HOST).iter();
        let host = match (hosts.next(), hosts.next()) {
            (Some(host), None) if !host.is_empty() => host,
            (_, None) => return Host::Unnamed,
            _ => return Host::Foreign,
        };
        let Ok(authority) = Authority::try_from(host.as_bytes()) else { return Host::Foreign };
        let host = authority.host().trim_end_matches('.');
        let address = without_zone(host.trim_matches(['[', ']'])).parse::<IpAddr>();
        let is_ours = address.is_ok_and(|address| {
            address.is_loopback() || address == self.local.ip().to_canonical()
        }) || host.eq_ignore_ascii_case("localhost")
            || names.iter().any(|name| name.eq_ignore_ascii_case(host));
        if is_ours { Host::Ours } else { Host::Foreign }
    }
}

/// Whom a request's Host header names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Host {
    Ours,
    Unnamed,
    Foreign,
}

impl Tasks {
    /// Accepts connections on `listener` for ever, and serves each in a task of its own.
    pub async fn serve<P: Protocol>(self, listener: Arc<Listener>, protocol: Arc<P>) {
        loop {
            let socket = listener.port.listener().await;
            let accepting = async {
                loop {
                    let connection = listener.accept(&socket, protocol.limiter(), P::USE).await;
                    let (listener, stopping) = (listener.clone(), self.stopping.clone());
                    self.tracker.spawn(open_and_serve(
                        connection,
                        listener,
                        protocol.clone(),
                        stopping,
                    ));
                }
            };
            tokio::select! {
                () = accepting => {}
                () = listener.port.interface_gone() => {}
                () = listener.port.closed() => {}
            }
        }
    }
}

async fn open_and_serve(
    mut connection: AcceptedConnection,
    listener: Arc<Listener>,
    protocol: Arc<impl Protocol>,
    stopping: CancellationToken,
) {
    let learnt =
        stopping.run_until_cancelled(connection.learn_client(&listener, protocol.limiter())).await;
    let AcceptedConnection { peer, local, .. } = connection;
    let opened = match learnt {
        Some(Ok(())) => stopping.run_until_cancelled(connection.open()).await,
        Some(Err(error)) => Some(Err(error)),
        None => None,
    };
    let OpenConnection { stream, permit, binding } = match opened {
        Some(Ok(opened)) => opened,
        Some(Err(error)) => return tracing::debug!(%peer, "a connection did not open: {error}"),
        None => return,
    };
    let info = Arc::new(ConnectionInfo {
        peer,
        local,
        is_over_limit: permit.is_over_limit,
        is_tls: listener.port.url.tls,
        binding,
        prefix: listener.port.url.prefix.clone(),
        permit: permit.into(),
        listener,
        _clients_share: None,
    });
    if let Err(error) = protocol.serve_connection(stream, info, stopping).await {
        tracing::debug!(%peer, "a connection ended: {error}");
    }
}

impl<H: Handler> Protocol for H {
    const USE: Use = <H as Handler>::USE;

    fn limiter(&self) -> &ConnectionLimiter {
        Handler::limiter(self)
    }

    async fn serve_connection(
        self: Arc<Self>,
        stream: Box<dyn Stream>,
        info: Arc<ConnectionInfo>,
        stopping: CancellationToken,
    ) -> hyper::Result<()> {
        let service = service_fn(|request| {
            let client = info.for_request(&request, Handler::limiter(&*self));
            let response = client.map(|client| self.clone().handle(request, client));
            async {
                // As for such a host that connects directly, the connection is closed with no answer.
                let response = response.ok_or("its client is not on a private network")?.await;
                info.meter().finish_all();
                Ok::<_, &str>(response)
            }
        });
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT);
        http.max_buf_size(MAX_HEAD_SIZE).max_headers(MAX_HEADERS).half_close(H::ALLOWS_HALF_CLOSE);
        let mut connection =
            pin!(http.serve_connection(TokioIo::new(stream), service).with_upgrades());
        tokio::select! {
            ended = &mut connection => ended,
            () = stopping.cancelled() => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        }
    }
}
