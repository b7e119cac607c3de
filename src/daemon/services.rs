//! Builds the services on top of an open gateway, and starts their tasks.

use std::sync::Arc;

use parking_lot::Mutex;

use super::certificate::StoredCertificate;
use super::lifecycle::Daemon;
use super::listeners::ServiceListener;
use super::public_http::PublicHttp;
use super::state::{MonitoredParts, ProcessWarnings};
use super::supervisor::TaskSupervisor;
use super::{DaemonError, dialing, scheduler, systemd, tunnel_destination};
use crate::admin::AdminServer;
use crate::config::Service;
use crate::control::{self, ControlListener, ControlServer, CourierSyncs, HealthMonitor};
use crate::endpoint::Endpoint;
use crate::gateway::{Action, Gateway};
use crate::net::http::Protocol;
use crate::net::{Listener, Problem, Tasks};
use crate::store::Store;
use crate::transport::{courier, neighbour};
use crate::tunnel::{Relay, RelayBackend, SharedStatus};

pub(super) struct OpenGateway {
    pub store: Arc<dyn Store>,
    pub gateway: Arc<Gateway>,
    pub certificate: StoredCertificate,
}

/// The parts that last only as long as the store is open.
pub(super) struct RunningServices {
    pub store: Arc<dyn Store>,
    pub gateway: Arc<Gateway>,
    pub endpoint: Arc<Endpoint>,
    pub tasks: Tasks,
    pub public_http: Arc<PublicHttp>,
    pub couriers: Arc<CourierSyncs>,
    pub health: Arc<HealthMonitor>,
    pub monitored: Arc<MonitoredParts>,
}

impl Daemon<'_> {
    /// Builds every service on top of the gateway, and starts its tasks under a new supervisor.
    pub(super) fn start_services(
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
