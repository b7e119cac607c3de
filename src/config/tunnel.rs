//! The settings for tunnels, and the forms that they share with AWS's `localproxy`.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use serde::Serialize;

use super::reader::Reader;
use super::{Authority, ListenUrl, Poweb, values};
use crate::textual::serde_as_text;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Tunnel {
    pub relay_listen: Vec<ListenUrl>,
    #[serde(flatten)]
    pub destination: Option<TunnelDestination>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct TunnelDestination {
    #[serde(rename = "destination")]
    pub app: App,
    pub endpoint: Authority,
    pub token_file: PathBuf,
}

/// What a tunnel leads to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum App {
    Tcp(Authority),
    Unix(PathBuf),
}

impl FromStr for App {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.contains('/') {
            return Ok(Self::Unix(text.into()));
        }
        let address =
            if text.contains(':') { text.parse() } else { format!("localhost:{text}").parse() };
        address.map(Self::Tcp).or(Err("expected PORT, HOST:PORT or the path of a Unix socket"))
    }
}

impl fmt::Display for App {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}

serde_as_text!(App);

pub fn tunnel_endpoint(text: &str) -> Result<Authority, &'static str> {
    let bare = ["wss://", "https://"].iter().find_map(|scheme| text.strip_prefix(scheme));
    Authority::parse(bare.unwrap_or(text).trim_end_matches('/'), Some(443))
}

pub fn endpoint_of_region(region: &str) -> Result<Authority, &'static str> {
    if !region.contains('-') || !region.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-') {
        return Err("expected an AWS region, such as eu-west-1");
    }
    let country = if region.to_lowercase().starts_with("cn-") { ".cn" } else { "" };
    tunnel_endpoint(&format!("data.tunneling.iot.{region}.amazonaws.com{country}"))
}

impl Tunnel {
    pub(super) fn read(reader: &mut Reader, poweb: &Poweb) -> Self {
        let relay_listen: Vec<_> =
            reader.get("tunnel.relay_listen", values::list).unwrap_or_default();
        if let Err(problem) = relay_listen.iter().try_for_each(|url| poweb.check_encryption(url)) {
            reader.refuse("tunnel.relay_listen", problem);
        }
        Self { relay_listen, destination: TunnelDestination::read(reader) }
    }
}

impl TunnelDestination {
    fn read(reader: &mut Reader) -> Option<Self> {
        let app = reader.get("tunnel.destination", values::parsed);
        let endpoint = reader.get("tunnel.endpoint", values::parsed_by(tunnel_endpoint));
        let in_region = reader.get("tunnel.region", values::parsed_by(endpoint_of_region));
        let token_file = reader.path("tunnel.token_file");
        if endpoint.is_some() && in_region.is_some() {
            reader.refuse("tunnel.region", "set either this or tunnel.endpoint");
        }
        let key = if endpoint.is_some() { "tunnel.endpoint" } else { "tunnel.region" };
        let incomplete = match (app, endpoint.or(in_region), token_file) {
            (Some(app), Some(endpoint), Some(token_file)) => {
                return Some(Self { app, endpoint, token_file });
            }
            (None, None, None) => return None,
            (Some(_), ..) => "tunnel.destination",
            (_, Some(_), _) => key,
            _ => "tunnel.token_file",
        };
        let needed = "tunnel.destination, tunnel.token_file, and tunnel.endpoint or tunnel.region";
        reader.refuse(incomplete, format!("a destination needs {needed}"));
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_region_gives_its_endpoint_and_nothing_else() {
        let endpoints = ["eu-west-1", "cn-north-1"]
            .map(|region| endpoint_of_region(region).unwrap().to_string());
        assert_eq!(
            endpoints,
            [
                "data.tunneling.iot.eu-west-1.amazonaws.com:443",
                "data.tunneling.iot.cn-north-1.amazonaws.com.cn:443"
            ]
        );
        assert!(endpoint_of_region("a-b.example").is_err());
    }

    #[test]
    fn an_app_is_a_port_an_address_or_a_socket() {
        let apps =
            ["22", "[::1]:22", "/run/app.sock"].map(|app| app.parse::<App>().unwrap().to_string());
        assert_eq!(apps, ["localhost:22", "[::1]:22", "/run/app.sock"]);
        assert!(["", "0", "ssh", "host:"].iter().all(|wrong| wrong.parse::<App>().is_err()));
    }
}
