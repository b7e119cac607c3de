//! The local proxy: it keeps a connection to the service, and carries one stream at a time on it.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use hyper::HeaderMap;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tokio_tungstenite::tungstenite::protocol::Role;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_util::task::AbortOnDropHandle;

use super::frame::Message;
use super::local::{self, Carrier, Local};
use super::protocol::{Effect, Mode, Session};
use super::socket::{self, Ending, Inbox, Socket};
use super::{ACCESS_TOKEN, CHANNEL_ID, CLIENT_TOKEN, MODE_PARAMETER, PATH, SUBPROTOCOL, Token};
use crate::config::Authority;
use crate::net::{Backoff, Dialer, NetError, Pulse, Stream, harmless, open_websocket};
use crate::pki::random_bytes;

const RECONNECTION: Duration = Duration::from_millis(2500);
const AFTER_SERVER_ERRORS: Backoff = Backoff::new(RECONNECTION, Duration::from_secs(240));
const MAX_SILENCE: Duration = Duration::from_secs(25);
/// Streams that have ended may still be writing. Beyond this many, the oldest is hurried.
const MAX_FINISHING: usize = 8;
const HURRY: Duration = Duration::from_secs(2);
const LAST_FLUSH: Duration = Duration::from_secs(10);
/// The peer's reset waits behind its data, so an app that hangs would block the tunnel for ever.
const MAX_STALL: Duration = Duration::from_secs(300);

pub struct Proxy {
    pub dialer: Dialer,
    pub endpoint: Authority,
    pub access_token: Token,
    pub client_token: Token,
}

enum Failure {
    Refused(NetError),
    ServerError(NetError),
    Network(NetError),
}

impl Proxy {
    /// Returns when the service says that the tunnel is over, or fails if it refuses us.
    pub async fn run(&self, local: Local) -> Result<(), NetError> {
        let mode = local.mode();
        let session = Session::new(mode, u16::from_be_bytes(random_bytes()).into());
        let mut streams = Streams { local, session, current: None, tasks: VecDeque::new() };
        let (mut backoff, mut last_complaint) = (AFTER_SERVER_ERRORS, None);
        let verdict = loop {
            let (complaint, wait) = match self.connect(mode).await {
                Ok((socket, pulse)) => {
                    (backoff, last_complaint) = (AFTER_SERVER_ERRORS, None);
                    match streams.serve(socket, pulse).await {
                        Ending::Closed(reason) => {
                            tracing::info!("the tunnel has been closed: {reason}");
                            break Ok(());
                        }
                        ending => (NetError::new(ending).about("the link has ended"), RECONNECTION),
                    }
                }
                Err(Failure::Refused(refusal)) => break Err(refusal),
                Err(Failure::ServerError(error)) => (error, backoff.next_exact_wait()),
                Err(Failure::Network(error)) => (error, RECONNECTION),
            };
            if last_complaint.replace(complaint.clone()).as_ref() != Some(&complaint) {
                tracing::warn!("{complaint}; the tunnel will be tried again");
            }
            sleep(wait).await;
        };
        timeout(LAST_FLUSH, join_all(streams.tasks)).await.ok();
        verdict
    }

    async fn connect(&self, mode: Mode) -> Result<(Socket, Pulse), Failure> {
        let endpoint = &self.endpoint;
        let path = format!("{PATH}?{MODE_PARAMETER}={}", mode.name());
        let headers = [
            ("sec-websocket-protocol", SUBPROTOCOL),
            (ACCESS_TOKEN, self.access_token.secret()),
            (CLIENT_TOKEN, self.client_token.secret()),
            ("user-agent", concat!("awalad/", env!("CARGO_PKG_VERSION"))),
        ];
        let (pulse, stream) =
            Pulse::of_reads(self.dialer.open(endpoint).await.map_err(Failure::Network)?);
        let opened = open_websocket(stream, (endpoint, &path), &headers).await;
        let (mut answer, stream) =
            opened.map_err(|error| Failure::Network(error.about(endpoint)))?;
        let channel = self.channel(&answer.headers);
        let Some(stream) = stream else {
            answer.body = self.redact(&answer.body).into();
            let error = NetError::new(format!("{endpoint} answered {answer} ({channel})"));
            return Err(if answer.status.is_client_error() {
                Failure::Refused(error)
            } else {
                Failure::ServerError(error)
            });
        };
        if answer.headers.get("sec-websocket-protocol").is_none_or(|chosen| chosen != SUBPROTOCOL) {
            return Err(Failure::ServerError(
                NetError::new("it does not speak V1").about(endpoint),
            ));
        }
        tracing::info!("connected to {endpoint} as the {} ({channel})", mode.name());
        Ok((socket::LIMITS.apply(stream, Role::Client).await, pulse))
    }

