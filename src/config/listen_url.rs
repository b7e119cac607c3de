//! The URLs that listeners are configured with.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use crate::textual::serde_as_text;

/// What a listener serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    Poweb,
    Courier,
    Relay,
    Admin,
}

impl Service {
    pub fn key(self) -> &'static str {
        match self {
            Self::Poweb => "poweb.listen",
            Self::Courier => "courier.listen",
            Self::Relay => "tunnel.relay_listen",
            Self::Admin => "admin.listen",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListenUrl {
    pub tls: bool,
    pub address: SocketAddr,
    /// What comes before `/v1`: empty, or a path with no slash at its end.
    pub prefix: String,
}

impl ListenUrl {
    pub fn loopback(port: u16) -> Self {
        Self { tls: false, address: (Ipv4Addr::LOCALHOST, port).into(), prefix: String::new() }
    }

    /// With loopback in place of "every address".
    pub fn reached_locally(&self) -> Self {
        let mut url = self.clone();
        url.address.set_ip(match url.address.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
            specific => specific,
        });
        url
    }
}

impl FromStr for ListenUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        let tls = match scheme.to_lowercase().as_str() {
            "http" => false,
            "https" => true,
            _ => return Err("expected a URL such as http://127.0.0.1:276"),
        };
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let authority = authority.to_lowercase();
        let address = match authority.strip_prefix("localhost:") {
            Some(port) => port.parse().ok().map(|port| Self::loopback(port).address),
            None => authority.parse().ok(),
        };
        let address = address.ok_or("expected an IP address and a port, such as 127.0.0.1:276")?;
        if !path.bytes().all(|c| c.is_ascii_alphanumeric() || b"/-._~".contains(&c)) {
            return Err("the path may hold only letters, digits and / - . _ ~");
        }
        let prefix = path.trim_end_matches('/');
        if prefix.ends_with("/v1") {
            return Err("leave /v1 out, since it is added to the path");
        }
        Ok(Self { tls, address, prefix: prefix.into() })
    }
}

impl fmt::Display for ListenUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.tls { "https" } else { "http" };
        write!(f, "{scheme}://{}{}", self.address, self.prefix)
    }
}

serde_as_text!(ListenUrl);
