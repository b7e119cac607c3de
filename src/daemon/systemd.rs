//! Talking to systemd. Each of these does nothing unless systemd has asked for it.

use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use sd_notify::NotifyState;
use systemd_journal_logger::{JournalLog, connected_to_journal};
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;
use tracing::Level;

use super::logging::{Entry, Sink};
use super::monitor::{Monitor, Report};
use super::words::local_queue_label;
use crate::clock::HOUR;
use crate::gateway::UpstreamState;

const LONGEST_INTERVAL: Duration = Duration::from_secs(5);
/// Beyond this, a start or a repair is taken to hang.
const LONGEST_TASK: Duration = HOUR;
const EXTENSION_MICROSECONDS: u32 = 30_000_000;

/// The sockets of socket activation.
pub(super) fn inherited_sockets() -> io::Result<Vec<TcpListener>> {
    let mut inherited = listenfd::ListenFd::from_env();
    (0..inherited.len())
        .filter_map(|index| inherited.take_tcp_listener(index).transpose())
        .collect()
}

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::debug!("cannot notify systemd: {error}");
    }
}

fn interval() -> Duration {
    sd_notify::watchdog_enabled().map_or(LONGEST_INTERVAL, |limit| LONGEST_INTERVAL.min(limit / 3))
}

/// Asks for more time until it is dropped.
pub(super) struct Busy {
    _task: AbortOnDropHandle<()>,
}

pub(super) fn busy(doing: &str) -> Busy {
    notify(&[NotifyState::Status(doing)]);
    let deadline = Instant::now() + LONGEST_TASK;
    let task = tokio::spawn(async move {
        while Instant::now() < deadline {
            sleep(interval()).await;
            notify(&[
                NotifyState::Watchdog,
                NotifyState::ExtendTimeoutUsec(EXTENSION_MICROSECONDS),
            ]);
        }
    });
    Busy { _task: AbortOnDropHandle::new(task) }
}

pub(super) fn stopping() -> Busy {
    notify(&[NotifyState::Stopping]);
    busy("Stopping")
}

/// Announces readiness, and then feeds the watchdog for as long as nothing hangs.
pub(super) fn keep_informed(monitor: &Arc<Monitor>) {
    if std::env::var_os("NOTIFY_SOCKET").is_some() {
        notify(&[NotifyState::Ready]);
        let watched = monitor.clone();
        monitor.supervisor.spawn("feeding the watchdog", move || feed_watchdog(watched.clone()));
    }
}

async fn feed_watchdog(monitor: Arc<Monitor>) {
    loop {
        match monitor.check_alive().await {
            Ok(()) => {
                let status =
                    monitor.report().await.map_or_else(|denial| denial.reason, status_line);
                notify(&[NotifyState::Watchdog, NotifyState::Status(&status)]);
            }
            Err(fault) => {
                tracing::error!("{fault}");
                notify(&[NotifyState::Status(&fault)]);
            }
        }
        sleep(interval()).await;
    }
}

fn status_line(Report { status, warnings, .. }: Report) -> String {
    match warnings.first() {
        // A line break would start another notification.
        Some(warning) => format!("Warning: {}", warning.replace('\n', " ")),
        None => format!(
            "{}. Nodes: {}. Parcels {}: {}, for the Internet: {}.",
            if status.upstream.state == UpstreamState::Offline {
                "Serving, but offline"
            } else {
                "Serving"
            },
            status.nodes,
            local_queue_label(&status).to_lowercase(),
            status.queues.local.parcels,
            status.queues.outbound.parcels
        ),
    }
}

/// What gives a line on standard error the priority of an error, if that leads to the journal.
pub fn error_prefix() -> &'static str {
    if connected_to_journal() { "<3>" } else { "" }
}

/// The journal, if that is where standard error would end up anyway.
pub(super) fn journal() -> Option<Box<dyn Sink>> {
    let journal = connected_to_journal().then(JournalLog::new)?.ok()?;
    Some(Box::new(journal))
}

impl Sink for JournalLog {
    fn send(&self, entry: &Entry) {
        // The logger takes its Info for the priority "notice", and its Debug for "info".
        let level = match entry.level {
            Level::ERROR => log::Level::Error,
            Level::WARN => log::Level::Warn,
            Level::INFO => log::Level::Debug,
            _ => log::Level::Trace,
        };
        let fields: Vec<_> =
            entry.fields.iter().map(|(name, value)| (*name, value.as_str())).collect();
        let mut record = log::Record::builder();
        record.level(level).target(env!("CARGO_CRATE_NAME")).key_values(&fields);
        self.journal_send(&record.args(format_args!("{entry}")).build()).ok();
    }
}
