//! The ports, be they bound by us or inherited, and the TLS certificate that they share.

use std::fs;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::path::Path;

use zeroize::Zeroizing;

use super::DaemonError;
use crate::config::{Config, ListenUrl, TlsFiles};
use crate::net::tls::{self, ServerTls, SharedTls, TlsError};
use crate::net::{Listener, Port};
use crate::store::{SELF_SIGNED_CERTIFICATE, SELF_SIGNED_KEY, write_atomically};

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
        let tls =
            config.tls_in_use().map(|files| read_tls(files, config.file.as_deref())).transpose()?;
        Ok(Self { poweb, admin, tls: tls.map(Into::into) })
    }

    /// Falls back on the self-signed pair, which is in the data folder and so needs its lock.
    pub fn complete_tls(mut self, config: &Config) -> Result<Self, DaemonError> {
        if self.needs_tls() && self.tls.is_none() {
            self.tls = Some(self.self_signed(&config.data_dir)?.into());
        }
        Ok(self)
    }

    /// New connections get the new certificate, and open ones go on.
    pub fn reload_tls(&self, new: &Config, data_dir: &Path) -> Result<(), DaemonError> {
        if let Some(tls) = &self.tls {
            tls.replace(new.tls.as_ref().map_or_else(
                || self.self_signed(data_dir),
                |files| read_tls(files, new.file.as_deref()),
            )?);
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

    fn urls(&self) -> impl Iterator<Item = &ListenUrl> {
        self.poweb.iter().chain(&self.admin).map(|port| &port.url)
    }

    fn needs_tls(&self) -> bool {
        self.urls().any(|url| url.tls)
    }

    fn self_signed(&self, data_dir: &Path) -> Result<ServerTls, DaemonError> {
        let [certificate, key] =
            [SELF_SIGNED_CERTIFICATE, SELF_SIGNED_KEY].map(|name| data_dir.join(name));
        // The certificate is written last, so that it is there only if the pair is whole.
        if !certificate.exists() {
            let made = tls::self_signed(self.urls().map(|url| url.address.ip()));
            let (certificate_pem, key_pem) = made.map_err(io::Error::other)?;
            write_atomically(&key, key_pem.as_bytes())?;
            write_atomically(&certificate, certificate_pem.as_bytes())?;
            tracing::info!("made a self-signed TLS certificate: {}", certificate.display());
        }
        read_tls(&TlsFiles { certificate, key }, None)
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
        Some(fallback) if key == POWEB && error.kind() == ErrorKind::PermissionDenied => {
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

/// Fails as the daemon would at its start.
pub fn check_tls_files(config: &Config) -> Result<(), DaemonError> {
    config.tls_in_use().map_or(Ok(()), |files| read_tls(files, config.file.as_deref()).map(drop))
}

fn read_tls(files: &TlsFiles, named_in: Option<&Path>) -> Result<ServerTls, DaemonError> {
    let origin = named_in.map(|file| format!("{}: ", file.display())).unwrap_or_default();
    let wrong = |key: &str, path: &Path, problem: &dyn std::fmt::Display| {
        DaemonError::BadSetting(format!("{origin}{key}: {}: {problem}", path.display()))
    };
    let read = |key, path: &Path| {
        fs::read(path).map(Zeroizing::new).map_err(|error| wrong(key, path, &error))
    };
    let (chain, key) = (read("tls.certificate", &files.certificate)?, read("tls.key", &files.key)?);
    ServerTls::from_pem(&chain, &key).map_err(|error| match error {
        TlsError::NoCertificate => wrong("tls.certificate", &files.certificate, &error),
        _ => wrong("tls.key", &files.key, &error),
    })
}
