//! The outbound queue as a sender uses it: listing parcels, reading one, and acting on the outcome
//! of an attempt to send it.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use tokio::sync::{RwLock, RwLockReadGuard, watch};

use crate::clock::HOUR;
use crate::gateway::context::{Context, compute};
use crate::gateway::denial::{Cause, Denial};
use crate::gateway::endpoint_notices::RefusedParcel;
use crate::gateway::keyring::Credentials;
use crate::gateway::neighbours::Neighbourhood;
use crate::gateway::stuck_parcels::StuckParcels;
use crate::gateway::warning::Warning;
use crate::message::{Purpose, Signing};
use crate::net::Content;
use crate::pki::{Hash, NodeId};
use crate::rate_limiter::LogThrottle;
use crate::store::{
    Departure, LeaseSubject, OutboundRoute, ParcelBody, ParcelId, ParcelSet, Position, QueueEntry,
    Queues, WorkLease,
};

/// What came of one attempt to send a parcel. The text in each variant is safe to log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The next hop has taken the parcel, so it is deleted here.
    Delivered,
    /// The next hop will never take this parcel. It is dropped, unless a neighbour may yet take it.
    Refused(String),
    /// The named address has answered 413. Every queued parcel has a size that Awala allows, so
    /// that is a proxy's limit, which its operator can lift. The parcel is kept, and smaller ones
    /// may get through.
    TooLarge(String),
    /// This parcel did not get through and is kept. Other parcels may get through.
    Failed(String),
    /// The next hop cannot be reached, so no other parcel would get through either.
    Unreachable(String),
}

/// Where a sender's parcels go, which decides which parcels those are.
#[derive(Clone, Debug)]
pub enum NextHop {
    /// A private gateway's Internet gateway.
    Upstream,
    /// The neighbour with this anchor.
    Neighbour(NodeId),
    /// One address, for the parcels of one of an Internet gateway's homes.
    Route(OutboundRoute),
}

/// A parcel that is being sent. It is never held in memory whole: its bytes are read from the store
/// piece by piece, each time that they are needed.
pub struct OutboundParcel {
    queues: Arc<dyn Queues>,
    body: ParcelBody,
}

impl OutboundParcel {
    /// Makes the signature with which PoWeb shows who is delivering the parcel.
    pub async fn countersign(&self, credentials: Credentials) -> Result<Vec<u8>, Denial> {
        let mut signing = Signing::new(Purpose::ParcelDelivery, self.size());
        let mut body = self.body.clone();
        while let Some(piece) = self.queues.next_piece(&mut body).await? {
            signing.add(&piece);
        }
        let sign = move || signing.finish(credentials.signer());
        compute(|| sign().map_err(|fault| Cause::Failed.because(fault))).await
    }
}

impl Content for OutboundParcel {
    fn size(&self) -> usize {
        self.body.size()
    }

    fn pieces(&self) -> BoxStream<'static, io::Result<Bytes>> {
        let next = |(queues, mut body): (Arc<dyn Queues>, ParcelBody)| async {
            let piece = queues.next_piece(&mut body).await.map_err(io::Error::other)?;
            Ok(piece.map(|piece| (piece, (queues, body))))
        };
        stream::try_unfold((self.queues.clone(), self.body.clone()), next).boxed()
    }
}

/// The outbound queue.
pub struct Outbound {
    context: Arc<Context>,
    neighbours: Arc<Neighbourhood>,
    stuck_parcels: Arc<StuckParcels>,
    /// Keeps one node's refused parcels from flooding the log. The status counts them all.
    refusal_lines: LogThrottle<String>,
    /// Each attempt to send holds a share of it, until sending is stopped.
    sending: Arc<RwLock<()>>,
}

impl Outbound {
    pub(in crate::gateway) fn new(
        context: &Arc<Context>,
        neighbours: &Arc<Neighbourhood>,
        stuck_parcels: &Arc<StuckParcels>,
    ) -> Arc<Self> {
        let (context, stuck_parcels) = (context.clone(), stuck_parcels.clone());
        let (neighbours, refusal_lines) = (neighbours.clone(), LogThrottle::new(HOUR));
        Arc::new(Self {
            context,
            neighbours,
            stuck_parcels,
            refusal_lines,
            sending: Arc::default(),
        })
    }

    /// Tells of each new parcel. Its value changes only when earlier parcels need another look too.
    pub fn changes(&self) -> watch::Receiver<u64> {
        self.context.store.changes().outbound()
    }

    /// Takes the right to send one route's parcels, unless another process has it.
    pub async fn try_lease(&self, route: &OutboundRoute) -> Result<Option<WorkLease>, Denial> {
        let digest = Hash::sha256([&route.owner.0, route.address.as_bytes()]);
        Ok(self.context.store.try_lease(LeaseSubject::Route(digest)).await?)
    }

