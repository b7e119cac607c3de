//! Logs, to exactly one of standard error, the journal and syslog.

use std::fmt;
use std::os::unix::net::UnixDatagram;

use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry, reload};

use super::systemd;
use crate::config::{Log, LogLevel, LogOutput};

pub struct Logs {
    filter: reload::Handle<Targets, Registry>,
}

impl Logs {
    pub fn start(settings: &Log) -> Self {
        let (filter, handle) = reload::Layer::new(ours_only(settings.level));
        let sink = match settings.output {
            LogOutput::Auto => systemd::journal(),
            LogOutput::Stderr => None,
            LogOutput::Syslog => Syslog::open(),
        };
        // A log that cannot be written, as on a full disk, must not stop the gateway.
        let lines = tracing_subscriber::fmt::layer().with_target(false).log_internal_errors(false);
        let output = match sink {
            Some(sink) => Forward(sink).boxed(),
            None => lines.with_writer(std::io::stderr).boxed(),
        };
        tracing_subscriber::registry().with(filter).with(output).try_init().ok();
        Self { filter: handle }
    }

    pub fn set_level(&self, level: LogLevel) {
        self.filter.reload(ours_only(level)).ok();
    }
}

/// A library's events might quote a header or a message.
fn ours_only(level: LogLevel) -> Targets {
    let level = match level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    Targets::new().with_target(env!("CARGO_CRATE_NAME"), level)
}

/// A system log, which adds the time itself.
pub(super) trait Sink: Send + Sync {
    fn send(&self, entry: &Entry);
}

pub(super) struct Entry {
    pub level: Level,
    message: String,
    pub fields: Vec<(&'static str, String)>,
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        self.fields.iter().try_for_each(|(name, value)| write!(f, " {name}={value}"))
    }
}

struct Forward(Box<dyn Sink>);

impl<S: Subscriber> Layer<S> for Forward {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut entry =
            Entry { level: *event.metadata().level(), message: String::new(), fields: Vec::new() };
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| match field.name() {
            "message" => entry.message = format!("{value:?}"),
            name => entry.fields.push((name, format!("{value:?}"))),
        });
        self.0.send(&entry);
    }
}

/// Not connected, and never blocking, so that a logger that restarts or stalls costs only lines.
struct Syslog(UnixDatagram);

impl Syslog {
    fn open() -> Option<Box<dyn Sink>> {
        let socket = UnixDatagram::unbound().ok()?;
        socket.set_nonblocking(true).ok()?;
        Some(Box::new(Self(socket)))
    }
}

impl Sink for Syslog {
    fn send(&self, entry: &Entry) {
        const DAEMON_FACILITY: u8 = 3 << 3;
        let severity = match entry.level {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        let line =
            format!("<{}>awalad[{}]: {entry}", DAEMON_FACILITY | severity, std::process::id());
        self.0.send_to(line.replace(char::is_control, " ").as_bytes(), "/dev/log").ok();
    }
}
