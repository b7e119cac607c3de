//! `dns-records`: what an Internet gateway's domain must publish.

use serde_json::json;

use super::{Failure, Output};
use crate::address::is_internet_address;
use crate::config::{Config, ListenUrl, host_name};

const TTL: u32 = 3600;

pub(super) fn show(config: &Config, host: Option<&str>, output: Output) -> Result<(), Failure> {
    let Some(own) = &config.internet else {
        return Err(Failure::usage("only an Internet gateway has DNS records; see `role`"));
    };
    let host = host_name(host.or(own.host.as_deref()).unwrap_or(&own.address));
    let host = (host.filter(|host| is_internet_address(host)))
        .ok_or_else(|| Failure::usage("--host takes a domain name, with no scheme or port"))?;
    let web_port = public_port(&config.poweb.listen);
    let couriers = &config.courier.listen;
    let for_couriers = (!couriers.is_empty()).then(|| ("crc", public_port(couriers)));
    let services = [("gsc", web_port), ("pdc", web_port)].into_iter().chain(for_couriers);
    let (mut records, mut lines) = (Vec::new(), Vec::new());
    for (service, port) in services {
        let name = format!("_awala-{service}._tcp.{}", own.address);
        lines.push(format!("{name}. {TTL} IN SRV 0 1 {port} {host}."));
        records.push(json!({
            "name": name, "ttl": TTL, "priority": 0, "weight": 1, "port": port, "target": host,
        }));
    }
    lines
        .push("; The zone must be signed with DNSSEC, or other gateways will refuse these.".into());
    output.report(&records, &lines.join("\n"))
}

/// An SRV record has no path. Without such a listener, a reverse proxy must be in front.
fn public_port(urls: &[ListenUrl]) -> u16 {
    let direct = urls.iter().find(|url| url.tls && url.prefix.is_empty());
    direct.map_or(443, |url| url.address.port())
}
