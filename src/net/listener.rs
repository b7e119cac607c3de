//! Accepts connections on a port, as far as a [`ConnectionLimiter`] allows, and starts TLS on them.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::address::{host_of, is_private, is_shared};
use super::lingering_close::Lingering;
use super::meter::Layer;
use super::tls::SharedTls;
use super::{Meter, Port, Stream, Use, tune};
use crate::clock::HOUR;
use crate::memory::{Slot, Slots};

/// How many connections beyond the limit may be open at once, to be told to come back later.
/// Further ones are just closed.
const OVERFLOW: usize = 32;
/// How much rustls may buffer for an HTTP/1.1 peer that does not read. Tunnels and cargo need more
/// for speed, so they are not held to this.
const MAX_UNSENT_TLS: usize = 12 << 10;
const TLS_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// The limits on incoming connections, which several listeners may share.
pub struct ConnectionLimiter {
    /// The connections that are being served.
    served: Arc<Slots<IpAddr>>,
    /// The connections that are beyond the limit, and are only being refused.
    overflow: Arc<Slots<IpAddr>>,
    /// The memory for the connections' buffers, in bytes.
    memory: Arc<Slots<IpAddr>>,
    allow_public_sources: AtomicBool,
}

/// A connection's share of the limits, which is given back when this is dropped.
pub(super) struct Admission {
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
        let overflow = Slots::new(OVERFLOW, OVERFLOW / 4);
        let limiter =
            Self { served: Slots::new(0, 0), overflow, memory, allow_public_sources: false.into() };
        limiter.set_rules(max_connections, allow_public_sources);
        limiter
    }

    /// Changes the limits. One host on the network may have a quarter of the connections. Local
    /// apps all share the loopback address, so only the total limits them.
    pub fn set_rules(&self, max_connections: usize, allow_public_sources: bool) {
        self.served.resize(max_connections, max_connections.div_ceil(4));
        self.allow_public_sources.store(allow_public_sources, Ordering::Relaxed);
    }

    /// Whether connections from `source` are allowed at all.
    ///
    /// Tailscale shares its range of addresses with providers, whose other customers may be able to
    /// reach a listener that is bound to every address. So that range is allowed only if
    /// `listens_on`, the listener's own address, is in it too.
    fn welcomes(&self, source: IpAddr, listens_on: IpAddr) -> bool {
        self.allow_public_sources.load(Ordering::Relaxed)
            || is_private(source)
            || is_shared(source) && is_shared(listens_on)
    }

    /// Reserves room for a connection. Returns `None` if there is not even room to refuse it.
    fn let_in(&self, source: IpAddr, has_tls: bool) -> Option<Admission> {
        let holder = host_of(source);
        if let Some(_slot) = self.served.try_take(holder)
            && let Some(meter) = Meter::open(&self.memory, holder, has_tls)
        {
            return Some(Admission { is_over_limit: false, meter, _slot });
        }
        let _slot = self.overflow.try_take(holder)?;
        Some(Admission { is_over_limit: true, meter: Meter::for_refusal(), _slot })
    }
}

/// A port, with the TLS certificate that it serves, if any.
pub struct Listener {
    pub port: Port,
    tls: Option<SharedTls>,
    /// The last host that was refused for not being on a private network, and when that happened.
    turned_away: Mutex<Option<(IpAddr, Instant)>>,
}

impl Listener {
    /// `tls` is used if the port's URL asks for it.
    pub fn new(port: Port, tls: Option<&SharedTls>) -> Self {
        Self { tls: tls.filter(|_| port.url.tls).cloned(), port, turned_away: Mutex::default() }
    }

    /// Returns a host that was refused in the last hour because it is not on a private network.
    pub fn lately_turned_away(&self) -> Option<IpAddr> {
        self.turned_away.lock().filter(|(_, at)| at.elapsed() < HOUR).map(|(source, _)| source)
    }

    /// Waits for the next connection that `limiter` admits.
    pub(super) async fn accept(
        &self,
        socket: &TcpListener,
        limiter: &ConnectionLimiter,
        purpose: Use,
    ) -> Connection {
        loop {
            let (socket, peer) = match socket.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    // Descriptors have run out, most likely, and trying again at once would spin.
                    tracing::warn!("cannot accept a connection: {error}");
                    sleep(Duration::from_secs(1)).await;
                    continue;
                }
            };
            let (source, own) = (peer.ip().to_canonical(), self.port.url.address);
            if !limiter.welcomes(source, own.ip()) {
                *self.turned_away.lock() = Some((source, Instant::now()));
            } else if let Some(admission) = limiter.let_in(source, self.tls.is_some()) {
                let local = socket.local_addr().unwrap_or(own);
                let tls = self.tls.as_ref().map(|tls| tls.acceptor(purpose));
                return Connection { socket, purpose, tls, admission, peer, local };
            }
            tracing::debug!(%peer, "turned a connection away");
        }
    }
}

/// A connection that has been admitted, and has not made its TLS handshake yet.
pub(super) struct Connection {
    socket: TcpStream,
    purpose: Use,
    tls: Option<TlsAcceptor>,
    admission: Admission,
    pub peer: SocketAddr,
    pub local: SocketAddr,
}

impl Connection {
    /// Makes the TLS handshake, if the listener has TLS. The caller must keep the permit for as
    /// long as it keeps the stream.
    pub async fn open(self) -> io::Result<(Box<dyn Stream>, Admission)> {
        tune(&self.socket, self.purpose)?;
        let (socket, meter) = (Lingering::new(self.socket), &self.admission.meter);
        let Some(tls) = self.tls else {
            return Ok((Box::new(meter.attach(Layer::Plaintext, socket)), self.admission));
        };
        let accept = tls.accept_with(meter.attach(Layer::Ciphertext, socket), |session| {
            if self.purpose == Use::Http1 {
                session.set_buffer_limit(Some(MAX_UNSENT_TLS));
            }
        });
        let stream = timeout(TLS_HANDSHAKE_TIMEOUT, Box::pin(accept)).await??;
        Ok((Box::new(meter.attach(Layer::Plaintext, stream)), self.admission))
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
            assert!(ConnectionLimiter::new(8, false).welcomes(ip(source), ip("::")), "{source}");
        }
        for source in
            ["203.0.113.1", "172.32.0.1", "100.64.0.1", "2001:db8::1", "::ffff:203.0.113.1"]
        {
            assert!(!ConnectionLimiter::new(8, false).welcomes(ip(source), ip("::")), "{source}");
            assert!(ConnectionLimiter::new(8, true).welcomes(ip(source), ip("::")), "{source}");
        }
    }

    #[test]
    fn a_listener_on_a_shared_address_serves_that_range_and_no_more() {
        let welcomes =
            |source| ConnectionLimiter::new(8, false).welcomes(ip(source), ip("100.101.0.1"));
        let sources = ["100.64.0.2", "100.127.255.254", "100.128.0.1", "203.0.113.1"];
        assert_eq!(sources.map(welcomes), [true, true, false, false]);
    }

    #[test]
    fn one_host_gets_a_quarter_of_the_connections() {
        let limiter = ConnectionLimiter::new(8, false);
        let from = |source| limiter.let_in(ip(source), false).unwrap();
        let held = [from("10.0.0.1"), from("10.0.0.1"), from("10.0.0.1"), from("10.0.0.2")];
        assert_eq!(
            held.each_ref().map(|admission| admission.is_over_limit),
            [false, false, true, false]
        );
    }
}
