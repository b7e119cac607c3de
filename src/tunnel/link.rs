//! Runs a proxy's link. Frames and local events are passed to a [`ProxySession`], and the effects
//! that it returns are carried out here.

use std::collections::HashSet;
use std::convert::Infallible;
use std::pin::pin;
use std::time::Duration;

use tokio::time::timeout;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;

use super::SharedStatus;
use super::connections::{Connections, Ended};
use super::frame::{Message, Version, Violation};
use super::local::{self, Local};
use super::services::{ServiceRoute, match_services};
use super::session::{Effect, ProxySession};
use super::socket::{self, FrameReader, FrameSender, LinkEnd, TunnelSocket};
use crate::net::{IdleTimer, NetError, Stream};
use crate::secret::random_bytes;
use crate::text_file::harmless;

const MAX_SILENCE: Duration = Duration::from_secs(25);

/// An open WebSocket to the relay.
pub(super) struct TunnelLink {
    pub socket: TunnelSocket,
    /// The timer that the socket's reads restart.
    pub idle_timer: IdleTimer,
    pub version: Version,
}

/// Why a proxy has stopped using a link.
pub(super) enum LinkOutcome {
    Ended(LinkEnd),
    /// This proxy cannot serve this tunnel, so a new link would not help.
    Unusable(NetError),
}

impl<T: Into<LinkEnd>> From<T> for LinkOutcome {
    fn from(ending: T) -> Self {
        Self::Ended(ending.into())
    }
}

/// Serves a proxy's links one after another, and holds the state that outlasts each of them.
pub(super) struct LinkHandler {
    status: SharedStatus,
    peer_version: Option<Version>,
    needs_every_service: bool,
    local: Local,
    connections: Connections,
    last_stream: i32,
}

impl LinkHandler {
    /// The last three arguments are the proxy's settings of the same names.
    pub fn new(
        local: Local,
        status: SharedStatus,
        peer_version: Option<Version>,
        needs_every_service: bool,
    ) -> Self {
        let last_stream = u16::from_be_bytes(random_bytes()).into();
        Self {
            status,
            peer_version,
            needs_every_service,
            local,
            connections: Connections::new(),
            last_stream,
        }
    }

    /// Serves `link` until it ends, and then closes every local connection.
    pub async fn serve(
        &mut self,
        TunnelLink { socket, idle_timer, version }: TunnelLink,
    ) -> LinkOutcome {
        let (mut reader, sender, mut writer) = socket::split(socket, idle_timer, MAX_SILENCE);
        let outcome = tokio::select! {
            biased;
            Err(outcome) = self.handle_events(version, &mut reader, &sender) => outcome,
            ending = writer.run() => ending.into(),
        };
        self.connections.close_all();
        match &outcome {
            LinkOutcome::Ended(LinkEnd::Closed(_)) | LinkOutcome::Unusable(_) => {
                writer.close(CloseCode::Normal, "").await
            }
            LinkOutcome::Ended(LinkEnd::Violation(violation)) => {
                writer.close(CloseCode::Protocol, violation.0).await
            }
            LinkOutcome::Ended(LinkEnd::Lost(_)) => {}
        }
        outcome
    }

    pub async fn flush(self) {
        self.connections.flush().await;
    }

    async fn handle_events(
        &mut self,
        version: Version,
        reader: &mut FrameReader,
        sender: &FrameSender,
    ) -> Result<Infallible, LinkOutcome> {
        let listed = if version > Version::V1 { read_services(reader).await? } else { Vec::new() };
        let routes = self.prepare(&listed).await.map_err(LinkOutcome::Unusable)?;
        self.status.set_connected(version, &listed);
        let (mode, names) = (self.local.mode(), routes.iter().map(|route| route.service.clone()));
        // Only a source needs the peer's version. A destination answers each stream in the version
        // that it was started in.
        let told = self.peer_version.filter(|_| matches!(self.local, Local::Clients(_)));
        let mut session = ProxySession::new(mode, version, told, names.collect());
        loop {
            // This future is kept across local events, so that they do not restart its idle
            // time-out.
            let mut next_frame = pin!(reader.next());
            let mut has_frame = false;
            while !has_frame {
                let effects = tokio::select! {
                    frame = &mut next_frame, if !self.connections.is_holding() => {
                        has_frame = true;
                        session.receive(frame?.message)?
                    }
                    ended = self.connections.next_change() => match ended {
                        Some(Ended { address, was_made }) => session.end(&address, was_made),
                        None => Vec::new(),
                    },
                    (service, client) = next_client(&mut self.local, &routes, &session) => {
                        let (address, start) = session.start(service, &mut self.last_stream);
                        sender.send_control(start).await;
                        self.connections.open(address, async { Ok(client) }, sender.clone()).await;
                        Vec::new()
                    }
                };
                for effect in effects {
                    self.perform(effect, &routes, sender).await;
                }
                self.status.set_connections(self.connections.count());
            }
        }
    }

    /// Matches the tunnel's services with the local ports or apps. A source also opens a port for
    /// each service.
    async fn prepare(&mut self, listed: &[String]) -> Result<Vec<ServiceRoute>, NetError> {
        let (given, mode) = (self.local.names(), self.local.mode());
        let routes = match_services(listed, &given, mode, self.needs_every_service);
        let routes = routes.map_err(NetError::new)?;
        if let Local::Clients(listeners) = &mut self.local {
            for ServiceRoute { service, local_name } in &routes {
                let address = listeners.open(local_name).await?;
                if !service.is_empty() {
                    tracing::info!("the service {} is at {address}", harmless(service, usize::MAX));
                }
            }
        }
        Ok(routes)
    }

    async fn perform(&mut self, effect: Effect, routes: &[ServiceRoute], sender: &FrameSender) {
        match effect {
            Effect::Send(message) => sender.send_control(message).await,
            Effect::Connect(service, address) => {
                if let Local::Apps { apps, from } = &self.local
                    && let Some(app) = apps.get(&routes[service].local_name)
                {
                    let connection = local::connect(app.clone(), *from);
                    self.connections.open(address, connection, sender.clone()).await;
                }
            }
            Effect::Write(address, payload) => self.connections.write(address, &payload),
            Effect::Close(address) => self.connections.close(&address),
        }
    }
}

/// Reads the names of the tunnel's services, with which the relay starts each link from V2 on.
async fn read_services(reader: &mut FrameReader) -> Result<Vec<String>, LinkEnd> {
    let list = async {
        loop {
            match reader.next().await?.message {
                Message::Services(names) => return Ok::<_, LinkEnd>(names),
                Message::StreamStart(_) | Message::ConnectionStart(_) => {
                    return Err(Violation("a stream started before the list of services").into());
                }
                _ => {}
            }
        }
    };
    let late = |_| NetError::new("no list of services came");
    let (mut names, mut seen) = (timeout(MAX_SILENCE, list).await.map_err(late)??, HashSet::new());
    names.retain(|name| !name.is_empty() && seen.insert(name.clone()));
    Ok(names)
}

/// Waits for a source's next client, and returns it with the index of its service. A destination
/// has no clients, so for one this never returns.
async fn next_client(
    local: &mut Local,
    routes: &[ServiceRoute],
    session: &ProxySession,
) -> (usize, Box<dyn Stream>) {
    let Local::Clients(listeners) = local else { return std::future::pending().await };
    let names = routes.iter().map(|route| route.local_name.as_str()).enumerate();
    let wanted: Vec<_> = names.filter(|(service, _)| session.has_room(*service)).collect();
    listeners.accept(&wanted).await
}
