//! The one way in for parcels, whichever transport brings them.
//!
//! `verifying` checks a parcel, and `routing` decides where it goes and whether its sender may send it
//! there. The store then applies the rules that depend on what it holds (withdrawn authorizations,
//! replays, rates and room) as it stores the parcel. It takes only a `VerifiedParcel`, which nothing
//! but verification can make. If it has the parcel already, `resending` checks that copy.

pub(super) mod resending;
mod routing;
mod verifying;

use std::sync::Arc;
use std::time::Duration;

use super::context::Context;
use super::denial::{Cause, Denial};
use super::keyring::Keyring;
use super::neighbours::Neighbourhood;
use super::nodes::{Deliverer, NodeRegistry};
use super::peer::Peer;
use crate::clock::{DAY, HOUR, Timestamp};
use crate::memory::Held;
use crate::message::VerifiedRamf;
use crate::pki::{Certificate, NodeId};
use crate::rate_limiter::LogThrottle;
use crate::store::{Destination, Loss, LossCause, NewParcel, Verdict};
use routing::Routed;

/// A parcel of up to this size is verified on the caller's thread, since hashing it takes less time
/// than handing it to another thread and back.
pub const VERIFIED_IN_PLACE: usize = 64 << 10;
/// An Internet gateway is told again of a withdrawn PDA no more often than this, since it may know
/// nothing of notices.
const BETWEEN_REMINDERS: Duration = DAY;

pub struct Admission {
    context: Arc<Context>,
    keyring: Arc<Keyring>,
    nodes: Arc<NodeRegistry>,
    neighbours: Arc<Neighbourhood>,
    /// Keeps a node that is at its quota from flooding the log.
    quota_lines: LogThrottle<NodeId>,
}

/// In both cases the parcel has reached the disk, so its sender can be told that we have it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accepted {
    Stored,
    AlreadyHave,
}

/// Who has handed us a parcel.
pub(super) enum ParcelSource {
    /// One of our nodes, over PoWeb.
    Countersigned(Deliverer),
    /// An account of the built-in endpoint.
    BuiltIn(NodeId),
    /// Another gateway, in its cargo.
    Cargo(Peer),
    /// The neighbour with this anchor, over a link.
    Neighbour(NodeId),
    /// Anyone: a host on the Internet, or our Internet gateway passing on what it was given.
    Outside,
}

impl ParcelSource {
    /// The node of ours that is sending the parcel. Only such a node may send to the Internet.
    fn own_node(&self) -> Option<NodeId> {
        match self {
            Self::Countersigned(deliverer) => Some(deliverer.id()),
            Self::BuiltIn(account) => Some(*account),
            Self::Cargo(peer) => peer.may_send_through_us().then_some(peer.id),
            Self::Neighbour(_) | Self::Outside => None,
        }
    }

    /// The node that has countersigned the parcel, if one has.
    fn into_deliverer(self) -> Option<Deliverer> {
        match self {
            Self::Countersigned(deliverer) => Some(deliverer),
            Self::BuiltIn(_) | Self::Cargo(_) | Self::Neighbour(_) | Self::Outside => None,
        }
    }

    /// The anchor of the neighbour that it is from, if it is from one.
    fn neighbour(&self) -> Option<NodeId> {
        match self {
            Self::Neighbour(anchor) => Some(*anchor),
            Self::Cargo(peer) => peer.anchor(),
            Self::Countersigned(_) | Self::BuiltIn(_) | Self::Outside => None,
        }
    }
}

impl Admission {
    pub(super) fn new(
        context: &Arc<Context>,
        keyring: &Arc<Keyring>,
        nodes: &Arc<NodeRegistry>,
        neighbours: &Arc<Neighbourhood>,
    ) -> Arc<Self> {
        let (context, keyring, nodes) = (context.clone(), keyring.clone(), nodes.clone());
        let (neighbours, quota_lines) = (neighbours.clone(), LogThrottle::new(HOUR));
        Arc::new(Self { context, keyring, nodes, neighbours, quota_lines })
    }

    /// Takes a parcel from one of our nodes, for anywhere.
    pub async fn deliver(
        self: &Arc<Self>,
        deliverer: Deliverer,
        bytes: Held,
    ) -> Result<Accepted, Denial> {
        let (node, size) = (deliverer.id(), bytes.size());
        let outcome = self
            .admit(ParcelSource::Countersigned(deliverer), bytes)
            .await
            .map(|(accepted, _)| accepted);
        match &outcome {
            Ok(accepted) => tracing::debug!(%node, size, ?accepted, "accepted a parcel"),
            Err(denial) if denial.cause.is_final() => {
                tracing::info!(%node, size, "did not accept a parcel: {denial}")
            }
            Err(denial) => tracing::debug!(%node, size, "cannot accept a parcel now: {denial}"),
        }
        outcome
    }

    /// Takes a parcel from outside, which must be for one of our nodes.
    pub async fn receive(self: &Arc<Self>, bytes: Held) -> Result<Accepted, Denial> {
        let size = bytes.size();
        let (accepted, _) = self.admit(ParcelSource::Outside, bytes).await?;
        tracing::debug!(size, ?accepted, "received a parcel");
        Ok(accepted)
    }