    fn channel(&self, headers: &HeaderMap) -> String {
        let id = headers.get(CHANNEL_ID).map_or("none".into(), |id| self.redact(id.as_bytes()));
        format!("{CHANNEL_ID}: {}", harmless(&id, 100))
    }

    /// A server may quote what it was sent.
    fn redact(&self, text: &[u8]) -> String {
        let text = String::from_utf8_lossy(text).replace(self.access_token.secret(), "TOKEN");
        text.replace(self.client_token.secret(), "TOKEN")
    }
}

struct Streams {
    local: Local,
    session: Session,
    /// Dropping it ends the stream's local connection, once that has been given all that came.
    current: Option<(mpsc::Sender<Bytes>, oneshot::Receiver<()>)>,
    tasks: VecDeque<AbortOnDropHandle<()>>,
}

impl Streams {
    async fn serve(&mut self, socket: Socket, pulse: Pulse) -> Ending {
        let (mut inbox, outgoing, mut outbox) = socket::split(socket, pulse, MAX_SILENCE);
        let ending = tokio::select! {
            biased;
            Err(ending) = self.follow(&mut inbox, &outgoing) => ending,
            ending = outbox.run() => ending,
        };
        self.end();
        match ending {
            Ending::Closed(_) => outbox.close(CloseCode::Normal, "").await,
            Ending::Violation(violation) => outbox.close(CloseCode::Protocol, violation.0).await,
            Ending::Lost(_) => {}
        }
        ending
    }

    async fn follow(
        &mut self,
        inbox: &mut Inbox,
        outgoing: &mpsc::Sender<Bytes>,
    ) -> Result<Infallible, Ending> {
        loop {
            // V1 has one stream, so the next client is let in only when there is none.
            let local = async {
                match &mut self.current {
                    Some((_, alive)) => alive.await.ok().and(None),
                    None => Some(self.local.next_client().await),
                }
            };
            tokio::select! {
                frame = inbox.next() => self.receive(frame?.message, outgoing).await?,
                client = local => match client {
                    Some(client) => {
                        let id = self.session.start();
                        outgoing.send(Message::Start(id).encode()).await.ok();
                        self.open(id, async { Ok(client) }, outgoing).await;
                    }
                    None => self.end(),
                },
            }
        }
    }

    async fn receive(
        &mut self,
        message: Message,
        outgoing: &mpsc::Sender<Bytes>,
    ) -> Result<(), Ending> {
        match (self.session.receive(message)?, &self.local, &mut self.current) {
            (Effect::Open(id), Local::App { app, from }, _) => {
                self.open(id, local::connect(app.clone(), *from), outgoing).await
            }
            // While the local end takes nothing, nor do we, which holds the peer back.
            (Effect::Write(payload), _, Some((incoming, alive))) => tokio::select! {
                biased;
                _ = incoming.send(payload) => {}
                _ = alive => self.end(),
                () = sleep(MAX_STALL) => self.abort("its local end has taken nothing for 5 minutes", outgoing).await,
            },
            (Effect::Close, ..) => self.end(),
            (Effect::Abort, ..) => self.abort("a message has a type that V1 lacks", outgoing).await,
            _ => {}
        }
        Ok(())
    }

    async fn open(
        &mut self,
        id: i32,
        connection: impl Future<Output = io::Result<Box<dyn Stream>>> + Send + 'static,
        outgoing: &mpsc::Sender<Bytes>,
    ) {
        tracing::info!(stream = id, "a stream has started");
        let ((payloads, incoming), (alive, ended)) = (mpsc::channel(2), oneshot::channel());
        self.current = Some((payloads, ended));
        self.tasks.retain(|task| !task.is_finished());
        if self.tasks.len() > MAX_FINISHING
            && let Some(oldest) = self.tasks.pop_front()
            && timeout(HURRY, oldest).await.is_err()
        {
            tracing::info!("an earlier stream's local connection was cut off");
        }
        let carrier = Carrier { id, incoming, outgoing: outgoing.clone(), alive };
        self.tasks.push_back(AbortOnDropHandle::new(tokio::spawn(carrier.carry(connection))));
    }

    async fn abort(&mut self, reason: &str, outgoing: &mpsc::Sender<Bytes>) {
        if let Some(id) = self.session.end() {
            tracing::warn!(stream = id, "resetting the stream: {reason}");
            outgoing.send(Message::Reset(id).encode()).await.ok();
        }
        self.end();
    }

    fn end(&mut self) {
        self.session.end();
        if self.current.take().is_some() {
            tracing::info!("the stream has ended");
        }
    }
}
