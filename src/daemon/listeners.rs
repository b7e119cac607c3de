//! The daemon's TCP ports, whether it bound them or inherited them from systemd, and the TLS
//! certificate that they share.
//!
//! They are set up in three steps. [`BoundPorts::bind`] runs while the process may still be root.
//! [`BoundPorts::complete_tls`] runs once the data folder is ours, since a self-signed certificate
//! is kept there. [`ServiceListeners::open`] runs when the gateway is ready to serve.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use super::{DaemonError, tls_files};
use crate::config::{Config, ListenUrl, Service};
use crate::gateway::Warning;
use crate::net::tls::SharedTls;
use crate::net::{Listener, Port, TrustedProxies};

/// Ports that are bound, but still refuse connections.
pub(super) struct BoundPorts {
    ports: Vec<ServicePort>,
    /// The second of the default ports, if another program has it.
    taken_default: Option<ListenUrl>,
    tls: Option<SharedTls>,
}

pub(super) struct ServiceListeners {
    pub all: Vec<ServiceListener>,
    /// The second of the default ports, if another program has it.
    taken_default: Option<ListenUrl>,
    pub tls: Option<SharedTls>,
    pub proxies: TrustedProxies,
}

struct ServicePort {
    service: Service,
    port: Port,
}

#[derive(Clone)]
pub(super) struct ServiceListener {
    pub service: Service,
    pub listener: Arc<Listener>,
}

/// A listening socket that the service manager passed in.
struct InheritedSocket {
    address: SocketAddr,
    socket: TcpListener,
}

impl BoundPorts {
    /// Binds every URL in the settings, unless an inherited socket has its address. An inherited
    /// socket that no URL names serves PoWeb without TLS, in place of the default ports.
    pub fn bind(config: &Config, inherited: Vec<TcpListener>) -> Result<Self, DaemonError> {
        let with_address =
            |socket: TcpListener| Ok(InheritedSocket { address: socket.local_addr()?, socket });
        let mut inherited =
            inherited.into_iter().map(with_address).collect::<io::Result<Vec<_>>>()?;
        let mut ports = Self { ports: Vec::new(), taken_default: None, tls: None };
        // PoWeb comes last, since it gets the sockets that are left.
        for (service, urls) in config.listeners().into_iter().rev() {
            if service == Service::Poweb && config.poweb.has_default_listen {
                ports.bind_defaults(urls, &mut inherited)?;
                continue;
            }
            for url in urls {
                let port = take_or_bind(url, urls, &mut inherited)
                    .map_err(|error| cannot_listen(url, service, &error))?;
                ports.ports.push(ServicePort { service, port });
            }
        }
        for InheritedSocket { address, socket } in inherited {
            let url = ListenUrl { address, ..ListenUrl::loopback(0) };
            config.poweb.check_encryption(&url).map_err(|problem| {
                let mistake = "a socket was passed in that poweb.listen does not name";
                DaemonError::BadSetting(format!("{mistake}: {problem}"))
            })?;
            ports
                .ports
                .push(ServicePort { service: Service::Poweb, port: Port::adopt(socket, &url)? });
        }
        let tls = config.needs_tls().then(|| tls_files::read_configured(config)).transpose()?;
        Ok(Self { tls: tls.flatten().map(Into::into), ..ports })
    }

    /// A home has two default ports, and needs only one: the first may be forbidden to this user,
    /// and the second may be the desktop gateway's. If the first is taken, most apps would reach
    /// that other program, so that is an error.
    fn bind_defaults(
        &mut self,
        urls: &[ListenUrl],
        inherited: &mut Vec<InheritedSocket>,
    ) -> Result<(), DaemonError> {
        let is_default = |address| urls.iter().any(|url| url.address == address && !url.tls);
        if inherited.iter().any(|socket| !is_default(socket.address)) {
            return Ok(());
        }
        let mut has_one = false;
        for (place, url) in urls.iter().enumerate() {
            match take_or_bind(url, urls, inherited) {
                Ok(port) => {
                    self.ports.push(ServicePort { service: Service::Poweb, port });
                    has_one = true;
                }
                Err(error) if error.kind() == ErrorKind::AddrInUse && has_one => {
                    self.taken_default = Some(url.clone());
                }
                Err(error) if error.kind() != ErrorKind::AddrInUse && place + 1 < urls.len() => {}
                Err(error) => return Err(cannot_listen(url, Service::Poweb, &error)),
            }
        }
        Ok(())
    }

