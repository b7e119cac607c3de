//! The client's end of a collection: the handshake, deliveries, and the watch for a dead server.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::Role;
use tokio_tungstenite::tungstenite::{self, Message};

use super::error::{ClientError, MAX_SILENCE};
use crate::clock::Timestamp;
use crate::memory::Budget;
use crate::message::{
    Challenge, ChallengeResponse, DetachedSignature, ParcelDelivery, Purpose, Signer,
};
use crate::net::{Answer, IdleTimer, PayloadBuffer, Stream, WebSocketLimits};
use crate::text_file::harmless;
use crate::transport::poweb::protocol::MAX_REASON_LEN;

/// How often we send a pong unasked while we are not reading, and so cannot see the server's pings.
pub const PONG_INTERVAL: Duration = Duration::from_secs(2);
/// The largest message that is read. It is well above the largest parcel, so that a parcel which is
/// a little too large is read and dropped, and not offered for ever.
const MAX_MESSAGE_SIZE: usize = 9 << 20;

/// An open collection.
pub struct CollectionStream {
    socket: WebSocketStream<PayloadBuffer<Box<dyn Stream>>>,
    idle_timer: IdleTimer,
    /// When we were last unable to read. The server's silence counts from then at the earliest.
    paused_at: Instant,
    /// When to look for silence, unless something arrives first.
    next_check: Instant,
    /// The `Date` of the server's answer to the upgrade, if it gave one.
    pub server_time: Option<Timestamp>,
}

/// What a server sends in a collection.
pub enum CollectionEvent {
    Ping,
    /// A parcel, with the id by which to acknowledge it.
    Delivery {
        id: String,
        parcel: Bytes,
    },
    /// The server has no more parcels, and has closed the collection.
    Complete,
}

impl CollectionStream {
    /// Answers the server's challenge, on a connection that `answer` has upgraded to a WebSocket.
    pub(super) async fn open(
        answer: Answer,
        stream: Box<dyn Stream>,
        signer: Signer<'_>,
        memory: Arc<Budget>,
    ) -> Result<Self, ClientError> {
        // The payload buffer holds the messages, so the WebSocket itself reads only control frames.
        let limits =
            WebSocketLimits { read_buffer: 256, unsent: 64 << 10, frame: 256, message: 256 };
        let (idle_timer, stream) = IdleTimer::watch_reads(stream);
        let socket =
            limits.apply(PayloadBuffer::new(stream, MAX_MESSAGE_SIZE, memory), Role::Client).await;
        let server_time = answer.date();
        let (paused_at, next_check) = (Instant::now(), Instant::now() + PONG_INTERVAL);
        let mut collection = Self { socket, idle_timer, paused_at, next_check, server_time };
        let challenge = loop {
            if let Some(message) = collection.receive().await? {
                break message;
            }
        };
        let nonce = Challenge::decode(&challenge)?.nonce;
        let signature = DetachedSignature::sign(Purpose::CollectionHandshake, nonce, signer)?;
        let response = ChallengeResponse { signatures: vec![&signature] }.encode();
        collection.socket.send(Message::binary(response)).await?;
        Ok(collection)
    }

    /// Waits for the next event. The server's pings are answered only while this is awaited. The
    /// future may be dropped without losing anything.
    pub async fn next(&mut self) -> Result<CollectionEvent, ClientError> {
        let message = match self.receive().await {
            Ok(Some(message)) => message,
            Ok(None) => return Ok(CollectionEvent::Ping),
            Err(ClientError::Closed(1000, _)) => return Ok(CollectionEvent::Complete),
            Err(error) => return Err(error),
        };
        let ParcelDelivery { id, parcel } = ParcelDelivery::decode(&message)?;
        Ok(CollectionEvent::Delivery { id: id.into(), parcel: message.slice_ref(parcel) })
    }

    /// Tells the server that it may delete the parcel of this delivery.
    pub async fn acknowledge(&mut self, id: String) -> Result<(), ClientError> {
        Ok(self.socket.send(Message::text(id)).await?)
    }

    /// Whether part of a parcel has arrived, and not the rest.
    pub fn is_within_parcel(&self) -> bool {
        self.socket.get_ref().is_within_message()
    }

    /// Tells the server that we are still there (RFC 6455, section 5.5.3). This is for a caller who
    /// cannot take more just now, and so does not see pings.
    pub async fn send_unsolicited_pong(&mut self) -> Result<(), ClientError> {
        self.paused_at = Instant::now();
        Ok(self.socket.send(Message::Pong(Bytes::new())).await?)
    }

    /// Sends a close frame, or answers the server's, without waiting long for a link that may be
    /// dead.
    pub async fn close(mut self) {
        timeout(Duration::from_millis(500), self.socket.close(None)).await.ok();
    }

    /// Fails if the server has been silent for too long. Time that we spend waiting for memory is
    /// not the server's silence.
    async fn check_for_silence(&mut self) -> Result<(), ClientError> {
        if self.socket.get_ref().is_waiting() {
            self.send_unsolicited_pong().await?;
        }
        let (deadline, now) =
            (self.paused_at.max(self.idle_timer.last_activity()) + MAX_SILENCE, Instant::now());
        self.next_check = deadline.min(now + PONG_INTERVAL);
        if deadline <= now {
            return Err(ClientError::Silent);
        }
        Ok(())
    }

    /// Returns the next binary message, or `None` for a ping.
    async fn receive(&mut self) -> Result<Option<Bytes>, ClientError> {
        loop {
            tokio::task::coop::consume_budget().await;
            let next = tokio::select! {
                biased;
                next = self.socket.next() => next,
                () = sleep_until(self.next_check) => {
                    self.check_for_silence().await?;
                    continue;
                }
            };
            match next.ok_or(tungstenite::Error::ConnectionClosed)?? {
                Message::Binary(_) => return Ok(Some(self.socket.get_mut().take_message())),
                Message::Text(_) => drop(self.socket.get_mut().take_message()),
                Message::Ping(_) => return Ok(None),
                Message::Close(Some(frame)) => {
                    return Err(ClientError::Closed(
                        frame.code.into(),
                        harmless(&frame.reason, MAX_REASON_LEN),
                    ));
                }
                // The desktop gateway gives no code when it is done.
                Message::Close(None) => return Err(ClientError::Closed(1000, String::new())),
                Message::Pong(_) | Message::Frame(_) => {}
            }
        }
    }
}

#[cfg(test)]
mod tests;
