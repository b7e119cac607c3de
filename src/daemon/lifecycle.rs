//! The daemon's life: it opens the store, starts every service, reloads its settings on SIGHUP,
//! and shuts down in order. If the store needs a repair, the services are stopped and started again.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::certificate::StoredCertificate;
use super::dialing::DialSettings;
use super::listeners::ServiceListeners;
use super::logging::Logs;
use super::services::{OpenGateway, RunningServices};
use super::state::ProcessWarnings;
use super::{DaemonError, file_limit, systemd};
use crate::clock::SystemClock;
use crate::config::{Config, DatabaseUrl, Environment};
use crate::control::ControlListener;
use crate::gateway::{Gateway, Warning};
use crate::store::{Backend, DataFolder, Reopening, StoreError};

/// How long requests in progress get to finish when the services stop. A request that is cut off
/// was never acknowledged, so its sender will try again.
const GRACE_PERIOD: Duration = Duration::from_secs(3);

/// The same, when other processes carry on. It is longer, because nobody is left waiting for a restart.
const HANDOVER_PERIOD: Duration = Duration::from_secs(10);
/// How long the connections that were accepted last get to send their requests.
const LAST_REQUESTS: Duration = Duration::from_millis(500);

/// The parts that last as long as the process does.
pub(super) struct Daemon<'a> {
    /// The config file, if one was given on the command line.
    pub file: Option<&'a Path>,
    pub config: Config,
    pub logs: Logs,
    pub listeners: Arc<ServiceListeners>,
    pub dial_settings: watch::Sender<DialSettings>,
    pub folder: Arc<DataFolder>,
    /// As it was at the start.
    pub database_url: Option<DatabaseUrl>,
}

struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hang_up: Signal,
}

