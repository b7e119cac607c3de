//! The ports, be they bound by us or inherited, and the TLS certificate that they share.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};

use super::{DaemonError, tls_files};
use crate::config::{Config, ListenUrl, Service};
use crate::net::tls::SharedTls;
use crate::net::{Listener, Port};

pub(super) struct Ports {
    ports: Vec<(Service, Port)>,
    pub tls: Option<SharedTls>,
}

impl Ports {
    /// An inherited socket stands in for the URL with its address. One that no URL names serves
    /// plain PoWeb, in place of the default listener.
    pub fn bind(config: &Config, inherited: Vec<TcpListener>) -> Result<Self, DaemonError> {
        let with_address = |socket: TcpListener| Ok((socket.local_addr()?, socket));
        let mut inherited =
            inherited.into_iter().map(with_address).collect::<io::Result<Vec<_>>>()?;
        let mut ports = Vec::new();
        // PoWeb comes last, since it gets the sockets that are left.
        for (service, urls) in config.listeners().into_iter().rev() {
            let is_default = service == Service::Poweb && config.poweb.fallback.is_some();
            let is_replaced = is_default && !inherited.is_empty();
            for url in urls.iter().filter(|_| !is_replaced) {
                let fallback = config.poweb.fallback.as_ref().filter(|_| is_default);
                ports.push((service, bind(service, (url, fallback), urls, &mut inherited)?));
            }
        }
        for (address, socket) in inherited {
            let url = ListenUrl { address, ..ListenUrl::loopback(0) };
            config.poweb.check_encryption(&url).map_err(|problem| {
                let mistake = "a socket was passed in that poweb.listen does not name";
                DaemonError::BadSetting(format!("{mistake}: {problem}"))
            })?;
            ports.push((Service::Poweb, Port::adopt(socket, url)?));
        }
        let tls = config.needs_tls().then(|| tls_files::read_configured(config)).transpose()?;
        Ok(Self { ports, tls: tls.flatten().map(Into::into) })
    }

    /// Falls back on the self-signed pair, once the data folder is ours.
    pub fn complete_tls(mut self, config: &Config) -> Result<Self, DaemonError> {
        if self.tls.is_none() && self.ports.iter().any(|(_, port)| port.url.tls) {
            self.tls = Some(tls_files::self_signed(config)?.into());
        }
        Ok(self)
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

    /// If these are dropped, connections wait for the next call.
    pub fn listen(&self) -> Result<Vec<(Service, Listener)>, DaemonError> {
        let listen = |(service, port): &(Service, Port)| match port.listen(self.tls.as_ref()) {
            Ok(listener) => Ok((*service, listener)),
            Err(error) => Err(cannot_listen(&port.url, *service, &error)),
        };
        self.ports.iter().map(listen).collect()
    }
}

fn bind(
    service: Service,
    (url, fallback): (&ListenUrl, Option<&ListenUrl>),
    siblings: &[ListenUrl],
    inherited: &mut Vec<(SocketAddr, TcpListener)>,
) -> Result<Port, DaemonError> {
    if let Some(position) = inherited.iter().position(|(address, _)| *address == url.address) {
        return Ok(Port::adopt(inherited.remove(position).1, url.clone())?);
    }
    Port::bind(url, siblings).or_else(|error| match fallback {
        Some(fallback) if error.kind() != ErrorKind::AddrInUse => {
            Port::bind(fallback, &[]).map_err(|error| cannot_listen(fallback, service, &error))
        }
        _ => Err(cannot_listen(url, service, &error)),
    })
}

fn cannot_listen(url: &ListenUrl, service: Service, error: &io::Error) -> DaemonError {
    let advice = match error.kind() {
        ErrorKind::AddrInUse => {
            "the port is already in use; stop the program that has it, or change".into()
        }
        ErrorKind::PermissionDenied => {
            "this user may not use that port; choose one above 1023 in".into()
        }
        ErrorKind::AddrNotAvailable => "this machine has no such address; change".into(),
        _ => format!("{error}; change"),
    };
    DaemonError::CannotListen(format!("cannot listen on {url}: {advice} {}", service.key()))
}
