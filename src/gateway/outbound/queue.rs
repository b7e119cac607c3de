//! The outbound queue as a sender uses it: listing parcels, reading one, and acting on the outcome
//! of an attempt to send it.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};

use super::position::{Position, QueueEntry};
use crate::gateway::{Cause, Credentials, Denial, Gateway, Warning, compute};
use crate::message::{Purpose, Signing};
use crate::net::Content;
use crate::store::{Departure, ParcelBody, ParcelId, Route};

/// What came of one attempt to send a parcel. The text in each variant is safe to log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The next hop has taken the parcel, so it is deleted here.
    Delivered,
    /// The next hop will never take this parcel, so it is dropped.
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

/// A parcel that is being sent. It is never held in memory whole: its bytes are read from the store
/// piece by piece, each time that they are needed.
pub struct OutboundParcel {
    gateway: Arc<Gateway>,
    body: ParcelBody,
}

impl OutboundParcel {
    /// Opens a parcel for reading, unless it has expired or been deleted since it was listed.
    pub(super) async fn open(gateway: &Arc<Gateway>, id: ParcelId) -> Result<Option<Self>, Denial> {
        let body = gateway.store.open_parcel(id, gateway.time.now()?).await?;
        Ok(body.map(|body| Self { gateway: gateway.clone(), body }))
    }

    /// Makes the signature with which PoWeb shows who is delivering the parcel.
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

impl Content for OutboundParcel {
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

/// Lists one page of the unexpired outbound parcels after a position: all of them, or one route's.
pub async fn list_outbound(
    gateway: &Gateway,
    route: Option<&Route>,
    after: Position,
) -> Result<Vec<QueueEntry>, Denial> {
    let page = gateway.store.outbound(route, after, gateway.time.now()?).await?;
    Ok(page.into_iter().map(QueueEntry::from_listing).collect())
}

impl Gateway {
    /// Acts on the outcome of an attempt: deletes the parcel, warns of a size limit, or does
    /// nothing.
    pub(in crate::gateway) async fn settle(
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
                // The line is throttled, so that one node cannot flood the log. The status counts
                // all.
                if self.refusal_lines.allows(reason.clone(), self.time.monotonic()) {
                    tracing::warn!(parcel = id.0, "dropped a parcel, because {reason}");
                }
            }
        }
        Ok(())
    }
}
