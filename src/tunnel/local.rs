//! A stream's local end: a client of a source, or the app behind a destination.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixStream, lookup_host};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::Mode;
use super::frame::{MAX_PAYLOAD, Message};
use crate::config::App;
use crate::net::Stream;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a connection that we have finished with has, to read the rest and close.
const LINGER: Duration = Duration::from_secs(300);

pub enum Local {
    Clients(TcpListener),
    App { app: App, from: Option<IpAddr> },
}

impl Local {
    pub(super) fn mode(&self) -> Mode {
        if matches!(self, Self::Clients(_)) { Mode::Source } else { Mode::Destination }
    }

    /// Until it is called, clients wait in the listener's backlog. A destination has none.
    pub(super) async fn next_client(&self) -> Box<dyn Stream> {
        let Self::Clients(listener) = self else { return std::future::pending().await };
        loop {
            match listener.accept().await.and_then(|(socket, _)| prompt(socket)) {
                Ok(client) => return client,
                Err(error) => tracing::warn!("cannot accept a client: {error}"),
            }
            sleep(Duration::from_secs(1)).await;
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
                Ok(socket) => return prompt(socket),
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

fn prompt(socket: TcpStream) -> io::Result<Box<dyn Stream>> {
    socket.set_nodelay(true).map(|()| Box::new(socket) as _)
}

/// The task's side of one stream.
pub(super) struct Carrier {
    pub id: i32,
    /// What the peer has sent. It closes when the stream has ended elsewhere.
    pub incoming: mpsc::Receiver<Bytes>,
    pub outgoing: mpsc::Sender<Bytes>,
    /// Dropped when the stream has ended here, after the peer has been told.
    pub alive: oneshot::Sender<()>,
}

impl Carrier {
    /// What comes meanwhile waits for the connection, and all that came is written before it closes.
    pub async fn carry(self, connection: impl Future<Output = io::Result<Box<dyn Stream>>>) {
        let Self { id, incoming, outgoing, mut alive } = self;
        let (mut reader, writer) = match connection.await {
            Ok(connection) => tokio::io::split(connection),
            Err(error) => {
                tracing::warn!(stream = id, "{error}");
                drop(incoming);
                outgoing.send(Message::Reset(id).encode()).await.ok();
                return;
            }
        };
        let read = async {
            tokio::select! {
                () = alive.closed() => {}
                () = forward(id, &mut reader, &outgoing) => {}
            }
            drop(alive);
            // Closed with unread data, a socket is reset, and what we have written may be lost.
            tokio::io::copy(&mut reader, &mut tokio::io::sink()).await.ok();
        };
        let (mut read, mut write) = (pin!(read), pin!(write(incoming, writer)));
        tokio::select! {
            () = &mut read => write.await,
            () = &mut write => timeout(LINGER, read).await.unwrap_or_default(),
        }
    }
}

/// There is no half-close, so the end of the input is the end of the stream.
async fn forward(id: i32, reader: &mut ReadHalf<Box<dyn Stream>>, outgoing: &mpsc::Sender<Bytes>) {
    let mut buffer = BytesMut::new();
    loop {
        buffer.reserve(MAX_PAYLOAD);
        let read = reader.read_buf(&mut (&mut buffer).limit(MAX_PAYLOAD)).await;
        if let Err(error) = &read {
            tracing::info!(stream = id, "the local connection broke: {error}");
        }
        let is_over = !matches!(read, Ok(1..));
        let message =
            if is_over { Message::Reset(id) } else { Message::Data(id, buffer.split().freeze()) };
        if outgoing.send(message.encode()).await.is_err() || is_over {
            return;
        }
    }
}

async fn write(mut incoming: mpsc::Receiver<Bytes>, mut writer: WriteHalf<Box<dyn Stream>>) {
    // After a failure the rest is discarded: the reader sees it too, once it has read what is left.
    let mut is_broken = false;
    while let Some(payload) = incoming.recv().await {
        is_broken = is_broken || writer.write_all(&payload).await.is_err();
    }
    writer.shutdown().await.ok();
}
