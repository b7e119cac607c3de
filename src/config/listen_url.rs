//! The URLs that listeners are configured with.
//!
//! These are parsed by hand for the reasons that the sibling module `url` gives. In particular, a
//! listener's address may have a zone, and its port must be written out even if it is the scheme's
//! default.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;

use super::Authority;
use crate::textual::serde_as_text;

/// What a listener serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    Poweb,
    Courier,
    Neighbours,
    Relay,
    Admin,
    Messenger,
}

impl Service {
    /// Returns the setting that lists this service's listeners.
    pub fn key(self) -> &'static str {
        match self {
            Self::Poweb => "poweb.listen",
            Self::Courier => "courier.listen",
            Self::Neighbours => "neighbours.listen",
            Self::Relay => "tunnel.relay_listen",
            Self::Admin => "admin.listen",
            Self::Messenger => "messenger.listen",
        }
    }

    /// Whether its `https` listeners serve the gateway's TLS certificate. Those for neighbours do
    /// not, since a stranger could recognise the home by it.
    pub fn shows_certificate(self) -> bool {
        self != Self::Neighbours
    }
}

/// Where a listener accepts connections, such as `https://[::]:443/awala`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListenUrl {
    pub tls: bool,
    pub address: SocketAddr,
    /// The zone of a link-local address, if it is given by name and not by number.
    pub interface: Option<String>,
    /// The path under which the listener serves, before any `/v1`. It is empty, or has no slash at
    /// its end.
    pub prefix: String,
}

impl ListenUrl {
    pub fn loopback(port: u16) -> Self {
        let address = (Ipv4Addr::LOCALHOST, port).into();
        Self { tls: false, address, interface: None, prefix: String::new() }
    }

    pub fn authority(&self) -> Authority {
        let (ip, port) = (self.address.ip(), self.address.port());
        let host = match (&self.interface, self.address) {
            (Some(name), _) => format!("{ip}%{name}"),
            (None, SocketAddr::V6(v6)) if v6.scope_id() != 0 => format!("{ip}%{}", v6.scope_id()),
            (None, _) => ip.to_string(),
        };
        Authority { host, port }
    }

    /// Refuses plain HTTP anywhere but on loopback, naming the setting that would allow it.
    pub(super) fn check_encryption(&self, allowing_key: &str) -> Result<(), String> {
        if self.tls || self.address.ip().to_canonical().is_loopback() {
            return Ok(());
        }
        let advice = format!("use https, or set {allowing_key} = true");
        Err(format!("{self} would be unencrypted on the network; {advice}"))
    }

    /// Whether the two cannot both be listened on, because one's address includes the other's.
    pub(super) fn overlaps(&self, other: &Self) -> bool {
        let (own, others) = (self.address, other.address);
        let has_wildcard = own.ip().is_unspecified() || others.ip().is_unspecified();
        self.authority() == other.authority()
            || has_wildcard && own.port() == others.port() && own.is_ipv4() == others.is_ipv4()
    }
}

/// Reads an IP address and a port, and the name of the address's zone if it has one.
fn read_address(text: &str) -> Result<(SocketAddr, Option<String>), &'static str> {
    const WRONG: &str = "expected an IP address and a port, such as 127.0.0.1:276";
    let text_in_full = text.to_lowercase().replacen("localhost:", "127.0.0.1:", 1);
    match text_in_full.parse() {
        Ok(SocketAddr::V6(v6)) if v6.ip().is_unicast_link_local() && v6.scope_id() == 0 => {
            Err("a link-local address needs its interface, as in [fe80::1%br-lan]:276")
        }
        Ok(address) => Ok((address, None)),
        Err(_) => {
            let Authority { host, port } = Authority::parse(text, None).or(Err(WRONG))?;
            let (ip, interface) = host.split_once('%').ok_or(WRONG)?;
            Ok((SocketAddr::new(ip.parse().or(Err(WRONG))?, port), Some(interface.into())))
        }
    }
}

impl FromStr for ListenUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        let tls = match scheme.to_lowercase().as_str() {
            "http" => false,
            "https" => true,
            _ => return Err("expected a URL such as http://127.0.0.1:276 or https://[::]:PORT"),
        };
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let (address, interface) = read_address(authority)?;
        if !path.bytes().all(|c| c.is_ascii_alphanumeric() || b"/-._~".contains(&c)) {
            return Err("the path may hold only letters, digits and / - . _ ~");
        }
        let prefix = path.trim_end_matches('/');
        if prefix.ends_with("/v1") {
            return Err("leave /v1 out, since it is added to the path");
        }
        Ok(Self { tls, address, interface, prefix: prefix.into() })
    }
}

impl fmt::Display for ListenUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.tls { "https" } else { "http" };
        write!(f, "{scheme}://{}{}", self.authority(), self.prefix)
    }
}

serde_as_text!(ListenUrl);
