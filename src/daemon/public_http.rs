//! The HTTP service on `poweb.listen`. It routes each request to PoWeb or, on an Internet gateway,
//! to PoHTTP, which shares the port. It also records each refusal for the status page.

use std::sync::Arc;

use hyper::StatusCode;

use crate::config::Config;
use crate::gateway::{Action, Gateway};
use crate::net::http::{ConnectionInfo, Handler, Request, Response, WholeBody};
use crate::net::{ConnectionLimiter, Problem, Tasks, Uploads};
use crate::transport::{pohttp, poweb};

pub(super) struct PublicHttp {
    gateway: Arc<Gateway>,
    limiter: ConnectionLimiter,
    poweb: Arc<poweb::PowebServer>,
    pohttp: Option<pohttp::PohttpServer>,
}

impl PublicHttp {
    pub fn new(gateway: Arc<Gateway>, config: &Config, tasks: Tasks) -> Arc<Self> {
        let uploads = Arc::new(Uploads::new(config.data_dir.clone(), gateway.memory.clone()));
        let pohttp = pohttp::PohttpServer { gateway: gateway.clone(), uploads: uploads.clone() };
        let service = Self {
            poweb: poweb::PowebServer::new(gateway.clone(), uploads, tasks),
            pohttp: config.role.internet().map(|_| pohttp),
            limiter: ConnectionLimiter::with_memory(0, false, gateway.memory.connections.clone()),
            gateway,
        };
        service.set_limits(config);
        Arc::new(service)
    }

    /// Applies the limits to new connections. Those that are open already stay open.
    pub fn set_limits(&self, config: &Config) {
        let connections = config.limits.connections as usize;
        self.limiter.set_rules(connections, config.poweb.allow_public_sources);
        // Collections may take only some of the connections, so that they cannot keep deliveries out.
        self.poweb.set_max_collections(connections / 4 * 3);
    }
}

impl Handler for PublicHttp {
    type Body = WholeBody;

    fn limiter(&self) -> &ConnectionLimiter {
        &self.limiter
    }

    async fn handle(self: Arc<Self>, request: Request, info: Arc<ConnectionInfo>) -> Response {
        let action = match info.path(&request) {
            Some("" | "/") if self.pohttp.is_some() => Some(Action::InternetDelivery),
            path => path.and_then(poweb::PowebServer::action_at),
        };
        let answer = match (action, &self.pohttp) {
            _ if info.is_over_limit => {
                Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "there are too many connections"))
            }
            (Some(Action::InternetDelivery), Some(pohttp)) => pohttp.answer(request, &info).await,
            _ => self.poweb.answer(action, request, &info).await,
        };
        answer.unwrap_or_else(|problem| {
            if problem.is_disk_fault {
                self.gateway.health.note_write_fault(&problem.reason);
            }
            if problem.status == StatusCode::INSUFFICIENT_STORAGE {
                self.gateway.health.note_no_room();
            }
            if let Some(action) = action {
                let code = problem.status.as_u16();
                self.gateway.health.note_refusal(action, info.peer.ip(), code, &problem.reason);
            }
            problem.into_response()
        })
    }
}