    /// Returns once the attempts that are under way have ended. No other ever starts.
    pub async fn stop_sending(&self) {
        let sending = self.sending.clone();
        // In a task of its own, the lock is still asked for if the caller stops waiting.
        tokio::spawn(async move { std::mem::forget(sending.write_owned().await) }).await.ok();
    }

    /// Hold the result for the whole of an attempt.
    pub(super) async fn begin_attempt(&self) -> RwLockReadGuard<'_, ()> {
        self.sending.read().await
    }

    /// Lists one page of the unexpired parcels after a position: all of them, or one route's.
    pub async fn list(
        &self,
        route: Option<&OutboundRoute>,
        after: Position,
    ) -> Result<Vec<QueueEntry>, Denial> {
        Ok(self.context.store.outbound(route, after, self.context.time.now()?).await?)
    }

    /// Like [`Self::list`], for the parcels that go to one next hop.
    pub(in crate::gateway) async fn list_for(
        &self,
        hop: &NextHop,
        after: Position,
    ) -> Result<Vec<QueueEntry>, Denial> {
        let set = match hop {
            NextHop::Route(route) => return self.list(Some(route), after).await,
            NextHop::Upstream => self.neighbours.parcels_for_upstream(),
            NextHop::Neighbour(anchor) => self.neighbours.parcels_for(*anchor),
        };
        Ok(self.context.store.parcels_in(&set, after, self.context.time.now()?).await?)
    }

    /// The route of each of these parcels that is still queued.
    pub async fn routes_of(&self, ids: &[ParcelId]) -> Result<Vec<OutboundRoute>, Denial> {
        Ok(self.context.store.routes_of(ids).await?)
    }

    /// Opens a parcel for reading, unless it has expired or been deleted since it was listed, or is
    /// for a neighbour that has connected since.
    pub(super) async fn open(
        &self,
        hop: &NextHop,
        id: ParcelId,
    ) -> Result<Option<OutboundParcel>, Denial> {
        let Context { store, time, .. } = &*self.context;
        if let NextHop::Upstream = hop
            && let set = self.neighbours.parcels_for_upstream()
            && set != (ParcelSet::ForUpstream { except: Vec::new() })
            && !store.is_in(&set, id).await?
        {
            return Ok(None);
        }
        let body = store.open_parcel(id, time.now()?).await?;
        Ok(body.map(|body| OutboundParcel { queues: store.clone(), body }))
    }

    /// Acts on the outcome of an attempt: deletes the parcel, warns of a size limit, or does
    /// nothing.
    pub(in crate::gateway) async fn settle(
        &self,
        hop: &NextHop,
        id: ParcelId,
        size: usize,
        outcome: &Outcome,
    ) -> Result<(), Denial> {
        match outcome {
            Outcome::Failed(_) | Outcome::Unreachable(_) => {}
            Outcome::TooLarge(address) => {
                let warning = Warning::SizeLimit { address: address.clone(), size };
                self.stuck_parcels.note(address, id, warning);
            }
            Outcome::Delivered => {
                self.context.store.remove_parcels(&[id], Departure::Sent).await?;
                tracing::debug!(parcel = id.0, "sent a parcel");
            }
            Outcome::Refused(reason) if self.keep_for_neighbour(hop, id).await? => {
                tracing::debug!(
                    parcel = id.0,
                    "a parcel waits for its neighbour, because {reason}"
                );
            }
            Outcome::Refused(reason) => {
                let Context { store, notices, .. } = &*self.context;
                if notices.wants_refusals()
                    && let Some(parcel) = store.names_of(&[id]).await?.pop()
                {
                    let (message_id, reason) = (parcel.message_id, reason.clone());
                    notices.note_refusal(RefusedParcel { message_id, reason });
                }
                let departure =
                    Departure::Refused { reason: reason.clone(), at: self.context.time.read().now };
                self.context.store.remove_parcels(&[id], departure).await?;
                if self.refusal_lines.allows(reason.clone(), self.context.time.monotonic()) {
                    tracing::warn!(parcel = id.0, "dropped a parcel, because {reason}");
                }
            }
        }
        Ok(())
    }

    /// The Internet gateway's refusal never deletes a neighbour's parcel, which may still get there by
    /// a link or a stick. Returns whether this is such a case, and has the parcel kept for those ways.
    async fn keep_for_neighbour(&self, hop: &NextHop, id: ParcelId) -> Result<bool, Denial> {
        let homes: Vec<_> = self.neighbours.all().iter().flat_map(|it| it.keys.clone()).collect();
        if !matches!(hop, NextHop::Upstream) || homes.is_empty() {
            return Ok(false);
        }
        self.neighbours.find_homes_of_earlier_parcels(&|| {}).await?;
        Ok(self.context.store.keep_for_home(id, &homes).await?)
    }
}
