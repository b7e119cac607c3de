//! The daemon's life: open, serve, reload on SIGHUP, and wind up.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;
use tokio::time::timeout;

use super::admin::Admin;
use super::couriers::Couriers;
use super::front::Front;
use super::listeners::Listeners;
use super::logging::Logs;
use super::monitor::{Lasting, Monitor};
use super::operator::Operator;
use super::outgoing::Outgoing;
use super::supervisor::Supervisor;
use super::{DaemonError, control, descriptors, destination, scheduler, systemd};
use crate::clock::SystemClock;
use crate::config::{Config, Environment, Service};
use crate::gateway::{Gateway, Warning};
use crate::net::http::Protocol;
use crate::net::{Listener, Tasks};
use crate::store::{DataFolder, Reopening, Store, StoreError};
use crate::transport::courier;
use crate::tunnel::Relay;

/// How long requests in progress get to finish. One that is cut off was never acknowledged.
const GRACE: Duration = Duration::from_secs(3);

pub(super) struct Daemon<'a> {
    /// As it was given on the command line.
    pub file: Option<&'a Path>,
    pub config: Config,
    pub logs: Logs,
    pub listeners: Arc<Listeners>,
    pub outgoing: watch::Sender<Outgoing>,
    pub folder: Arc<DataFolder>,
}

/// What lasts for as long as the store is open.
struct Services {
    tasks: Tasks,
    front: Arc<Front>,
    monitor: Arc<Monitor>,
}

struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hang_up: Signal,
}

enum Ending {
    Stop,
    Reopen(Reopening),
}

