//! What the daemon tells the health report about itself.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::certificate::StoredCertificate;
use super::listeners::ServiceListeners;
use super::supervisor::TaskSupervisor;
use super::tls_files::certificate_warnings;
use crate::clock::{Clock, SystemClock};
use crate::config::Service;
use crate::control::DaemonState;
use crate::gateway::Warning;
use crate::net::Port;
use crate::net::tls::{ServerCertificate, SharedTls};
use crate::tunnel::{SharedStatus, TunnelStatus};

/// The warnings that last as long as the process does. They are kept apart because everything else
/// is built anew when the store is closed for a repair.
#[derive(Default)]
pub(super) struct ProcessWarnings {
    /// Why the last reload of the settings was refused, or took effect only in part.
    pub of_reload: Option<Warning>,
    /// What is wrong with the settings that are in effect.
    pub of_settings: Vec<Warning>,
    /// The tasks that died before the store was last reopened.
    pub dead_tasks: Vec<Warning>,
}

/// The parts of the daemon that have something to report, for one opening of the store.
pub(super) struct MonitoredParts {
    pub listeners: Arc<ServiceListeners>,
    pub supervisor: TaskSupervisor,
    pub tunnel: SharedStatus,
    pub certificate: StoredCertificate,
    /// Whether the process is handing its work over, before it stops.
    pub is_draining: AtomicBool,
    pub process_warnings: Arc<Mutex<ProcessWarnings>>,
}

impl DaemonState for MonitoredParts {
    fn ports_of(&self, service: Service) -> Vec<&Port> {
        self.listeners.ports_of(service).collect()
    }

    fn tls_certificate(&self) -> Option<ServerCertificate> {
        self.listeners.tls.as_ref().map(SharedTls::certificate)
    }

    fn tunnel_status(&self) -> Option<TunnelStatus> {
        self.tunnel.get()
    }

    fn warnings(&self, own_host: Option<&str>) -> Vec<Warning> {
        let is_draining = self.is_draining.load(Ordering::Relaxed);
        let mut warnings = Vec::from_iter(is_draining.then_some(Warning::Draining));
        warnings.extend(self.certificate.warning());
        if let Some(certificate) = self.tls_certificate() {
            warnings.extend(certificate_warnings(&certificate, own_host, SystemClock.now()));
        }
        warnings.extend(self.listeners.warnings());
        warnings.extend(self.supervisor.warnings());
        let ProcessWarnings { of_reload, of_settings, dead_tasks } = &*self.process_warnings.lock();
        warnings.extend(dead_tasks.iter().chain(of_reload).chain(of_settings).cloned());
        warnings
    }

    fn check_tasks(&self) -> Result<(), String> {
        self.supervisor.check()
    }
}
