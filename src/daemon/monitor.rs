//! How the daemon is. The command line, the status page, the metrics, the service manager and the
//! log all take it from the one report that is made here, and so agree.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout};

use super::listeners::Listeners;
use super::supervisor::Supervisor;
use super::tls_files::certificate_warnings;
use crate::clock::{Clock, SystemClock, Timestamp};
use crate::config::ListenUrl;
use crate::gateway::{Denial, Gateway, Status, Warning, WarningText};
use crate::net::tls::SharedTls;
use crate::store::WRITE_HANG;
use crate::tunnel::{SharedStatus, TunnelStatus};

/// A warning counts as over after this long without it, so one that comes and goes is logged once.
const OVER_AFTER: Duration = Duration::from_secs(30);

/// What `status` prints.
#[derive(Serialize, Deserialize)]
pub struct Report {
    #[serde(flatten)]
    pub status: Status,
    /// Each says what is wrong and then, after a semicolon, what to do.
    pub warnings: Vec<String>,
    /// The same, in parts. A gateway of an earlier release does not give them.
    #[serde(default)]
    pub warning_details: Vec<WarningText>,
    pub listen: Vec<ListenUrl>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<ServedTls>,
    /// The last that succeeded, since the start.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_courier_sync: Option<Timestamp>,
    /// Present if the gateway is set to be a tunnel's destination.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tunnel: Option<TunnelStatus>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct ServedTls {
    pub not_after: Timestamp,
}

/// The warnings that outlast the store, which is closed for a repair.
#[derive(Default)]
pub(super) struct Lasting {
    settings: Option<Warning>,
    pub literal_data_dir: Option<Warning>,
    pub dead_tasks: Vec<Warning>,
}

pub(super) struct Monitor {
    pub gateway: Arc<Gateway>,
    pub supervisor: Supervisor,
    pub listeners: Arc<Listeners>,
    pub tunnel: SharedStatus,
    last_courier_sync: Mutex<Option<Timestamp>>,
    lasting: Arc<Mutex<Lasting>>,
    /// The warnings that the log has told of, by their text without its digits, each with the
    /// problem as it was logged and the time when it was last true.
    logged: Mutex<BTreeMap<String, (String, Instant)>>,
}

impl Monitor {
    pub fn new(
        gateway: Arc<Gateway>,
        supervisor: Supervisor,
        listeners: Arc<Listeners>,
        lasting: Arc<Mutex<Lasting>>,
    ) -> Arc<Self> {
        let (tunnel, last_courier_sync, logged) = Default::default();
        Arc::new(Self {
            gateway,
            supervisor,
            listeners,
            tunnel,
            last_courier_sync,
            lasting,
            logged,
        })
    }

    pub fn note_courier_sync(&self) {
        *self.last_courier_sync.lock() = self.gateway.now().ok();
    }

    /// It is logged each time, since it is the answer to a reload.
    pub fn set_settings_warning(&self, warning: Option<Warning>) {
        if let Some(text) = warning.as_ref().map(Warning::text) {
            tracing::error!("{text}");
            self.logged.lock().insert(identity(&text), (text.problem, Instant::now()));
        }
        self.lasting.lock().settings = warning;
    }

    pub async fn report(&self) -> Result<Report, Denial> {
        let mut status = self.gateway.status().await?;
        let certificate = self.listeners.tls.as_ref().map(SharedTls::certificate);
        if let Some(certificate) = &certificate {
            let host = self.gateway.own_host();
            status.warnings.extend(certificate_warnings(
                certificate,
                host.as_deref(),
                SystemClock.now(),
            ));
        }
        status.warnings.extend(self.listeners.warnings());
        // A chore that fails because of the clock or the disk has nothing to add.
        let is_explained = status.warnings.iter().any(Warning::is_outage);
        let is_news =
            |warning: &Warning| !is_explained || !matches!(warning, Warning::UpkeepFails { .. });
        status.warnings.extend(self.supervisor.warnings().into_iter().filter(is_news));
        {
            let Lasting { settings, literal_data_dir, dead_tasks } = &*self.lasting.lock();
            status
                .warnings
                .extend(dead_tasks.iter().chain(settings).chain(literal_data_dir).cloned());
        }

        let warning_details: Vec<_> = status.warnings.iter().map(Warning::text).collect();
        // A first pairing that is still under way is nothing to log.
        let is_pairing = |warning: &&Warning| {
            matches!(warning, Warning::NotPaired { .. }) && status.upstream.last_error.is_none()
        };
        self.log_changes(status.warnings.iter().filter(|warning| !is_pairing(warning)));
        Ok(Report {
            status,
            warnings: warning_details.iter().map(ToString::to_string).collect(),
            warning_details,
            listen: self.listeners.for_poweb().map(|port| port.url.clone()).collect(),
            tls: certificate
                .map(|certificate| ServedTls { not_after: certificate.period.not_after }),
            last_courier_sync: *self.last_courier_sync.lock(),
            tunnel: self.tunnel.get(),
        })
    }

    fn log_changes<'a>(&self, warnings: impl Iterator<Item = &'a Warning>) {
        let (mut logged, now) = (self.logged.lock(), Instant::now());
        for warning in warnings.map(Warning::text) {
            let (_, last_true) = logged.entry(identity(&warning)).or_insert_with(|| {
                tracing::warn!("{warning}");
                (warning.problem.clone(), now)
            });
            *last_true = now;
        }
        for (_, (problem, _)) in
            logged.extract_if(.., |_, (_, last_true)| now > *last_true + OVER_AFTER)
        {
            tracing::info!("no longer true: {problem}");
        }
    }

    /// Fails for what only a restart could cure. It writes nothing.
    pub async fn check_alive(&self) -> Result<(), String> {
        self.supervisor.check()?;
        let answer = timeout(WRITE_HANG, self.gateway.store().probe()).await;
        Ok(answer.or(Err("the store hangs"))?.or(Err("the store fails"))?)
    }

    /// Also fails while no parcel at all can be accepted.
    pub async fn check_healthy(&self) -> Result<(), String> {
        let report = self.report().await.map_err(|denial| denial.reason)?;
        match report.status.warnings.iter().find(|warning| warning.is_outage()) {
            Some(outage) => Err(outage.text().problem),
            None => self.check_alive().await,
        }
    }
}

/// A warning whose times, counts or details in brackets have moved on is still the same one.
fn identity(warning: &WarningText) -> String {
    let gist = warning.problem.split_once(" (").map_or(&*warning.problem, |(gist, _)| gist);
    gist.replace(|letter: char| letter.is_ascii_digit(), "")
}
