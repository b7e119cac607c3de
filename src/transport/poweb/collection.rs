//! The collection endpoint: from the HTTP upgrade, through the handshake, to the close frame.

use std::sync::Arc;
use std::time::Duration;

use hyper::{StatusCode, header};
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::handshake::server::create_response_with_body;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;

use super::link::{self, Ending, Link, Socket, TRY_AGAIN};
use super::server::refuse_browsers;
use super::session::{Mode, Session};
use super::{CLOSE_UPON_COMPLETION, STREAMING_MODE_HEADERS, Server};
use crate::gateway::{Action, Collector};
use crate::message::Challenge;
use crate::net::http::{ConnectionInfo, Request, Response};
use crate::net::{BufferCost, Meter, Problem};
use crate::pki::random_bytes;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

impl Server {
    pub(super) fn open_collection(
        self: Arc<Self>,
        request: Request,
        info: Arc<ConnectionInfo>,
    ) -> Result<Response, Problem> {
        let browser = refuse_browsers(&request);
        let Ok(response) = create_response_with_body(&request, Default::default) else {
            browser?;
            let problem =
                Problem::new(StatusCode::UPGRADE_REQUIRED, "this endpoint is a WebSocket");
            return Err(problem
                .with(header::UPGRADE, "websocket")
                .with(header::SEC_WEBSOCKET_VERSION, "13"));
        };
        if browser.is_ok() {
            self.gateway.check_ready()?;
        }
        let permit = self.collections.try_take(None).ok_or_else(|| {
            Problem::new(StatusCode::SERVICE_UNAVAILABLE, "too many collections are open")
        })?;
        let mode = streaming_mode(&request);
        let upgrade = hyper::upgrade::on(request);
        self.tasks.tracker.clone().spawn(async move {
            let Ok(upgraded) = upgrade.await else { return };
            info.meter().switch_to(BufferCost::COLLECTION);
            let mut socket = link::accept(upgraded).await;
            let ending = match browser {
                Ok(()) => self.collect(&mut socket, mode, info.meter()).await,
                Err(problem) => Ending::close(CloseCode::Policy, problem.reason),
            };
            match &ending {
                Ending::Close(code, reason) if ![CloseCode::Normal, TRY_AGAIN].contains(code) => {
                    self.gateway.note_refusal(
                        Action::Collection,
                        info.peer.ip(),
                        code.into(),
                        reason,
                    );
                }
                _ => tracing::debug!(?ending, "a collection ended"),
            }
            Box::pin(link::finish(socket, ending)).await;
            drop((permit, info));
        });
        Ok(response)
    }

    /// Whatever ends it, the acknowledgements that have been read are committed first.
    async fn collect(&self, socket: &mut Socket, mode: Mode, meter: &Meter) -> Ending {
        let (mut link, supervisor) = Link::new();
        let mut session = None;
        let conversation = async {
            let collector = Box::pin(self.handshake(&mut link)).await?;
            session.insert(Session::new(collector, mode)).run(&mut link).await
        };
        let ending = tokio::select! {
            biased;
            () = self.tasks.stopping.cancelled() => Ending::close(TRY_AGAIN, "the gateway is stopping"),
            Err(ending) = conversation => ending,
            ending = supervisor.run(socket, meter) => ending,
        };
        match session {
            Some(session) => Box::pin(session.finish(&mut link)).await.err().unwrap_or(ending),
            None => ending,
        }
    }

    async fn handshake(&self, link: &mut Link) -> Result<Collector, Ending> {
        let nonce = random_bytes();
        link.send(Challenge { nonce: &nonce }.encode().into(), true, true).await?;
        let response = timeout(HANDSHAKE_TIMEOUT, link.incoming.recv()).await;
        let late = |_| Ending::close(CloseCode::Unsupported, "no handshake response in 10 seconds");
        let response = response.map_err(late)?.ok_or(Ending::Broken)?;
        self.gateway.start_collection(nonce, response).await.map_err(|denial| {
            if denial.cause.is_final() {
                Ending::close(CloseCode::Unsupported, denial)
            } else {
                denial.into()
            }
        })
    }
}

fn streaming_mode(request: &Request) -> Mode {
    let mut values = STREAMING_MODE_HEADERS.iter().filter_map(|name| request.headers().get(*name));
    if values.any(|value| value.as_bytes().eq_ignore_ascii_case(CLOSE_UPON_COMPLETION.as_bytes())) {
        Mode::CloseUponCompletion
    } else {
        Mode::KeepAlive
    }
}
