//! The `dns-records` command, which prints the SRV records that an Internet gateway's domain must
//! publish.

use serde::Serialize;

use super::{CommandError, Output};
use crate::address::is_internet_address;
use crate::config::{Config, ListenUrl, host_name};

const TTL: u32 = 3600;

#[derive(Serialize)]
struct PublishedRecord<'a> {
    name: String,
    port: u16,
    priority: u16,
    target: &'a str,
    ttl: u32,
    weight: u16,
}

pub(super) fn show(
    config: &Config,
    host: Option<&str>,
    port: Option<u16>,
    output: Output,
) -> Result<(), CommandError> {
    let Some(own) = config.role.internet() else {
        return Err(CommandError::usage("only an Internet gateway has DNS records; see `role`"));
    };
    let host = host_name(host.or(own.host.as_deref()).unwrap_or(&own.address));
    let host = (host.filter(|host| is_internet_address(host)))
        .ok_or_else(|| CommandError::usage("--host takes a domain name, with no scheme or port"))?;
    let web_port = port.unwrap_or_else(|| public_port(&config.poweb.listen));
    let couriers = &config.courier.listen;
    let for_couriers = (!couriers.is_empty()).then(|| ("crc", public_port(couriers)));
    let services = [("gsc", web_port), ("pdc", web_port)].into_iter().chain(for_couriers);
    let (mut records, mut lines) = (Vec::new(), Vec::new());
    for (service, port) in services {
        let name = format!("_awala-{service}._tcp.{}", own.address);
        lines.push(format!("{name}. {TTL} IN SRV 0 1 {port} {host}."));
        records.push(PublishedRecord {
            name,
            port,
            priority: 0,
            target: &host,
            ttl: TTL,
            weight: 1,
        });
    }
    lines
        .push("; The zone must be signed with DNSSEC, or other gateways will refuse these.".into());
    output.report(&records, &lines.join("\n"))
}

/// Returns the port of the first HTTPS listener with no path prefix, since an SRV record cannot
/// name a path. If there is none, a reverse proxy must be in front, and is taken to be on 443.
fn public_port(urls: &[ListenUrl]) -> u16 {
    let direct = urls.iter().find(|url| url.tls && url.prefix.is_empty());
    direct.map_or(443, |url| url.address.port())
}
