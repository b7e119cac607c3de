//! A parcel on its way out, and what becomes of it.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};

use super::{Cause, Credentials, Denial, Gateway, Warning, compute};
use crate::message::{Purpose, Signing};
use crate::net::Content;
use crate::store::{Departure, ParcelBody, ParcelId};

/// Each reason is safe to log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Delivered,
    /// The next hop will never take this parcel.
    Refused(String),
    /// This address has answered 413. Every queued parcel has a size that Awala allows, so that is
    /// a proxy's limit, which its operator can lift. Smaller parcels may get through.
    TooLarge(String),
    /// Others may get through.
    Failed(String),
    /// No other would get through either.
    Unreachable(String),
}

/// It is read from the store piece by piece, each time that it is needed.
pub struct Outgoing {
    gateway: Arc<Gateway>,
    body: ParcelBody,
}

impl Outgoing {
    pub async fn countersign(&self, credentials: Credentials) -> Result<Vec<u8>, Denial> {
        let mut signing = Signing::new(Purpose::ParcelDelivery, self.size());
        let mut body = self.body.clone();
        while let Some(piece) = self.gateway.store.next_piece(&mut body).await? {
            signing.add(&piece);
        }
        let sign = move || signing.finish(credentials.signer());
        compute(|| sign().map_err(|fault| Cause::Failed.because(fault))).await
    }
}

impl Content for Outgoing {
    fn size(&self) -> usize {
        self.body.size()
    }

    fn pieces(&self) -> BoxStream<'static, io::Result<Bytes>> {
        let next = |(gateway, mut body): (Arc<Gateway>, ParcelBody)| async {
            let piece = gateway.store.next_piece(&mut body).await.map_err(io::Error::other)?;
            Ok(piece.map(|piece| (piece, (gateway, body))))
        };
        stream::try_unfold((self.gateway.clone(), self.body.clone()), next).boxed()
    }
}

impl Gateway {
    /// The parcel, unless it has expired or been deleted meanwhile.
    pub(super) async fn outgoing(
        self: &Arc<Self>,
        id: ParcelId,
    ) -> Result<Option<Outgoing>, Denial> {
        let body = self.store.open_parcel(id, self.time.now()?).await?;
        Ok(body.map(|body| Outgoing { gateway: self.clone(), body }))
    }

    /// Deletes the parcel if that is what its outcome calls for.
    pub(super) async fn settle(
        &self,
        id: ParcelId,
        size: usize,
        outcome: &Outcome,
    ) -> Result<(), Denial> {
        match outcome {
            Outcome::Failed(_) | Outcome::Unreachable(_) => {}
            Outcome::TooLarge(address) => {
                let warning = Warning::SizeLimit { address: address.clone(), size };
                self.note_stuck_parcel(address, id, warning);
            }
            Outcome::Delivered => {
                self.store.remove_parcels(&[id], Departure::Sent).await?;
                tracing::debug!(parcel = id.0, "sent a parcel");
            }
            Outcome::Refused(reason) => {
                let departure = Departure::Refused(reason.clone(), self.time.read().now);
                self.store.remove_parcels(&[id], departure).await?;
                // The status has the count, so one node cannot flood the log this way.
                if self.refusal_lines.allows(reason.clone(), self.time.monotonic()) {
                    tracing::warn!(parcel = id.0, "dropped a parcel, because {reason}");
                }
            }
        }
        Ok(())
    }
}
