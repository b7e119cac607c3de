//! Sending and receiving mDNS on each private network that this machine is on.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::UdpSocket;

use crate::net::{is_private, own_addresses};

const PORT: u16 = 5353;
const GROUP_V4: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 251);
const GROUP_V6: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xfb);
/// Ours take a quarter of this. A longer packet is cut short, and then ignored.
const MAX_PACKET_SIZE: usize = 1500;

/// One of this machine's addresses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Interface {
    pub address: IpAddr,
    /// It is known only for IPv6, which names an interface by this and not by its address.
    index: u32,
}

/// The addresses on private networks. Nothing is announced to the Internet's side of a router.
pub(super) fn interfaces() -> io::Result<Vec<Interface>> {
    let is_usable = |address: &IpAddr| is_private(*address) && *address != Ipv6Addr::LOCALHOST;
    let usable = own_addresses()?.into_iter().filter(|(address, _)| is_usable(address));
    Ok(usable.map(|(address, index)| Interface { address, index }).collect())
}

/// A socket for each version of IP that this machine has.
pub(super) struct Sockets {
    v4: Option<UdpSocket>,
    v6: Option<UdpSocket>,
}

impl Sockets {
    pub fn open() -> io::Result<Self> {
        match (bind(Ipv4Addr::UNSPECIFIED.into()), bind(Ipv6Addr::UNSPECIFIED.into())) {
            (Err(error), _) if error.kind() == io::ErrorKind::AddrInUse => Err(error),
            (Err(error), Err(_)) => Err(error),
            (v4, v6) => Ok(Self { v4: v4.ok(), v6: v6.ok() }),
        }
    }

    /// It is safe to repeat, and must be, since an interface that is made again has left the group.
    /// One that has no multicast is passed over.
    pub fn join(&self, interface: Interface) {
        match (interface.address, &self.v4, &self.v6) {
            (IpAddr::V4(own), Some(socket), _) => socket.join_multicast_v4(GROUP_V4, own).ok(),
            (IpAddr::V6(_), _, Some(socket)) => {
                socket.join_multicast_v6(&GROUP_V6, interface.index).ok()
            }
            _ => None,
        };
    }

    /// An interface that is down is passed over. A packet that is lost is sent again later.
    pub fn send(&self, interface: Interface, packet: &[u8]) {
        let sent = match (interface.address, &self.v4, &self.v6) {
            (IpAddr::V4(own), Some(socket), _) => {
                let (socket, group) = (SockRef::from(socket), SocketAddr::from((GROUP_V4, PORT)));
                socket
                    .set_multicast_if_v4(&own)
                    .and_then(|()| socket.send_to(packet, &group.into()))
            }
            (IpAddr::V6(_), _, Some(socket)) => {
                let group = SocketAddrV6::new(GROUP_V6, PORT, 0, interface.index);
                SockRef::from(socket).send_to(packet, &group.into())
            }
            _ => return,
        };
        if let Err(error) = sent {
            tracing::debug!("cannot send mDNS from {}: {error}", interface.address);
        }
    }

    pub async fn receive(&self) -> io::Result<(Vec<u8>, SocketAddr)> {
        tokio::select! {
            received = receive_on(self.v4.as_ref()) => received,
            received = receive_on(self.v6.as_ref()) => received,
        }
    }
}

async fn receive_on(socket: Option<&UdpSocket>) -> io::Result<(Vec<u8>, SocketAddr)> {
    let Some(socket) = socket else { return std::future::pending().await };
    let mut packet = Vec::with_capacity(MAX_PACKET_SIZE);
    socket.recv_buf_from(&mut packet).await.map(|(_, source)| (packet, source))
}

/// The port is shared with any other responder on this machine, such as Avahi.
fn bind(any: IpAddr) -> io::Result<UdpSocket> {
    let address = SocketAddr::new(any, PORT);
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    if any.is_ipv6() {
        socket.set_only_v6(true)?;
        socket.set_multicast_hops_v6(255)?;
    } else {
        socket.set_multicast_ttl_v4(255)?;
    }
    socket.bind(&address.into())?;
    UdpSocket::from_std(socket.into())
}
