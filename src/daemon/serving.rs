//! The daemon's life: open, serve, reload on SIGHUP, and wind up.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;
use tokio::time::timeout;

use super::admin::Admin;
use super::couriers::Couriers;
use super::front::Front;
use super::listeners::Ports;
use super::logging::Logs;
use super::monitor::Monitor;
use super::operator::Operator;
use super::outgoing::Outgoing;
use super::{DaemonError, control, descriptors, destination, scheduler, systemd};
use crate::clock::SystemClock;
use crate::config::{Config, Environment, Service};
use crate::courier;
use crate::gateway::Gateway;
use crate::net::Tasks;
use crate::store::{DataFolder, Store};
use crate::tunnel::Relay;

/// How long requests in progress get to finish. One that is cut off was never acknowledged.
const GRACE: Duration = Duration::from_secs(3);

pub(super) struct Daemon<'a> {
    /// As it was given on the command line.
    pub file: Option<&'a Path>,
    pub config: Config,
    pub logs: Logs,
    pub ports: Ports,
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
    Repair,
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

        // The sockets outlive a store that turns out to be damaged, so apps wait out its repair.
        loop {
            let gateway = {
                let _opening = systemd::busy("Opening the database");
                let store = Store::open(self.folder.clone()).await?;
                Gateway::open(store, (&self.config).into(), Arc::new(SystemClock)).await?
            };
            let services = self.start(&gateway, control.clone())?;
            let ending = self.attend(&services, &mut signals).await;

            let _closing = match ending {
                Ending::Stop => systemd::stopping(),
                Ending::Repair => systemd::busy("Salvaging a damaged database"),
            };
            services.tasks.stopping.cancel();
            services.tasks.tracker.close();
            timeout(GRACE, services.tasks.tracker.wait()).await.ok();
            gateway.store().close().await?;
            if let Ending::Stop = ending {
                tracing::info!("stopped");
                return Ok(());
            }
        }
    }

    fn start(
        &self,
        gateway: &Arc<Gateway>,
        control: Arc<control::Listener>,
    ) -> Result<Services, DaemonError> {
        let tasks = Tasks::default();
        let listeners = self.ports.listen()?;
        let for_nodes = listeners.iter().filter(|(service, _)| *service == Service::Poweb);
        let monitor =
            Monitor::new(gateway.clone(), for_nodes.map(|(_, at)| at.url.clone()).collect());
        let front = Front::new(gateway.clone(), &self.config, tasks.clone());
        let cogrpc = courier::Server::new(gateway.clone());
        let relay = Relay::new(gateway.clone(), tasks.clone());
        let admin = Admin::new(monitor.clone(), &self.config.admin);
        let couriers = Couriers::new(monitor.clone(), self.outgoing.subscribe());
        let operator = Operator {
            monitor: monitor.clone(),
            couriers: couriers.clone(),
            relay: (!self.config.tunnel.relay_listen.is_empty()).then(|| relay.clone()),
            tls: self.ports.tls.clone(),
        };

        if !self.config.admin.listen.is_empty() {
            tasks.spawn_until_stopped(admin.clone().keep_history());
        }
        for (service, listener) in listeners {
            match service {
                Service::Poweb => {
                    tracing::info!("serving PoWeb on {}", listener.url);
                    tasks.serve(listener, front.clone());
                }
                Service::Courier => {
                    tracing::info!("serving couriers on {}", listener.url);
                    tasks.serve(listener, cogrpc.clone());
                }
                Service::Relay => {
                    tracing::info!("relaying tunnels on {}", listener.url);
                    tasks.serve(listener, relay.clone());
                }
                Service::Admin => {
                    tracing::info!("serving the status page on {}/", listener.url);
                    tasks.serve(listener, admin.clone());
                }
            }
        }
        tasks.spawn_until_stopped(couriers.watch());
        tasks.spawn_until_stopped(operator.serve(control, tasks.clone()));
        tasks.spawn_until_stopped(Outgoing::carry_parcels(
            self.outgoing.subscribe(),
            gateway.clone(),
        ));
        let data_dir = self.config.data_dir.clone();
        tasks.spawn_until_stopped(destination::keep_running(self.outgoing.subscribe(), data_dir));
        tasks.spawn_until_stopped(scheduler::run(monitor.clone()));
        tasks.spawn_until_stopped(systemd::keep_informed(monitor.clone()));
        Ok(Services { tasks, front, monitor })
    }

    async fn attend(&mut self, services: &Services, signals: &mut Signals) -> Ending {
        loop {
            tokio::select! {
                biased;
                _ = signals.terminate.recv() => return Ending::Stop,
                _ = signals.interrupt.recv() => return Ending::Stop,
                () = services.monitor.gateway.store().damaged() => return Ending::Repair,
                _ = signals.hang_up.recv() => {}
            }
            let warning = self.reload(services).unwrap_or_else(|error| {
                let refusal = "the new settings were refused, and the earlier ones stay";
                Some(format!("{refusal}: {error}; correct that and reload"))
            });
            services.monitor.set_settings_warning(warning.clone());
            match warning {
                Some(warning) => tracing::error!("{warning}"),
                None => tracing::info!("reloaded the settings"),
            }
        }
    }

    /// Changes nothing unless all is well. Returns a warning if some changes need a restart.
    fn reload(&mut self, services: &Services) -> Result<Option<String>, DaemonError> {
        let mut config = self.config.clone();
        let deferred = config.adopt(Config::load(self.file, &Environment::of_this_process())?);
        let outgoing = Outgoing::read(&config)?;
        self.ports.reload_tls(&config)?;
        descriptors::make_room_for(&mut config);
        self.config = config;
        self.logs.set_level(self.config.log.level);
        services.monitor.gateway.set_policy((&self.config).into());
        services.monitor.gateway.believe_clock();
        services.front.set_limits(&self.config);
        self.outgoing.send_replace(outgoing);
        Ok((!deferred.is_empty()).then(|| {
            format!(
                "a change to {} is not in effect yet; restart the gateway",
                deferred.join(" and ")
            )
        }))
    }
}
