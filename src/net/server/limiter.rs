//! Decides which incoming connections are served: from which addresses, and how many at once.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::Meter;
use crate::memory::{Slot, Slots};
use crate::net::ip_address::{host_of, is_private, is_shared};

/// How many connections beyond the limit may be open at once, to be told to come back later.
/// Further ones are just closed.
const MAX_OVERFLOW: usize = 32;

/// The limits on incoming connections, which several listeners may share.
pub struct ConnectionLimiter {
    /// The connections that are being served.
    served: Arc<Slots<IpAddr>>,
    /// The requests that proxies have forwarded, by their clients.
    forwarded: Arc<Slots<IpAddr>>,
    /// The connections that are beyond the limit, and are only being refused.
    overflow: Arc<Slots<IpAddr>>,
    /// The memory for the connections' buffers, in bytes.
    memory: Arc<Slots<IpAddr>>,
    allow_public_sources: AtomicBool,
}

/// A connection's share of the limits, which is given back when this is dropped.
pub(super) struct ConnectionPermit {
    /// Whether the connection is beyond the limits, and so is only to be told to come back later.
    pub is_over_limit: bool,
    pub meter: Meter,
    _slot: Slot<IpAddr>,
}

impl ConnectionLimiter {
    /// Makes a limiter with a memory allowance of its own, which is enough for all of its
    /// connections to make ordinary requests.
    pub fn new(max_connections: usize, allow_public_sources: bool) -> Self {
        let memory = (512 << 10) + max_connections * (32 << 10);
        Self::with_memory(max_connections, allow_public_sources, Slots::new(memory, memory / 2))
    }

    /// Makes a limiter whose connections charge their buffers to `memory`.
    pub fn with_memory(
        max_connections: usize,
        allow_public_sources: bool,
        memory: Arc<Slots<IpAddr>>,
    ) -> Self {
        let overflow = Slots::new(MAX_OVERFLOW, MAX_OVERFLOW / 4);
        let (served, forwarded) = (Slots::new(0, 0), Slots::new(0, 0));
        let limiter =
            Self { served, forwarded, overflow, memory, allow_public_sources: false.into() };
        limiter.set_rules(max_connections, allow_public_sources);
        limiter
    }

    /// Changes the limits. One host on the network may have a quarter of the connections. Local
    /// apps all share the loopback address, so only the total limits them.
    pub fn set_rules(&self, max_connections: usize, allow_public_sources: bool) {
        self.served.resize(max_connections, max_connections.div_ceil(4));
        self.forwarded.resize(usize::MAX, max_connections.div_ceil(4));
        self.allow_public_sources.store(allow_public_sources, Ordering::Relaxed);
    }

    pub(super) fn is_public(&self) -> bool {
        self.allow_public_sources.load(Ordering::Relaxed)
    }

    /// Whether connections from `source` are allowed at all.
    ///
    /// Tailscale shares its range of addresses with providers, whose other customers may be able to
    /// reach a listener that is bound to every address. So that range is allowed only if
    /// `listens_on`, the listener's own address, is in it too.
    pub(super) fn allows_source(&self, source: IpAddr, listens_on: IpAddr) -> bool {
        self.is_public() || is_private(source) || is_shared(source) && is_shared(listens_on)
    }

    /// Whether a trusted proxy may bring a client from `source`. The rule is that for the client itself.
    pub(super) fn allows_forwarded(&self, source: IpAddr) -> bool {
        self.allows_source(source, Ipv4Addr::UNSPECIFIED.into())
    }

    /// Counts a request that a proxy has forwarded as one of its client's connections, for as long as the
    /// result is kept. Returns `None` if that client has all that it may.
    pub(super) fn try_admit_request(&self, client: IpAddr) -> Option<Slot<IpAddr>> {
        self.forwarded.try_take(host_of(client))
    }

    /// Reserves room for a connection of the host `holder`. Returns `None` if there is not even room to refuse it.
    pub(super) fn try_admit(
        &self,
        holder: Option<IpAddr>,
        has_tls: bool,
    ) -> Option<ConnectionPermit> {
        if let Some(_slot) = self.served.try_take(holder)
            && let Some(meter) = Meter::open(&self.memory, holder, has_tls)
        {
            return Some(ConnectionPermit { is_over_limit: false, meter, _slot });
        }
        let _slot = self.overflow.try_take(holder)?;
        Some(ConnectionPermit { is_over_limit: true, meter: Meter::for_refusal(), _slot })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ip(text: &str) -> IpAddr {
        text.parse().unwrap()
    }

    #[test]
    fn only_private_sources_are_let_in_unless_configured_otherwise() {
        for source in [
            "127.0.0.1",
            "10.0.0.1",
            "172.31.0.1",
            "192.168.1.2",
            "169.254.0.1",
            "::1",
            "fd00::1",
            "fe80::1",
            "::ffff:192.168.1.2",
        ] {
            assert!(
                ConnectionLimiter::new(8, false).allows_source(ip(source), ip("::")),
                "{source}"
            );
        }
        for source in
            ["203.0.113.1", "172.32.0.1", "100.64.0.1", "2001:db8::1", "::ffff:203.0.113.1"]
        {
            assert!(
                !ConnectionLimiter::new(8, false).allows_source(ip(source), ip("::")),
                "{source}"
            );
            assert!(
                ConnectionLimiter::new(8, true).allows_source(ip(source), ip("::")),
                "{source}"
            );
        }
    }

    #[test]
    fn a_listener_on_a_shared_address_serves_that_range_and_no_more() {
        let allows_source =
            |source| ConnectionLimiter::new(8, false).allows_source(ip(source), ip("100.101.0.1"));
        let sources = ["100.64.0.2", "100.127.255.254", "100.128.0.1", "203.0.113.1"];
        assert_eq!(sources.map(allows_source), [true, true, false, false]);
    }

    #[test]
    fn one_host_gets_a_quarter_of_the_connections() {
        let limiter = ConnectionLimiter::new(8, false);
        let from = |source| limiter.try_admit(host_of(ip(source)), false).unwrap();
        let held = [from("10.0.0.1"), from("10.0.0.1"), from("10.0.0.1"), from("10.0.0.2")];
        assert_eq!(held.each_ref().map(|permit| permit.is_over_limit), [false, false, true, false]);
    }
}
