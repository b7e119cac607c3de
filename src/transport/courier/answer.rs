//! What a request that comes over CogRPC is answered with, at an Internet gateway and at a carrier.

use std::collections::VecDeque;
use std::net::IpAddr;

use bytes::Bytes;

use super::cogrpc::{COURIER_APP_MAX_SIZE, Request};
use crate::gateway::{Cargo, CarriedFrom, Cause, Cca, Denial, Gateway, Manifest, Shipment};
use crate::store::{Carried, CarriedDigest, CarriedKind};

pub(super) enum Answer {
    /// An Internet gateway's cargo for one of its homes.
    Shipment(Cca, Box<Shipment>),
    /// An Internet gateway's answer to a request to pair, until it has been sent.
    Pairing(Option<Bytes>),
    /// What a carrier holds for the home that asks.
    Carried {
        items: VecDeque<Carried>,
        /// A request to pair that is of no more use if these items are taken.
        spare_request: Option<CarriedDigest>,
        /// Why the request could not be stored. The home still gets what is here for it.
        denial: Option<Denial>,
    },
}

/// What must be recorded once a delivery has been acknowledged.
pub(super) enum Receipt {
    Cargo(Manifest),
    Carried(CarriedDigest),
    Nothing,
}

impl Answer {
    pub async fn to(
        gateway: &Gateway,
        kind: Request,
        bytes: Bytes,
        host: Option<IpAddr>,
    ) -> Result<Self, Denial> {
        if gateway.carrier.is_on() {
            return Self::of_carrier(gateway, kind, bytes).await;
        }
        if kind == Request::Pairing {
            let (answer, _) = gateway.cargo.answer_pairing(bytes, host).await?;
            return Ok(Self::Pairing(Some(answer.bytes)));
        }
        let (mut cca, shipment) = gateway.cargo.answer_request(bytes).await?;
        cca.count_try().await?;
        let shipment = cca.resume(shipment, gateway.policy().cargo_size).await?;
        Ok(Self::Shipment(cca, shipment.into()))
    }

    /// The request's signature proves which home is asking, and it is kept for its Internet gateway.
    async fn of_carrier(gateway: &Gateway, kind: Request, bytes: Bytes) -> Result<Self, Denial> {
        let asked = match kind {
            Request::Cca => CarriedKind::Cca,
            Request::Pairing => CarriedKind::PairingRequest,
        };
        let request = gateway.carrier.verify(bytes, 0).await?;
        let Carried { kind: is, recipient: asked_of, digest, .. } = *request.item();
        if is != asked {
            return Err(Cause::Malformed.because("it is a message of another type"));
        }
        let mut items = gateway.carrier.waiting_for(request.item()).await?;
        let denial = gateway.carrier.store(request, CarriedFrom::Caller).await.err();
        // An Android gateway fails the whole call on a larger one.
        items.sort_by_key(|item| item.size > COURIER_APP_MAX_SIZE);
        let is_answered = items.iter().any(|item| item.sender == asked_of);
        let spare_request = (kind == Request::Pairing && is_answered).then_some(digest);
        Ok(Self::Carried { items: items.into(), spare_request, denial })
    }

    /// Gives the next message to deliver. Each is packed or read only when it is asked for.
    pub async fn next(&mut self, gateway: &Gateway) -> Result<Option<(Bytes, Receipt)>, Denial> {
        match self {
            Self::Shipment(_, shipment) => {
                let cargo = shipment.next_cargo(usize::MAX).await?;
                Ok(cargo.map(|Cargo { bytes, manifest }| (bytes, Receipt::Cargo(manifest))))
            }
            Self::Pairing(answer) => Ok(answer.take().map(|bytes| (bytes, Receipt::Nothing))),
            Self::Carried { items, .. } => {
                while let Some(item) = items.pop_front() {
                    if let Some(bytes) = gateway.carrier.read(&item).await? {
                        return Ok(Some((bytes, Receipt::Carried(item.digest))));
                    }
                }
                Ok(None)
            }
        }
    }

    pub async fn note_acknowledged(
        &self,
        gateway: &Gateway,
        receipt: Receipt,
    ) -> Result<(), Denial> {
        match (self, receipt) {
            (Self::Shipment(cca, shipment), Receipt::Cargo(manifest)) => {
                let (shipped, progress) = tokio::join!(
                    shipment.note_handed_over(&manifest),
                    cca.note_progress(&manifest)
                );
                shipped.and(progress)
            }
            (_, Receipt::Carried(digest)) => gateway.carrier.note_passed_on(&[digest]).await,
            _ => Ok(()),
        }
    }

    /// Has the status warn of a cargo that was not taken, if it is too large for the courier app.
    pub fn note_unacknowledged(&self, receipt: &Receipt) {
        if let (Self::Shipment(_, shipment), Receipt::Cargo(manifest)) = (self, receipt)
            && manifest.counts.bytes > COURIER_APP_MAX_SIZE as u64
        {
            shipment.note_too_large(manifest);
        }
    }

    /// Call it once all of the answer has been acknowledged.
    pub async fn finish(self, gateway: &Gateway) -> Result<(), Denial> {
        match self {
            Self::Shipment(cca, _) => cca.mark_answered().await,
            Self::Pairing(_) => Ok(()),
            Self::Carried { denial: Some(denial), .. } => Err(denial),
            Self::Carried { spare_request, .. } => {
                gateway.carrier.note_passed_on(spare_request.as_slice()).await
            }
        }
    }
}
