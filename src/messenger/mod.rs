//! The HTTP service on `messenger.listen`, through which accounts are used from other programs and
//! other devices. It holds no rules about messages, and calls the [`Endpoint`] for everything.
//!
//! This file has the guards that every request must pass, and the headers that every response gets.
//! `api` answers the requests under `/api/`, and `web` all others. Both read URLs with `query`, build
//! their answers with `response`, read a message's content with `upload`, and serve it with `download`,
//! which reads a `range`. `places` has the limits that they share.
//!
//! A URL may hold a name or a caption, so none is ever logged.

mod api;
mod download;
mod places;
mod query;
mod range;
mod response;
mod upload;
mod web;

use std::sync::Arc;

use hyper::StatusCode;
use hyper::header::{self, HeaderName, HeaderValue};

use crate::config;
use crate::control::ControlServer;
use crate::endpoint::Endpoint;
use crate::memory::Slots;
use crate::net::http::{ConnectionInfo, Handler, Host, Request};
use crate::net::{ConnectionLimiter, Problem, Tasks};
use api::Api;
use places::Places;
use response::{Body, Response};
use web::Web;

/// A browser opens up to six at once, and a household may have ten phones.
const MAX_CONNECTIONS: usize = 96;
/// What the connections' buffers may take in all. A connection that has carried an upload keeps
/// larger buffers, and there is room for some of them to be like that.
const CONNECTION_MEMORY: usize = 7 << 20;
/// Every response has these, unless it has its own. They keep a browser from running what a contact has sent, from
/// lending it to another site's page, and from keeping a copy.
const HEADERS: [(HeaderName, &str); 4] = [
    (header::CONTENT_SECURITY_POLICY, "default-src 'none'; frame-ancestors 'none'; sandbox"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (HeaderName::from_static("cross-origin-resource-policy"), "same-origin"),
    (header::CACHE_CONTROL, "no-store"),
];

pub struct MessengerServer {
    api: Arc<Api>,
    web: Arc<Web>,
    /// The names in `messenger.hosts`.
    hosts: Vec<String>,
    limiter: ConnectionLimiter,
}

impl MessengerServer {
    pub fn new(
        endpoint: Arc<Endpoint>,
        control: Arc<ControlServer>,
        settings: &config::Messenger,
        tasks: Tasks,
    ) -> Arc<Self> {
        let memory = Slots::new(CONNECTION_MEMORY, CONNECTION_MEMORY / 2);
        let places = Places::new(tasks);
        Arc::new(Self {
            api: Api::new(endpoint.clone(), places.clone()),
            web: Web::new(endpoint, control, places),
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
        match info.path(&request) {
            Some(path) if !path.starts_with("/api/") => {
                Ok(self.web.clone().answer(request, info).await)
            }
            _ => self.api.clone().answer(request, info).await,
        }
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
        for (name, value) in HEADERS {
            response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
        }
        response
    }
}
