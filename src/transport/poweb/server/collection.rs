//! The collection endpoint: from the HTTP upgrade, through the handshake, to the close frame.

use std::sync::Arc;
use std::time::Duration;

use hyper::{StatusCode, header};
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::handshake::server::create_response_with_body;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;

use super::session::CollectionSession;
use super::socket::{self, SocketEnding, SocketHandle, UpgradedSocket};
use super::{PowebServer, refuse_browsers};
use crate::gateway::{Action, Collector};
use crate::message::Challenge;
use crate::net::http::{ConnectionInfo, Request, Response};
use crate::net::{BufferCost, Meter, Problem};
use crate::secret::random_bytes;
use crate::transport::poweb::protocol::{STREAMING_MODE_HEADERS, StreamingMode, TRY_AGAIN};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

impl PowebServer {
    /// Accepts the upgrade to a WebSocket, and spawns the task that serves the collection. A
    /// browser is upgraded too, and then refused with a close code.
    pub(super) fn open_collection(
        self: Arc<Self>,
        request: Request,
        info: Arc<ConnectionInfo>,
    ) -> Result<Response, Problem> {
        let origin_check = refuse_browsers(&request);
        let Ok(response) = create_response_with_body(&request, Default::default) else {
            origin_check?;
            let problem =
                Problem::new(StatusCode::UPGRADE_REQUIRED, "this endpoint is a WebSocket");
            return Err(problem
                .with(header::UPGRADE, "websocket")
                .with(header::SEC_WEBSOCKET_VERSION, "13"));
        };
        if origin_check.is_ok() {
            self.gateway.time.check_ready()?;
        }
        let permit = self.collections.try_take(None).ok_or_else(|| {
            Problem::new(StatusCode::SERVICE_UNAVAILABLE, "too many collections are open")
        })?;
        let mode = streaming_mode(&request);
        let upgrade = hyper::upgrade::on(request);
        self.tasks.tracker.clone().spawn(async move {
            let Ok(upgraded) = upgrade.await else { return };
            info.meter().switch_to(BufferCost::COLLECTION);
            let mut socket = socket::accept(upgraded).await;
            let ending = match origin_check {
                Ok(()) => self.collect(&mut socket, mode, info.meter()).await,
                Err(problem) => SocketEnding::close(CloseCode::Policy, problem.reason),
            };
            match &ending {
                SocketEnding::Close(code, reason)
                    if ![CloseCode::Normal, TRY_AGAIN].contains(code) =>
                {
                    self.gateway.health.note_refusal(
                        Action::Collection,
                        info.peer.ip(),
                        code.into(),
                        reason,
                    );
                }
                _ => tracing::debug!(?ending, "a collection ended"),
            }
            Box::pin(socket::finish(socket, ending)).await;
            drop((permit, info));
        });
        Ok(response)
    }

    /// Serves a collection until it ends. Whatever ends it, the acknowledgements that have been
    /// read are committed before this returns.
    async fn collect(
        &self,
        socket: &mut UpgradedSocket,
        mode: StreamingMode,
        meter: &Meter,
    ) -> SocketEnding {
        let (mut handle, driver) = SocketHandle::new();
        let mut session = None;
        let conversation = async {
            let collector = Box::pin(self.handshake(&mut handle)).await?;
            session.insert(CollectionSession::new(collector, mode)).run(&mut handle).await
        };
        let ending = tokio::select! {
            biased;
            () = self.tasks.stopping.cancelled() => {
                SocketEnding::close(TRY_AGAIN, "the gateway is stopping")
            }
            Err(ending) = conversation => ending,
            ending = driver.run(socket, meter) => ending,
        };
        match session {
            Some(session) => {
                Box::pin(session.finish(&mut handle, &ending)).await.err().unwrap_or(ending)
            }
            None => ending,
        }
    }

    /// Challenges the client to sign a nonce, and returns the queue of the nodes that it proves to
    /// be.
    async fn handshake(&self, handle: &mut SocketHandle) -> Result<Collector, SocketEnding> {
        let nonce = random_bytes();
        handle.send(Challenge { nonce: &nonce }.encode().into(), true, true).await?;
        let response = timeout(HANDSHAKE_TIMEOUT, handle.incoming.recv()).await;
        let late =
            |_| SocketEnding::close(CloseCode::Unsupported, "no handshake response in 10 seconds");
        let response = response.map_err(late)?.ok_or(SocketEnding::Broken)?;
        self.gateway.collections.start_collection(nonce, response).await.map_err(|denial| {
            if denial.cause.is_final() {
                SocketEnding::close(CloseCode::Unsupported, denial)
            } else {
                denial.into()
            }
        })
    }
}

fn streaming_mode(request: &Request) -> StreamingMode {
    let mut values = STREAMING_MODE_HEADERS.iter().filter_map(|name| request.headers().get(*name));
    let closing = StreamingMode::CloseUponCompletion.header_value();
    if values.any(|value| value.as_bytes().eq_ignore_ascii_case(closing.as_bytes())) {
        StreamingMode::CloseUponCompletion
    } else {
        StreamingMode::KeepAlive
    }
}
