//! The PoWeb server. This file sends each request to its endpoint, and `endpoints` answers the
//! four that are a `POST`.
//!
//! A collection is one task with two halves. `collection` upgrades the connection, makes the
//! handshake and runs both halves. `socket` owns the WebSocket: it pings, answers pings and notices
//! silence, whatever the other half is waiting for. `session` sends parcels and takes
//! acknowledgements, at the times that `offers` decides without any I/O.

mod collection;
mod endpoints;
mod offers;
mod session;
mod socket;

use std::sync::Arc;

use hyper::{Method, StatusCode, header};

use crate::gateway::{Action, Cause, Denial, Gateway};
use crate::memory::Slots;
use crate::net::http::{ConnectionInfo, Request, Response};
use crate::net::{Problem, Tasks, Uploads};

pub struct PowebServer {
    gateway: Arc<Gateway>,
    uploads: Arc<Uploads>,
    /// Limits how many collections are open at once.
    collections: Arc<Slots<()>>,
    tasks: Tasks,
}

impl PowebServer {
    /// Makes a server whose collections are spawned on `tasks`. It refuses all collections until
    /// [`Self::set_max_collections`] is called.
    pub fn new(gateway: Arc<Gateway>, uploads: Arc<Uploads>, tasks: Tasks) -> Arc<Self> {
        Arc::new(Self { gateway, uploads, collections: Slots::new(0, 0), tasks })
    }

    pub fn set_max_collections(&self, collections: usize) {
        self.collections.resize(collections, usize::MAX);
    }

    /// What a request for this path is trying to do, if the path is a PoWeb endpoint.
    pub fn action_at(path: &str) -> Option<Action> {
        match path {
            "/v1/pre-registration" | "/v1/pre-registrations" => Some(Action::PreRegistration),
            "/v1/nodes" => Some(Action::Registration),
            "/v1/parcels" => Some(Action::Delivery),
            "/v1/parcel-collection" => Some(Action::Collection),
            "/v1/deauthorizations" => Some(Action::Deauthorization),
            _ => None,
        }
    }

    /// Answers a request, given what [`Self::action_at`] said of its path.
    pub async fn answer(
        self: &Arc<Self>,
        action: Option<Action>,
        request: Request,
        info: &Arc<ConnectionInfo>,
    ) -> Result<Response, Problem> {
        if action == Some(Action::Collection) && request.method() == Method::GET {
            return self.clone().open_collection(request, info.clone());
        }
        refuse_browsers(&request)?;
        match action {
            Some(Action::Collection) => Err(Problem::wrong_method("GET")),
            Some(_) if request.method() != Method::POST => Err(Problem::wrong_method("POST")),
            Some(Action::PreRegistration) => self.pre_register(request, info).await,
            Some(Action::Registration) => self.register(request).await,
            Some(Action::Delivery) => self.deliver(request).await,
            Some(Action::Deauthorization) if self.gateway.policy().role.internet().is_some() => {
                self.deauthorize(request).await
            }
            _ => Err(Problem::new(StatusCode::NOT_FOUND, "there is no such PoWeb endpoint")),
        }
    }
}

/// Refuses a request that has an `Origin` header. A web page can reach loopback and the LAN, but a
/// browser does not let it leave that header out (RS-016).
fn refuse_browsers(request: &Request) -> Result<(), Problem> {
    if request.headers().contains_key(header::ORIGIN) {
        return Err(Problem::new(StatusCode::FORBIDDEN, "web browsers may not use this gateway"));
    }
    Ok(())
}

/// Neighbours' links answer with these too, and there a 400 or a 422 has the sender delete its parcel.
impl From<Denial> for Problem {
    fn from(denial: Denial) -> Self {
        let status = match denial.cause {
            Cause::Malformed => StatusCode::BAD_REQUEST,
            Cause::Forbidden => StatusCode::FORBIDDEN,
            Cause::Invalid | Cause::Deauthorized => StatusCode::UNPROCESSABLE_ENTITY,
            Cause::Full => StatusCode::INSUFFICIENT_STORAGE,
            Cause::TooFast | Cause::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            Cause::Failed => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, denial.reason)
    }
}