    /// Takes a parcel from a neighbour's link. It must be for one of our apps.
    pub async fn receive_from_neighbour(
        self: &Arc<Self>,
        anchor: NodeId,
        bytes: Held,
    ) -> Result<Accepted, Denial> {
        Ok(self.admit(ParcelSource::Neighbour(anchor), bytes).await?.0)
    }

    /// Verifies, routes and stores a parcel. It also gives back the verified header and certificates.
    pub(super) async fn admit(
        self: &Arc<Self>,
        source: ParcelSource,
        bytes: Held,
    ) -> Result<(Accepted, VerifiedRamf), Denial> {
        self.keyring.catch_up().await?;
        let Context { store, time, .. } = &*self.context;
        let (size, sender) = (bytes.size(), source.own_node());
        let is_built_in = matches!(source, ParcelSource::BuiltIn(_));
        let neighbour = source.neighbour().map(|anchor| self.neighbours.share_of(anchor));
        let parcel = self.verify(source.into_deliverer(), bytes).await?;
        let now = time.now()?;
        let (policy, message) = (self.context.policy(), parcel.message());
        let Routed { destination, owner, home } =
            self.keyring.judge(|| self.route(message, sender, &policy.role, now)).await?;
        self.context.notices.check_not_held(message, size)?;
        if let Some(node) = sender {
            store.note_seen(node, now);
        }
        let quota = policy.quota();
        let new = || NewParcel {
            parcel: parcel.clone(),
            destination,
            owner,
            home,
            neighbour,
            quota,
            now,
        };
        let admitted = match store.admit(new()).await? {
            Verdict::Duplicate => Box::pin(resending::judge_duplicate(&**store, new())).await?,
            // An account uses an id again only for the same message, when it is in doubt after a crash.
            Verdict::IdReused if is_built_in => Verdict::Duplicate,
            verdict => verdict,
        };
        let is_from_upstream = sender.is_none() && neighbour.is_none();
        if admitted == Verdict::Deauthorized && destination == Destination::App && is_from_upstream
        {
            self.remind_upstream(owner, message.sender(), now).await;
        }
        if admitted == Verdict::DiskFull {
            self.context.note_no_room();
        }
        let accepted = answer_for(admitted, destination);
        if let (Verdict::ShareFull | Verdict::ReplayShareFull, Err(denial)) = (admitted, &accepted)
            && self.quota_lines.allows(owner, time.monotonic())
        {
            tracing::warn!(node = %owner, "refusing a node's parcels, because {denial}");
        }
        Ok((accepted?, parcel.into_message()))
    }

    /// Has our Internet gateway told again of a withdrawn PDA, under which it has passed on a parcel.
    /// The notice may have been lost, or that gateway may have been restored or upgraded since.
    async fn remind_upstream(&self, endpoint: NodeId, pda: &Certificate, now: Timestamp) {
        let Some(serial) = pda.serial_number() else { return };
        // The parcel is refused either way, and the next one brings another chance.
        let forgotten = self.context.store.forget_told(endpoint, &serial, now - BETWEEN_REMINDERS);
        if let Err(error) = forgotten.await {
            tracing::debug!("cannot have a notice sent again: {error}");
        }
    }

    /// Records the loss of a parcel from our Internet gateway that we have refused for good.
    pub async fn note_dropped(&self, denial: &Denial) -> Result<(), Denial> {
        let loss = Loss { cause: LossCause::Invalid, parcels: 1, detail: denial.reason.clone() };
        Ok(self.context.store.note_loss(loss, self.context.time.now()?).await?)
    }
}

/// What the sender is told of the store's decision.
fn answer_for(admitted: Verdict, destination: Destination) -> Result<Accepted, Denial> {
    // Counted by arrival, a parcel is within the limit later. Counted by its date, it never is.
    let over_rate = if destination == Destination::App { Cause::Invalid } else { Cause::TooFast };
    let (cause, reason) = match admitted {
        Verdict::Stored => return Ok(Accepted::Stored),
        Verdict::Duplicate => return Ok(Accepted::AlreadyHave),
        Verdict::IdReused => (Cause::Invalid, "its sender has used its id for another parcel"),
        Verdict::Outdated => (Cause::Invalid, "a newer parcel with its id is queued"),
        Verdict::Deauthorized => {
            (Cause::Deauthorized, "its recipient has withdrawn its authorization")
        }
        Verdict::OverRate => (over_rate, "it is over the rate limit of its authorization"),
        Verdict::QueueFull => (Cause::Full, "the queue is full"),
        Verdict::ShareFull => (Cause::Full, "this node's share of the queue is full"),
        Verdict::NeighbourShareFull => (Cause::Full, "this neighbour's share of the queue is full"),
        Verdict::ReplayTableFull => (Cause::Full, "the replay table is full"),
        Verdict::ReplayShareFull => (Cause::Full, "this node's share of the replay table is full"),
        Verdict::DiskFull => (Cause::Full, "the disk is full"),
    };
    Err(cause.because(reason))
}
