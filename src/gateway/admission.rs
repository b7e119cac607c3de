//! The one door for parcels: verify, authorize, route, and store.

use std::sync::Arc;

use bytes::Bytes;

use super::authentication::bad_countersignature;
use super::{Cause, Deliverer, Denial, Gateway, compute};
use crate::message::{ParcelError, Purpose, VerifiedParcel, VerifiedRamf};
use crate::pki::NodeId;
use crate::store::{Admitted, Destination, Loss, LossCause, NewParcel};

/// Hashing this much takes less time than handing it to another thread and back.
pub const VERIFIED_IN_PLACE: usize = 64 << 10;

/// Either way, the parcel has been on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accepted {
    Stored,
    AlreadyHave,
}

pub(super) enum Source {
    /// One of our nodes, over PoWeb.
    Countersigned(Deliverer),
    /// One of our nodes, in its cargo.
    Node(NodeId),
    Outside,
}

impl Gateway {
    /// Takes a parcel from one of our nodes, for anywhere.
    pub async fn deliver(
        self: &Arc<Self>,
        deliverer: Deliverer,
        bytes: Bytes,
    ) -> Result<Accepted, Denial> {
        let (node, size) = (deliverer.id(), bytes.len());
        let outcome =
            self.admit(Source::Countersigned(deliverer), bytes).await.map(|(accepted, _)| accepted);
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
    pub async fn receive(self: &Arc<Self>, bytes: Bytes) -> Result<Accepted, Denial> {
        let size = bytes.len();
        let (accepted, _) = self.admit(Source::Outside, bytes).await?;
        tracing::debug!(size, ?accepted, "received a parcel");
        Ok(accepted)
    }

    pub(super) async fn admit(
        self: &Arc<Self>,
        source: Source,
        bytes: Bytes,
    ) -> Result<(Accepted, VerifiedRamf), Denial> {
        let (now, size, gateway) = (self.time.now()?, bytes.len(), self.clone());
        let node = match &source {
            Source::Countersigned(deliverer) => Some(deliverer.id()),
            Source::Node(node) => Some(*node),
            Source::Outside => None,
        };
        let verify = move || {
            if let Source::Countersigned(Deliverer { certificate, claim }) = source {
                // Again, since the upload may have taken long enough for a revocation.
                gateway.check_node(&certificate, now)?;
                claim.verify(Purpose::ParcelDelivery, &bytes).map_err(bad_countersignature)?;
            }
            VerifiedParcel::verify(bytes, now, &gateway.signatures).map_err(|error| match error {
                ParcelError::Malformed(_) => Cause::Malformed.because(error),
                ParcelError::Invalid(_) => Cause::Invalid.because(error),
            })
        };
        let parcel = if size <= VERIFIED_IN_PLACE { verify() } else { compute(verify).await }?;
        let (policy, message) = (self.policy(), parcel.message().clone());
        let (destination, owner) = self.route(&message, node, &policy, now).await?;
        if let Some(node) = node {
            self.store.note_seen(node, now);
        }
        let new = NewParcel { parcel, destination, owner, quota: policy.quota(), now };
        let admitted = self.store.admit(new).await?;
        let accepted = verdict(admitted, destination);
        if let (Admitted::ShareFull | Admitted::ReplayShareFull, Err(denial)) =
            (admitted, &accepted)
            && self.quota_lines.allows(owner, self.time.monotonic())
        {
            tracing::warn!(node = %owner, "refusing a node's parcels, because {denial}");
        }
        Ok((accepted?, message))
    }

    /// For a parcel from our Internet gateway that has been refused for good.
    pub async fn note_dropped(&self, denial: &Denial) -> Result<(), Denial> {
        let loss = Loss { cause: LossCause::Invalid, parcels: 1, detail: denial.reason.clone() };
        Ok(self.store.note_loss(loss, self.time.now()?).await?)
    }
}

fn verdict(admitted: Admitted, destination: Destination) -> Result<Accepted, Denial> {
    // Counted by arrival, a parcel is within the limit later. Counted by its date, it never is.
    let over_rate = if destination == Destination::App { Cause::Invalid } else { Cause::TooFast };
    let (cause, reason) = match admitted {
        Admitted::Stored => return Ok(Accepted::Stored),
        Admitted::Duplicate => return Ok(Accepted::AlreadyHave),
        Admitted::IdReused => (Cause::Invalid, "its sender has used its id for another parcel"),
        Admitted::Outdated => (Cause::Invalid, "a newer parcel with its id is queued"),
        Admitted::OverRate => (over_rate, "it is over the rate limit of its authorization"),
        Admitted::QueueFull => (Cause::Full, "the queue is full"),
        Admitted::ShareFull => (Cause::Full, "this node's share of the queue is full"),
        Admitted::ReplayTableFull => (Cause::Full, "the replay table is full"),
        Admitted::ReplayShareFull => (Cause::Full, "this node's share of the replay table is full"),
        Admitted::DiskFull => (Cause::Full, "the disk is full"),
    };
    Err(cause.because(reason))
}
