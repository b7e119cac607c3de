//! What answers on `poweb.listen`: PoWeb, and in the Internet role PoHTTP beside it.

use std::sync::Arc;

use hyper::StatusCode;

use crate::config::Config;
use crate::gateway::{Action, Gateway};
use crate::net::http::{ConnectionInfo, Handler, Request, Response};
use crate::net::{ConnectionLimiter, Problem, Tasks, Uploads};
use crate::transport::{pohttp, poweb};

pub(super) struct Front {
    gateway: Arc<Gateway>,
    limiter: ConnectionLimiter,
    poweb: Arc<poweb::PowebServer>,
    pohttp: Option<pohttp::PohttpServer>,
}

impl Front {
    pub fn new(gateway: Arc<Gateway>, config: &Config, tasks: Tasks) -> Arc<Self> {
        let uploads = Arc::new(Uploads::new(config.data_dir.clone(), gateway.memory().clone()));
        let pohttp = pohttp::PohttpServer { gateway: gateway.clone(), uploads: uploads.clone() };
        let front = Self {
            poweb: poweb::PowebServer::new(gateway.clone(), uploads, tasks),
            pohttp: config.internet.is_some().then_some(pohttp),
            limiter: ConnectionLimiter::with_memory(0, false, gateway.memory().connections.clone()),
            gateway,
        };
        front.set_limits(config);
        Arc::new(front)
    }

    /// What is open already stays open.
    pub fn set_limits(&self, config: &Config) {
        let connections = config.limits.connections as usize;
        self.limiter.set_rules(connections, config.poweb.allow_public_sources);
        // Fewer than the connections, so that collections cannot keep deliveries out.
        self.poweb.set_max_collections(connections / 4 * 3);
    }
}

impl Handler for Front {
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
                self.gateway.store().note_write_fault(&problem.reason);
            }
            if let Some(action) = action {
                let code = problem.status.as_u16();
                self.gateway.note_refusal(action, info.peer.ip(), code, &problem.reason);
            }
            problem.into_response()
        })
    }
}
