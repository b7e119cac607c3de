//! The server's WebSocket for one collection.
//!
//! A [`SocketDriver`] reads and writes the socket. It pings, answers pings and notices a dead
//! client, whatever the conversation is waiting for. The conversation (the handshake and then the
//! session) exchanges messages with it through a [`SocketHandle`].

use std::convert::Infallible;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Sink, SinkExt, Stream, StreamExt};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep_until, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::error::ProtocolError;
use tokio_tungstenite::tungstenite::protocol::frame::Frame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{CloseCode, Data, OpCode};
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role};
use tokio_tungstenite::tungstenite::{Error, Message};

use crate::net::{Meter, WebSocketLimits};
use crate::transport::poweb::protocol::{MAX_REASON_LEN, TRY_AGAIN};

const PING_INTERVAL: Duration = Duration::from_secs(5);
/// How long a client may give no sign of life before it is dropped (RS-016).
const MAX_SILENCE: Duration = Duration::from_secs(9);
/// How long a client may take nothing of what we send. One that sends pongs and never reads would
/// otherwise keep its part of the memory for ever.
const MAX_STALL: Duration = Duration::from_secs(60);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
/// The largest message that a client may send. It has room for a handshake response for 64 nodes.
const MAX_MESSAGE_SIZE: usize = 128 << 10;
/// Parcels are sent in frames of this size, because a socket keeps room for the largest frame that
/// it has ever sent.
pub(super) const FRAGMENT_SIZE: usize = 8 << 10;
/// Within a long message, a ping follows this many fragments. They take a quarter of a second at 1
/// Mbit/s.
const FRAGMENTS_PER_PING: u32 = 4;
/// The octets that a client's control frame takes besides its payload.
const CONTROL_OVERHEAD: usize = 6;
/// The payload of the ping that follows those fragments. Its pong proves that they arrived.
const AFTER_FRAGMENT: Bytes = Bytes::from_static(b"fragment");

pub(super) type UpgradedSocket = WebSocketStream<TokioIo<Upgraded>>;

/// Why a collection ends, which decides how its socket is closed.
#[derive(Debug)]
pub(super) enum SocketEnding {
    /// We close it, with this code and this ASCII reason.
    Close(CloseCode, String),
    /// The client has sent a close frame, which we have not answered yet.
    ClosedByPeer,
    /// The connection is gone, so nothing more can be sent.
    Broken,
}

impl SocketEnding {
    pub fn close(code: CloseCode, reason: impl ToString) -> Self {
        Self::Close(code, reason.to_string())
    }
}

pub(super) async fn accept(upgraded: Upgraded) -> UpgradedSocket {
    let limits = WebSocketLimits {
        read_buffer: 1024,
        unsent: FRAGMENT_SIZE + 2048,
        frame: MAX_MESSAGE_SIZE,
        message: MAX_MESSAGE_SIZE,
    };
    limits.apply(TokioIo::new(upgraded), Role::Server).await
}

/// Closes the socket. A client's close frame is not answered before this, so that the caller can
/// commit its acknowledgements first.
pub(super) async fn finish(mut socket: UpgradedSocket, ending: SocketEnding) {
    let closing = async {
        match ending {
            SocketEnding::Close(code, mut reason) => {
                reason.truncate(reason.floor_char_boundary(MAX_REASON_LEN));
                socket.close(Some(CloseFrame { code, reason: reason.into() })).await.ok();
            }
            SocketEnding::ClosedByPeer => {}
            SocketEnding::Broken => return,
        }
        while let Some(Ok(_)) = socket.next().await {}
        socket.get_mut().shutdown().await.ok();
    };
    timeout(CLOSE_TIMEOUT, closing).await.ok();
}

/// When the client last showed that it is there.
#[derive(Clone, Copy)]
struct Liveness {
    alive_at: Instant,
    fragment_received_at: Instant,
}

impl Liveness {
    fn note_pong(&mut self, payload: &[u8]) {
        self.alive_at = Instant::now();
        if AFTER_FRAGMENT == payload {
            self.fragment_received_at = self.alive_at;
        }
    }
}

/// The conversation's way to send and receive messages.
pub(super) struct SocketHandle {
    outgoing: mpsc::Sender<Frame>,
    pub incoming: mpsc::Receiver<Bytes>,
    liveness: Arc<Mutex<Liveness>>,
}

/// The other end of a [`SocketHandle`], which moves its messages to and from the socket.
pub(super) struct SocketDriver {
    outgoing: mpsc::Receiver<Frame>,
    incoming: mpsc::Sender<Bytes>,
    liveness: Arc<Mutex<Liveness>>,
}

impl SocketHandle {
    pub fn new() -> (Self, SocketDriver) {
        let (outgoing, to_write) = mpsc::channel(1);
        let (read, incoming) = mpsc::channel(1);
        let now = Instant::now();
        let liveness = Arc::new(Mutex::new(Liveness { alive_at: now, fragment_received_at: now }));
        let driver =
            SocketDriver { outgoing: to_write, incoming: read, liveness: liveness.clone() };
        (Self { outgoing, incoming, liveness }, driver)
    }

