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
use super::dialing::{self, DialSettings};
use super::listeners::{ServiceListener, ServiceListeners};
use super::logging::Logs;
use super::public_http::PublicHttp;
use super::state::{MonitoredParts, ProcessWarnings};
use super::supervisor::TaskSupervisor;
use super::{DaemonError, file_limit, scheduler, systemd, tunnel_destination};
use crate::admin::AdminServer;
use crate::clock::SystemClock;
use crate::config::{Config, DatabaseUrl, Environment, Service};
use crate::control::{self, ControlListener, ControlServer, CourierSyncs, HealthMonitor};
use crate::endpoint::Endpoint;
use crate::gateway::{Action, Gateway, Warning};
use crate::net::http::Protocol;
use crate::net::{Listener, Problem, Tasks};
use crate::store::{Backend, DataFolder, Reopening, Store, StoreError};
use crate::transport::{courier, neighbour};
use crate::tunnel::{Relay, RelayBackend, SharedStatus};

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

struct OpenGateway {
    store: Arc<dyn Store>,
    gateway: Arc<Gateway>,
    certificate: StoredCertificate,
}

/// The parts that last only as long as the store is open.
struct RunningServices {
    store: Arc<dyn Store>,
    gateway: Arc<Gateway>,
    endpoint: Arc<Endpoint>,
    tasks: Tasks,
    public_http: Arc<PublicHttp>,
    couriers: Arc<CourierSyncs>,
    health: Arc<HealthMonitor>,
    monitored: Arc<MonitoredParts>,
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
        process_warnings.lock().settings_at_start = Warning::of_settings(&self.config);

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

    /// Builds every service on top of the gateway, and starts its tasks under a new supervisor.
    fn start_services(
        &self,
        opened: OpenGateway,
        control_socket: Arc<ControlListener>,
        process_warnings: Arc<Mutex<ProcessWarnings>>,
    ) -> Result<RunningServices, DaemonError> {
        let OpenGateway { store, gateway, certificate } = opened;
        let (gateway, tasks) = (&gateway, Tasks::default());
        self.listeners.open()?;
        let monitored = Arc::new(MonitoredParts {
            listeners: self.listeners.clone(),
            supervisor: TaskSupervisor::new(tasks.clone()),
            tunnel: SharedStatus::default(),
            certificate,
            is_draining: false.into(),
            process_warnings,
        });
        let max_size = self.config.messenger.max_size.0;
        let endpoint = Endpoint::new(gateway.clone(), self.folder.clone(), max_size);
        let health = HealthMonitor::new(gateway.clone(), endpoint.clone(), monitored.clone());
        let public_http = PublicHttp::new(gateway.clone(), &self.config, tasks.clone());
        let cogrpc = courier::CogrpcServer::new(gateway.clone());
        let links = neighbour::Links::new(gateway.clone(), self.config.data_dir.clone());
        let relay = Relay::new(relay_backend(&store, gateway), tasks.clone());
        let courier_settings = self.dial_settings.borrow().for_couriers();
        let couriers = CourierSyncs::new(gateway.clone(), courier_settings);
        let listening_relay = (!self.config.tunnel.relay_listen.is_empty()).then(|| relay.clone());
        let control = ControlServer::new(
            gateway.clone(),
            endpoint.clone(),
            health.clone(),
            couriers.clone(),
            listening_relay,
        );
        let admin = AdminServer::new(control.clone(), &self.config.admin);
        // It is built only for a listener, so that a gateway without one never loads its code.
        #[cfg(feature = "messenger")]
        let messenger = std::cell::LazyCell::new(|| {
            let settings = &self.config.messenger;
            crate::messenger::MessengerServer::new(
                endpoint.clone(),
                control.clone(),
                settings,
                tasks.clone(),
            )
        });

        let supervisor = &monitored.supervisor;
        if !self.config.admin.listen.is_empty() {
            let admin = admin.clone();
            supervisor.spawn("the chart of the queues", move || admin.clone().keep_history());
        }
        for ServiceListener { service, listener } in self.listeners.all.iter().cloned() {
            match service {
                Service::Poweb => {
                    tracing::info!("serving PoWeb on {}", listener.port.url);
                    serve(supervisor, "serving PoWeb", &tasks, listener, public_http.clone());
                }
                Service::Courier => {
                    tracing::info!("serving couriers on {}", listener.port.url);
                    serve(supervisor, "serving couriers", &tasks, listener, cogrpc.clone());
                }
                Service::Neighbours => {
                    tracing::info!("serving neighbours on {}", listener.port.url);
                    serve(supervisor, "serving neighbours", &tasks, listener, links.clone());
                }
                Service::Relay => {
                    tracing::info!("relaying tunnels on {}", listener.port.url);
                    serve(supervisor, "relaying tunnels", &tasks, listener, relay.clone());
                }
                Service::Admin => {
                    tracing::info!("serving the status page on {}/", listener.port.url);
                    serve(supervisor, "serving the status page", &tasks, listener, admin.clone());
                }
                // The settings of a build without the feature have no such listener.
                Service::Messenger => {
                    tracing::info!("serving the web app and the API on {}/", listener.port.url);
                    #[cfg(feature = "messenger")]
                    serve(
                        supervisor,
                        "serving the web app and the API",
                        &tasks,
                        listener,
                        Arc::clone(&messenger),
                    );
                }
            }
        }
        self.start_street_tasks(supervisor, gateway, links);
        let accounts = endpoint.clone();
        supervisor.spawn("sending and receiving messages", move || accounts.clone().run());
        let watcher = couriers.clone();
        supervisor.spawn("looking for couriers", move || watcher.clone().watch_for_couriers());
        let (connections, control) = (tasks.clone(), control.clone());
        supervisor.spawn("answering commands", move || {
            control::serve_socket(control.clone(), control_socket.clone(), connections.clone())
        });
        let (settings, sender) = (self.dial_settings.subscribe(), gateway.clone());
        supervisor.spawn("reaching other gateways", move || {
            dialing::reach_other_gateways(settings.clone(), sender.clone())
        });
        let (settings, secrets) = (self.dial_settings.subscribe(), store.clone());
        let tunnel = monitored.tunnel.clone();
        supervisor.spawn("the tunnel's destination", move || {
            tunnel_destination::keep_running(settings.clone(), secrets.clone(), tunnel.clone())
        });
        monitored.certificate.keep_renewing(supervisor, self.dial_settings.subscribe());
        scheduler::start(supervisor, gateway, &health);
        systemd::keep_informed(supervisor, &health);
        let gateway = gateway.clone();
        Ok(RunningServices {
            store,
            gateway,
            endpoint,
            tasks,
            public_http,
            couriers,
            health,
            monitored,
        })
    }

