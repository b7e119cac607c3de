//! Finding neighbours on the local network by mDNS.
//!
//! A home asks only while a neighbour is away, and announces its listeners when it is asked or its
//! addresses change. What it hears only says where to dial: the handshake decides who is there.
//! `packet` has the format, and `sockets` the multicast.

pub mod packet;
mod sockets;

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

use super::Links;
use crate::clock::MINUTE;
use crate::config::Authority;
use crate::net::{Backoff, is_private};
use crate::secret::random_bytes;
use packet::Alias;
use sockets::{Interface, Sockets};

/// How often this machine's addresses are looked at.
const TICK: Duration = Duration::from_secs(2);
const QUERIES: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(30));
/// RFC 6762 allows a record to be announced only once a second.
const BETWEEN_ANNOUNCEMENTS: Duration = Duration::from_secs(1);
const ALIAS_LIFE: Duration = MINUTE.saturating_mul(15);

/// Looks for our neighbours, and tells them of our `listeners`. It never returns.
pub async fn keep_discovering(links: Arc<Links>, listeners: Vec<SocketAddr>) {
    loop {
        let started = async { io::Result::Ok((sockets::interfaces()?, Sockets::open()?)) };
        let outcome = match started.await {
            Ok((interfaces, sockets)) => {
                links.gateway.neighbours.note_discovery_fault(None);
                Discovery::new(&links, &listeners, interfaces, sockets).run().await
            }
            Err(error) => Err(Stop::Failed(error)),
        };
        if let Err(Stop::Failed(error)) = outcome {
            links.gateway.neighbours.note_discovery_fault(Some(error.to_string()));
            sleep(TICK).await;
        }
    }
}

enum Stop {
    AddressesChanged,
    Failed(io::Error),
}

/// The work on one set of addresses.
struct Discovery<'a> {
    links: &'a Links,
    listeners: &'a [SocketAddr],
    interfaces: Vec<Interface>,
    sockets: Sockets,
    queries: Backoff,
    query_at: Instant,
    is_announcement_due: bool,
    announce_after: Instant,
    /// The random part of our alias, and until when it is used.
    nonce: ([u8; 8], Instant),
}

impl<'a> Discovery<'a> {
    fn new(
        links: &'a Links,
        listeners: &'a [SocketAddr],
        interfaces: Vec<Interface>,
        sockets: Sockets,
    ) -> Self {
        let now = Instant::now();
        Self {
            links,
            listeners,
            interfaces,
            sockets,
            queries: QUERIES,
            query_at: now,
            is_announcement_due: true,
            announce_after: now,
            nonce: (random_bytes(), now + ALIAS_LIFE),
        }
    }

    async fn run(mut self) -> Result<Infallible, Stop> {
        let (mut trust, mut tick_at) = (self.links.gateway.trust_changes(), Instant::now());
        loop {
            tokio::select! {
                biased;
                () = sleep_until(tick_at) => {
                    self.tick()?;
                    tick_at = Instant::now() + TICK;
                }
                () = sleep_until(self.announce_after), if self.is_announcement_due => self.announce().await,
                _ = trust.changed() => {
                    (self.queries, self.query_at) = (QUERIES, Instant::now());
                    (tick_at, self.is_announcement_due) = (Instant::now(), true);
                }
                received = self.sockets.receive() => {
                    let (packet, source) = received.map_err(Stop::Failed)?;
                    self.take(&packet, source);
                }
            }
        }
    }

    fn tick(&mut self) -> Result<(), Stop> {
        if sockets::interfaces().map_err(Stop::Failed)? != self.interfaces {
            return Err(Stop::AddressesChanged);
        }
        self.interfaces.iter().for_each(|interface| self.sockets.join(*interface));
        let neighbours = self.links.gateway.neighbours.all();
        if neighbours.iter().all(|it| self.links.link(it.anchor).newest().is_some()) {
            (self.queries, self.query_at) = (QUERIES, Instant::now());
        } else if let Some(query) = packet::query().filter(|_| self.query_at <= Instant::now()) {
            self.query_at = Instant::now() + self.queries.next_wait();
            let speaking = self.interfaces.iter().filter(|it| stands_for_its_network(it.address));
            speaking.for_each(|interface| self.sockets.send(*interface, &query));
        }
        Ok(())
    }

