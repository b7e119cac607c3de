//! The ports, be they bound by us or inherited, and the TLS certificate that they share.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};

use super::{DaemonError, tls_files};
use crate::config::{Config, ListenUrl};
use crate::net::tls::SharedTls;
use crate::net::{Listener, Port};

const POWEB: &str = "poweb.listen";
const ADMIN: &str = "admin.listen";

pub(super) struct Ports {
    poweb: Vec<Port>,
    admin: Vec<Port>,
    pub tls: Option<SharedTls>,
}

impl Ports {
    /// An inherited socket stands in for the URL with its address. One that no URL names serves
    /// plain PoWeb, in place of the default listener.
    pub fn bind(config: &Config, inherited: Vec<TcpListener>) -> Result<Self, DaemonError> {
        let with_address = |socket: TcpListener| Ok((socket.local_addr()?, socket));
        let mut inherited =
            inherited.into_iter().map(with_address).collect::<io::Result<Vec<_>>>()?;
        let admin = config.admin.listen.iter().map(|url| bind(url, ADMIN, config, &mut inherited));
        let admin = admin.collect::<Result<_, _>>()?;

        let is_replaced = config.poweb.fallback.is_some() && !inherited.is_empty();
        let urls = config.poweb.listen.iter().filter(|_| !is_replaced);
        let poweb = urls.map(|url| bind(url, POWEB, config, &mut inherited));
        let mut poweb = poweb.collect::<Result<Vec<_>, _>>()?;
        for (address, socket) in inherited {
            let url = ListenUrl { address, ..ListenUrl::loopback(0) };
            config.poweb.check_encryption(&url).map_err(|problem| {
                DaemonError::BadSetting(format!(
                    "a socket was passed in that {POWEB} does not name: {problem}"
                ))
            })?;
            poweb.push(Port::adopt(socket, url)?);
        }
        let tls = config.needs_tls().then(|| tls_files::read_configured(config)).transpose()?;
        Ok(Self { poweb, admin, tls: tls.flatten().map(Into::into) })
    }

    /// Falls back on the self-signed pair, once the data folder is ours.
    pub fn complete_tls(mut self, config: &Config) -> Result<Self, DaemonError> {
        if self.tls.is_none() && self.poweb.iter().chain(&self.admin).any(|port| port.url.tls) {
            self.tls = Some(tls_files::self_signed(config)?.into());
        }
        Ok(self)
    }

    /// New connections get the new certificate, and open ones go on.
    pub fn reload_tls(&self, config: &Config) -> Result<(), DaemonError> {
        if let Some(tls) = &self.tls {
            let configured = tls_files::read_configured(config)?;
            tls.replace(configured.map_or_else(|| tls_files::self_signed(config), Ok)?);
        }
        Ok(())
    }

    /// For apps, and for administrators. If these are dropped, connections wait for the next call.
    pub fn listen(&self) -> Result<(Vec<Listener>, Vec<Listener>), DaemonError> {
        let listen = |ports: &[Port], key| {
            let listen = |port: &Port| {
                port.listen(self.tls.as_ref())
                    .map_err(|error| cannot_listen(&port.url, key, &error))
            };
            ports.iter().map(listen).collect::<Result<_, _>>()
        };
        Ok((listen(&self.poweb, POWEB)?, listen(&self.admin, ADMIN)?))
    }
}

fn bind(
    url: &ListenUrl,
    key: &str,
    config: &Config,
    inherited: &mut Vec<(SocketAddr, TcpListener)>,
) -> Result<Port, DaemonError> {
    if let Some(position) = inherited.iter().position(|(address, _)| *address == url.address) {
        return Ok(Port::adopt(inherited.remove(position).1, url.clone())?);
    }
    Port::bind(url, &config.poweb.listen).or_else(|error| match &config.poweb.fallback {
        Some(fallback) if key == POWEB && error.kind() != ErrorKind::AddrInUse => {
            Port::bind(fallback, &[]).map_err(|error| cannot_listen(fallback, key, &error))
        }
        _ => Err(cannot_listen(url, key, &error)),
    })
}

fn cannot_listen(url: &ListenUrl, key: &str, error: &io::Error) -> DaemonError {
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
    DaemonError::CannotListen(format!("cannot listen on {url}: {advice} {key}"))
}
