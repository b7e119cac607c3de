//! Works with systemd: socket activation, readiness, the watchdog and the journal. Each function
//! does nothing unless systemd started this process and asked for that feature.

use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use sd_notify::NotifyState;
use systemd_journal_logger::{JournalLog, connected_to_journal};
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;
use tracing::Level;

use super::supervisor::TaskSupervisor;
use super::system_log::{LogEntry, SystemLog};
use crate::clock::HOUR;
use crate::control::{HealthMonitor, StatusReport, format};
use crate::gateway::UpstreamState;

/// The most time that passes between two notifications.
const LONGEST_INTERVAL: Duration = Duration::from_secs(5);
/// A start or a repair that takes longer than this is taken to hang, and gets no more time.
const LONGEST_TASK: Duration = HOUR;
const EXTENSION_MICROSECONDS: u32 = 30_000_000;

/// Returns the listening sockets that systemd passed in, by socket activation.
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

/// Feeds the watchdog and asks systemd for more time, until it is dropped.
pub(super) struct TimeoutExtender {
    _task: AbortOnDropHandle<()>,
}

/// Tells systemd that a slow step, such as a repair, is under way. `doing` is shown as the status.
pub(super) fn busy(doing: &str) -> TimeoutExtender {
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
    TimeoutExtender { _task: AbortOnDropHandle::new(task) }
}

pub(super) fn stopping() -> TimeoutExtender {
    notify(&[NotifyState::Stopping]);
    busy("Stopping")
}

/// Announces readiness, and then feeds the watchdog for as long as nothing hangs.
pub(super) fn keep_informed(supervisor: &TaskSupervisor, health: &Arc<HealthMonitor>) {
    if std::env::var_os("NOTIFY_SOCKET").is_some() {
        notify(&[NotifyState::Ready]);
        let health = health.clone();
        supervisor.spawn("feeding the watchdog", move || feed_watchdog(health.clone()));
    }
}

async fn feed_watchdog(health: Arc<HealthMonitor>) {
    loop {
        match health.check_alive().await {
            Ok(()) => {
                let status = health.report().await.map_or_else(|denial| denial.reason, status_line);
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

fn status_line(StatusReport { status, warnings, .. }: StatusReport) -> String {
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
            format::local_queue_label(&status).to_lowercase(),
            status.queues.local.parcels,
            status.queues.outbound.parcels
        ),
    }
}

/// Returns the prefix that marks a line on standard error as an error for the journal. It is empty
/// if standard error does not lead to the journal.
pub fn error_prefix() -> &'static str {
    if connected_to_journal() { "<3>" } else { "" }
}

/// Returns the journal, if that is where standard error would end up anyway.
pub(super) fn journal() -> Option<Box<dyn SystemLog>> {
    let journal = connected_to_journal().then(JournalLog::new)?.ok()?;
    Some(Box::new(journal))
}

impl SystemLog for JournalLog {
    fn send(&self, entry: &LogEntry) {
        // This library maps `Info` to the priority "notice" and `Debug` to "info", so we shift down.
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
