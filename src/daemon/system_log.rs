//! Sends log events to a log that the system keeps. Syslog is here, and the journal is in `systemd`.

use std::fmt;
use std::os::unix::net::UnixDatagram;

use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::layer::Context;

/// A log that the system keeps. It adds the time to each entry itself.
pub(super) trait SystemLog: Send + Sync {
    fn send(&self, entry: &LogEntry);
}

pub(super) struct LogEntry {
    pub level: Level,
    message: String,
    pub fields: Vec<(&'static str, String)>,
}

impl fmt::Display for LogEntry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        self.fields.iter().try_for_each(|(name, value)| write!(f, " {name}={value}"))
    }
}

/// Passes each `tracing` event on to a system log.
pub(super) struct SystemLogLayer(pub Box<dyn SystemLog>);

impl<S: Subscriber> Layer<S> for SystemLogLayer {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut entry = LogEntry {
            level: *event.metadata().level(),
            message: String::new(),
            fields: Vec::new(),
        };
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| match field.name() {
            "message" => entry.message = format!("{value:?}"),
            name => entry.fields.push((name, format!("{value:?}"))),
        });
        self.0.send(&entry);
    }
}

/// A socket for `/dev/log`. It is not connected and never blocks, so a syslog daemon that restarts
/// or stalls costs us only some lines.
pub(super) struct Syslog(UnixDatagram);

impl Syslog {
    pub fn open() -> Option<Box<dyn SystemLog>> {
        let socket = UnixDatagram::unbound().ok()?;
        socket.set_nonblocking(true).ok()?;
        Some(Box::new(Self(socket)))
    }
}

impl SystemLog for Syslog {
    fn send(&self, entry: &LogEntry) {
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
