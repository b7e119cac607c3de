//! A proxy's local connections, each with a task that moves its data in both directions.
//!
//! The protocol cannot ask the peer to slow down one connection. When a local socket accepts no
//! more data, that data can only be dropped, be buffered without limit, or be left unread in the
//! link, which holds back everything behind it. We leave it in the link, and end the connection
//! if it stays stalled for too long.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::{BufMut, Bytes};
use futures_util::FutureExt;
use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::{Instant, sleep_until, timeout, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::frame::{Address, MAX_PAYLOAD, Message};
use super::session::MAX_CONNECTIONS;
use super::socket::FrameSender;
use crate::net::Stream;

/// The limit on local sockets, including closed connections that are still writing. Beyond it, the
/// oldest closed connection is cut off.
pub const MAX_LOCAL_SOCKETS: usize = MAX_CONNECTIONS + 16;
/// How long a closed connection is safe from being cut off to make room for a new one.
const CLOSE_GRACE: Duration = Duration::from_secs(2);
/// How long the local end has to read the rest of its data and close, after we have written
/// everything.
const LINGER: Duration = Duration::from_secs(300);
/// How long closed connections may go on writing when the proxy ends.
const LAST_FLUSH: Duration = Duration::from_secs(10);
/// How long the only open connection may stall. There must be a limit because the peer's reset
/// waits behind its data, so an app that hangs would block the tunnel for ever.
pub(super) const MAX_STALL_ALONE: Duration = Duration::from_secs(300);
/// How long a connection may stall while it holds others back. It cannot be much shorter, since
/// even a reader that is only slow accepts nothing for many seconds.
pub(super) const MAX_STALL_WITH_OTHERS: Duration = Duration::from_secs(60);
/// How many bytes may wait for one local end.
const MAX_QUEUED_BYTES: u32 = 64 << 10;
/// The memory that a queued payload uses besides its bytes.
const OVERHEAD: u32 = 96;
/// The size of a connection's read buffer, which is all that it holds while it is idle or waits for
/// a permit to send.
const FIRST_READ: usize = 4096;

/// Data for a local socket, with the room that it takes up in that connection's queue.
type Payload = (Bytes, OwnedSemaphorePermit);

/// Reports that a connection has ended locally. It counts as open until [`Connections::close`] is
/// called.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Ended {
    pub address: Address,
    /// False if the connection to the app could not be made at all.
    pub was_made: bool,
}

/// All the local connections of one proxy.
pub(super) struct Connections {
    open: HashMap<Address, OpenConnection>,
    /// The tasks of closed connections that may still be writing, each with the time when it was
    /// closed, oldest first.
    closing: VecDeque<(Instant, AbortOnDropHandle<()>)>,
    /// The payload that is blocking the link, if any.
    held: Option<HeldPayload>,
    last_serial: u64,
    /// Where tasks report that their connections have ended. It needs no bound, since each task
    /// reports at most once.
    reporter: mpsc::UnboundedSender<EndReport>,
    reports: mpsc::UnboundedReceiver<EndReport>,
}

/// A payload for which its connection's queue has had no room.
struct HeldPayload {
    address: Address,
    payload: Bytes,
    since: Instant,
}

/// A task's report that its connection has ended.
struct EndReport {
    /// The connection's [`OpenConnection::serial`].
    serial: u64,
    ended: Ended,
}

/// The handle of an open connection's task.
struct OpenConnection {
    /// Tells this connection from others with the same address. A peer may reuse an address while
    /// the report about its previous connection is still on its way.
    serial: u64,
    payloads: mpsc::UnboundedSender<Payload>,
    room: Arc<Semaphore>,
    /// Dropping this tells the task to stop forwarding what it reads.
    _wanted: oneshot::Receiver<()>,
    task: AbortOnDropHandle<()>,
}

impl Connections {
    pub fn new() -> Self {
        let ((reporter, reports), (open, closing)) =
            (mpsc::unbounded_channel(), Default::default());
        Self { open, closing, held: None, last_serial: 0, reporter, reports }
    }

    pub fn count(&self) -> usize {
        self.open.len()
    }

    /// Whether a payload is waiting for room in its connection's queue. While one is, the caller
    /// must not read the link.
    pub fn is_holding(&self) -> bool {
        self.held.is_some()
    }

    /// Starts the task for a new connection. Payloads that are written before `connection` has
    /// resolved are queued.
    pub async fn open(
        &mut self,
        address: Address,
        connection: impl Future<Output = io::Result<Box<dyn Stream>>> + Send + 'static,
        link: FrameSender,
    ) {
        self.closing.retain(|(_, task)| !task.is_finished());
        if self.open.len() + self.closing.len() >= MAX_LOCAL_SOCKETS
            && let Some((closed_at, oldest)) = self.closing.pop_front()
            && timeout_at(closed_at + CLOSE_GRACE, oldest).await.is_err()
        {
            tracing::info!("an earlier local connection was cut off");
        }
        let Address { stream, connection: number, .. } = address;
        tracing::info!(stream, connection = number, "a connection has started");
        self.last_serial += 1;
        let (serial, reporter) = (self.last_serial, self.reporter.clone());
        let ((payloads, incoming), (wanted, _wanted)) =
            (mpsc::unbounded_channel(), oneshot::channel());
        let task = ConnectionTask { address: address.clone(), serial, link, reporter };
        let task = AbortOnDropHandle::new(tokio::spawn(task.run(connection, incoming, wanted)));
        let room = Arc::new(Semaphore::new(MAX_QUEUED_BYTES as usize));
        self.open.insert(address, OpenConnection { serial, payloads, room, _wanted, task });
    }