    /// Starts the tasks for neighbours and for carrying, as far as the settings ask for them.
    fn start_street_tasks(
        &self,
        supervisor: &TaskSupervisor,
        gateway: &Arc<Gateway>,
        links: Arc<neighbour::Links>,
    ) {
        if self.config.neighbours.discover {
            let ports = self.listeners.ports_of(Service::Neighbours);
            let (links, listeners) =
                (links.clone(), Vec::from_iter(ports.map(|port| port.url.address)));
            supervisor.spawn("looking for neighbours", move || {
                neighbour::keep_discovering(links.clone(), listeners.clone())
            });
        }
        supervisor.spawn("reaching neighbours", move || links.clone().keep_linked());
        if self.config.courier.carry {
            let (settings, gateway) = (self.dial_settings.subscribe(), gateway.clone());
            supervisor.spawn("forwarding cargo", move || {
                dialing::forward_carried(settings.clone(), gateway.clone())
            });
        }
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
            services.monitored.process_warnings.lock().settings = warning;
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

/// Starts the task that accepts connections on one listener.
fn serve(
    supervisor: &TaskSupervisor,
    name: &'static str,
    tasks: &Tasks,
    listener: Arc<Listener>,
    protocol: Arc<impl Protocol>,
) {
    let tasks = tasks.clone();
    supervisor.spawn(name, move || tasks.clone().serve(listener.clone(), protocol.clone()));
}

fn relay_backend(store: &Arc<dyn Store>, gateway: &Arc<Gateway>) -> RelayBackend {
    let (tunnels, time, gateway) = (store.clone(), gateway.time.clone(), gateway.clone());
    let on_refusal = Box::new(move |source, problem: &Problem| {
        gateway.health.note_refusal(
            Action::Tunnel,
            source,
            problem.status.as_u16(),
            &problem.reason,
        );
    });
    RelayBackend { tunnels, time, on_refusal }
}
