//! The settings for reaching other gateways, and for being one on the Internet.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use config::Value;
use ipnet::IpNet;
use serde::Serialize;

use super::pasted::quoted;
use super::reader::Reader;
use super::url::host_name;
use super::values::RoleName;
use super::{HttpsUrl, ProxyUrl, Size, values};
use crate::address::{NodeId, is_internet_address};
use crate::textual::serde_as_text;

/// The default resolvers, which both validate DNSSEC. They are given by IP address, so that finding
/// them needs no DNS.
const RESOLVERS: [&str; 2] = ["https://1.1.1.1/dns-query", "https://8.8.8.8/dns-query"];

/// The `[upstream]` section: the Internet gateway that this private gateway pairs with.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Upstream {
    pub address: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<HttpsUrl>,
    /// If it is set, no other key is trusted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<NodeId>,
}

/// The `[internet]` section: this gateway's own settings as an Internet gateway.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Internet {
    pub address: String,
    /// The server's own name, which its TLS certificate must have.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host: Option<String>,
    /// The private gateways that may register. If it is unset, any may.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub allowed_gateways: Option<Vec<NodeId>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quota: Option<Size>,
    pub allow_private_targets: bool,
}

/// The `[network]` section: how outgoing connections are made, and who may speak for a client.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Network {
    pub resolvers: Vec<HttpsUrl>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub proxy: Option<ProxyUrl>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub trusted_proxies: Vec<AddressRange>,
}

/// One IP address, or a range of them such as `10.0.0.0/8`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AddressRange(IpNet);

impl AddressRange {
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address.to_canonical())
    }

    /// Whether it is all of IPv4, or all of IPv6.
    pub fn holds_all(&self) -> bool {
        self.0.prefix_len() == 0
    }
}

impl FromStr for AddressRange {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let single = text.parse::<IpAddr>().map(|address| address.to_canonical().into());
        let range = single.or_else(|_| text.parse::<IpNet>());
        range.map(Self).or(Err("expected an IP address, or a range such as 10.0.0.0/8"))
    }
}

impl fmt::Display for AddressRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

serde_as_text!(AddressRange);

impl Upstream {
    pub(super) fn read(reader: &mut Reader, role: RoleName) -> Option<Self> {
        let address = reader.get("upstream.address", address);
        let url = reader.get("upstream.url", poweb_url);
        let id = reader.get("upstream.id", values::parsed);
        for (key, is_set) in [("upstream.url", url.is_some()), ("upstream.id", id.is_some())] {
            if is_set && address.is_none() {
                reader.refuse(key, "upstream.address must be set as well");
            }
        }
        if address.is_some() && role == RoleName::Internet {
            reader.refuse("upstream.address", "an Internet gateway has no upstream; remove this");
        }
        Some(Self { address: address?, url, id })
    }
}

impl Internet {
    pub(super) fn read(reader: &mut Reader, role: RoleName) -> Option<Self> {
        let host = reader.get("internet.host", address);
        let address = reader.get("internet.address", address);
        let allowed_gateways = reader.get("internet.allowed_gateways", values::list);
        let quota = reader.get("internet.quota", values::size(1..=1 << 50));
        let allow_private_targets =
            reader.get("internet.allow_private_targets", values::boolean).unwrap_or(false);
        match (role, &address) {
            (RoleName::Internet, None) => {
                reader.refuse("role", "internet.address must be set, to this gateway's domain");
            }
            (RoleName::Private, Some(_)) => {
                let problem = "set role = \"internet\", or use upstream.address to join a gateway";
                reader.refuse("internet.address", problem);
            }
            _ => {}
        }
        Some(Self { address: address?, host, allowed_gateways, quota, allow_private_targets })
    }
}

impl Network {
    pub(super) fn read(reader: &mut Reader) -> Self {
        let defaults = || RESOLVERS.iter().filter_map(|url| url.parse().ok()).collect();
        let resolvers = reader.get("network.resolvers", values::list).unwrap_or_else(defaults);
        if resolvers.is_empty() {
            reader.refuse("network.resolvers", "the list is empty");
        }
        let trusted_proxies =
            reader.get("network.trusted_proxies", values::list).unwrap_or_default();
        Self { resolvers, proxy: reader.get("network.proxy", values::secret), trusted_proxies }
    }
}

fn address(value: Value) -> Result<String, String> {
    let text: String = values::parsed(value)?;
    let address = host_name(&text);
    address.filter(|address| is_internet_address(address)).ok_or(format!(
        "{} is wrong: expected a domain name such as example.com, with no scheme or port",
        quoted(&text)
    ))
}

fn poweb_url(value: Value) -> Result<HttpsUrl, String> {
    let mut url: HttpsUrl = values::parsed(value)?;
    url.path = url.path.trim_end_matches('/').into();
    let is_poweb = url.path.ends_with("/v1") && !url.path.contains('?');
    is_poweb.then_some(url).ok_or("the URL must end in /v1".into())
}