    /// Queues a payload for a local socket, or holds it if that socket's queue is full.
    pub fn write(&mut self, address: Address, payload: &[u8]) {
        let Some(open) = self.open.get(&address) else { return };
        // A slice would keep the whole WebSocket message in memory, which may be far larger.
        let payload = Bytes::copy_from_slice(payload);
        match open.room.clone().try_acquire_many_owned(cost(&payload)) {
            Ok(room) => _ = open.payloads.send((payload, room)),
            Err(_) => self.held = Some(HeldPayload { address, payload, since: Instant::now() }),
        }
    }

    /// Closes a connection. The payloads that are already in its queue are still written.
    pub fn close(&mut self, address: &Address) {
        self.held.take_if(|held| held.address == *address);
        if let Some(OpenConnection { task, .. }) = self.open.remove(address) {
            let Address { stream, connection, .. } = *address;
            tracing::info!(stream, connection, "a connection has ended");
            self.closing.push_back((Instant::now(), task));
        }
    }

    pub fn close_all(&mut self) {
        for address in self.open.keys().cloned().collect::<Vec<_>>() {
            self.close(&address);
        }
    }

    /// Gives the closed connections a short time to finish writing.
    pub async fn flush(self) {
        timeout(LAST_FLUSH, join_all(self.closing.into_iter().map(|(_, task)| task))).await.ok();
    }

    /// Waits until a connection ends, or until the held payload has been queued, in which case it
    /// returns `None`. It is safe to cancel.
    pub async fn next_change(&mut self) -> Option<Ended> {
        let Self { open, held, reports, .. } = self;
        let max_stall = if open.len() > 1 { MAX_STALL_WITH_OTHERS } else { MAX_STALL_ALONE };
        let release = async {
            let Some(HeldPayload { address, payload, since }) = &*held else {
                return std::future::pending().await;
            };
            let connection = open.get(address)?;
            tokio::select! {
                biased;
                Ok(room) = connection.room.clone().acquire_many_owned(cost(payload)) => {
                    connection.payloads.send((payload.clone(), room)).ok();
                    None
                }
                () = sleep_until(*since + max_stall) => {
                    let seconds = max_stall.as_secs();
                    tracing::warn!("resetting a connection whose local end has taken nothing for {seconds} s");
                    Some(Ended { address: address.clone(), was_made: true })
                }
            }
        };
        tokio::select! {
            stalled = release => {
                *held = None;
                stalled
            }
            Some(EndReport { serial, ended }) = reports.recv() => {
                open.get(&ended.address).filter(|open| open.serial == serial).and(Some(ended))
            }
        }
    }
}

/// Returns how much room a payload takes up in a connection's queue.
fn cost(payload: &[u8]) -> u32 {
    u32::try_from(payload.len())
        .map_or(MAX_QUEUED_BYTES, |len| len.saturating_add(OVERHEAD).min(MAX_QUEUED_BYTES))
}

/// The task that moves one connection's data.
struct ConnectionTask {
    address: Address,
    serial: u64,
    link: FrameSender,
    reporter: mpsc::UnboundedSender<EndReport>,
}

impl ConnectionTask {
    async fn run(
        self,
        connection: impl Future<Output = io::Result<Box<dyn Stream>>>,
        incoming: mpsc::UnboundedReceiver<Payload>,
        mut wanted: oneshot::Sender<()>,
    ) {
        let (mut reader, writer) = match connection.await {
            Ok(connection) => tokio::io::split(connection),
            Err(error) => {
                tracing::warn!(stream = self.address.stream, "{error}");
                return self.report(false);
            }
        };
        let read = async {
            tokio::select! {
                biased;
                () = wanted.closed() => {}
                read = self.forward(&mut reader) => {
                    if let Err(error) = read {
                        tracing::info!(stream = self.address.stream, "the local connection broke: {error}");
                    }
                    self.report(true);
                }
            }
            // Keep reading, since a socket that is closed with unread data is reset, and what we
            // have written to it may then be lost.
            tokio::io::copy(&mut reader, &mut tokio::io::sink()).await.ok();
        };
        let (mut read, mut write) = (pin!(read), pin!(write(incoming, writer)));
        tokio::select! {
            () = &mut read => write.await,
            () = &mut write => timeout(LINGER, read).await.unwrap_or_default(),
        }
    }

    fn report(&self, was_made: bool) {
        let ended = Ended { address: self.address.clone(), was_made };
        self.reporter.send(EndReport { serial: self.serial, ended }).ok();
    }

    /// Sends what the local socket gives over the link. The protocol has no half-close, so the end
    /// of the input is the end of the connection.
    async fn forward(&self, reader: &mut ReadHalf<Box<dyn Stream>>) -> io::Result<()> {
        loop {
            let mut payload = Vec::with_capacity(FIRST_READ);
            if reader.read_buf(&mut payload).await? == 0 {
                return Ok(());
            }
            let permit = self.link.permit().await;
            // If more is there already, it goes in the same frame.
            let mut more = None;
            if payload.len() >= FIRST_READ {
                let rest = MAX_PAYLOAD - payload.len();
                payload.reserve_exact(rest);
                more = reader.read_buf(&mut (&mut payload).limit(rest)).now_or_never();
            }
            self.link
                .send(Message::Data(self.address.clone(), payload.into()).encode(), permit)
                .await;
            more.transpose()?;
        }
    }
}

async fn write(
    mut incoming: mpsc::UnboundedReceiver<Payload>,
    mut writer: WriteHalf<Box<dyn Stream>>,
) {
    // After a failure the rest is discarded: the reader sees it too, once it has read what is left.
    let mut is_broken = false;
    while let Some((payload, _room)) = incoming.recv().await {
        is_broken = is_broken || writer.write_all(&payload).await.is_err();
    }
    writer.shutdown().await.ok();
}
