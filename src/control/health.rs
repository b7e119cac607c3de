//! Judges the daemon's health. The `status` command, the status page, the metrics, the service
//! manager and the log all use the one report that is made here, so they always agree.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::timeout;

use super::report::{ServedTls, StatusReport};
use super::warning_log::WarningLog;
use crate::config::Service;
use crate::endpoint::Endpoint;
use crate::gateway::{Denial, Gateway, Warning};
use crate::net::Port;
use crate::net::tls::ServerCertificate;
use crate::store::{StoreError, WRITE_HANG};
use crate::tunnel::TunnelStatus;

/// What only the daemon knows about itself: its listeners, its tasks and its settings. It is a
/// trait because `daemon` imports this module, and so cannot be imported by it.
pub trait DaemonState: Send + Sync {
    fn ports_of(&self, service: Service) -> Vec<&Port>;

    /// Returns the certificate that the listeners present, if any of them uses TLS.
    fn tls_certificate(&self) -> Option<ServerCertificate>;

    /// Returns the state of the tunnel whose destination this gateway is, if it is set to be one.
    fn tunnel_status(&self) -> Option<TunnelStatus>;

    /// Returns what is wrong outside the gateway's rules and its store. `own_host` is the name
    /// that the TLS certificate must be valid for, if there is one.
    fn warnings(&self, own_host: Option<&str>) -> Vec<Warning>;

    /// Fails, with the reason, while one of the daemon's long-lived tasks is dead or hangs.
    fn check_tasks(&self) -> Result<(), String>;
}

pub struct HealthMonitor {
    gateway: Arc<Gateway>,
    endpoint: Arc<Endpoint>,
    daemon: Arc<dyn DaemonState>,
    log: Mutex<WarningLog>,
}

impl HealthMonitor {
    pub fn new(
        gateway: Arc<Gateway>,
        endpoint: Arc<Endpoint>,
        daemon: Arc<dyn DaemonState>,
    ) -> Arc<Self> {
        Arc::new(Self { gateway, endpoint, daemon, log: Mutex::default() })
    }

    pub(super) fn daemon(&self) -> &dyn DaemonState {
        &*self.daemon
    }

    /// Logs a warning now, as an error, in place of the line that the next report would log.
    pub fn log_as_error(&self, warning: &Warning) {
        self.log.lock().log_as_error(warning.text());
    }

    /// Makes a report, and logs the warnings that have appeared or ended since the last one.
    pub async fn report(&self) -> Result<StatusReport, Denial> {
        let mut status = self.gateway.health.status().await?;
        let policy = self.gateway.policy();
        let own_host = policy.role.internet().and_then(|own| own.host.as_deref());
        let mut of_daemon = self.daemon.warnings(own_host);
        // When the clock or the disk is at fault, it adds nothing to say that upkeep fails too.
        if status.warnings.iter().any(Warning::is_outage) {
            of_daemon.retain(|warning| !matches!(warning, Warning::UpkeepFails { .. }));
        }
        status.warnings.extend(of_daemon);
        status.warnings.extend(self.endpoint.warnings());

        // A first pairing that is still under way, and has met no error, is not worth a log line.
        let is_pairing = |warning: &&Warning| {
            matches!(warning, Warning::NotPaired { .. }) && status.upstream.last_error.is_none()
        };
        let to_log = status.warnings.iter().filter(|warning| !is_pairing(warning));
        self.log.lock().update(to_log.map(Warning::text));

        let warning_details: Vec<_> = status.warnings.iter().map(Warning::text).collect();
        let certificate = self.daemon.tls_certificate();
        Ok(StatusReport {
            status,
            warnings: warning_details.iter().map(ToString::to_string).collect(),
            warning_details,
            listen: self
                .daemon
                .ports_of(Service::Poweb)
                .iter()
                .map(|port| port.url.clone())
                .collect(),
            tls: certificate.map(|served| ServedTls {
                not_after: served.period.not_after,
                self_signed: served.is_self_signed(),
            }),
            tunnel: self.daemon.tunnel_status(),
            messenger: self.endpoint.status(),
        })
    }

    /// Fails for the faults that only a restart could cure: a task or the store hangs or has
    /// failed. The check writes nothing to the disk.
    pub async fn check_alive(&self) -> Result<(), String> {
        self.daemon.check_tasks()?;
        let answer = timeout(WRITE_HANG, self.gateway.health.probe_store()).await;
        match answer.or(Err("the store hangs"))? {
            // No restart of ours brings a database server back.
            Ok(()) | Err(StoreError::Away(_) | StoreError::Refused(_)) => Ok(()),
            Err(_) => Err("the store fails".into()),
        }
    }

    /// Fails as [`Self::check_alive`] does, and also while no parcel at all can be accepted.
    pub(super) async fn check_healthy(&self) -> Result<(), String> {
        let report = self.report().await.map_err(|denial| denial.reason)?;
        match report.status.warnings.iter().find(|warning| warning.is_outage()) {
            Some(outage) => Err(outage.text().problem),
            None => self.check_alive().await,
        }
    }
}
