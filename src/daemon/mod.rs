//! The running daemon. It holds no rules of its own: it wires the other modules together, keeps
//! their tasks running, and stops them in order.
//!
//! [`run`] does what must happen before any thread exists. It starts the log (`logging`, which may
//! write to a `system_log`), binds the ports (`listeners`, with certificates from `tls_files`) and
//! claims the data folder. `lifecycle` then makes room for the connections (`file_limit`), opens
//! the store (`waiting` for a database server if need be, and serving the `certificate` that is in it),
//! starts the `services` and handles signals.
//!
//! Every long-lived task runs under the `supervisor`: one for each listener (`public_http` shares
//! a port between PoWeb and PoHTTP), the connections that we open ourselves (`dialing` and
//! `tunnel_destination`), and the periodic upkeep (`scheduler`). `state` tells the health report in
//! `control` how these parts are doing, and `systemd` passes that report on to the service manager.

mod certificate;
mod dialing;
mod file_limit;
mod lifecycle;
mod listeners;
mod logging;
mod public_http;
mod scheduler;
mod services;
mod state;
mod supervisor;
mod system_log;
#[cfg_attr(not(feature = "systemd"), path = "without_systemd.rs")]
mod systemd;
mod tls_files;
mod tunnel_destination;
#[cfg(feature = "postgres")]
mod waiting;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::thread::available_parallelism;

pub use logging::Logs;
pub use systemd::error_prefix;
pub use tls_files::{check_self_signed, check_tls_files, checked_database_url};

use crate::config::{Config, ConfigError, Environment};
use crate::control::BindError;
use crate::store::{DataFolder, StoreError, finish_restoring};
use dialing::DialSettings;
use lifecycle::Daemon;
use listeners::BoundPorts;

/// The most worker threads that a private gateway starts, however many cores there are.
const MAX_HOME_WORKERS: usize = 4;

/// Why the daemon cannot start or reload. Each message is one line that says what to do.
#[derive(Debug, thiserror::Error)]
pub enum DaemonError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("{0}")]
    BadSetting(String),
    #[error("{0}")]
    CannotListen(String),
    #[error(transparent)]
    ControlSocket(#[from] BindError),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

/// Runs until SIGTERM or SIGINT. Call it before any other thread exists.
pub fn run(file: Option<&Path>) -> Result<(), DaemonError> {
    crate::memory::tune_allocator();
    let config = Config::load(file, &Environment::of_this_process()?)?;
    let logs = Logs::start(&config.log);
    // The ports are bound now, because claiming the folder may give up root. A failure is reported
    // only after that claim, since another daemon holding the folder would explain a taken port.
    let ports = BoundPorts::bind(&config, systemd::inherited_sockets()?);
    let dial_settings = tokio::sync::watch::Sender::new(DialSettings::read(&config)?);
    let database_url = checked_database_url(&config)?;
    let folder = Arc::new(DataFolder::claim(&config.data_dir, config.service_user())?);
    let ports = ports?;

    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    runtime.worker_threads(worker_threads(&config));
    let runtime = runtime.max_blocking_threads(8).enable_all().build()?;
    let result = runtime.block_on(async {
        // This comes first, since a restore that was cut short may have replaced the TLS
        // certificate without its key, or the reverse.
        finish_restoring(&folder).await?;
        let listeners = Arc::new(ports.complete_tls(&config)?);
        Daemon { file, config, logs, listeners, dial_settings, folder, database_url }.serve().await
    });
    runtime.shutdown_background();
    result
}

/// Each worker thread costs memory, and handing work from one to another adds a tenth to the cost of a
/// parcel. So a home has only one, unless it also encrypts streams, for a tunnel or for phones.
fn worker_threads(config: &Config) -> usize {
    let cores = available_parallelism().map_or(1, usize::from);
    let has_streams = config.tunnel.destination.is_some() || !config.messenger.listen.is_empty();
    match config.role.internet() {
        Some(_) => cores,
        None if has_streams => cores.min(MAX_HOME_WORKERS),
        None => 1,
    }
}
