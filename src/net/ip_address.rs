//! Classifies IP addresses as private, shared or public, and finds this machine's own addresses and its
//! default route.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::files;

const IPV4_TABLE: &str = "/proc/self/net/fib_trie";
const IPV6_TABLE: &str = "/proc/self/net/if_inet6";

/// Whether the address is loopback, link-local, or in a private range of RFC 1918 or RFC 4193.
pub fn is_private(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(v4) => v4.is_loopback() || v4.is_private() || v4.is_link_local(),
        IpAddr::V6(v6) => v6.is_loopback() || v6.is_unique_local() || v6.is_unicast_link_local(),
    }
}

/// Whether the address is in 100.64.0.0/10 (RFC 6598), which providers use behind their NAT, and
/// Tailscale uses for its hosts.
pub(super) fn is_shared(address: IpAddr) -> bool {
    matches!(address.to_canonical(), IpAddr::V4(v4) if matches!(v4.octets(), [100, 64..=127, ..]))
}

/// Whether the address is on the public Internet, so that it is safe to connect to it at an
/// untrusted node's request. Many addresses are neither public nor private.
pub(super) fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(v4) => {
            // The reserved ranges: "this network", protocol assignments, benchmarking, and
            // everything from multicast upwards.
            let is_special = matches!(
                v4.octets(),
                [0, ..] | [192, 0, 0, _] | [198, 18..=19, ..] | [224..=255, ..]
            );
            !is_special && !is_shared(v4.into()) && !is_private(v4.into())
        }
        IpAddr::V6(v6) => {
            let embedded = |high: u16, low: u16| {
                is_public(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)).into())
            };
            match v6.segments() {
                // NAT64 and 6to4 lead to an IPv4 address, and Teredo hides one.
                [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => {
                    embedded(high, low)
                }
                [0x2001, 0, ..] => false,
                [first, ..] => (0x2000..0x4000).contains(&first),
            }
        }
    }
}

/// Returns the key under which per-host limits count a connection from `source`.
///
/// Loopback has no key, since all local programs share that address. A public IPv6 address counts
/// as its /64, since one host can choose any address in it.
pub fn host_of(source: IpAddr) -> Option<IpAddr> {
    match source.to_canonical() {
        source if source.is_loopback() => None,
        IpAddr::V6(v6) if !is_private(source) => {
            Some(Ipv6Addr::from(v6.to_bits() >> 64 << 64).into())
        }
        source => Some(source),
    }
}

/// Returns the router through which this machine reaches other networks over IPv4.
pub fn default_route() -> Option<Ipv4Addr> {
    // This avoids /proc/net, which the systemd service's sandbox hides.
    default_route_in(&std::fs::read_to_string("/proc/self/net/route").ok()?)
}

fn default_route_in(table: &str) -> Option<Ipv4Addr> {
    let routes = table.lines().filter_map(|line| {
        let fields: Vec<_> = line.split_whitespace().collect();
        let [_, "00000000", router, _, _, _, metric, "00000000", ..] = fields[..] else {
            return None;
        };
        let router = u32::from_str_radix(router, 16).ok().filter(|router| *router != 0)?;
        Some((metric.parse::<u32>().ok()?, Ipv4Addr::from(router.to_ne_bytes())))
    });
    routes.min().map(|(_, router)| router)
}

/// This machine's own addresses, each with the index of its interface if it is one of IPv6. They are
/// read from files, because the systemd service's sandbox allows no netlink socket.
pub fn own_addresses() -> io::Result<Vec<(IpAddr, u32)>> {
    // A kernel may lack either protocol.
    let read = |path| files::optional(std::fs::read_to_string(path)).map(Option::unwrap_or_default);
    let v4 = own_ipv4_in(&read(IPV4_TABLE)?).into_iter().map(|address| (address.into(), 0));
    Ok(v4.chain(own_ipv6_in(&read(IPV6_TABLE)?)).collect())
}

fn own_ipv4_in(trie: &str) -> BTreeSet<Ipv4Addr> {
    let (mut leaf, mut own) = (None, BTreeSet::new());
    for line in trie.lines().map(str::trim) {
        match line.strip_prefix("|-- ") {
            Some(address) => leaf = address.parse::<Ipv4Addr>().ok(),
            None if line == "/32 host LOCAL" => own.extend(leaf),
            None => {}
        }
    }
    own
}

