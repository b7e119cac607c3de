//! Binds a port to listen on, even if its address is not up yet.
//!
//! A router starts its services before its interfaces. So a port is bound at once, while we may
//! still be root, and the kernel is asked to allow an address that it does not have yet. The
//! exception is an address whose zone names an interface: that interface must exist first, so such
//! a port is bound when it appears.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::io::Errno;
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::config::ListenUrl;

const BACKLOG: i32 = 1024;
const LOOK_AGAIN: Duration = Duration::from_secs(5);

/// A port that is bound, or is waiting for its interface. It refuses connections until
/// [`Self::open`] is called.
pub struct Port {
    /// The configured URL. If that asked for port 0, this has the port that the kernel chose.
    pub url: ListenUrl,
    is_v6_only: bool,
    /// The socket, or why there is none yet.
    socket: Mutex<io::Result<Socket>>,
    closing: CancellationToken,
}

impl Port {
    /// Binds the port of `url`. `[::]` accepts IPv4 as well, unless `siblings`, the other
    /// configured listeners, include an IPv4 one on the same port.
    pub fn bind(url: &ListenUrl, siblings: &[ListenUrl]) -> io::Result<Self> {
        let is_v6_only = (siblings.iter())
            .any(|other| other.address.is_ipv4() && other.address.port() == url.address.port());
        match bind(url, is_v6_only) {
            Ok(socket) => Self::around(socket, url, is_v6_only),
            Err(error)
                if lacks_ipv6(&error) && url.address.ip().is_unspecified() && !is_v6_only =>
            {
                let address = (Ipv4Addr::UNSPECIFIED, url.address.port()).into();
                if address == url.address {
                    return Err(error);
                }
                Self::bind(&ListenUrl { address, ..url.clone() }, &[])
            }
            Err(error) if is_absence(&error) => Ok(Self::new(url.clone(), is_v6_only, Err(error))),
            Err(error) => Err(error),
        }
    }

    /// Takes over a socket that is listening already.
    pub fn adopt(socket: std::net::TcpListener, url: &ListenUrl) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Self::around(socket.into(), url, false)
    }

    fn around(socket: Socket, url: &ListenUrl, is_v6_only: bool) -> io::Result<Self> {
        let mut url = url.clone();
        url.address.set_port(address_of(&socket)?.port());
        Ok(Self::new(url, is_v6_only, Ok(socket)))
    }

    fn new(url: ListenUrl, is_v6_only: bool, socket: io::Result<Socket>) -> Self {
        Self { url, is_v6_only, socket: Mutex::new(socket), closing: CancellationToken::new() }
    }

    /// Stops listening for good, so that new connections are refused at once and go elsewhere.
    pub fn close(&self) {
        self.closing.cancel();
        *self.socket.lock() = Err(ErrorKind::NotConnected.into());
    }

    pub(super) async fn closed(&self) {
        self.closing.cancelled().await;
    }

    /// Starts listening. From now on, connections wait to be accepted instead of being refused.
    pub fn open(&self) -> io::Result<()> {
        self.socket.lock().as_ref().map_or(Ok(()), |socket| socket.listen(BACKLOG))
    }

    /// Returns the reason why nobody can connect to the port now, if there is one.
    pub fn fault(&self) -> Option<io::Error> {
        match &*self.socket.lock() {
            _ if self.closing.is_cancelled() => None,
            Ok(socket) => address_of(socket).and_then(check_present).err(),
            Err(error) if is_absence(error) => Some(ErrorKind::AddrNotAvailable.into()),
            Err(error) => Some(io::Error::new(error.kind(), error.to_string())),
        }
    }

    /// Returns the URL at which a program on this machine reaches the port. A wildcard address is
    /// replaced by loopback.
    pub fn reached_locally(&self) -> ListenUrl {
        let mut url = self.url.clone();
        let has_ipv6 = || check_present((Ipv6Addr::LOCALHOST, 0).into()).is_ok();
        url.address.set_ip(match url.address.ip() {
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) if has_ipv6() => Ipv6Addr::LOCALHOST.into(),
            any if any.is_unspecified() => Ipv4Addr::LOCALHOST.into(),
            specific => specific,
        });
        url
    }

    /// Returns a listener for the port, waiting first until it can be bound if that is needed.
    pub(super) async fn listener(&self) -> TcpListener {
        loop {
            match self.try_listener() {
                Ok(listener) => return listener,
                Err(error) => tracing::debug!("cannot listen on {} yet: {error}", self.url),
            }
            sleep(LOOK_AGAIN).await;
        }
    }

    fn try_listener(&self) -> io::Result<TcpListener> {
        let mut socket = self.socket.lock();
        if socket.is_err() && !self.closing.is_cancelled() {
            *socket = bind(&self.url, self.is_v6_only)
                .and_then(|socket| socket.listen(BACKLOG).map(|()| socket));
        }
        let socket = socket.as_ref().map_err(|error| io::Error::from(error.kind()))?;
        TcpListener::from_std(socket.try_clone()?.into())
    }

    /// Returns when the interface that the zone names has gone, which makes the socket useless. An
    /// interface that is created again gets another index, so the port must be bound again.
    pub(super) async fn interface_gone(&self) {
        if self.url.interface.is_none() {
            return std::future::pending().await;
        }
        loop {
            sleep(LOOK_AGAIN).await;
            let mut socket = self.socket.lock();
            let bound = socket.as_ref().ok().and_then(|socket| address_of(socket).ok());
            match address_now(&self.url) {
                Ok(address) if Some(address) == bound => {}
                Err(error) if !is_absence(&error) => {}
                _ => return *socket = Err(ErrorKind::AddrNotAvailable.into()),
            }
        }
    }
}

fn bind(url: &ListenUrl, is_v6_only: bool) -> io::Result<Socket> {
    let address = address_now(url)?;
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(is_v6_only)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    // This option applies to IPv6 too. Where the kernel lacks it, the port is bound once its
    // address has appeared.
    #[cfg(target_os = "linux")]
    socket.set_freebind_v4(true).ok();
    socket.bind(&address.into())?;
    Ok(socket)
}

/// Returns the address to bind, with the current index of the interface if the URL names one.
fn address_now(url: &ListenUrl) -> io::Result<SocketAddr> {
    let mut address = url.address;
    if let (SocketAddr::V6(address), Some(name)) = (&mut address, &url.interface) {
        let any_socket = Socket::new(Domain::IPV6, Type::DGRAM, None)?;
        address.set_scope_id(rustix::net::netdevice::name_to_index(&any_socket, name)?);
    }
    Ok(address)
}

fn address_of(socket: &Socket) -> io::Result<SocketAddr> {
    socket.local_addr()?.as_socket().ok_or(ErrorKind::InvalidInput.into())
}

/// Fails only if this machine surely does not have the address.
fn check_present(mut address: SocketAddr) -> io::Result<()> {
    address.set_port(0);
    match UdpSocket::bind(address) {
        Err(error) if is_absence(&error) => Err(ErrorKind::AddrNotAvailable.into()),
        _ => Ok(()),
    }
}

/// Whether `error` says that the address, its interface or IPv6 as a whole is missing.
fn is_absence(error: &io::Error) -> bool {
    error.kind() == ErrorKind::AddrNotAvailable
        || Errno::from_io_error(error) == Some(Errno::NODEV)
        || lacks_ipv6(error)
}

fn lacks_ipv6(error: &io::Error) -> bool {
    Errno::from_io_error(error) == Some(Errno::AFNOSUPPORT)
}