    /// Sends part of a binary message, or all of it.
    pub async fn send(
        &self,
        fragment: Bytes,
        is_first: bool,
        is_last: bool,
    ) -> Result<(), SocketEnding> {
        let kind = if is_first { Data::Binary } else { Data::Continue };
        let frame = Frame::message(fragment, OpCode::Data(kind), is_last);
        let sent = timeout(MAX_STALL, self.outgoing.send(frame)).await;
        sent.map_err(|_| SocketEnding::close(TRY_AGAIN, "nothing was taken for 60 seconds"))?
            .or(Err(SocketEnding::Broken))
    }

    /// Notes that the client has shown progress in some other way than by a pong.
    pub fn note_sign_of_life(&self) {
        self.liveness.lock().alive_at = Instant::now();
    }

    /// When the peer was last known to be taking in a long message.
    pub fn fragment_received_at(&self) -> Instant {
        self.liveness.lock().fragment_received_at
    }
}

impl SocketDriver {
    /// Drives the socket until it closes, breaks or falls silent.
    pub async fn run(self, socket: &mut UpgradedSocket, meter: &Meter) -> SocketEnding {
        let (sink, stream) = socket.split();
        tokio::select! {
            biased;
            ending = read(stream, self.incoming, &self.liveness, meter) => ending,
            Err(_) = write(sink, self.outgoing, &self.liveness) => SocketEnding::Broken,
            () = silence(&self.liveness) => SocketEnding::close(TRY_AGAIN, "no pong for 9 seconds"),
        }
    }
}

/// Passes messages on to the conversation and notes pongs, until the socket ends.
async fn read(
    mut stream: impl Stream<Item = Result<Message, Error>> + Unpin,
    incoming: mpsc::Sender<Bytes>,
    liveness: &Mutex<Liveness>,
    meter: &Meter,
) -> SocketEnding {
    loop {
        // Frames that are already buffered cost no I/O, and so would never yield by themselves.
        tokio::task::coop::consume_budget().await;
        let next = stream.next().await;
        match &next {
            Some(Ok(Message::Ping(payload) | Message::Pong(payload))) => {
                meter.finish(payload.len() + CONTROL_OVERHEAD)
            }
            _ => meter.finish_all(),
        }
        match next {
            Some(Ok(Message::Pong(payload))) => liveness.lock().note_pong(&payload),
            // The library answers a ping by itself.
            Some(Ok(Message::Ping(_) | Message::Frame(_))) => {}
            Some(Ok(Message::Close(_))) => return SocketEnding::ClosedByPeer,
            Some(Ok(message)) => _ = incoming.send(message.into_data()).await,
            Some(Err(Error::Capacity(_) | Error::Utf8(_))) => {
                return SocketEnding::close(
                    CloseCode::Unsupported,
                    "the message is too long, or bad text",
                );
            }
            Some(Err(Error::Protocol(fault)))
                if fault != ProtocolError::ResetWithoutClosingHandshake =>
            {
                return SocketEnding::close(
                    CloseCode::Protocol,
                    "that is not a valid WebSocket frame",
                );
            }
            Some(Err(Error::Io(error))) if error.kind() == ErrorKind::OutOfMemory => {
                return SocketEnding::close(CloseCode::Again, error);
            }
            Some(Err(_)) | None => return SocketEnding::Broken,
        }
    }
}

/// Writes the conversation's frames, with pings between them.
async fn write(
    mut sink: impl Sink<Message, Error = Error> + Unpin,
    mut outgoing: mpsc::Receiver<Frame>,
    liveness: &Mutex<Liveness>,
) -> Result<Infallible, Error> {
    let mut pings = interval_at(Instant::now() + PING_INTERVAL, PING_INTERVAL);
    pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut fragments = 0_u32;
    loop {
        let frame = tokio::select! {
            biased;
            _ = pings.tick() => Frame::ping(Bytes::new()),
            Some(frame) = outgoing.recv() => frame,
        };
        let has_more = !frame.header().is_final;
        sink.send(Message::Frame(frame)).await?;
        if has_more {
            fragments = (fragments + 1) % FRAGMENTS_PER_PING;
        }
        if has_more && fragments == 0 {
            // Buffers on the way may hold many seconds of a parcel, and would delay a timed ping
            // as much. These travel with the parcel, so they arrive as steadily as it does.
            sink.send(Message::Ping(AFTER_FRAGMENT)).await?;
            liveness.lock().alive_at = Instant::now();
        }
    }
}

/// Returns once the client has given no sign of life for [`MAX_SILENCE`].
async fn silence(liveness: &Mutex<Liveness>) {
    loop {
        let deadline = liveness.lock().alive_at + MAX_SILENCE;
        if deadline <= Instant::now() {
            return;
        }
        sleep_until(deadline).await;
    }
}

#[cfg(test)]
mod tests;
