//! The running daemon: it wires the other modules together, and stops them in order.

mod admin;
pub mod control;
mod couriers;
mod descriptors;
mod destination;
mod front;
mod listeners;
mod logging;
mod monitor;
mod operator;
mod outgoing;
mod scheduler;
mod serving;
mod supervisor;
#[cfg_attr(not(feature = "systemd"), path = "without_systemd.rs")]
mod systemd;
mod tls_files;
pub mod words;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::thread::available_parallelism;

pub use logging::Logs;
pub use monitor::Report;
pub use systemd::error_prefix;
pub use tls_files::{check_self_signed, check_tls_files};

use crate::config::{Config, ConfigError, Environment};
use crate::store::{DataFolder, StoreError, finish_restoring};
use listeners::Ports;
use outgoing::Outgoing;
use serving::Daemon;

const MAX_HOME_WORKERS: usize = 4;

/// Each is one line that says what to do.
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
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

/// Runs until SIGTERM or SIGINT. Call it before any other thread exists.
pub fn run(file: Option<&Path>) -> Result<(), DaemonError> {
    crate::memory::tune_allocator();
    let config = Config::load(file, &Environment::of_this_process()?)?;
    let logs = Logs::start(&config.log);
    // While we may still be root. A locked folder is reported first, since it explains the other.
    let ports = Ports::bind(&config, systemd::inherited_sockets()?);
    let outgoing = tokio::sync::watch::Sender::new(Outgoing::read(&config)?);
    let folder = Arc::new(DataFolder::claim(&config.data_dir, config.service_user())?);
    let ports = ports?;

    // Each thread costs memory, and the work that they are for is bound by the processor.
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    if config.internet.is_none()
        && available_parallelism().is_ok_and(|cores| cores.get() > MAX_HOME_WORKERS)
    {
        runtime.worker_threads(MAX_HOME_WORKERS);
    }
    let runtime = runtime.max_blocking_threads(8).enable_all().build()?;
    let result = runtime.block_on(async {
        // First, since a restore that was cut short may have replaced only half of the TLS pair.
        finish_restoring(&folder).await?;
        let listeners = Arc::new(ports.complete_tls(&config)?);
        Daemon { file, config, logs, listeners, outgoing, folder }.serve().await
    });
    runtime.shutdown_background();
    result
}
