//! The HTTP service on `admin.listen`: a status page, Prometheus metrics and a health check. It is
//! read-only, and learns all that it shows by operations on the [`ControlServer`].
//!
//! This file checks and routes the requests. `page` renders the status page, on which `chart` draws
//! the queue sizes that `history` has sampled. `metrics` renders the same report for Prometheus.

mod chart;
mod history;
mod metrics;
mod page;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, TryStreamExt};
use hyper::header::{self, HeaderValue};
use hyper::{Method, StatusCode};
use parking_lot::Mutex;
use tokio::time::timeout;

use crate::clock::{Clock, SystemClock};
use crate::config;
use crate::control::ControlServer;
use crate::control::operations::{CheckHealth, GetActivity, GetStatus, ListNodes};
use crate::gateway::Denial;
use crate::net::ConnectionLimiter;
use crate::net::http::{ConnectionInfo, Handler, Host, Request, Response, WholeBody, response};
use history::QueueHistory;

const MAX_CONNECTIONS: usize = 24;
const SAMPLE_INTERVAL: Duration = Duration::from_secs(5);
/// How long the status page waits for the list of nodes before it is shown without them.
const NODES_TIMEOUT: Duration = Duration::from_secs(5);
const HEALTH_CHECK: &str = "/healthz";
const TEXT: &str = "text/plain; charset=utf-8";
/// Every response has these. The page has no script and loads nothing, so the policy forbids both.
const HEADERS: [(header::HeaderName, &str); 3] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
];

pub struct AdminServer {
    control: Arc<ControlServer>,
    /// The names in `admin.hosts`, which a request may use beside our addresses and `localhost`.
    hosts: Vec<String>,
    history: Mutex<QueueHistory>,
    limiter: ConnectionLimiter,
}

impl AdminServer {
    pub fn new(control: Arc<ControlServer>, settings: &config::Admin) -> Arc<Self> {
        let history = Mutex::new(QueueHistory::new(Instant::now()));
        Arc::new(Self {
            control,
            hosts: settings.hosts.clone(),
            history,
            limiter: ConnectionLimiter::new(MAX_CONNECTIONS, false),
        })
    }

    /// Samples the sizes of the queues for ever, for the chart on the status page.
    pub async fn keep_history(self: Arc<Self>) {
        loop {
            if let Ok(report) = self.control.perform(GetStatus).await {
                self.history.lock().record(report.status.queues, Instant::now());
            }
            tokio::time::sleep(SAMPLE_INTERVAL).await;
        }
    }

    fn has_our_host(&self, request: &Request, info: &ConnectionInfo) -> bool {
        match info.host(request, &self.hosts) {
            Host::Ours => true,
            // A load balancer's probe may name no host. A browser always names one.
            Host::Unnamed => info.path(request) == Some(HEALTH_CHECK),
            Host::Foreign => false,
        }
    }

    async fn answer(
        &self,
        request: &Request,
        info: &ConnectionInfo,
    ) -> Result<Response, Rejection> {
        let reject = |status, reason: &str| Err(Rejection { status, reason: reason.into() });
        if info.is_over_limit {
            return reject(StatusCode::SERVICE_UNAVAILABLE, "there are too many connections");
        }
        if !self.has_our_host(request, info) {
            let advice = "use the gateway's address, or add this name to admin.hosts";
            return reject(StatusCode::FORBIDDEN, advice);
        }
        // HAProxy probes with OPTIONS unless it is told otherwise.
        let is_probe =
            request.method() == Method::OPTIONS && info.path(request) == Some(HEALTH_CHECK);
        if ![Method::GET, Method::HEAD].contains(request.method()) && !is_probe {
            return reject(StatusCode::METHOD_NOT_ALLOWED, "this listener is read-only");
        }
        match info.path(request) {
            Some(HEALTH_CHECK) => {
                self.control.perform(CheckHealth).await?;
                Ok(response(StatusCode::OK, TEXT, "ok\n"))
            }
            Some("/metrics") => {
                let report = self.control.perform(GetStatus).await?;
                let text = metrics::render(&report, &self.control.perform(GetActivity).await?);
                Ok(response(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", text))
            }
            Some("" | "/") => {
                Ok(response(StatusCode::OK, "text/html; charset=utf-8", self.status_page().await?))
            }
            _ => reject(StatusCode::NOT_FOUND, "there are only /, /healthz and /metrics"),
        }
    }

    async fn status_page(&self) -> Result<String, Denial> {
        let report = self.control.perform(GetStatus).await?;
        let history = self.history.lock().record(report.status.queues, Instant::now()).to_vec();
        // One node more than is shown tells the page that there are others.
        let nodes = self.control.list(ListNodes::default()).take(page::NODES_SHOWN + 1);
        // If the database does not answer, the page is still needed, to show the warning about it.
        let nodes: Option<Vec<_>> =
            timeout(NODES_TIMEOUT, nodes.try_collect()).await.ok().and_then(Result::ok);
        let activity = self.control.perform(GetActivity).await?;
        let page = page::StatusPage {
            report: &report,
            nodes: nodes.as_deref(),
            activity: &activity,
            history: &history,
            now: SystemClock.now(),
        };
        Ok(page.render().into_string())
    }
}

/// An error response, whose body is the reason as plain text.
struct Rejection {
    status: StatusCode,
    reason: String,
}

impl From<Denial> for Rejection {
    fn from(denial: Denial) -> Self {
        Self { status: StatusCode::SERVICE_UNAVAILABLE, reason: denial.reason }
    }
}

impl Handler for AdminServer {
    type Body = WholeBody;

    fn limiter(&self) -> &ConnectionLimiter {
        &self.limiter
    }

    async fn handle(self: Arc<Self>, request: Request, info: Arc<ConnectionInfo>) -> Response {
        let answer = self.answer(&request, &info).await;
        let mut answer = answer
            .unwrap_or_else(|Rejection { status, reason }| response(status, TEXT, reason + "\n"));
        let headers = HEADERS.into_iter().chain([(header::ALLOW, "GET, HEAD")]);
        answer
            .headers_mut()
            .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
        answer
    }
}
