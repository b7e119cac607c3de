//! A tunnel's WebSocket, as both the proxy and the relay use it. It is split into a reader that
//! decodes frames and notices a dead link, and a writer that sends frames and pings.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, MissedTickBehavior, interval_at, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::error::ProtocolError;
use tokio_tungstenite::tungstenite::protocol::CloseFrame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::{Error, Message};

use super::frame::{self, Decoder, Frame, Violation};
use crate::net::{IdleTimer, NetError, Stream, WebSocketLimits};
use crate::text_file::harmless;

const PING_INTERVAL: Duration = Duration::from_secs(10);
/// How long the peer may be silent while our writes are blocked. A peer that is not reading cannot
/// see our pings, so its silence says less.
const MAX_SILENCE_WHEN_BLOCKED: Duration = Duration::from_secs(300);
const MAX_FRAME_SIZE: usize = 131_076;
/// How many data frames, which may be large, can wait to be written.
const MAX_WAITING_DATA_FRAMES: usize = 2;
/// How many frames of any kind can wait to be written. It is enough for a start and a reset of
/// every connection, twice over.
const MAX_WAITING_FRAMES: usize = 1024;
pub(super) const LIMITS: WebSocketLimits = WebSocketLimits {
    read_buffer: 16 << 10,
    unsent: 2 * MAX_FRAME_SIZE,
    frame: MAX_FRAME_SIZE,
    message: 8 * MAX_FRAME_SIZE,
};

pub(super) type TunnelSocket = WebSocketStream<Box<dyn Stream>>;

/// Why a link has ended.
#[derive(Debug, thiserror::Error)]
pub(super) enum LinkEnd {
    /// The peer sent a close frame. From the relay, that means that the tunnel is over.
    #[error("it sent a close frame: {0}")]
    Closed(String),
    #[error(transparent)]
    Violation(#[from] Violation),
    #[error(transparent)]
    Lost(#[from] NetError),
}

impl From<Error> for LinkEnd {
    fn from(error: Error) -> Self {
        match error {
            Error::Capacity(_) => Violation("a WebSocket frame is too long").into(),
            Error::Io(error) => NetError::caused_by(&error).into(),
            Error::Protocol(ProtocolError::ResetWithoutClosingHandshake) => {
                NetError::new("it closed the connection without warning").into()
            }
            other => NetError::new(other).into(),
        }
    }
}

/// Splits a socket into its reader, a sender that queues frames, and the writer that drains that
/// queue. `idle_timer` must be watching the socket's reads.
pub(super) fn split(
    socket: TunnelSocket,
    idle_timer: IdleTimer,
    max_silence: Duration,
) -> (FrameReader, FrameSender, FrameWriter) {
    let ((sink, stream), (sender, frames)) = (socket.split(), FrameSender::new());
    let is_writing = Arc::new(AtomicBool::new(false));
    let writer = FrameWriter { sink, frames, is_writing: is_writing.clone() };
    (
        FrameReader { stream, decoder: Decoder::default(), idle_timer, max_silence, is_writing },
        sender,
        writer,
    )
}

/// Queues frames for a [`FrameWriter`], which writes them in order. Once the link has ended they
/// are discarded, which is safe because the end of a link resets every stream.
#[derive(Clone)]
pub(super) struct FrameSender {
    frames: mpsc::Sender<(Bytes, Option<SendPermit>)>,
    permits: Arc<Semaphore>,
}

/// The right to queue one data frame, which may be large.
pub(super) struct SendPermit {
    _permit: Option<OwnedSemaphorePermit>,
}

impl FrameSender {
    pub fn new() -> (Self, mpsc::Receiver<(Bytes, Option<SendPermit>)>) {
        let (frames, receiver) = mpsc::channel(MAX_WAITING_FRAMES);
        (Self { frames, permits: Arc::new(Semaphore::new(MAX_WAITING_DATA_FRAMES)) }, receiver)
    }

    /// Waits for the right to queue a data frame. Permits are given in the order of asking, so a
    /// busy connection cannot starve another.
    pub async fn permit(&self) -> SendPermit {
        SendPermit { _permit: self.permits.clone().acquire_owned().await.ok() }
    }

    pub async fn send(&self, frame: Bytes, permit: SendPermit) {
        self.frames.send((frame, Some(permit))).await.ok();
    }

    /// Queues a message without data, which needs no permit. The task that reads the link sends
    /// these, and if both ends stopped reading to wait for a full link, they would deadlock.
    pub async fn send_control(&self, message: frame::Message) {
        self.frames.send((message.encode(), None)).await.ok();
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.frames.same_channel(&other.frames)
    }
}

/// The receiving half of a link.
pub(super) struct FrameReader {
    stream: SplitStream<TunnelSocket>,
    decoder: Decoder,
    idle_timer: IdleTimer,
    max_silence: Duration,
    is_writing: Arc<AtomicBool>,
}

impl FrameReader {
    /// Waits for the next frame. The peer's silence is timed only while this is awaited. It is safe
    /// to cancel.
    pub async fn next(&mut self) -> Result<Frame, LinkEnd> {
        loop {
            // Frames that are already buffered cost no I/O, and so would never yield by themselves.
            tokio::task::coop::consume_budget().await;
            if let Some(frame) = self.decoder.next_frame()? {
                return Ok(frame);
            }
            let silence = async {
                self.idle_timer.until_idle(self.max_silence).await;
                if self.is_writing.load(Ordering::Relaxed) {
                    self.idle_timer.until_idle(MAX_SILENCE_WHEN_BLOCKED).await;
                }
            };
            let message = tokio::select! {
                biased;
                message = self.stream.next() => message.ok_or(Error::ConnectionClosed)??,
                () = silence => return Err(NetError::new("it stopped answering pings").into()),
            };
            match message {
                Message::Binary(piece) => self.decoder.feed(piece),
                Message::Text(_) => return Err(Violation("a text frame was sent").into()),
                Message::Close(frame) => {
                    let reason = frame.map_or("no code".into(), |frame| {
                        format!("{} {}", frame.code, frame.reason)
                    });
                    return Err(LinkEnd::Closed(harmless(&reason, 130)));
                }
                // The library answers a ping by itself.
                Message::Ping(_) | Message::Pong(_) | Message::Frame(_) => {}
            }
        }
    }
}

/// The sending half of a link.
pub(super) struct FrameWriter {
    sink: SplitSink<TunnelSocket, Message>,
    frames: mpsc::Receiver<(Bytes, Option<SendPermit>)>,
    is_writing: Arc<AtomicBool>,
}

impl FrameWriter {
    /// Writes queued frames and regular pings until the link fails. Each frame goes in a WebSocket
    /// message of its own, as AWS's proxy needs.
    pub async fn run(&mut self) -> LinkEnd {
        let mut pings = interval_at(Instant::now() + PING_INTERVAL, PING_INTERVAL);
        pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let message = tokio::select! {
                biased;
                _ = pings.tick() => Message::Ping(Bytes::new()),
                Some((frame, _permit)) = self.frames.recv() => Message::Binary(frame),
            };
            self.is_writing.store(true, Ordering::Relaxed);
            if let Err(error) = self.sink.send(message).await {
                return error.into();
            }
            self.is_writing.store(false, Ordering::Relaxed);
        }
    }

    /// Sends a close frame, or the answer to one.
    pub async fn close(mut self, code: CloseCode, reason: &'static str) {
        let closing = async {
            self.sink
                .send(Message::Close(Some(CloseFrame { code, reason: reason.into() })))
                .await
                .ok();
            self.sink.close().await
        };
        timeout(Duration::from_secs(2), closing).await.ok();
    }
}
