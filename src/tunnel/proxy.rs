//! The local proxy: it keeps a link to the relay, and opens a new one whenever that is lost.

use std::time::Duration;

use hyper::HeaderMap;
use tokio::time::sleep;
use tokio_tungstenite::tungstenite::protocol::Role;

use super::link::{Link, Outcome, Traffic};
use super::socket::{self, Ending};
use super::{
    ACCESS_TOKEN, CHANNEL_ID, CLIENT_TOKEN, Local, MODE_PARAMETER, Mode, PATH, SharedStatus,
    TELL_DESTINATION_VERSION, Token, TunnelState, Version,
};
use crate::config::Authority;
use crate::net::{Backoff, Dialer, IdleTimer, NetError, harmless, open_websocket};

const RECONNECTION: Duration = Duration::from_millis(2500);
const AFTER_SERVER_ERRORS: Backoff = Backoff::new(RECONNECTION, Duration::from_secs(240));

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
enum Failure {
    Refused(NetError),
    ServerError(NetError),
    Network(NetError),
}

impl Proxy {
    /// Runs until the relay says that the tunnel is over. Fails if the relay refuses us, or if the
    /// tunnel's services do not match the local ones.
    pub async fn run(&self, local: Local) -> Result<(), NetError> {
        let mode = local.mode();
        let mut traffic = Traffic::new(self, local);
        let (mut backoff, mut last_complaint) = (AFTER_SERVER_ERRORS, None);
        let verdict = loop {
            let (complaint, wait) = match self.connect(mode).await {
                Ok(link) => {
                    (backoff, last_complaint) = (AFTER_SERVER_ERRORS, None);
                    match traffic.carry(link).await {
                        Outcome::Unusable(problem) => break Err(problem),
                        Outcome::Ended(Ending::Closed(reason)) => {
                            tracing::info!("the tunnel has been closed: {reason}");
                            break Ok(());
                        }
                        Outcome::Ended(ending) => {
                            (NetError::new(ending).about("the link has ended"), RECONNECTION)
                        }
                    }
                }
                Err(Failure::Refused(refusal)) => break Err(refusal),
                Err(Failure::ServerError(error)) => (error, backoff.next_exact_wait()),
                Err(Failure::Network(error)) => (error, RECONNECTION),
            };
            self.status.set_down(TunnelState::Connecting, Some(complaint.to_string()));
            if last_complaint.replace(complaint.clone()).as_ref() != Some(&complaint) {
                tracing::warn!("{complaint}; the tunnel will be tried again");
            }
            sleep(wait).await;
        };
        match &verdict {
            Ok(()) => self.status.set_down(TunnelState::Closed, None),
            Err(problem) => self.status.set_down(TunnelState::Refused, Some(problem.to_string())),
        }
        traffic.flush().await;
        verdict
    }

    async fn connect(&self, mode: Mode) -> Result<Link, Failure> {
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
        let (idle_timer, stream) =
            IdleTimer::of_reads(self.dialer.open(endpoint).await.map_err(Failure::Network)?);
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
        let chosen = answer.headers.get("sec-websocket-protocol");
        let version = chosen.and_then(|chosen| Version::of_subprotocol(chosen.as_bytes()));
        let Some(version) = version.filter(|version| offered.contains(version)) else {
            let error = NetError::new("it speaks none of the versions that were offered");
            return Err(Failure::ServerError(error.about(endpoint)));
        };
        let (mode, name) = (mode.name(), version.name());
        tracing::info!("connected to {endpoint} as the {mode} ({channel}), in {name}");
        Ok(Link { socket: socket::LIMITS.apply(stream, Role::Client).await, idle_timer, version })
    }

    /// Describes the id that the relay gave this link, for the log.
    fn channel(&self, headers: &HeaderMap) -> String {
        let id = headers.get(CHANNEL_ID).map_or("none".into(), |id| self.redact(id.as_bytes()));
        format!("{CHANNEL_ID}: {}", harmless(&id, 100))
    }

    /// Hides our tokens in `text`, since a server may quote what it was sent.
    fn redact(&self, text: &[u8]) -> String {
        let text = String::from_utf8_lossy(text).replace(self.access_token.secret(), "TOKEN");
        text.replace(self.client_token.secret(), "TOKEN")
    }
}
