//! The one door for parcels: verify, authorize, route, and store.

use std::sync::Arc;

use bytes::Bytes;

use super::authentication::bad_countersignature;
use super::{Cause, Deliverer, Denial, Gateway, compute};
use crate::clock::Timestamp;
use crate::message::{ParcelError, Purpose, VerifiedParcel, VerifiedRamf, is_internet_address};
use crate::pki::{Invalid, NodeId, PathSearch};
use crate::store::{Admitted, NewParcel, Queue, Quota};

/// Hashing this much takes less time than handing it to another thread and back.
const VERIFIED_IN_PLACE: usize = 64 << 10;

/// Either way, the parcel has been on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accepted {
    Stored,
    AlreadyHave,
}

impl Gateway {
    pub async fn deliver(
        self: &Arc<Self>,
        deliverer: Deliverer,
        bytes: Bytes,
    ) -> Result<Accepted, Denial> {
        let (now, node, size) = (self.time.now()?, deliverer.id(), bytes.len());
        let gateway = self.clone();
        let verify = move || {
            // Again, since the upload may have taken long enough for a revocation.
            gateway.check_node(&deliverer.certificate, now)?;
            deliverer
                .claim
                .verify(Purpose::ParcelDelivery, &bytes)
                .map_err(bad_countersignature)?;
            VerifiedParcel::verify(bytes, now, &gateway.links).map_err(|error| match error {
                ParcelError::Malformed(_) => Cause::Malformed.because(error),
                ParcelError::Invalid(_) => Cause::Invalid.because(error),
            })
        };
        let outcome = async {
            let parcel = if size <= VERIFIED_IN_PLACE { verify() } else { compute(verify).await }?;
            self.admit(parcel, node, now).await
        };
        let outcome = outcome.await;
        match &outcome {
            Ok(accepted) => tracing::debug!(%node, size, ?accepted, "accepted a parcel"),
            Err(denial) => tracing::info!(%node, size, "did not accept a parcel: {denial}"),
        }
        outcome
    }

    async fn admit(
        &self,
        parcel: VerifiedParcel,
        deliverer: NodeId,
        now: Timestamp,
    ) -> Result<Accepted, Denial> {
        let message = parcel.message();
        self.check_none_revoked(message)?;
        let (queue, owner, rate_limit) = match self.local_recipient(message, now).await? {
            Some(recipient) => (Queue::Local, recipient, message.sender().rate_limit()),
            None => check_can_leave(message).map(|()| (Queue::Outbound, deliverer, None))?,
        };
        let quota = Quota {
            bytes: self.policy().storage.max_size.0,
            records: self.policy().limits.replay_records.into(),
            share_percent: self.policy().storage.share_percent,
        };
        let (cause, reason) = match self
            .store
            .admit(NewParcel { parcel, queue, owner, rate_limit, quota, now })
            .await?
        {
            Admitted::Stored => {
                self.activity.lock().parcels_accepted += 1;
                return Ok(Accepted::Stored);
            }
            Admitted::Duplicate => return Ok(Accepted::AlreadyHave),
            Admitted::IdReused => (Cause::Invalid, "its sender has used its id for another parcel"),
            Admitted::OverRate => {
                (Cause::Invalid, "it is over the rate limit of its authorization")
            }
            Admitted::QueueFull => (Cause::Full, "the queue is full"),
            Admitted::ShareFull => (Cause::Full, "this node's share of the queue is full"),
            Admitted::ReplayTableFull => (Cause::Full, "the replay table is full"),
            Admitted::DiskFull => (Cause::Full, "the disk is full"),
        };
        Err(cause.because(reason))
    }

    /// The recipient, if it is one of our nodes. Then the sender must have its authorization.
    async fn local_recipient(
        &self,
        message: &VerifiedRamf,
        now: Timestamp,
    ) -> Result<Option<NodeId>, Denial> {
        let identity = self.identities.get();
        let recipient = message.header().recipient_id.parse().ok();
        let Some(recipient) = recipient.filter(|id| !identity.holds(*id)) else { return Ok(None) };
        let search = PathSearch {
            trusted: &identity.certificates,
            intermediates: &[],
            links: &self.links,
            now,
        };
        // A path that leads to us proves the registration, even if the database has lost it.
        if message.authorize(search).is_ok() {
            return Ok(Some(recipient));
        }
        if !self.store.is_registered(recipient, now) {
            return Ok(None);
        }
        let intermediates = &self.store.node_certificates(recipient).await?;
        let path = message.authorize(PathSearch { intermediates, ..search });
        path.map(|_| Some(recipient)).map_err(unauthorized)
    }
}

fn check_can_leave(message: &VerifiedRamf) -> Result<(), Denial> {
    match &message.header().internet_address {
        Some(address) if is_internet_address(address) => Ok(()),
        Some(_) => Err(Cause::Invalid.because("its Internet address is not a domain name")),
        None => Err(Cause::Invalid
            .because("its recipient is not registered here, and has no Internet address")),
    }
}

fn unauthorized(fault: Invalid) -> Denial {
    Cause::Invalid.because(format!("its recipient has not authorized its sender: {fault}"))
}
