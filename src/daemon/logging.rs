//! Sets up the log, which goes to exactly one of standard error, systemd's journal and syslog.

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry, reload};

use super::system_log::{Syslog, SystemLogLayer};
use super::systemd;
use crate::config::{Log, LogLevel, LogOutput};

/// A handle on the log, through which its level can be changed.
pub struct Logs {
    filter: reload::Handle<Targets, Registry>,
}

impl Logs {
    pub fn start(settings: &Log) -> Self {
        let (filter, handle) = reload::Layer::new(ours_only(settings.level));
        let system_log = match settings.output {
            LogOutput::Auto => systemd::journal(),
            LogOutput::Stderr => None,
            LogOutput::Syslog => Syslog::open(),
        };
        // A log that cannot be written, as on a full disk, must not stop the gateway.
        let lines = tracing_subscriber::fmt::layer().with_target(false).log_internal_errors(false);
        let output = match system_log {
            Some(system_log) => SystemLogLayer(system_log).boxed(),
            None => lines.with_writer(std::io::stderr).boxed(),
        };
        tracing_subscriber::registry().with(filter).with(output).try_init().ok();
        Self { filter: handle }
    }

    pub fn set_level(&self, level: LogLevel) {
        self.filter.reload(ours_only(level)).ok();
    }
}

/// Returns a filter that lets only this crate's events through, because a library's events might
/// quote a header or a message.
fn ours_only(level: LogLevel) -> Targets {
    let level = match level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    Targets::new().with_target(env!("CARGO_CRATE_NAME"), level)
}
