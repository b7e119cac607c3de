//! Sending each request to its endpoint.

use std::sync::Arc;

use hyper::{Method, StatusCode, header};

use super::answer::Problem;
use crate::config::Config;
use crate::gateway::{Action, Gateway};
use crate::net::http::{Handler, Request, Response, Tasks, Visit};
use crate::net::{Door, Slots, Uploads};

pub struct Server {
    pub(super) gateway: Arc<Gateway>,
    pub(super) uploads: Uploads,
    pub(super) collections: Arc<Slots<()>>,
    pub(super) tasks: Tasks,
    door: Door,
}

impl Server {
    /// Collections are spawned on `tasks`.
    pub fn new(gateway: Arc<Gateway>, config: &Config, tasks: Tasks) -> Arc<Self> {
        let uploads = Uploads::new(config.data_dir.clone());
        let server = Self {
            gateway,
            uploads,
            collections: Slots::new(0, 0),
            tasks,
            door: Door::new(0, false),
        };
        server.set_limits(config);
        Arc::new(server)
    }

    /// What is open already stays open.
    pub fn set_limits(&self, config: &Config) {
        let connections = config.limits.connections as usize;
        self.door.set_rules(connections, config.poweb.allow_public_sources);
        // Fewer than the connections, so that collections cannot keep deliveries out.
        self.collections.resize(connections / 4 * 3, usize::MAX);
        self.uploads.set_memory(config.limits.upload_memory.0.try_into().unwrap_or(usize::MAX));
    }

    async fn route(
        self: &Arc<Self>,
        action: Option<Action>,
        request: Request,
        visit: &Arc<Visit>,
    ) -> Result<Response, Problem> {
        if visit.is_over_limit {
            return Err(Problem::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "there are too many connections",
            ));
        }
        if action == Some(Action::Collection) && request.method() == Method::GET {
            return self.clone().open_collection(request, visit.clone());
        }
        refuse_browsers(&request)?;
        let wrong_method = |allowed| {
            let reason = format!("this endpoint takes only {allowed}");
            Err(Problem::new(StatusCode::METHOD_NOT_ALLOWED, reason).with(header::ALLOW, allowed))
        };
        match action {
            None => Err(Problem::new(StatusCode::NOT_FOUND, "there is no such PoWeb endpoint")),
            Some(Action::Collection) => wrong_method("GET"),
            Some(_) if request.method() != Method::POST => wrong_method("POST"),
            Some(Action::PreRegistration) => self.pre_register(request).await,
            Some(Action::Registration) => self.register(request).await,
            Some(Action::Delivery) => self.deliver(request).await,
        }
    }
}

impl Handler for Server {
    fn door(&self) -> &Door {
        &self.door
    }

    async fn handle(self: Arc<Self>, request: Request, visit: Arc<Visit>) -> Response {
        let action = match visit.path(&request) {
            Some("/v1/pre-registration" | "/v1/pre-registrations") => Some(Action::PreRegistration),
            Some("/v1/nodes") => Some(Action::Registration),
            Some("/v1/parcels") => Some(Action::Delivery),
            Some("/v1/parcel-collection") => Some(Action::Collection),
            _ => None,
        };
        self.route(action, request, &visit).await.unwrap_or_else(|problem| {
            if let Some(action) = action {
                self.gateway.note_refusal(
                    action,
                    visit.peer.ip(),
                    problem.status.as_u16(),
                    &problem.reason,
                );
            }
            problem.into_response()
        })
    }
}

/// A web page can reach loopback and the LAN, but cannot leave this header out (RS-016).
pub(super) fn refuse_browsers(request: &Request) -> Result<(), Problem> {
    if request.headers().contains_key(header::ORIGIN) {
        return Err(Problem::new(StatusCode::FORBIDDEN, "web browsers may not use this gateway"));
    }
    Ok(())
}
