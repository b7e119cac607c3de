//! The HTTP service on `messenger.listen`, through which accounts are used from other programs and
//! other devices. It holds no rules about messages, and calls the [`Endpoint`] for everything.
//!
//! This file has the guards that every request must pass, and the headers that every response gets.
//! `api` answers the requests under `/api/v1`. It reads their URLs with `query`, builds its answers
//! with `response`, and serves a message's content with `download`, which reads a `range`.
//!
//! A URL may hold a name or a caption, so none is ever logged.

mod api;
mod download;
mod query;
mod range;
mod response;

use std::sync::Arc;

use hyper::StatusCode;
use hyper::header::{self, HeaderName, HeaderValue};

use crate::config;
use crate::endpoint::Endpoint;
use crate::memory::Slots;
use crate::net::http::{ConnectionInfo, Handler, Host, Request};
use crate::net::{ConnectionLimiter, Problem, Tasks};
use api::Api;
use response::{Body, Response};

const MAX_CONNECTIONS: usize = 64;
/// What the connections' buffers may take in all. A connection that has carried an upload keeps
/// larger buffers, and there is room for half of them to be like that.
const CONNECTION_MEMORY: usize = MAX_CONNECTIONS * (112 << 10);
/// Every response has these. They keep a browser from running what a contact has sent, from
/// lending it to another site's page, and from keeping a copy.
const HEADERS: [(HeaderName, &str); 4] = [
    (header::CONTENT_SECURITY_POLICY, "default-src 'none'; frame-ancestors 'none'; sandbox"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (HeaderName::from_static("cross-origin-resource-policy"), "same-origin"),
    (header::CACHE_CONTROL, "no-store"),
];

pub struct MessengerServer {
    api: Arc<Api>,
    /// The names in `messenger.hosts`.
    hosts: Vec<String>,
    limiter: ConnectionLimiter,
}

impl MessengerServer {
    pub fn new(endpoint: Arc<Endpoint>, settings: &config::Messenger, tasks: Tasks) -> Arc<Self> {
        let memory = Slots::new(CONNECTION_MEMORY, CONNECTION_MEMORY / 2);
        Arc::new(Self {
            api: Api::new(endpoint, tasks),
            hosts: settings.hosts.clone(),
            limiter: ConnectionLimiter::with_memory(MAX_CONNECTIONS, false, memory),
        })
    }

    async fn answer(
        &self,
        request: Request,
        info: Arc<ConnectionInfo>,
    ) -> Result<Response, Problem> {
        if info.is_over_limit {
            let reason = "there are too many connections";
            return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, reason));
        }
        if info.host(&request, &self.hosts) != Host::Ours {
            let advice =
                "use the gateway's address as the host, or add this name to messenger.hosts";
            return Err(Problem::new(StatusCode::FORBIDDEN, advice));
        }
        self.api.clone().answer(request, info).await
    }
}

impl Handler for MessengerServer {
    /// A client that gives up a wait must free its place at once.
    const ALLOWS_HALF_CLOSE: bool = false;

    type Body = Body;

    fn limiter(&self) -> &ConnectionLimiter {
        &self.limiter
    }

    async fn handle(self: Arc<Self>, request: Request, info: Arc<ConnectionInfo>) -> Response {
        let mut response = self.answer(request, info).await.unwrap_or_else(response::refusal);
        let headers = HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value)));
        response.headers_mut().extend(headers);
        response
    }
}
