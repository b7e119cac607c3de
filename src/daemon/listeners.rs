//! The configured listeners, and the TLS certificate that they share.

use std::fs;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;

use zeroize::Zeroizing;

use super::DaemonError;
use super::control::LocalRoute;
use crate::config::{Config, ListenUrl, Poweb, TlsFiles};
use crate::net::tls::{self, ServerTls, TlsError};
use crate::net::{Listener, Port};
use crate::store::{SELF_SIGNED_CERTIFICATE, SELF_SIGNED_KEY, write_atomically};

pub(super) struct Ports {
    ports: Vec<Port>,
    tls: Option<ServerTls>,
}

pub(super) struct Entrance {
    pub listener: Listener,
    pub tls: Option<ServerTls>,
}

impl Ports {
    pub fn bind(config: &Config) -> Result<Self, DaemonError> {
        let ports = config.poweb.listen.iter().map(|url| bind(url, &config.poweb));
        let ports = ports.collect::<Result<_, _>>()?;
        let needs_tls = config.poweb.listen.iter().any(|url| url.tls);
        let tls = needs_tls.then(|| match &config.tls {
            Some(files) => read_tls(files),
            None => self_signed(config),
        });
        Ok(Self { ports, tls: tls.transpose()? })
    }

    /// From now on connections are accepted, or wait for the next call if the result is dropped.
    pub fn listen(&self) -> Result<Vec<Entrance>, DaemonError> {
        let listen = |port: &Port| {
            let listener = port.listen().map_err(|error| cannot_listen(&port.url, &error))?;
            Ok(Entrance { listener, tls: self.tls.clone().filter(|_| port.url.tls) })
        };
        self.ports.iter().map(listen).collect()
    }
}

impl Entrance {
    /// How a command on this machine reaches it.
    pub fn local_route(&self) -> LocalRoute {
        let mut url = self.listener.url.clone();
        url.address.set_ip(match url.address.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
            specific => specific,
        });
        LocalRoute { url, tls_certificate: self.tls.as_ref().map(|tls| tls.certificate.clone()) }
    }
}

fn bind(url: &ListenUrl, poweb: &Poweb) -> Result<Port, DaemonError> {
    Port::bind(url, &poweb.listen).or_else(|error| match &poweb.fallback {
        Some(fallback) if error.kind() == ErrorKind::PermissionDenied => {
            Port::bind(fallback, &[]).map_err(|error| cannot_listen(fallback, &error))
        }
        _ => Err(cannot_listen(url, &error)),
    })
}

fn cannot_listen(url: &ListenUrl, error: &io::Error) -> DaemonError {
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
    DaemonError::CannotListen(format!("cannot listen on {url}: {advice} poweb.listen"))
}

/// Fails as the daemon would at its start.
pub fn check_tls_files(files: &TlsFiles) -> Result<(), DaemonError> {
    read_tls(files).map(drop)
}

fn read_tls(files: &TlsFiles) -> Result<ServerTls, DaemonError> {
    let wrong = |key: &str, path: &Path, problem: &dyn std::fmt::Display| {
        DaemonError::BadSetting(format!("{key}: {}: {problem}", path.display()))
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

fn self_signed(config: &Config) -> Result<ServerTls, DaemonError> {
    let [certificate, key] =
        [SELF_SIGNED_CERTIFICATE, SELF_SIGNED_KEY].map(|name| config.data_dir.join(name));
    // The certificate is written last, so that it is there only if the pair is whole.
    if !certificate.exists() {
        let addresses = config.poweb.listen.iter().map(|url| url.address.ip());
        let made = tls::self_signed(addresses);
        let (certificate_pem, key_pem) =
            made.map_err(|error| DaemonError::CannotListen(error.to_string()))?;
        write_atomically(&key, key_pem.as_bytes())?;
        write_atomically(&certificate, certificate_pem.as_bytes())?;
        tracing::info!("made a self-signed TLS certificate: {}", certificate.display());
    }
    read_tls(&TlsFiles { certificate, key })
}
