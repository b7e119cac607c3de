//! A supervised WebSocket: it pings, answers pings, and notices a dead peer, whatever the
//! conversation on it is waiting for.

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

const PING_INTERVAL: Duration = Duration::from_secs(5);
const MAX_SILENCE: Duration = Duration::from_secs(9);
/// A peer that sends pongs and never reads would otherwise keep its part of the memory for ever.
const MAX_STALL: Duration = Duration::from_secs(60);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
/// A handshake response for 64 nodes.
const MAX_MESSAGE_SIZE: usize = 128 << 10;
/// A socket keeps room for the largest frame that it has ever sent.
pub(super) const FRAGMENT_SIZE: usize = 8 << 10;
/// A quarter of a second at 1 Mbit/s.
const FRAGMENTS_PER_PING: u32 = 4;
/// What a client's control frame takes beside its payload.
const CONTROL_OVERHEAD: usize = 6;
/// The payload of the ping that follows those fragments. Its pong proves that they arrived.
const AFTER_FRAGMENT: Bytes = Bytes::from_static(b"fragment");
pub(super) const MAX_REASON_LEN: usize = 123;

/// RS-016: the client may come back at once.
pub(super) const TRY_AGAIN: CloseCode = CloseCode::Library(4000);

pub(super) type Socket = WebSocketStream<TokioIo<Upgraded>>;

#[derive(Debug)]
pub(super) enum Ending {
    /// The reason is ASCII.
    Close(CloseCode, String),
    ClosedByPeer,
    Broken,
}

impl Ending {
    pub fn close(code: CloseCode, reason: impl ToString) -> Self {
        Self::Close(code, reason.to_string())
    }
}

pub(super) async fn accept(upgraded: Upgraded) -> Socket {
    let limits = WebSocketLimits {
        read_buffer: 1024,
        unsent: FRAGMENT_SIZE + 2048,
        frame: MAX_MESSAGE_SIZE,
        message: MAX_MESSAGE_SIZE,
    };
    limits.apply(TokioIo::new(upgraded), Role::Server).await
}

/// The answer to a peer's close frame is not sent before this, so that the caller can commit first.
pub(super) async fn finish(mut socket: Socket, ending: Ending) {
    let farewell = async {
        match ending {
            Ending::Close(code, mut reason) => {
                reason.truncate(reason.floor_char_boundary(MAX_REASON_LEN));
                socket.close(Some(CloseFrame { code, reason: reason.into() })).await.ok();
            }
            Ending::ClosedByPeer => {}
            Ending::Broken => return,
        }
        while let Some(Ok(_)) = socket.next().await {}
        socket.get_mut().shutdown().await.ok();
    };
    timeout(CLOSE_TIMEOUT, farewell).await.ok();
}

#[derive(Clone, Copy)]
struct Vitals {
    alive_at: Instant,
    fragment_received_at: Instant,
}

/// The conversation's end of the socket.
pub(super) struct Link {
    outgoing: mpsc::Sender<Frame>,
    pub incoming: mpsc::Receiver<Bytes>,
    vitals: Arc<Mutex<Vitals>>,
}

/// The socket's end of the conversation.
pub(super) struct Supervisor {
    outgoing: mpsc::Receiver<Frame>,
    incoming: mpsc::Sender<Bytes>,
    vitals: Arc<Mutex<Vitals>>,
}

impl Link {
    pub fn new() -> (Self, Supervisor) {
        let (outgoing, to_write) = mpsc::channel(1);
        let (read, incoming) = mpsc::channel(1);
        let now = Instant::now();
        let vitals = Arc::new(Mutex::new(Vitals { alive_at: now, fragment_received_at: now }));
        let supervisor = Supervisor { outgoing: to_write, incoming: read, vitals: vitals.clone() };
        (Self { outgoing, incoming, vitals }, supervisor)
    }

    /// Sends part of a binary message, or all of it.
    pub async fn send(&self, fragment: Bytes, is_first: bool, is_last: bool) -> Result<(), Ending> {
        let kind = if is_first { Data::Binary } else { Data::Continue };
        let frame = Frame::message(fragment, OpCode::Data(kind), is_last);
        let sent = timeout(MAX_STALL, self.outgoing.send(frame)).await;
        sent.map_err(|_| Ending::close(TRY_AGAIN, "nothing was taken for 60 seconds"))?
            .or(Err(Ending::Broken))
    }

    /// For a peer that shows progress in some other way than by pongs.
    pub fn note_life(&self) {
        self.vitals.lock().alive_at = Instant::now();
    }

    /// When the peer was last known to be taking in a long message.
    pub fn fragment_received_at(&self) -> Instant {
        self.vitals.lock().fragment_received_at
    }
}

impl Supervisor {
    pub async fn run(self, socket: &mut Socket, meter: &Meter) -> Ending {
        let (sink, stream) = socket.split();
        tokio::select! {
            biased;
            ending = read(stream, self.incoming, &self.vitals, meter) => ending,
            Err(_) = write(sink, self.outgoing, &self.vitals) => Ending::Broken,
            () = silence(&self.vitals) => Ending::close(TRY_AGAIN, "no pong for 9 seconds"),
        }
    }
}

async fn read(
    mut stream: impl Stream<Item = Result<Message, Error>> + Unpin,
    incoming: mpsc::Sender<Bytes>,
    vitals: &Mutex<Vitals>,
    meter: &Meter,
) -> Ending {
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
            Some(Ok(Message::Pong(payload))) => {
                let mut vitals = vitals.lock();
                vitals.alive_at = Instant::now();
                if payload == AFTER_FRAGMENT {
                    vitals.fragment_received_at = vitals.alive_at;
                }
            }
            // The library answers a ping by itself.
            Some(Ok(Message::Ping(_) | Message::Frame(_))) => {}
            Some(Ok(Message::Close(_))) => return Ending::ClosedByPeer,
            Some(Ok(message)) => _ = incoming.send(message.into_data()).await,
            Some(Err(Error::Capacity(_) | Error::Utf8(_))) => {
                return Ending::close(
                    CloseCode::Unsupported,
                    "the message is too long, or bad text",
                );
            }
            Some(Err(Error::Protocol(fault)))
                if fault != ProtocolError::ResetWithoutClosingHandshake =>
            {
                return Ending::close(CloseCode::Protocol, "that is not a valid WebSocket frame");
            }
            Some(Err(Error::Io(error))) if error.kind() == ErrorKind::OutOfMemory => {
                return Ending::close(CloseCode::Again, error);
            }
            Some(Err(_)) | None => return Ending::Broken,
        }
    }
}

async fn write(
    mut sink: impl Sink<Message, Error = Error> + Unpin,
    mut outgoing: mpsc::Receiver<Frame>,
    vitals: &Mutex<Vitals>,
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
            vitals.lock().alive_at = Instant::now();
        }
    }
}

async fn silence(vitals: &Mutex<Vitals>) {
    loop {
        let deadline = vitals.lock().alive_at + MAX_SILENCE;
        if deadline <= Instant::now() {
            return;
        }
        sleep_until(deadline).await;
    }
}
