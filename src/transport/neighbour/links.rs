//! The links to all the neighbours, and the listener at which they call.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use hyper::StatusCode;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::handshake;
use super::link::{Direction, Link};
use crate::gateway::{Action, Gateway, Greeted, MAX_NEIGHBOURS};
use crate::message::Flow;
use crate::net::http::{ConnectionInfo, Protocol};
use crate::net::{BufferCost, ConnectionLimiter, Stream, Uploads, Use};
use crate::pki::NodeId;

/// Two for each neighbour, and as many again for those that are being replaced or are strangers'.
pub const MAX_CONNECTIONS: usize = 4 * MAX_NEIGHBOURS;

pub struct Links {
    pub(super) gateway: Arc<Gateway>,
    uploads: Arc<Uploads>,
    limiter: ConnectionLimiter,
    by_anchor: Mutex<HashMap<NodeId, Arc<Link>>>,
}

impl Links {
    /// Large parcels are gathered in files in `spool_folder`.
    pub fn new(gateway: Arc<Gateway>, spool_folder: PathBuf) -> Arc<Self> {
        let uploads = Arc::new(Uploads::new(spool_folder, gateway.memory.clone()));
        // A neighbour may be at the other end of any IP link.
        let limiter = ConnectionLimiter::new(MAX_CONNECTIONS, true);
        Arc::new(Self { gateway, uploads, limiter, by_anchor: Mutex::default() })
    }

    pub(super) fn link(&self, anchor: NodeId) -> Arc<Link> {
        let new = || Link::new(self.gateway.clone(), self.uploads.clone(), anchor);
        self.by_anchor.lock().entry(anchor).or_insert_with(new).clone()
    }

    /// Runs a link for each neighbour, as they are added and removed. It never returns.
    pub async fn keep_linked(self: Arc<Self>) {
        let mut changes = self.gateway.trust_changes();
        let (mut running, mut anchors) = (FuturesUnordered::new(), Vec::new());
        loop {
            for anchor in self.gateway.neighbours.all().iter().map(|neighbour| neighbour.anchor) {
                if !anchors.contains(&anchor) {
                    anchors.push(anchor);
                    running.push(self.link(anchor).run().map(move |()| anchor).boxed());
                }
            }
            tokio::select! {
                _ = changes.changed() => {}
                Some(anchor) = running.next() => anchors.retain(|other| *other != anchor),
            }
        }
    }

    async fn answer_call(&self, mut stream: Box<dyn Stream>, info: &ConnectionInfo) {
        let Some(binding) = info.binding.filter(|_| !info.is_over_limit) else { return };
        let own_key = self.gateway.keyring.current_key().key.id();
        match handshake::accept(&self.gateway, &mut stream, binding).await {
            Ok(Greeted { anchor, flow, .. }) => {
                // HTTP/2's own windows bound what a connection holds.
                info.meter().switch_to(BufferCost::UNMETERED);
                let direction =
                    if flow == Flow::ToDialler { Direction::Out } else { Direction::In };
                self.link(anchor).use_connection(stream, direction, own_key).await;
            }
            Err(denial) => {
                let (source, code) = (info.peer.ip(), StatusCode::FORBIDDEN.as_u16());
                self.gateway.health.note_refusal(
                    Action::NeighbourCall,
                    source,
                    code,
                    &denial.reason,
                );
            }
        }
    }
}

impl Protocol for Links {
    const USE: Use = Use::Neighbour;

    fn limiter(&self) -> &ConnectionLimiter {
        &self.limiter
    }

    async fn serve_connection(
        self: Arc<Self>,
        stream: Box<dyn Stream>,
        info: Arc<ConnectionInfo>,
        stopping: CancellationToken,
    ) -> hyper::Result<()> {
        // Stopping loses nothing, since a parcel that has not been acknowledged is sent again.
        stopping.run_until_cancelled(self.answer_call(stream, &info)).await;
        Ok(())
    }
}