    /// Turns the ports into listeners. If one needs TLS and the settings name no certificate, the
    /// self-signed one in the data folder is used.
    pub fn complete_tls(self, config: &Config) -> Result<ServiceListeners, DaemonError> {
        let Self { ports, taken_default, mut tls } = self;
        if tls.is_none() && ports.iter().any(|it| it.port.url.tls && it.service.shows_certificate())
        {
            tls = Some(tls_files::self_signed(config)?.into());
        }
        let proxies = TrustedProxies::default();
        proxies.set(&config.network.trusted_proxies);
        let listener = |ServicePort { service, port }| ServiceListener {
            service,
            listener: Arc::new(Listener::new(
                port,
                tls.as_ref().filter(|_| service.shows_certificate()),
                proxies.clone(),
            )),
        };
        Ok(ServiceListeners {
            all: ports.into_iter().map(listener).collect(),
            taken_default,
            tls,
            proxies,
        })
    }
}

impl ServiceListeners {
    /// Starts listening. From now on, a connection waits until it is served and is not refused.
    pub fn open(&self) -> Result<(), DaemonError> {
        self.all.iter().try_for_each(|ServiceListener { service, listener }| {
            let port = &listener.port;
            port.open().map_err(|error| cannot_listen(&port.url, *service, &error))
        })
    }

    /// Refuses new connections from now on, but for those to the admin pages.
    pub fn close_public(&self) {
        let public = self.all.iter().filter(|each| each.service != Service::Admin);
        public.for_each(|each| each.listener.port.close());
    }

    /// Reads the TLS certificate again, and returns whether it has changed. New connections get
    /// the new certificate, and open ones are not disturbed.
    pub fn reload_tls(&self, config: &Config) -> Result<bool, DaemonError> {
        let Some(tls) = self.tls.as_ref().filter(|_| config.acme.is_none()) else {
            return Ok(false);
        };
        let configured = tls_files::read_configured(config)?;
        let new = configured.map_or_else(|| tls_files::self_signed(config), Ok)?;
        let has_changed = new.certificate != tls.certificate();
        tls.replace(new);
        Ok(has_changed)
    }

    pub fn ports_of(&self, service: Service) -> impl Iterator<Item = &Port> {
        self.all.iter().filter(move |each| each.service == service).map(|each| &each.listener.port)
    }

    pub fn warnings(&self) -> Vec<Warning> {
        let mut warnings =
            Vec::from_iter(self.taken_default.clone().map(Warning::DefaultPortTaken));
        for ServiceListener { service, listener } in &self.all {
            let (service, url) = (*service, listener.port.url.clone());
            warnings.extend(listener.port.fault().map(|error| match error.kind() {
                ErrorKind::AddrNotAvailable => Warning::AddressAbsent { service, url },
                _ => Warning::CannotListen { service, url, error: error.to_string() },
            }));
            warnings.extend(
                listener.unknown_proxy().map(|source| Warning::UnknownProxy { service, source }),
            );
            let source = listener.lately_turned_away();
            warnings.extend(source.map(|source| Warning::SourceTurnedAway { service, source }));
        }
        warnings
    }
}

/// Takes the inherited socket that has the address of `url`, or else binds a new one.
fn take_or_bind(
    url: &ListenUrl,
    siblings: &[ListenUrl],
    inherited: &mut Vec<InheritedSocket>,
) -> io::Result<Port> {
    match inherited.iter().position(|socket| socket.address == url.address) {
        Some(position) => Port::adopt(inherited.remove(position).socket, url),
        None => Port::bind(url, siblings),
    }
}

fn cannot_listen(url: &ListenUrl, service: Service, error: &io::Error) -> DaemonError {
    let advice = match error.kind() {
        ErrorKind::AddrInUse => {
            "the port is already in use; stop the program that has it, or change".into()
        }
        ErrorKind::PermissionDenied => {
            "this user may not use that port; choose one above 1023 in".into()
        }
        _ => format!("{error}; change"),
    };
    DaemonError::CannotListen(format!("cannot listen on {url}: {advice} {}", service.key()))
}
