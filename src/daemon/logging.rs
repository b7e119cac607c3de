//! Logs, on standard error.

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use crate::config::LogLevel;

pub(super) fn start(level: LogLevel) {
    let level = match level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    // Only our own events: a library's might quote a header or a message.
    let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
    // A log that cannot be written, as on a full disk, must not stop the gateway.
    let lines = tracing_subscriber::fmt::layer().with_target(false).log_internal_errors(false);
    tracing_subscriber::registry()
        .with(lines.with_writer(std::io::stderr))
        .with(ours)
        .try_init()
        .ok();
}
