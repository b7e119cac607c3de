//! The running daemon: it wires the other modules together, and stops them in order.

pub mod control;
mod listeners;
mod logging;
mod operator;
mod scheduler;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use listeners::check_tls_files;

use crate::clock::SystemClock;
use crate::config::Config;
use crate::gateway::Gateway;
use crate::poweb;
use crate::store::{DataFolder, Store, StoreError};
use listeners::{Entrance, Ports};

/// How long requests in progress get to finish. One that is cut off was never acknowledged.
const GRACE: Duration = Duration::from_secs(3);
/// For the database, spooled uploads, and connections that are being turned away.
const SPARE_DESCRIPTORS: u64 = 192;

/// Each is one line that says what to do.
#[derive(Debug, thiserror::Error)]
pub enum DaemonError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("{0}")]
    BadSetting(String),
    #[error("{0}")]
    CannotListen(String),
    #[error("cannot handle signals: {0}")]
    Signals(io::Error),
}

/// Runs until SIGTERM or SIGINT.
pub async fn run(mut config: Config) -> Result<(), DaemonError> {
    logging::start(config.log.level);
    let terminated = watch_signals().map_err(DaemonError::Signals)?;
    fit_descriptor_limit(&mut config.limits.connections);
    let folder = Arc::new(DataFolder::claim(&config.data_dir)?);
    let control = Arc::new(control::Listener::bind(&folder)?);
    // Before the database is touched, so that a taken port is the only thing that gets said.
    let ports = Ports::bind(&config)?;

    // The sockets outlive a store that turns out to be damaged, so apps wait out its repair.
    while !terminated.is_cancelled() {
        let store = Store::open(folder.clone()).await?;
        let gateway = Gateway::open(store, (&config).into(), Arc::new(SystemClock)).await?;
        let (stopping, tasks) = (terminated.child_token(), TaskTracker::new());
        let server = poweb::Server::new(gateway.clone(), &config, stopping.clone(), tasks.clone());
        let entrances = ports.listen()?;
        let route = entrances.first().map(Entrance::local_route);
        for Entrance { listener, tls } in entrances {
            tracing::info!("serving PoWeb on {}", listener.url);
            tasks.spawn(server.clone().serve(listener, tls.map(|tls| tls.acceptor)));
        }
        let operator = operator::Operator { gateway: gateway.clone(), route };
        tasks.spawn(operator.serve(control.clone(), stopping.clone(), tasks.clone()));
        tasks.spawn(stopping.clone().run_until_cancelled_owned(scheduler::run(gateway.clone())));

        stopping.run_until_cancelled(gateway.store().damaged()).await;
        stopping.cancel();
        tasks.close();
        timeout(GRACE, tasks.wait()).await.ok();
        gateway.store().close().await?;
    }
    tracing::info!("stopped");
    Ok(())
}

fn watch_signals() -> io::Result<CancellationToken> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    // With a handler, a file over its size limit is a failed write and not the end of the process.
    drop(signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
    let terminated = CancellationToken::new();
    let guard = terminated.clone().drop_guard();
    tokio::spawn(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        drop(guard);
    });
    Ok(terminated)
}

/// Raises the limit on open files, or else lowers ours, so that the database always gets its own.
fn fit_descriptor_limit(connections: &mut u32) {
    let wanted = u64::from(*connections) + SPARE_DESCRIPTORS;
    let limit = getrlimit(Resource::Nofile);
    if limit.current.is_some_and(|current| current < wanted) {
        let current = Some(limit.maximum.map_or(wanted, |maximum| maximum.min(wanted)));
        setrlimit(Resource::Nofile, Rlimit { current, ..limit }).ok();
    }
    if let Some(allowed) = getrlimit(Resource::Nofile).current.filter(|allowed| *allowed < wanted) {
        let room = allowed.saturating_sub(SPARE_DESCRIPTORS).max(allowed / 4);
        *connections = room.try_into().unwrap_or(*connections);
        tracing::warn!("the limit on open files allows only {connections} connections");
    }
}
