//! Waiting at the start for a database server that is away. The gateway's keys are in it, so nothing can
//! be served, but whoever asks is told why.

use std::sync::Arc;
use std::time::Duration;

use hyper::StatusCode;
use tokio::sync::watch;
use tokio::time::sleep;

use super::DaemonError;
use super::listeners::{ServiceListener, ServiceListeners};
use crate::config::Service;
use crate::control::{self, ControlListener};
use crate::net::http::{ConnectionInfo, Handler, Request, Response, WholeBody};
use crate::net::{Backoff, ConnectionLimiter, Problem, Tasks};
use crate::store::StoreError;

const RETRIES: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(3));
const MAX_CONNECTIONS: usize = 256;

/// Calls `open` until it gives anything but [`StoreError::Away`].
pub(super) async fn until_database_is_there<T>(
    open: impl AsyncFn() -> Result<T, DaemonError>,
    listeners: &ServiceListeners,
    control_socket: &Arc<ControlListener>,
) -> Result<T, DaemonError> {
    let (mut backoff, tasks) = (RETRIES, Tasks::default());
    let (reason, _stop) = (watch::Sender::new(String::new()), tasks.stopping.drop_guard_ref());
    loop {
        let error = match open().await {
            Err(DaemonError::Store(error @ (StoreError::Away(_) | StoreError::Conflict))) => error,
            opened => return opened,
        };
        let new = format!("the gateway is waiting to start, because {error}");
        let old = reason.send_replace(new.clone());
        if old != new {
            tracing::warn!("{new}");
        }
        if old.is_empty() {
            listeners.open()?;
            refuse_requests(listeners, &tasks);
            tasks.spawn_until_stopped(control::refuse_commands(
                control_socket.clone(),
                reason.subscribe(),
            ));
        }
        sleep(backoff.next_wait()).await;
    }
}

fn refuse_requests(listeners: &ServiceListeners, tasks: &Tasks) {
    for ServiceListener { service, listener } in &listeners.all {
        if matches!(service, Service::Poweb | Service::Admin) {
            let limiter = ConnectionLimiter::new(MAX_CONNECTIONS, *service == Service::Poweb);
            tasks.spawn_until_stopped(
                tasks.clone().serve(listener.clone(), Arc::new(Waiting(limiter))),
            );
        }
    }
}

struct Waiting(ConnectionLimiter);

impl Handler for Waiting {
    type Body = WholeBody;

    fn limiter(&self) -> &ConnectionLimiter {
        &self.0
    }

    async fn handle(self: Arc<Self>, _: Request, _: Arc<ConnectionInfo>) -> Response {
        Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the gateway's database is away")
            .into_response()
    }
}
