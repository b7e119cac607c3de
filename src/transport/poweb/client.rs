//! A PoWeb client.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use hyper::{StatusCode, header};
use jiff::fmt::rfc2822::DateTimeParser;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::Role;
use tokio_tungstenite::tungstenite::{self, Message};

use super::link::MAX_REASON_LEN;
use super::{
    CLOSE_UPON_COMPLETION, COUNTERSIGNATURE_SCHEMES, KEEP_ALIVE, Mode, STREAMING_MODE_HEADERS,
    media_type,
};
use crate::clock::Timestamp;
use crate::memory::Budget;
use crate::message::{
    Challenge, ChallengeResponse, DetachedSignature, Malformed, ParcelDelivery, Purpose,
    Registration, RegistrationRequest, Signer,
};
use crate::net::{
    Answer, Content, HttpClient, IdleTimer, NetError, PayloadBuffer, Post, PostError, Route,
    Stream, WebSocketLimits, harmless, open_websocket,
};
use crate::pki::PrivateKey;

/// A server pings every 5 s (RS-016). Any octet counts, since on a slow link a ping can wait
/// behind one long message for minutes.
const MAX_SILENCE: Duration = Duration::from_secs(7);
/// How often we show life while we do not read, and so cannot see the server's pings.
pub(super) const PONG_INTERVAL: Duration = Duration::from_secs(2);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
/// Above the largest parcel, so that one a little too large is dropped, and not offered for ever.
const MAX_MESSAGE_SIZE: usize = 9 << 20;

