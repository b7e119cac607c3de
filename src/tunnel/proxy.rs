//! The local proxy: it keeps a link to the relay, and opens a new one whenever that is lost.

use std::time::Duration;

use hyper::HeaderMap;
use tokio::time::sleep;
use tokio_tungstenite::tungstenite::protocol::Role;

use super::link::{LinkHandler, LinkOutcome, TunnelLink};
use super::socket::{self, LinkEnd};
use super::{
    ACCESS_TOKEN, CHANNEL_ID, CLIENT_TOKEN, Local, MODE_PARAMETER, Mode, PATH, SharedStatus,
    TELL_DESTINATION_VERSION, TunnelState, Version,
};
use crate::config::Authority;
use crate::net::{Backoff, Dialer, IdleTimer, NetError, open_websocket};
use crate::secret::Token;
use crate::text_file::harmless;

const RECONNECT_DELAY: Duration = Duration::from_millis(2500);
const AFTER_SERVER_ERRORS: Backoff = Backoff::new(RECONNECT_DELAY, Duration::from_secs(240));

/// The settings of one proxy, which [`Self::run`] runs.
pub struct Proxy {
    pub dialer: Dialer,
    pub endpoint: Authority,
    pub access_token: Token,
    pub client_token: Token,
    /// The version that the user says the other proxy speaks.
    pub peer_version: Option<Version>,
    /// Whether it is an error for a local service to be missing from the tunnel. That is so for
    /// services that were given for this tunnel alone, while those in a config file may be meant
    /// for many tunnels.
    pub needs_every_service: bool,
    pub status: SharedStatus,
}

/// Why a link could not be opened, which decides whether and when to try again.
enum ConnectError {
    Refused(NetError),
    ServerError(NetError),
    Network(NetError),
}

impl Proxy {
    /// Runs until the relay says that the tunnel is over. Fails if the relay refuses us, or if the
    /// tunnel's services do not match the local ones.
    pub async fn run(&self, local: Local) -> Result<(), NetError> {
        let mode = local.mode();
        let mut handler = LinkHandler::new(
            local,
            self.status.clone(),
            self.peer_version,
            self.needs_every_service,
        );
        let (mut backoff, mut last_error) = (AFTER_SERVER_ERRORS, None);
        let result = loop {
            let (error, wait) = match self.connect(mode).await {
                Ok(link) => {
                    (backoff, last_error) = (AFTER_SERVER_ERRORS, None);
                    match handler.serve(link).await {
                        LinkOutcome::Unusable(problem) => break Err(problem),
                        LinkOutcome::Ended(LinkEnd::Closed(reason)) => {
                            tracing::info!("the tunnel has been closed: {reason}");
                            break Ok(());
                        }
                        LinkOutcome::Ended(ending) => {
                            (NetError::new(ending).about("the link has ended"), RECONNECT_DELAY)
                        }
                    }
                }
                Err(ConnectError::Refused(refusal)) => break Err(refusal),
                Err(ConnectError::ServerError(error)) => (error, backoff.next_exact_wait()),
                Err(ConnectError::Network(error)) => (error, RECONNECT_DELAY),
            };
            self.status.set_down(TunnelState::Connecting, Some(error.to_string()));
            if last_error.replace(error.clone()).as_ref() != Some(&error) {
                tracing::warn!("{error}; the tunnel will be tried again");
            }
            sleep(wait).await;
        };
        match &result {
            Ok(()) => self.status.set_down(TunnelState::Closed, None),
            Err(problem) => self.status.set_down(TunnelState::Refused, Some(problem.to_string())),
        }
        handler.flush().await;
        result
    }

    async fn connect(&self, mode: Mode) -> Result<TunnelLink, ConnectError> {
        let endpoint = &self.endpoint;
        let path = format!("{PATH}?{MODE_PARAMETER}={}", mode.name());
        // If the peer speaks V1, a link of a later version has nothing to add.
        let offered: &[Version] = match self.peer_version {
            Some(Version::V1) => &[Version::V1],
            _ => &Version::NEWEST_FIRST,
        };
        let subprotocols: Vec<_> = offered.iter().map(|version| version.subprotocol()).collect();
        let subprotocols = subprotocols.join(", ");
        let headers = [
            ("sec-websocket-protocol", subprotocols.as_str()),
            (TELL_DESTINATION_VERSION, "1"),
            (ACCESS_TOKEN, self.access_token.secret()),
            (CLIENT_TOKEN, self.client_token.secret()),
            ("user-agent", concat!("awalad/", env!("CARGO_PKG_VERSION"))),
        ];
        let (idle_timer, stream) = IdleTimer::watch_reads(
            self.dialer.open(endpoint).await.map_err(ConnectError::Network)?,
        );
        let opened = open_websocket(stream, (endpoint, &path), &headers).await;
        let (mut answer, stream) =
            opened.map_err(|error| ConnectError::Network(error.about(endpoint)))?;
        let channel = self.channel(&answer.headers);
        let Some(stream) = stream else {
            answer.body = self.redact(&answer.body).into();
            let error = NetError::new(format!("{endpoint} answered {answer} ({channel})"));
            return Err(if answer.status.is_client_error() {
                ConnectError::Refused(error)
            } else {
                ConnectError::ServerError(error)
            });
        };
        let chosen = answer.headers.get("sec-websocket-protocol");
        let version = chosen.and_then(|chosen| Version::of_subprotocol(chosen.as_bytes()));
        let Some(version) = version.filter(|version| offered.contains(version)) else {
            let error = NetError::new("it speaks none of the versions that were offered");
            return Err(ConnectError::ServerError(error.about(endpoint)));
        };
        let (mode, name) = (mode.name(), version.name());
        tracing::info!("connected to {endpoint} as the {mode} ({channel}), in {name}");
        Ok(TunnelLink {
            socket: socket::LIMITS.apply(stream, Role::Client).await,
            idle_timer,
            version,
        })
    }

    /// Describes the id that the relay gave this link, for the log.
    fn channel(&self, headers: &HeaderMap) -> String {
        let id = headers.get(CHANNEL_ID).map_or("none".into(), |id| self.redact(id.as_bytes()));
        format!("{CHANNEL_ID}: {}", harmless(&id, 100))
    }

    /// Hides our tokens in `text`, since a server may quote what it was sent.
    fn redact(&self, text: &[u8]) -> String {
        self.client_token.redact(&self.access_token.redact(&String::from_utf8_lossy(text)))
    }
}
