//! Serving HTTP on a listener, and sending each request to its endpoint.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, StatusCode, header};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::answer::{Problem, Response};
use crate::config::Config;
use crate::gateway::Gateway;
use crate::net::{Connection, Door, Listener, Slot, Uploads};

/// The request line and all headers. A countersignature takes under 4 KiB.
const MAX_HEAD_SIZE: usize = 32 << 10;
const MAX_HEADERS: usize = 64;
/// Also how long a connection may be idle between requests.
const HEAD_TIMEOUT: Duration = Duration::from_secs(15);

pub(super) type Request = hyper::Request<Incoming>;

pub struct Server {
    pub(super) gateway: Arc<Gateway>,
    pub(super) uploads: Uploads,
    /// Fewer than the connections, so that collections cannot keep deliveries out.
    pub(super) collections: Arc<Semaphore>,
    pub(super) stopping: CancellationToken,
    pub(super) tasks: TaskTracker,
    door: Door,
}

/// What a request needs to know of its connection.
pub(super) struct Visit {
    prefix: String,
    is_over_limit: bool,
    _slot: Slot<IpAddr>,
}

impl Server {
    /// Connections are spawned on `tasks`, and wind up once `stopping` is cancelled.
    pub fn new(
        gateway: Arc<Gateway>,
        config: &Config,
        stopping: CancellationToken,
        tasks: TaskTracker,
    ) -> Arc<Self> {
        let connections = config.limits.connections as usize;
        let memory = usize::try_from(config.limits.upload_memory.0).unwrap_or(usize::MAX);
        Arc::new(Self {
            uploads: Uploads::new(config.data_dir.clone(), memory),
            collections: Arc::new(Semaphore::new(connections / 4 * 3)),
            door: Door::new(connections, config.poweb.allow_public_sources),
            gateway,
            stopping,
            tasks,
        })
    }

    pub async fn serve(self: Arc<Self>, listener: Listener, tls: Option<TlsAcceptor>) {
        while let Some(connection) =
            self.stopping.run_until_cancelled(listener.accept(&self.door)).await
        {
            let prefix = format!("{}/v1/", listener.url.prefix);
            self.tasks.spawn(self.clone().converse(connection, prefix, tls.clone()));
        }
    }

    async fn converse(
        self: Arc<Self>,
        connection: Connection,
        prefix: String,
        tls: Option<TlsAcceptor>,
    ) {
        let (peer, is_over_limit) = (connection.peer, connection.is_over_limit);
        let (stream, slot) =
            match self.stopping.run_until_cancelled(connection.open(tls.as_ref())).await {
                Some(Ok(opened)) => opened,
                Some(Err(error)) => {
                    return tracing::debug!(%peer, "a connection did not open: {error}");
                }
                None => return,
            };
        let visit = Arc::new(Visit { prefix, is_over_limit, _slot: slot });
        let service = service_fn(|request| {
            let (server, visit) = (self.clone(), visit.clone());
            async move {
                Ok::<_, Infallible>(server.route(request, visit).await.unwrap_or_else(|problem| {
                    tracing::debug!(%peer, status = problem.status.as_u16(), "{}", problem.reason);
                    problem.into_response()
                }))
            }
        });
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT);
        http.max_buf_size(MAX_HEAD_SIZE).max_headers(MAX_HEADERS).half_close(true);
        let mut exchange =
            pin!(http.serve_connection(TokioIo::new(stream), service).with_upgrades());
        let ended = tokio::select! {
            ended = &mut exchange => ended,
            () = self.stopping.cancelled() => {
                exchange.as_mut().graceful_shutdown();
                exchange.await
            }
        };
        if let Err(error) = ended {
            tracing::debug!(%peer, "a connection ended: {error}");
        }
    }

    async fn route(
        self: Arc<Self>,
        request: Request,
        visit: Arc<Visit>,
    ) -> Result<Response, Problem> {
        if visit.is_over_limit {
            return Err(Problem::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "there are too many connections",
            ));
        }
        let endpoint = request.uri().path().strip_prefix(&visit.prefix).unwrap_or_default();
        if endpoint == "parcel-collection" && request.method() == Method::GET {
            return self.open_collection(request, visit);
        }
        refuse_browsers(&request)?;
        let wrong_method = |allowed| {
            let reason = format!("this endpoint takes only {allowed}");
            Err(Problem::new(StatusCode::METHOD_NOT_ALLOWED, reason).with(header::ALLOW, allowed))
        };
        match (endpoint, request.method() == Method::POST) {
            ("pre-registration" | "pre-registrations", true) => self.pre_register(request).await,
            ("nodes", true) => self.register(request).await,
            ("parcels", true) => self.deliver(request).await,
            ("pre-registration" | "pre-registrations" | "nodes" | "parcels", _) => {
                wrong_method("POST")
            }
            ("parcel-collection", _) => wrong_method("GET"),
            _ => Err(Problem::new(StatusCode::NOT_FOUND, "there is no such PoWeb endpoint")),
        }
    }
}

/// A web page can reach loopback and the LAN, but cannot leave this header out (RS-016).
pub(super) fn refuse_browsers(request: &Request) -> Result<(), Problem> {
    if request.headers().contains_key(header::ORIGIN) {
        return Err(Problem::new(StatusCode::FORBIDDEN, "web browsers may not use this gateway"));
    }
    Ok(())
}