/// Each is safe to log.
#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error(transparent)]
    Connection(#[from] PostError),
    #[error("the connection broke: nothing came for {} s", MAX_SILENCE.as_secs())]
    Silent,
    #[error("the gateway answered {0}")]
    Refused(Box<Answer>),
    #[error("the gateway ended the collection with code {0} ({1})")]
    Closed(u16, String),
    #[error("a message is malformed: {0}")]
    Malformed(#[from] Malformed),
}

impl ClientError {
    /// Whether the gateway has said that it does not serve us.
    pub fn is_refusal(&self) -> bool {
        matches!(self.status(), Some(401 | 403))
    }

    pub fn status(&self) -> Option<u16> {
        if let Self::Refused(answer) = self { Some(answer.status.as_u16()) } else { None }
    }
}

impl From<tungstenite::Error> for ClientError {
    fn from(error: tungstenite::Error) -> Self {
        let reason = match error {
            tungstenite::Error::Io(error) => NetError::caused_by(&error),
            other => NetError::new(other),
        };
        PostError::Broken(reason.about("the connection broke")).into()
    }
}

pub struct Client {
    pub http: HttpClient,
    /// Ends in `/v1`.
    base: String,
}

impl Client {
    pub fn new(route: Route, base: String) -> Self {
        Self { http: HttpClient::new(route), base }
    }

    pub async fn register(&self, key: &PrivateKey) -> Result<Registration, ClientError> {
        let digest = Bytes::from(hex::encode(key.id().0));
        let headers = &[(header::CONTENT_TYPE, media_type::KEY_DIGEST)];
        let post = Post { headers, content: &digest };
        // Deployed software has the first, and RS-016 the second.
        let authorization = match self.post("pre-registrations", post).await {
            Err(error) if error.status() == Some(404) => self.post("pre-registration", post).await,
            answered => answered,
        };
        let request = Bytes::from(RegistrationRequest::sign(&authorization?.body, key));
        let headers = &[(header::CONTENT_TYPE, media_type::REQUEST)];
        Ok(Registration::decode(
            &self.post("nodes", Post { headers, content: &request }).await?.body,
        )?)
    }

    /// Only 202 says that the parcel is stored: a captive portal would answer 200.
    pub async fn deliver(
        &self,
        parcel: &dyn Content,
        countersignature: &[u8],
    ) -> Result<(), ClientError> {
        let token = format!("{} {}", COUNTERSIGNATURE_SCHEMES[0], BASE64.encode(countersignature));
        let headers =
            &[(header::CONTENT_TYPE, media_type::PARCEL), (header::AUTHORIZATION, &token)];
        match self.post("parcels", Post { headers, content: parcel }).await? {
            answer if answer.status == StatusCode::ACCEPTED => Ok(()),
            answer => Err(ClientError::Refused(answer.into())),
        }
    }

    async fn post(&self, endpoint: &str, post: Post<'_>) -> Result<Answer, ClientError> {
        let (_, answer) = self.http.post(&format!("{}/{endpoint}", self.base), post).await?;
        if answer.status.is_success() {
            Ok(answer)
        } else {
            Err(ClientError::Refused(answer.into()))
        }
    }

    /// Returns once the handshake has been sent. The server says nothing if it is good.
    pub async fn collect(
        &self,
        signer: Signer<'_>,
        mode: Mode,
        memory: Arc<Budget>,
    ) -> Result<Collection, ClientError> {
        let (server, stream) = self.http.open().await.map_err(PostError::Unreachable)?;
        let mode = if mode == Mode::KeepAlive { KEEP_ALIVE } else { CLOSE_UPON_COMPLETION };
        let (path, headers) = (
            format!("{}/parcel-collection", self.base),
            STREAMING_MODE_HEADERS.map(|name| (name, mode)),
        );
        let (answer, stream) =
            open_websocket(stream, (&server, &path), &headers).await.map_err(PostError::Broken)?;
        let Some(stream) = stream else { return Err(ClientError::Refused(answer.into())) };
        let opening = Collection::open(answer, stream, signer, memory);
        let late = |_| PostError::Broken(NetError::new("there was no challenge in 30 s"));
        timeout(HANDSHAKE_TIMEOUT, opening).await.map_err(late)?
    }
}

pub struct Collection {
    socket: WebSocketStream<PayloadBuffer<Box<dyn Stream>>>,
    idle_timer: IdleTimer,
    /// The server's silence counts only from when we were last ready to read.
    paused_at: Instant,
    next_check: Instant,
    /// What the server's clock said at the start, if it told.
    pub server_time: Option<Timestamp>,
}

pub enum Event {
    Ping,
    Delivery {
        id: String,
        parcel: Bytes,
    },
    /// The server has no more, and has closed the collection.
    Complete,
}

impl Collection {
    async fn open(
        answer: Answer,
        stream: Box<dyn Stream>,
        signer: Signer<'_>,
        memory: Arc<Budget>,
    ) -> Result<Self, ClientError> {
        // With the messages diverted, the socket itself reads only control frames.
        let limits =
            WebSocketLimits { read_buffer: 256, unsent: 64 << 10, frame: 256, message: 256 };
        let (idle_timer, stream) = IdleTimer::watch_reads(stream);
        let socket =
            limits.apply(PayloadBuffer::new(stream, MAX_MESSAGE_SIZE, memory), Role::Client).await;
        let date = answer.headers.get(header::DATE);
        let date = date.and_then(|date| DateTimeParser::new().parse_timestamp(date).ok());
        let server_time = date.map(|date| Timestamp::from_unix(date.as_second()));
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

    /// Pings are answered only while this is awaited. Nothing is lost if it is dropped.
    pub async fn next(&mut self) -> Result<Event, ClientError> {
        let message = match self.receive().await {
            Ok(Some(message)) => message,
            Ok(None) => return Ok(Event::Ping),
            Err(ClientError::Closed(1000, _)) => return Ok(Event::Complete),
            Err(error) => return Err(error),
        };
        let ParcelDelivery { id, parcel } = ParcelDelivery::decode(&message)?;
        Ok(Event::Delivery { id: id.into(), parcel: message.slice_ref(parcel) })
    }

    pub async fn acknowledge(&mut self, id: String) -> Result<(), ClientError> {
        Ok(self.socket.send(Message::text(id)).await?)
    }

    pub fn is_within_parcel(&self) -> bool {
        self.socket.get_ref().is_within_message()
    }

    /// For a caller who cannot take more just now. A pong that nobody has asked for tells the
    /// server that we are still there (RFC 6455, section 5.5.3).
    pub async fn show_life(&mut self) -> Result<(), ClientError> {
        self.paused_at = Instant::now();
        Ok(self.socket.send(Message::Pong(Bytes::new())).await?)
    }

    /// Says goodbye, or answers the server's, without waiting long for a link that may be dead.
    pub async fn close(mut self) {
        timeout(Duration::from_millis(500), self.socket.close(None)).await.ok();
    }

    /// Deals with a socket that has given nothing for a while.
    async fn check_life(&mut self) -> Result<(), ClientError> {
        if self.socket.get_ref().is_waiting() {
            self.show_life().await?;
        }
        let (deadline, now) =
            (self.paused_at.max(self.idle_timer.last_activity()) + MAX_SILENCE, Instant::now());
        self.next_check = deadline.min(now + PONG_INTERVAL);
        if deadline <= now {
            return Err(ClientError::Silent);
        }
        Ok(())
    }

    /// A message, or nothing for a ping.
    async fn receive(&mut self) -> Result<Option<Bytes>, ClientError> {
        loop {
            tokio::task::coop::consume_budget().await;
            let next = tokio::select! {
                biased;
                next = self.socket.next() => next,
                () = sleep_until(self.next_check) => {
                    self.check_life().await?;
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
