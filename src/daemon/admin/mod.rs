//! The admin listener: a health check, metrics and a status page. It can change nothing.

mod chart;
mod history;
mod metrics;
mod page;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper::header::{self, HeaderValue};
use hyper::http::uri::Authority;
use hyper::{Method, StatusCode};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::monitor::Monitor;
use crate::clock::{Clock, SystemClock};
use crate::config::{self, without_zone};
use crate::net::ConnectionLimiter;
use crate::net::http::{ConnectionInfo, Handler, Request, Response, response};
use history::History;

const MAX_CONNECTIONS: usize = 24;
const SAMPLE_INTERVAL: Duration = Duration::from_secs(5);
const HEALTH_CHECK: &str = "/healthz";
const TEXT: &str = "text/plain; charset=utf-8";
/// The page has no script and loads nothing, so a browser may allow it neither.
const HEADERS: [(header::HeaderName, &str); 3] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
];

pub(super) struct Admin {
    monitor: Arc<Monitor>,
    hosts: Vec<String>,
    history: Mutex<History>,
    limiter: ConnectionLimiter,
}

impl Admin {
    pub fn new(monitor: Arc<Monitor>, settings: &config::Admin) -> Arc<Self> {
        let history = Mutex::new(History::new(Instant::now()));
        Arc::new(Self {
            monitor,
            hosts: settings.hosts.clone(),
            history,
            limiter: ConnectionLimiter::new(MAX_CONNECTIONS, false),
        })
    }

    pub async fn keep_history(self: Arc<Self>) {
        loop {
            if let Ok(report) = self.monitor.report().await {
                self.history.lock().record(report.status.queues, Instant::now());
            }
            tokio::time::sleep(SAMPLE_INTERVAL).await;
        }
    }

    /// A foreign site can point its own name at us, and its pages could then read ours.
    fn is_ours(&self, request: &Request, info: &ConnectionInfo) -> bool {
        let mut hosts = request.headers().get_all(header::HOST).iter();
        let host = match (hosts.next(), hosts.next()) {
            (Some(host), None) if !host.is_empty() => host,
            // A load balancer's probe may name no host. A browser always names one.
            (_, None) => return info.path(request) == Some(HEALTH_CHECK),
            _ => return false,
        };
        let Ok(authority) = Authority::try_from(host.as_bytes()) else { return false };
        let host = authority.host().trim_end_matches('.');
        let address = without_zone(host.trim_matches(['[', ']'])).parse::<IpAddr>();
        address
            .is_ok_and(|address| address.is_loopback() || address == info.local.ip().to_canonical())
            || host.eq_ignore_ascii_case("localhost")
            || self.hosts.iter().any(|allowed| allowed.eq_ignore_ascii_case(host))
    }

    async fn answer(
        &self,
        request: &Request,
        info: &ConnectionInfo,
    ) -> Result<Response, (StatusCode, String)> {
        let unavailable = |reason: String| (StatusCode::SERVICE_UNAVAILABLE, reason);
        if info.is_over_limit {
            return Err(unavailable("there are too many connections".into()));
        }
        if !self.is_ours(request, info) {
            return Err((
                StatusCode::FORBIDDEN,
                "use the gateway's address, or add this name to admin.hosts".into(),
            ));
        }
        // HAProxy probes with OPTIONS unless it is told otherwise.
        let is_probe =
            request.method() == Method::OPTIONS && info.path(request) == Some(HEALTH_CHECK);
        if ![Method::GET, Method::HEAD].contains(request.method()) && !is_probe {
            return Err((StatusCode::METHOD_NOT_ALLOWED, "this listener is read-only".into()));
        }
        let gateway = &self.monitor.gateway;
        let report =
            async || self.monitor.report().await.map_err(|denial| unavailable(denial.reason));
        match info.path(request) {
            Some(HEALTH_CHECK) => {
                self.monitor.check_healthy().await.map_err(unavailable)?;
                Ok(response(StatusCode::OK, TEXT, "ok\n"))
            }
            Some("/metrics") => {
                let text = metrics::render(&report().await?, &gateway.activity());
                Ok(response(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", text))
            }
            Some("" | "/") => {
                let report = report().await?;
                let history =
                    self.history.lock().record(report.status.queues, Instant::now()).to_vec();
                // The report has a warning if the database does not answer, and that must be shown.
                let nodes = timeout(SAMPLE_INTERVAL, gateway.list_nodes(None))
                    .await
                    .ok()
                    .and_then(Result::ok);
                let view = page::View {
                    report: &report,
                    nodes: nodes.as_deref(),
                    activity: &gateway.activity(),
                    history: &history,
                    now: SystemClock.now(),
                };
                Ok(response(
                    StatusCode::OK,
                    "text/html; charset=utf-8",
                    view.render().into_string(),
                ))
            }
            _ => Err((StatusCode::NOT_FOUND, "there are only /, /healthz and /metrics".into())),
        }
    }
}

impl Handler for Admin {
    fn limiter(&self) -> &ConnectionLimiter {
        &self.limiter
    }

    async fn handle(self: Arc<Self>, request: Request, info: Arc<ConnectionInfo>) -> Response {
        let answer = self.answer(&request, &info).await;
        let mut answer =
            answer.unwrap_or_else(|(status, reason)| response(status, TEXT, reason + "\n"));
        let headers = HEADERS.into_iter().chain([(header::ALLOW, "GET, HEAD")]);
        answer
            .headers_mut()
            .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
        answer
    }
}
