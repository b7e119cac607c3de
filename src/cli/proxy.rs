//! The `tunnel proxy` command, which runs one end of a tunnel as AWS's `localproxy` does. It needs
//! no daemon, and reads none of the gateway's settings.

use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::{fs, io};

use rustls::pki_types::CertificateDer;
use tokio::net::lookup_host;
use tokio::signal::unix::{SignalKind, signal};

use super::CommandError;
use super::proxy_flags::{ProxyFlags, port, read_services};
use crate::config::{Log, LogLevel, LogOutput, ProxyUrl, Services};
use crate::daemon::Logs;
use crate::files;
use crate::net::{Dialer, Trust, Use, tls};
use crate::secret::Token;
use crate::tunnel::{Local, Mode, Proxy, SharedStatus, SourcePorts, Version, parse_client_token};

pub(super) async fn run(flags: ProxyFlags, ini_file: Option<&Path>) -> Result<(), CommandError> {
    let flags = flags.complete(ini_file)?;
    let level = match flags.verbose.unwrap_or(4) {
        0 => None,
        1 | 2 => Some(LogLevel::Error),
        3 => Some(LogLevel::Warn),
        4 => Some(LogLevel::Info),
        _ => Some(LogLevel::Debug),
    };
    let _logs = level.map(|level| Logs::start(&Log { level, output: LogOutput::Auto }));
    let proxy = build_proxy(&flags).map_err(CommandError::usage)?;
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let local = local_side(flags).await?;
    tokio::select! {
        ended = proxy.run(local) => ended.map_err(CommandError::new),
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    }
}

/// Builds the side of the proxy that connects to the relay.
fn build_proxy(flags: &ProxyFlags) -> Result<Proxy, Box<dyn std::error::Error>> {
    let access_token = match (&flags.access_token, &flags.access_token_file) {
        (Some(token), _) => Token::new(token)?,
        (_, Some(file)) => Token::read(file)?,
        _ => Err("give a token, by --access-token-file, AWSIOT_TUNNEL_ACCESS_TOKEN or -t")?,
    };
    let client_token =
        flags.client_token.as_deref().map_or(Ok(Token::random()), parse_client_token)?;
    let endpoint = flags.proxy_endpoint.clone().or(flags.region.clone());
    let endpoint = endpoint.ok_or("give a relay with -e, or an AWS region with -r")?;
    let roots = flags.capath.as_deref().map(read_roots).transpose()?.unwrap_or_default();
    if flags.no_ssl_host_verify {
        tracing::warn!(
            "the TLS certificate is not checked, so the token and the tunnel can be taken"
        );
    }
    let trust = if flags.no_ssl_host_verify { Trust::Any } else { Trust::Public(&roots) };
    let dialer = Dialer::new(Some(trust), Use::Tunnel, web_proxy()?)?;
    let ports = flags.source_listen_port.as_ref().map(|ports| ports.0.len());
    let given = ports.or(flags.destination_app.as_ref().map(|apps| apps.0.len()));
    let peer_version = flags.destination_client_type;
    if peer_version == Some(Version::V1) && given.is_some_and(|count| count > 1) {
        Err("several services need V2 or V3, so leave -y V1 out")?;
    }
    Ok(Proxy {
        dialer,
        endpoint,
        access_token,
        client_token,
        peer_version,
        needs_every_service: given.is_some(),
        status: SharedStatus::default(),
    })
}

/// Builds the local side: the apps that a destination leads to, or the ports that a source opens.
async fn local_side(flags: ProxyFlags) -> Result<Local, CommandError> {
    let address = match &flags.local_bind_address {
        Some(name) => Some(
            look_up(name)
                .await
                .ok_or_else(|| CommandError::usage("-b takes an address of this machine"))?,
        ),
        None => None,
    };
    let listen_on = address.unwrap_or(Ipv4Addr::LOCALHOST.into());
    let given = (flags.source_listen_port, flags.destination_app, flags.config_dir);
    let ports = match (flags.mode, given) {
        (None | Some(Mode::Destination), (_, Some(apps), _)) => {
            return Ok(Local::Apps { apps, from: address });
        }
        (Some(Mode::Destination), (None, None, Some(folder))) => {
            let apps = read_services(&folder, str::parse).map_err(CommandError::usage)?;
            return Ok(Local::Apps { apps, from: address });
        }
        (None | Some(Mode::Source), (Some(ports), ..)) => ports,
        // Only the ports of this tunnel's services are opened, once those are known.
        (Some(Mode::Source), (None, None, Some(folder))) => {
            let ports = read_services(&folder, port).map_err(CommandError::usage)?;
            return Ok(Local::Clients(SourcePorts::new(listen_on, ports)));
        }
        (Some(Mode::Source), (None, None, None)) => Services(vec![(String::new(), 0)]),
        _ => {
            return Err(CommandError::usage(
                "give -s PORT for a source, or -d APP for a destination, and no other mode",
            ));
        }
    };
    let mut listeners = SourcePorts::new(listen_on, ports.clone());
    for name in ports.names() {
        listeners.open(name).await.map_err(CommandError::new)?;
    }
    Ok(Local::Clients(listeners))
}

async fn look_up(name: &str) -> Option<IpAddr> {
    let found = lookup_host((name.trim_matches(['[', ']']), 0)).await.ok()?;
    found.map(|found| found.ip()).min()
}

/// Reads the certificates of `--capath`, which is one PEM file or a folder of them.
fn read_roots(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let unreadable =
        |file: &Path, error: io::Error| format!("cannot read {}: {error}", file.display());
    let is_folder = files::metadata(path)
        .map_err(|error| unreadable(path, error))?
        .is_some_and(|found| found.is_dir());
    let mut paths = vec![path.to_owned()];
    if is_folder {
        let entries =
            fs::read_dir(path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        paths = entries.map_err(|error| unreadable(path, error))?;
    }
    let mut roots = Vec::new();
    for file in &paths {
        let is_file = files::metadata(file).map(|found| found.is_some_and(|found| found.is_file()));
        match is_file.and_then(|is_file| is_file.then(|| fs::read(file)).transpose()) {
            Ok(pem) => {
                roots.extend(pem.and_then(|pem| tls::read_roots(&pem).ok()).unwrap_or_default())
            }
            // A system's folder of certificates may hold private files too.
            Err(error) if is_folder && error.kind() == io::ErrorKind::PermissionDenied => {}
            Err(error) => return Err(unreadable(file, error)),
        }
    }
    if roots.is_empty() && !is_folder {
        return Err(format!(
            "{} is neither a folder nor a readable PEM certificate",
            path.display()
        ));
    }
    Ok(roots)
}

/// Returns the HTTP proxy that the `https_proxy` variable names, if it is set.
fn web_proxy() -> Result<Option<ProxyUrl>, String> {
    let set = ["https_proxy", "HTTPS_PROXY"].into_iter().find_map(|name| std::env::var(name).ok());
    let Some(url) = set.filter(|url| !url.is_empty()) else { return Ok(None) };
    let url = if url.contains("://") { url } else { format!("http://{url}") };
    url.parse().map(Some).map_err(|problem| format!("https_proxy is wrong: {problem}"))
}