impl Daemon<'_> {
    pub async fn serve(mut self) -> Result<(), DaemonError> {
        let mut signals = Signals {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hang_up: signal(SignalKind::hangup())?,
        };
        // With a handler, a file over its size limit is a failed write and not our end.
        drop(signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
        descriptors::make_room_for(&mut self.config);
        let control = Arc::new(control::Listener::bind(&self.folder)?);

        let lasting = Arc::<Mutex<Lasting>>::default();
        lasting.lock().literal_data_dir = Warning::of_data_dir(&self.config);

        // The sockets outlive a store that turns out to be damaged, so apps wait out its repair.
        loop {
            let gateway = self.open().await?;
            let services = self.start(&gateway, control.clone(), lasting.clone())?;
            let ending = self.attend(&services, &mut signals).await;

            let _closing = match ending {
                Ending::Stop => systemd::stopping(),
                Ending::Reopen(_) => systemd::busy("Repairing the database"),
            };
            services.tasks.stopping.cancel();
            services.tasks.tracker.close();
            timeout(GRACE, services.tasks.tracker.wait()).await.ok();
            gateway.store().close().await?;
            if let Ending::Stop = ending {
                tracing::info!("stopped");
                return Ok(());
            }
            let mut deaths = services.monitor.supervisor.warnings();
            deaths.retain(|warning| matches!(warning, Warning::TaskDied(_)));
            if let Ending::Reopen(Reopening::WriterDied) = ending {
                deaths.push(Warning::TaskDied("writing to the database"));
            }
            let known = &mut lasting.lock().dead_tasks;
            deaths.retain(|death| !known.contains(death));
            known.extend(deaths);
        }
    }

    async fn open(&self) -> Result<Arc<Gateway>, StoreError> {
        let _opening = systemd::busy("Opening the database");
        let open = async || {
            let store = Store::open(self.folder.clone()).await?;
            Gateway::open(store, (&self.config).into(), Arc::new(SystemClock)).await
        };
        match open().await {
            // The first attempt has repaired whatever damage it met.
            Err(StoreError::Unreadable(_)) => open().await,
            opened => opened,
        }
    }

    fn start(
        &self,
        gateway: &Arc<Gateway>,
        control: Arc<control::Listener>,
        lasting: Arc<Mutex<Lasting>>,
    ) -> Result<Services, DaemonError> {
        let tasks = Tasks::default();
        self.listeners.open()?;
        let supervisor = Supervisor::new(tasks.clone());
        let monitor = Monitor::new(gateway.clone(), supervisor, self.listeners.clone(), lasting);
        let front = Front::new(gateway.clone(), &self.config, tasks.clone());
        let cogrpc = courier::CogrpcServer::new(gateway.clone());
        let relay = Relay::new(gateway.clone(), tasks.clone());
        let admin = Admin::new(monitor.clone(), &self.config.admin);
        let couriers = Couriers::new(monitor.clone(), self.outgoing.subscribe());
        let operator = Operator {
            monitor: monitor.clone(),
            couriers: couriers.clone(),
            relay: (!self.config.tunnel.relay_listen.is_empty()).then(|| relay.clone()),
        };

        let supervisor = &monitor.supervisor;
        if !self.config.admin.listen.is_empty() {
            let admin = admin.clone();
            supervisor.spawn("the chart of the queues", move || admin.clone().keep_history());
        }
        for (service, listener) in self.listeners.all.iter().cloned() {
            match service {
                Service::Poweb => {
                    tracing::info!("serving PoWeb on {}", listener.port.url);
                    serve(supervisor, "serving PoWeb", &tasks, listener, front.clone());
                }
                Service::Courier => {
                    tracing::info!("serving couriers on {}", listener.port.url);
                    serve(supervisor, "serving couriers", &tasks, listener, cogrpc.clone());
                }
                Service::Relay => {
                    tracing::info!("relaying tunnels on {}", listener.port.url);
                    serve(supervisor, "relaying tunnels", &tasks, listener, relay.clone());
                }
                Service::Admin => {
                    tracing::info!("serving the status page on {}/", listener.port.url);
                    serve(supervisor, "serving the status page", &tasks, listener, admin.clone());
                }
            }
        }
        supervisor.spawn("looking for couriers", move || couriers.clone().watch());
        let connections = tasks.clone();
        supervisor.spawn("answering commands", move || {
            operator.clone().serve(control.clone(), connections.clone())
        });
        let (settings, linked) = (self.outgoing.subscribe(), gateway.clone());
        supervisor.spawn("reaching other gateways", move || {
            Outgoing::carry_parcels(settings.clone(), linked.clone())
        });
        let (settings, data_dir) = (self.outgoing.subscribe(), self.config.data_dir.clone());
        let tunnel = monitor.tunnel.clone();
        supervisor.spawn("the tunnel's destination", move || {
            destination::keep_running(settings.clone(), data_dir.clone(), tunnel.clone())
        });
        scheduler::start(&monitor);
        systemd::keep_informed(&monitor);
        Ok(Services { tasks, front, monitor })
    }

    async fn attend(&mut self, services: &Services, signals: &mut Signals) -> Ending {
        loop {
            tokio::select! {
                biased;
                _ = signals.terminate.recv() => return Ending::Stop,
                _ = signals.interrupt.recv() => return Ending::Stop,
                reason = services.monitor.gateway.store().needs_reopening() => return Ending::Reopen(reason),
                _ = signals.hang_up.recv() => {}
            }
            let reloaded = self.reload(services);
            let warning =
                reloaded.unwrap_or_else(|error| Some(Warning::SettingsRefused(error.to_string())));
            let is_whole = warning.is_none();
            services.monitor.set_settings_warning(warning);
            if is_whole {
                tracing::info!("reloaded the settings");
            }
        }
    }

    /// Changes nothing unless all is well. Returns a warning if some changes need a restart.
    fn reload(&mut self, services: &Services) -> Result<Option<Warning>, DaemonError> {
        let mut config = self.config.clone();
        let deferred = config.adopt(Config::load(self.file, &Environment::of_this_process()?)?);
        let outgoing = Outgoing::read(&config)?;
        let has_new_certificate = self.listeners.reload_tls(&config)?;
        descriptors::make_room_for(&mut config);
        self.config = config;
        self.logs.set_level(self.config.log.level);
        services.monitor.gateway.set_policy((&self.config).into());
        // That comes from a renewal's hook, and not from an operator who has looked at the clock.
        if !has_new_certificate {
            services.monitor.gateway.believe_clock();
        }
        services.front.set_limits(&self.config);
        self.outgoing.send_replace(outgoing);
        Ok((!deferred.is_empty()).then_some(Warning::RestartNeeded { keys: deferred }))
    }
}

fn serve(
    supervisor: &Supervisor,
    name: &'static str,
    tasks: &Tasks,
    listener: Arc<Listener>,
    protocol: Arc<impl Protocol>,
) {
    let tasks = tasks.clone();
    supervisor.spawn(name, move || tasks.clone().serve(listener.clone(), protocol.clone()));
}