fn own_ipv6_in(table: &str) -> impl Iterator<Item = (IpAddr, u32)> {
    table.lines().filter_map(|line| {
        let mut fields = line.split_whitespace();
        let address = Ipv6Addr::from_bits(u128::from_str_radix(fields.next()?, 16).ok()?);
        Some((address.into(), u32::from_str_radix(fields.next()?, 16).ok()?))
    })
}

/// Returns the IPv4 address of this machine that a phone on its LAN is most likely to reach.
#[cfg(feature = "messenger")]
pub fn lan_address() -> Option<Ipv4Addr> {
    lan_address_in(&std::fs::read_to_string(IPV4_TABLE).ok()?, default_route())
}

/// 192.168/16 comes first, since VPNs and containers mostly use the other ranges. A router may have
/// such an address on its way out too, so the one in the default route's network comes after others.
#[cfg(feature = "messenger")]
fn lan_address_in(trie: &str, default_route: Option<Ipv4Addr>) -> Option<Ipv4Addr> {
    let own = own_ipv4_in(trie).into_iter().filter(Ipv4Addr::is_private);
    own.min_by_key(|address| {
        let [first, ..] = address.octets();
        let leads_out =
            default_route.is_some_and(|router| router.octets()[..3] == address.octets()[..3]);
        (first != 192, first != 10, leads_out)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[cfg(feature = "messenger")]
    #[test]
    fn a_routers_lan_address_is_told_from_its_others() {
        let entry = |address| format!("  |-- {address}\n     /32 host LOCAL\n");
        let all = ["127.0.0.1", "172.17.0.1", "192.168.0.7", "192.168.1.1", "203.0.113.5"]
            .map(entry)
            .concat();
        let trie = format!("  |-- 192.168.0.0\n     /24 link UNICAST\n{all}");
        let router = Some(Ipv4Addr::new(192, 168, 0, 1));
        assert_eq!(lan_address_in(&trie, router), Some(Ipv4Addr::new(192, 168, 1, 1)));
        assert_eq!(
            lan_address_in(&entry("192.168.0.7"), router),
            Some(Ipv4Addr::new(192, 168, 0, 7))
        );
        assert_eq!(lan_address_in(&entry("127.0.0.1"), None), None);
    }

    fn ip(text: &str) -> IpAddr {
        text.parse().unwrap()
    }

    #[test]
    fn no_spelling_of_an_inside_address_is_public() {
        let inside = "0.0.0.0 127.9.9.9 10.0.0.1 172.16.0.1 192.168.0.1 169.254.0.1 100.64.0.1 \
            192.0.0.8 198.18.0.1 224.0.0.1 255.255.255.255 :: ::1 fe80::1 fd00::1 fec0::1 ff02::1 \
            ::ffff:10.0.0.1 ::10.0.0.1 64:ff9b::7f00:1 64:ff9b:1::1 2002:a00:1:: 2001::1";
        for address in inside.split(' ') {
            assert!(!is_public(ip(address)), "{address}");
        }
        for address in "203.0.113.1 100.128.0.1 2001:db8::1 64:ff9b::cb00:7101".split(' ') {
            assert!(is_public(ip(address)), "{address}");
        }
    }

    #[test]
    fn the_default_route_is_the_one_with_a_router_and_the_lowest_metric() {
        let row = |(destination, router, metric): (u32, [u8; 4], u32)| {
            let router = u32::from_ne_bytes(router);
            format!(
                "eth0\t{destination:08X}\t{router:08X}\t3\t0\t0\t{metric}\t{destination:08X}\t0\n"
            )
        };
        let rows = [
            (255, [10, 0, 0, 1], 0),
            (0, [0; 4], 1),
            (0, [10, 0, 0, 2], 600),
            (0, [192, 168, 43, 1], 50),
        ];
        assert_eq!(default_route_in(&rows.map(row).concat()), Some([192, 168, 43, 1].into()));
        assert_eq!(default_route_in("Iface\tDestination\n"), None);
    }

    #[test]
    fn an_ipv6_host_on_the_internet_is_its_subnet() {
        assert_eq!(host_of(ip("2001:db8::1")), host_of(ip("2001:db8::2")));
        assert_ne!(host_of(ip("2001:db8::1")), host_of(ip("2001:db8:0:1::1")));
        assert_ne!(host_of(ip("fd00::1")), host_of(ip("fd00::2")));
        assert_eq!(host_of(ip("::ffff:127.0.0.1")), None);
    }
}