    async fn announce(&mut self) {
        let (now, neighbours) = (Instant::now(), &self.links.gateway.neighbours);
        (self.is_announcement_due, self.announce_after) = (false, now + BETWEEN_ANNOUNCEMENTS);
        if self.listeners.is_empty() || neighbours.all().is_empty() {
            return;
        }
        // The status tells of a disk that cannot give the card, and the next query brings another try.
        let Ok(card) = neighbours.card().await else { return };
        if self.nonce.1 <= now {
            self.nonce = (random_bytes(), now + ALIAS_LIFE);
        }
        let alias = Alias::new(card.session_key(), self.nonce.0);
        for interface in &self.interfaces {
            let listener =
                self.listeners.iter().find(|it| is_reached_at(it.ip(), interface.address));
            let address = listener.map(|it| SocketAddr::new(interface.address, it.port()));
            if let Some(packet) = address.and_then(|address| packet::announcement(alias, address)) {
                self.sockets.send(*interface, &packet);
            }
        }
    }

    fn take(&mut self, packet: &[u8], source: SocketAddr) {
        if !is_private(source.ip()) {
            return;
        }
        let heard = packet::read(packet);
        self.is_announcement_due |= heard.is_query;
        for (alias, listener) in heard.listeners {
            let neighbours = self.links.gateway.neighbours.all();
            let neighbour = neighbours.iter().find(|it| alias.is_of(&it.session_key));
            if let Some((neighbour, address)) = neighbour.zip(address_to_dial(listener, source)) {
                self.links.link(neighbour.anchor).note_found(address);
            }
        }
    }
}

/// An interface may have several IPv6 addresses, and its link-local one speaks for them all.
fn stands_for_its_network(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(_) => true,
        IpAddr::V6(address) => address.is_unicast_link_local(),
    }
}

fn is_reached_at(listener: IpAddr, own: IpAddr) -> bool {
    let takes_its_version = listener.is_ipv6() || own.is_ipv4();
    listener == own || listener.is_unspecified() && takes_its_version && stands_for_its_network(own)
}

/// Anyone can repeat an announcement with another address in it. That must not have us call the
/// Internet, or this machine itself.
fn address_to_dial(listener: SocketAddr, source: SocketAddr) -> Option<Authority> {
    let ip = listener.ip().to_canonical();
    let host = match (ip, source) {
        _ if !is_private(ip) || ip.is_loopback() != source.ip().is_loopback() => return None,
        (IpAddr::V6(ip), SocketAddr::V6(source)) if ip.is_unicast_link_local() => {
            format!("{ip}%{}", source.scope_id())
        }
        _ => ip.to_string(),
    };
    Some(Authority { host, port: listener.port() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_address_on_the_local_network_is_dialled() {
        for (listener, source, dialled) in [
            ("192.168.1.7:1", "192.168.1.7:5353", Some("192.168.1.7:1")),
            ("[fe80::7]:1", "[fe80::7%3]:5353", Some("[fe80::7%3]:1")),
            ("127.0.0.1:1", "127.0.0.1:5353", Some("127.0.0.1:1")),
            ("127.0.0.1:1", "192.168.1.7:5353", None),
            ("[::ffff:127.0.0.1]:1", "192.168.1.7:5353", None),
            ("203.0.113.7:1", "192.168.1.7:5353", None),
        ] {
            let address = address_to_dial(listener.parse().unwrap(), source.parse().unwrap());
            assert_eq!(address.map(|it| it.to_string()).as_deref(), dialled, "{listener}");
        }
    }
}
