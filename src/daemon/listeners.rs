//! The ports, be they bound by us or inherited, and the TLS certificate that they share.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use super::{DaemonError, tls_files};
use crate::config::{Config, ListenUrl, Service};
use crate::gateway::Warning;
use crate::net::tls::SharedTls;
use crate::net::{Listener, Port};

/// Ports that refuse connections so far. They are bound before the data folder is ours.
pub(super) struct Ports {
    ports: Vec<(Service, Port)>,
    /// The second of the default ports, if another program has it.
    taken: Option<ListenUrl>,
    tls: Option<SharedTls>,
}

pub(super) struct Listeners {
    pub all: Vec<(Service, Arc<Listener>)>,
    taken: Option<ListenUrl>,
    pub tls: Option<SharedTls>,
}

type Inherited = Vec<(SocketAddr, TcpListener)>;

impl Ports {
    /// An inherited socket stands in for the URL with its address. One that no URL names serves
    /// plain PoWeb, in place of the default listeners.
    pub fn bind(config: &Config, inherited: Vec<TcpListener>) -> Result<Self, DaemonError> {
        let with_address = |socket: TcpListener| Ok((socket.local_addr()?, socket));
        let mut inherited =
            inherited.into_iter().map(with_address).collect::<io::Result<Inherited>>()?;
        let mut ports = Self { ports: Vec::new(), taken: None, tls: None };
        // PoWeb comes last, since it gets the sockets that are left.
        for (service, urls) in config.listeners().into_iter().rev() {
            if service == Service::Poweb && config.poweb.has_default_listen {
                ports.bind_defaults(urls, &mut inherited)?;
                continue;
            }
            for url in urls {
                let port = take_or_bind(url, urls, &mut inherited);
                ports
                    .ports
                    .push((service, port.map_err(|error| cannot_listen(url, service, &error))?));
            }
        }
        for (address, socket) in inherited {
            let url = ListenUrl { address, ..ListenUrl::loopback(0) };
            config.poweb.check_encryption(&url).map_err(|problem| {
                let mistake = "a socket was passed in that poweb.listen does not name";
                DaemonError::BadSetting(format!("{mistake}: {problem}"))
            })?;
            ports.ports.push((Service::Poweb, Port::adopt(socket, &url)?));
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
        inherited: &mut Inherited,
    ) -> Result<(), DaemonError> {
        let is_default = |address| urls.iter().any(|url| url.address == address && !url.tls);
        if inherited.iter().any(|(address, _)| !is_default(*address)) {
            return Ok(());
        }
        let mut has_one = false;
        for (place, url) in urls.iter().enumerate() {
            match take_or_bind(url, urls, inherited) {
                Ok(port) => {
                    self.ports.push((Service::Poweb, port));
                    has_one = true;
                }
                Err(error) if error.kind() == ErrorKind::AddrInUse && has_one => {
                    self.taken = Some(url.clone());
                }
                Err(error) if error.kind() != ErrorKind::AddrInUse && place + 1 < urls.len() => {}
                Err(error) => return Err(cannot_listen(url, Service::Poweb, &error)),
            }
        }
        Ok(())
    }

    /// Falls back on the self-signed pair, once the data folder is ours.
    pub fn complete_tls(self, config: &Config) -> Result<Listeners, DaemonError> {
        let Self { ports, taken, mut tls } = self;
        if tls.is_none() && ports.iter().any(|(_, port)| port.url.tls) {
            tls = Some(tls_files::self_signed(config)?.into());
        }
        let listener = |(service, port)| (service, Arc::new(Listener::new(port, tls.as_ref())));
        Ok(Listeners { all: ports.into_iter().map(listener).collect(), taken, tls })
    }
}

impl Listeners {
    /// From now on, connections wait until they are served.
    pub fn open(&self) -> Result<(), DaemonError> {
        self.all.iter().try_for_each(|(service, listener)| {
            let port = &listener.port;
            port.open().map_err(|error| cannot_listen(&port.url, *service, &error))
        })
    }

    /// New connections get the new certificate, and open ones go on. Returns whether it is another.
    pub fn reload_tls(&self, config: &Config) -> Result<bool, DaemonError> {
        let Some(tls) = &self.tls else { return Ok(false) };
        let configured = tls_files::read_configured(config)?;
        let new = configured.map_or_else(|| tls_files::self_signed(config), Ok)?;
        let is_another = new.certificate != tls.certificate();
        tls.replace(new);
        Ok(is_another)
    }

    pub fn for_poweb(&self) -> impl Iterator<Item = &Port> {
        let for_poweb = self.all.iter().filter(|(service, _)| *service == Service::Poweb);
        for_poweb.map(|(_, listener)| &listener.port)
    }

    pub fn warnings(&self) -> Vec<Warning> {
        let mut warnings = Vec::from_iter(self.taken.clone().map(Warning::DefaultPortTaken));
        for (service, listener) in &self.all {
            let (service, url) = (*service, listener.port.url.clone());
            warnings.extend(listener.port.fault().map(|error| match error.kind() {
                ErrorKind::AddrNotAvailable => Warning::AddressAbsent { service, url },
                _ => Warning::CannotListen { service, url, error: error.to_string() },
            }));
            let source = listener.lately_turned_away();
            warnings.extend(source.map(|source| Warning::SourceTurnedAway { service, source }));
        }
        warnings
    }
}

fn take_or_bind(
    url: &ListenUrl,
    siblings: &[ListenUrl],
    inherited: &mut Inherited,
) -> io::Result<Port> {
    match inherited.iter().position(|(address, _)| *address == url.address) {
        Some(position) => Port::adopt(inherited.remove(position).1, url),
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
