//! Sending each request to its endpoint.

use std::sync::Arc;

use hyper::{Method, StatusCode, header};

use crate::gateway::{Action, Cause, Denial, Gateway};
use crate::memory::Slots;
use crate::net::http::{ConnectionInfo, Request, Response};
use crate::net::{Problem, Tasks, Uploads};

pub struct Server {
    pub(super) gateway: Arc<Gateway>,
    pub(super) uploads: Arc<Uploads>,
    pub(super) collections: Arc<Slots<()>>,
    pub(super) tasks: Tasks,
}

impl Server {
    /// Collections are spawned on `tasks`. There is no room for any until some is given.
    pub fn new(gateway: Arc<Gateway>, uploads: Arc<Uploads>, tasks: Tasks) -> Arc<Self> {
        Arc::new(Self { gateway, uploads, collections: Slots::new(0, 0), tasks })
    }

    pub fn set_max_collections(&self, collections: usize) {
        self.collections.resize(collections, usize::MAX);
    }

    pub fn action_at(path: &str) -> Option<Action> {
        match path {
            "/v1/pre-registration" | "/v1/pre-registrations" => Some(Action::PreRegistration),
            "/v1/nodes" => Some(Action::Registration),
            "/v1/parcels" => Some(Action::Delivery),
            "/v1/parcel-collection" => Some(Action::Collection),
            _ => None,
        }
    }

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

impl From<Denial> for Problem {
    fn from(denial: Denial) -> Self {
        let status = match denial.cause {
            Cause::Malformed => StatusCode::BAD_REQUEST,
            Cause::Forbidden => StatusCode::FORBIDDEN,
            Cause::Invalid => StatusCode::UNPROCESSABLE_ENTITY,
            Cause::Full => StatusCode::INSUFFICIENT_STORAGE,
            Cause::TooFast | Cause::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            Cause::Failed => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, denial.reason)
    }
}
