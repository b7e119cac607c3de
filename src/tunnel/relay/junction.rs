//! Where a tunnel's two peers meet. Each reads only as fast as the other is written to.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::mpsc::Sender;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_util::sync::CancellationToken;

use crate::net::Pulse;
use crate::tunnel::Mode;
use crate::tunnel::protocol::{Routing, Switch};
use crate::tunnel::socket::{self, Ending, Inbox, Socket};

const MAX_SILENCE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Junction {
    state: Mutex<State>,
    pub over: CancellationToken,
}

#[derive(Default)]
struct State {
    /// By [`Mode`].
    peers: [Option<Peer>; 2],
    switch: Switch,
}

#[derive(Clone)]
struct Peer {
    frames: Sender<Bytes>,
    replaced: CancellationToken,
}

impl Junction {
    pub fn has(&self, mode: Mode) -> bool {
        self.state.lock().peers[mode as usize].is_some()
    }

    /// Returns why the peer has left. A close frame would tell it that the tunnel is over, so in
    /// any other case the connection is just dropped.
    pub async fn serve(
        &self,
        mode: Mode,
        (socket, pulse): (Socket, Pulse),
        greeting: Option<Bytes>,
        expiry: impl Future<Output = ()>,
    ) -> String {
        let (mut inbox, frames, mut outbox) = socket::split(socket, pulse, MAX_SILENCE);
        if let Some(greeting) = greeting {
            frames.send(greeting).await.ok();
        }
        let peer = Peer { frames, replaced: CancellationToken::new() };
        let ending = tokio::select! {
            biased;
            () = self.over.cancelled() => None,
            () = expiry => None,
            () = peer.replaced.cancelled() => return "it has connected again".into(),
            Err(ending) = self.switch(mode, &peer, &mut inbox) => Some(ending),
            ending = outbox.run() => Some(ending),
        };
        let farewell = async {
            match ending {
                None => outbox.close(CloseCode::Normal, "the tunnel is over").await,
                Some(Ending::Closed(_)) => outbox.close(CloseCode::Normal, "").await,
                Some(_) => drop(outbox),
            }
            drop(inbox);
        };
        tokio::join!(self.seat(mode, None, Some(&peer)), farewell);
        ending.map_or("the tunnel is over".into(), |ending| ending.to_string())
    }

    async fn switch(
        &self,
        mode: Mode,
        own: &Peer,
        inbox: &mut Inbox,
    ) -> Result<Infallible, Ending> {
        self.seat(mode, Some(own.clone()), None).await;
        loop {
            let frame = inbox.next().await?;
            let (routing, other) = {
                let State { peers, switch } = &mut *self.state.lock();
                let other = peers[mode.other() as usize].as_ref().map(|other| other.frames.clone());
                (switch.route(mode, &frame, other.is_some())?, other)
            };
            // Either fails only if that peer has just left, and its leaving resets the stream.
            match (routing, other) {
                (Routing::Forward, Some(other)) => _ = other.send(frame.bytes).await,
                (Routing::Bounce(answer), _) => _ = own.frames.send(answer.encode()).await,
                _ => {}
            }
        }
    }

    /// Puts `new` in the place and ends the other peer's stream, unless the one that is `leaving`
    /// does not have the place.
    async fn seat(&self, mode: Mode, new: Option<Peer>, leaving: Option<&Peer>) {
        let notice = {
            let State { peers, switch } = &mut *self.state.lock();
            let is_seated = |peer: &Peer| {
                peers[mode as usize]
                    .as_ref()
                    .is_some_and(|seated| seated.frames.same_channel(&peer.frames))
            };
            if !leaving.is_none_or(is_seated) {
                return;
            }
            if let Some(old) = std::mem::replace(&mut peers[mode as usize], new) {
                old.replaced.cancel();
            }
            switch.interrupt().zip(peers[mode.other() as usize].clone())
        };
        if let Some((reset, other)) = notice {
            other.frames.send(reset.encode()).await.ok();
        }
    }
}