impl Signals {
    async fn stop(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}

/// Why the services are being stopped.
enum StopReason {
    Exit,
    ReopenStore(Reopening),
}

impl Daemon<'_> {
    /// Serves until SIGTERM or SIGINT.
    pub async fn serve(mut self) -> Result<(), DaemonError> {
        let mut signals = Signals {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hang_up: signal(SignalKind::hangup())?,
        };
        // Once SIGXFSZ has a handler, a write past the limit on file size fails instead of killing
        // the process.
        drop(signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
        file_limit::make_room_for(&mut self.config);
        let control_socket = Arc::new(ControlListener::bind(&self.folder)?);

        let process_warnings = Arc::<Mutex<ProcessWarnings>>::default();
        process_warnings.lock().of_settings = Warning::of_settings(&self.config);

        let address = self.config.role.internet().map_or("", |own| &own.address);
        let backend = Backend::new(self.database_url.clone(), address, self.folder.clone());
        // The sockets stay open while a damaged store is repaired, so apps wait instead of failing.
        loop {
            let opened = tokio::select! {
                opened = self.open_gateway(&backend, &control_socket) => opened?,
                // An SQLite database may be under repair, which is better finished.
                () = signals.stop(), if backend.is_shared() => return Ok(()),
            };
            let services =
                self.start_services(opened, control_socket.clone(), process_warnings.clone())?;
            let reason = self.reload_until_stopped(&services, &mut signals).await;

            let _more_time = match reason {
                StopReason::Exit => systemd::stopping(),
                StopReason::ReopenStore(_) => systemd::busy("Repairing the database"),
            };
            if backend.is_shared() && matches!(reason, StopReason::Exit) {
                self.drain(&services).await;
            }
            services.tasks.stopping.cancel();
            services.tasks.tracker.close();
            let grace_period = if backend.is_shared() { HANDOVER_PERIOD } else { GRACE_PERIOD };
            timeout(grace_period, services.tasks.tracker.wait()).await.ok();
            services.endpoint.close().await;
            services.store.close().await?;
            if let StopReason::Exit = reason {
                tracing::info!("stopped");
                return Ok(());
            }
            // The next supervisor starts with a clean record, so these warnings are carried over.
            let mut deaths = services.monitored.supervisor.warnings();
            deaths.retain(|warning| matches!(warning, Warning::TaskDied(_)));
            if let StopReason::ReopenStore(Reopening::WriterDied) = reason {
                deaths.push(Warning::TaskDied("writing to the database"));
            }
            let known = &mut process_warnings.lock().dead_tasks;
            deaths.retain(|death| !known.contains(death));
            known.extend(deaths);
        }
    }

    #[cfg_attr(not(feature = "postgres"), expect(unused_variables))]
    async fn open_gateway(
        &self,
        backend: &Backend,
        control_socket: &Arc<ControlListener>,
    ) -> Result<OpenGateway, DaemonError> {
        let _more_time = systemd::busy("Opening the database");
        let open = async || {
            let store = backend.open().await?;
            let gateway =
                Gateway::open(store.clone(), (&self.config).into(), Arc::new(SystemClock)).await?;
            let certificate =
                StoredCertificate::serve(&store, &self.config, self.listeners.tls.as_ref());
            Ok(OpenGateway { certificate: certificate.await?, store, gateway })
        };
        #[cfg(feature = "postgres")]
        let opening =
            super::waiting::until_database_is_there(&open, &self.listeners, control_socket);
        #[cfg(not(feature = "postgres"))]
        let opening = open();
        match opening.await {
            // The first attempt has repaired whatever damage it met.
            Err(DaemonError::Store(StoreError::Unreadable(_))) => open().await,
            opened => opened,
        }
    }

    /// Sends new connections to the other processes, and lets the outbound parcels that are on their way
    /// get there, so that no other process sends them again.
    async fn drain(&self, services: &RunningServices) {
        tracing::info!("handing over to the other processes");
        services.monitored.is_draining.store(true, Ordering::Relaxed);
        self.listeners.close_public();
        let sending = timeout(HANDOVER_PERIOD, services.gateway.outbound.stop_sending());
        let _ = tokio::join!(sending, sleep(LAST_REQUESTS));
    }

    /// Reloads the settings at each SIGHUP, until the services have to stop.
    async fn reload_until_stopped(
        &mut self,
        services: &RunningServices,
        signals: &mut Signals,
    ) -> StopReason {
        loop {
            tokio::select! {
                biased;
                _ = signals.terminate.recv() => return StopReason::Exit,
                _ = signals.interrupt.recv() => return StopReason::Exit,
                reason = services.store.needs_reopening() => return StopReason::ReopenStore(reason),
                _ = signals.hang_up.recv() => {}
            }
            let reloaded = self.reload(services);
            let warning =
                reloaded.unwrap_or_else(|error| Some(Warning::SettingsRefused(error.to_string())));
            let is_complete = warning.is_none();
            // The log is the only answer that a reload gets, so even a repeated warning is logged.
            if let Some(warning) = &warning {
                services.health.log_as_error(warning);
            }
            services.monitored.process_warnings.lock().of_reload = warning;
            if is_complete {
                tracing::info!("reloaded the settings");
            }
        }
    }

    /// Applies the settings as they are now, or changes nothing if any of them is wrong. Returns a
    /// warning if some changes take effect only after a restart.
    fn reload(&mut self, services: &RunningServices) -> Result<Option<Warning>, DaemonError> {
        let mut config = self.config.clone();
        let mut deferred = config.adopt(Config::load(self.file, &Environment::of_this_process()?)?);
        // The file may have been closed to us since we gave up root, which is no reason to refuse.
        if config.database_url().is_ok_and(|url| url != self.database_url) {
            deferred.push("storage.url_file");
        }
        let dial_settings = DialSettings::read(&config)?;
        let has_new_certificate = self.listeners.reload_tls(&config)?;
        file_limit::make_room_for(&mut config);
        self.config = config;
        self.logs.set_level(self.config.log.level);
        services.monitored.process_warnings.lock().of_settings = Warning::of_settings(&self.config);
        services.gateway.set_policy((&self.config).into());
        // An operator reloads to say that the clock is right. But a reload that brings a new TLS
        // certificate comes from a renewal hook, which has not looked at the clock.
        if !has_new_certificate {
            services.gateway.time.believe();
        }
        services.endpoint.set_max_size(self.config.messenger.max_size.0);
        self.listeners.proxies.set(&self.config.network.trusted_proxies);
        services.public_http.set_limits(&self.config);
        services.couriers.set_settings(dial_settings.for_couriers());
        self.dial_settings.send_replace(dial_settings);
        Ok((!deferred.is_empty()).then_some(Warning::RestartNeeded { keys: deferred }))
    }
}
