//! A proxy's local side: the ports on which a source accepts clients, or the apps that a
//! destination connects to.

use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::task::Poll;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixStream, lookup_host};
use tokio::time::{Instant, sleep_until, timeout};

use super::Mode;
use crate::config::{App, Services};
use crate::net::{NetError, Stream};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const AFTER_ACCEPT_ERROR: Duration = Duration::from_secs(1);

pub enum Local {
    /// A source's ports.
    Clients(SourcePorts),
    /// A destination's apps, and the local address to connect to them from.
    Apps { apps: Services<App>, from: Option<IpAddr> },
}

impl Local {
    pub(super) fn mode(&self) -> Mode {
        if matches!(self, Self::Clients(_)) { Mode::Source } else { Mode::Destination }
    }

    pub(super) fn names(&self) -> Vec<&str> {
        match self {
            Self::Clients(listeners) => listeners.ports.names(),
            Self::Apps { apps, .. } => apps.names(),
        }
    }
}

/// The ports on which a source listens. Once open, each stays open, even while there is no link.
pub struct SourcePorts {
    address: IpAddr,
    ports: Services<u16>,
    open: Services<TcpListener>,
    paused_until: Option<Instant>,
}

impl SourcePorts {
    pub fn new(address: IpAddr, ports: Services<u16>) -> Self {
        Self { address, ports, open: Services(Vec::new()), paused_until: None }
    }

    /// Opens the port for the service `name`, unless it is open already. A service that was given
    /// no port gets a free one.
    pub async fn open(&mut self, name: &str) -> Result<SocketAddr, NetError> {
        let (address, port) = (self.address, self.ports.get(name).copied().unwrap_or(0));
        let failed =
            |error| NetError::new(format!("cannot listen on port {port} of {address}: {error}"));
        if let Some(listener) = self.open.get(name) {
            return listener.local_addr().map_err(failed);
        }
        let listener = TcpListener::bind((address, port)).await.map_err(failed)?;
        let bound = listener.local_addr().map_err(failed)?;
        tracing::info!("listening on {bound}");
        self.open.0.push((name.into(), listener));
        Ok(bound)
    }

    /// Accepts a client on one of the ports in `wanted`, which pairs each service's index with its
    /// port's name. Returns that index and the client. The clients of the other ports wait in their
    /// backlogs.
    pub(super) async fn accept(&mut self, wanted: &[(usize, &str)]) -> (usize, Box<dyn Stream>) {
        loop {
            if let Some(end) = self.paused_until {
                sleep_until(end).await;
                self.paused_until = None;
            }
            let (position, number, accepted) = poll_fn(|context| {
                for (position, (name, listener)) in self.open.0.iter().enumerate() {
                    if let Some((number, _)) = wanted.iter().find(|(_, wanted)| wanted == name)
                        && let Poll::Ready(accepted) = listener.poll_accept(context)
                    {
                        return Poll::Ready((position, *number, accepted));
                    }
                }
                Poll::Pending
            })
            .await;
            // This port is asked last next time, so a busy one cannot keep the others waiting.
            self.open.0.rotate_left(position + 1);
            match accepted.and_then(|(socket, _)| with_nodelay(socket)) {
                Ok(client) => return (number, client),
                Err(error) => tracing::warn!("cannot accept a client: {error}"),
            }
            self.paused_until = Some(Instant::now() + AFTER_ACCEPT_ERROR);
        }
    }
}

pub(super) async fn connect(app: App, from: Option<IpAddr>) -> io::Result<Box<dyn Stream>> {
    let attempt = async {
        let address = match &app {
            App::Unix(path) => return Ok(Box::new(UnixStream::connect(path).await?) as _),
            App::Tcp(address) => (address.host.as_str(), address.port),
        };
        let mut first_error = None;
        for address in lookup_host(address).await? {
            match connect_from(from, address).await {
                Ok(socket) => return with_nodelay(socket),
                Err(error) => _ = first_error.get_or_insert(error),
            }
        }
        Err(first_error.unwrap_or(io::ErrorKind::NotFound.into()))
    };
    let connected = timeout(CONNECT_TIMEOUT, attempt).await.unwrap_or_else(|late| Err(late.into()));
    connected.map_err(|error| io::Error::other(format!("cannot connect to {app}: {error}")))
}

async fn connect_from(from: Option<IpAddr>, to: SocketAddr) -> io::Result<TcpStream> {
    let socket = if to.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    from.map(|ip| socket.bind((ip, 0).into())).transpose()?;
    socket.connect(to).await
}

fn with_nodelay(socket: TcpStream) -> io::Result<Box<dyn Stream>> {
    socket.set_nodelay(true).map(|()| Box::new(socket) as _)
}
