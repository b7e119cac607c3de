//! Joins the links of a tunnel's two proxies. Each link is read only as fast as the other can be
//! written to.

use std::convert::Infallible;
use std::time::Duration;

use parking_lot::Mutex;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_util::sync::CancellationToken;

use super::switch::{LinkVersions, Routing, Switch};
use crate::net::IdleTimer;
use crate::tunnel::frame::Message;
use crate::tunnel::socket::{self, FrameReader, FrameSender, LinkEnd, TunnelSocket};
use crate::tunnel::{Mode, Version};

const MAX_SILENCE: Duration = Duration::from_secs(60);

/// The source and the destination of one tunnel, as far as they are connected.
#[derive(Default)]
pub(super) struct TunnelPair {
    state: Mutex<PairState>,
    /// Cancelled when the operator closes the tunnel.
    pub closed: CancellationToken,
}

#[derive(Default)]
struct PairState {
    /// The connected peers, indexed by [`Mode`].
    peers: [Option<ConnectedPeer>; 2],
    switch: Switch,
}

/// What the handshake has established about a peer that is joining.
pub(super) struct JoiningPeer {
    pub mode: Mode,
    pub version: Version,
    /// The names of the tunnel's services.
    pub services: Vec<String>,
    /// Whether the peer has asked to be told the destination's version.
    pub wants_version: bool,
}

#[derive(Clone)]
struct ConnectedPeer {
    frames: FrameSender,
    version: Version,
    wants_version: bool,
    /// Cancelled when a new link takes this peer's place.
    replaced: CancellationToken,
}

impl TunnelPair {
    pub fn is_connected(&self, mode: Mode) -> bool {
        self.state.lock().peers[mode as usize].is_some()
    }

    /// Serves one peer's link until it ends, and returns the reason for the log. A close frame
    /// would tell the peer that the tunnel is over, so in any other case the connection is just
    /// dropped.
    pub async fn serve(
        &self,
        JoiningPeer { mode, version, services, wants_version }: JoiningPeer,
        socket: TunnelSocket,
        idle_timer: IdleTimer,
        expiry: impl Future<Output = ()>,
    ) -> String {
        let (mut reader, frames, mut writer) = socket::split(socket, idle_timer, MAX_SILENCE);
        if version > Version::V1 {
            frames.send_control(Message::Services(services.clone())).await;
        }
        let peer =
            ConnectedPeer { frames, version, wants_version, replaced: CancellationToken::new() };
        let ending = tokio::select! {
            biased;
            () = self.closed.cancelled() => None,
            () = expiry => None,
            () = peer.replaced.cancelled() => return "it has connected again".into(),
            Err(ending) = self.forward_frames(mode, &peer, &services, &mut reader) => Some(ending),
            ending = writer.run() => Some(ending),
        };
        let closing = async {
            match ending {
                None => writer.close(CloseCode::Normal, "the tunnel is over").await,
                Some(LinkEnd::Closed(_)) => writer.close(CloseCode::Normal, "").await,
                Some(_) => drop(writer),
            }
            drop(reader);
        };
        tokio::join!(self.set_peer(mode, None, Some(&peer)), closing);
        ending.map_or("the tunnel is over".into(), |ending| ending.to_string())
    }

    /// Registers the peer, and then passes on each of its frames as the [`Switch`] decides.
    async fn forward_frames(
        &self,
        mode: Mode,
        own: &ConnectedPeer,
        services: &[String],
        reader: &mut FrameReader,
    ) -> Result<Infallible, LinkEnd> {
        self.set_peer(mode, Some(own.clone()), None).await;
        loop {
            let frame = reader.next().await?;
            let (routing, other) = {
                let PairState { peers, switch } = &mut *self.state.lock();
                let other = peers[mode.other() as usize].as_ref();
                let versions =
                    LinkVersions { own: own.version, other: other.map(|other| other.version) };
                let routing = switch.route(mode, &frame, versions, services)?;
                (routing, other.map(|other| other.frames.clone()))
            };
            match (routing, other) {
                (Routing::Forward, Some(other)) => {
                    other.send(frame.bytes, other.permit().await).await
                }
                (Routing::Rewrite(message), Some(other)) => {
                    let permit = other.permit().await;
                    other.send(message.encode(), permit).await
                }
                (Routing::Bounce(answer), _) => own.frames.send_control(answer).await,
                _ => {}
            }
        }
    }

    /// Makes `new` the peer for `mode`, and resets the other peer's streams. If `leaving` is given,
    /// nothing happens unless that is still the current peer.
    async fn set_peer(
        &self,
        mode: Mode,
        new: Option<ConnectedPeer>,
        leaving: Option<&ConnectedPeer>,
    ) {
        let mut notices = Vec::new();
        {
            let PairState { peers, switch } = &mut *self.state.lock();
            let is_current = |peer: &ConnectedPeer| {
                peers[mode as usize]
                    .as_ref()
                    .is_some_and(|current| current.frames.is_same(&peer.frames))
            };
            if !leaving.is_none_or(is_current) {
                return;
            }
            if let Some(old) = std::mem::replace(&mut peers[mode as usize], new) {
                old.replaced.cancel();
            }
            let resets = switch.interrupt(mode.other());
            if let Some(other) = &peers[mode.other() as usize] {
                notices.extend(resets.into_iter().map(|reset| (other.frames.clone(), reset)));
            }
            if let [Some(source), Some(destination)] = peers
                && source.wants_version
                && source.version == Version::V3
            {
                let notice = Message::DestinationVersion(destination.version);
                notices.push((source.frames.clone(), notice));
            }
        }
        for (peer, notice) in notices {
            peer.send_control(notice).await;
        }
    }
}
