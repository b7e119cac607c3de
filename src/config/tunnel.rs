//! The settings for tunnels, and the forms that they share with AWS's `localproxy`.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use serde::{Serialize, Serializer};

use super::reader::Reader;
use super::{Authority, ListenUrl, Poweb, values};

/// The limit on a service's name, which is the same as in AWS's proxy.
pub const MAX_SERVICE_NAME_LEN: usize = 128;
/// The limit on a tunnel's services. AWS allows 3, unless it is asked for more.
pub const MAX_SERVICES: usize = 32;

/// The `[tunnel]` section.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Tunnel {
    pub relay_listen: Vec<ListenUrl>,
    #[serde(flatten)]
    pub destination: Option<TunnelDestination>,
}

/// The settings with which the daemon runs a tunnel's destination proxy.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct TunnelDestination {
    #[serde(rename = "destination")]
    pub apps: Services<App>,
    pub endpoint: Authority,
    pub token_file: PathBuf,
}

/// A local server that a destination proxy connects to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum App {
    Tcp(Authority),
    Unix(PathBuf),
}

impl FromStr for App {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.contains("://") {
            return Err("expected PORT, HOST:PORT or the path of a Unix socket, and not a URL");
        }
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

/// The local port or app of each service, written as `NAME=PLACE,NAME=PLACE`. If there is only one,
/// its name may be left out, and is then empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Services<T>(pub Vec<(String, T)>);

impl<T> Services<T> {
    pub fn parse(
        text: &str,
        place: fn(&str) -> Result<T, &'static str>,
    ) -> Result<Self, &'static str> {
        let text = text.trim();
        // A socket's path may have commas and equals signs of its own.
        if text.starts_with('/') || !text.contains('=') {
            return Ok(Self(vec![(String::new(), place(text)?)]));
        }
        let mut services = Vec::new();
        for item in text.split(',').filter(|item| !item.trim().is_empty()) {
            let (name, at) = item.split_once('=').ok_or("each service needs a NAME= before it")?;
            services.push((name.trim().to_owned(), place(at.trim())?));
        }
        // A single service is matched whatever the tunnel calls it, so its name is not checked.
        if services.len() > 1 {
            check_service_names(services.iter().map(|(name, _)| name.as_str()))?;
        }
        Ok(Self(services))
    }

    pub fn names(&self) -> Vec<&str> {
        self.0.iter().map(|(name, _)| name.as_str()).collect()
    }

    pub fn get(&self, name: &str) -> Option<&T> {
        self.0.iter().find(|(known, _)| known == name).map(|(_, place)| place)
    }
}

impl FromStr for Services<App> {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text, str::parse)
    }
}

impl Serialize for Services<App> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let item = |(name, app): &(String, App)| {
            if name.is_empty() { app.to_string() } else { format!("{name}={app}") }
        };
        serializer.serialize_str(&self.0.iter().map(item).collect::<Vec<_>>().join(","))
    }
}

/// Checks the names of one tunnel's services.
pub fn check_service_names<'a>(
    names: impl IntoIterator<Item = &'a str>,
) -> Result<(), &'static str> {
    let mut seen = Vec::new();
    for name in names {
        let is_allowed = |c: u8| c.is_ascii_alphanumeric() || b"-_.".contains(&c);
        if !(1..=MAX_SERVICE_NAME_LEN).contains(&name.len()) || !name.bytes().all(is_allowed) {
            return Err(
                "a service's name has 1 to 128 letters, digits, hyphens, underscores and dots",
            );
        } else if seen.contains(&name) {
            return Err("a service is named twice");
        } else if seen.len() == MAX_SERVICES {
            return Err("a tunnel has at most 32 services");
        }
        seen.push(name);
    }
    Ok(())
}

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
        let apps = reader.get("tunnel.destination", values::parsed);
        let endpoint = reader.get("tunnel.endpoint", values::parsed_by(tunnel_endpoint));
        let in_region = reader.get("tunnel.region", values::parsed_by(endpoint_of_region));
        let token_file = reader.path("tunnel.token_file");
        if endpoint.is_some() && in_region.is_some() {
            reader.refuse("tunnel.region", "set either this or tunnel.endpoint");
        }
        let key = if endpoint.is_some() { "tunnel.endpoint" } else { "tunnel.region" };
        let incomplete = match (apps, endpoint.or(in_region), token_file) {
            (Some(apps), Some(endpoint), Some(token_file)) => {
                return Some(Self { apps, endpoint, token_file });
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

    #[test]
    fn services_are_read_as_they_are_shown() {
        for (text, shown) in [
            ("22", "localhost:22"),
            ("/run/a=b,c.sock", "/run/a=b,c.sock"),
            ("SSH=22", "SSH=localhost:22"),
            (" SSH = 22, web.1=/run/web.sock,", "SSH=localhost:22,web.1=/run/web.sock"),
        ] {
            let apps: Services<App> = text.parse().unwrap();
            assert_eq!(serde_json::to_value(&apps).unwrap(), shown);
            assert_eq!(shown.parse(), Ok(apps));
        }
        for wrong in ["", "22,80", "A=22,80", "A=22,A=80", "A=22,=80", "A=22,B C=80", "A=22,B="] {
            assert!(wrong.parse::<Services<App>>().is_err(), "{wrong}");
        }
        assert!("http://localhost:8000".parse::<App>().unwrap_err().contains("not a URL"));
    }

    #[test]
    fn names_are_limited_in_length_and_number() {
        let check = |names: &[String]| check_service_names(names.iter().map(String::as_str));
        let many: Vec<_> = (0..=MAX_SERVICES).map(|number| number.to_string()).collect();
        assert!(check(&many).is_err() && check(&many[1..]).is_ok());
        assert!(check(&["a".repeat(129)]).is_err() && check(&["a".repeat(128)]).is_ok());
    }
}
