//! A home's sync with a courier over CogRPC: it collects cargo, pauses so that apps can answer, and
//! then delivers its own.

use std::time::Duration;

use tokio::time::Instant;

use super::client::{CollectError, CourierClient};
use super::cogrpc::{COURIER_APP_MAX_SIZE, MAX_DELIVERY_SIZE, Request};
use super::grpc::code;
use super::intake::Intake;
use super::sync::{Progress, SyncError, let_apps_answer};
use crate::clock::DAY;
use crate::config::{Authority, COURIER_PORT};
use crate::gateway::{Cargo, Gateway, Shipment};
use crate::memory::leased;
use crate::net::{Trust, default_route};

/// How long a carrier is left without a new copy of a queue that has not changed. The last copy may
/// have been lost on its way.
const HAND_OVER_AGAIN_AFTER: Duration = DAY;

/// What is remembered of the last time that a carrier was handed our queue.
#[derive(Clone, Copy)]
pub struct Handover {
    at: Instant,
    /// How many parcels the gateway had accepted by then.
    accepted: u64,
}

/// Returns the configured address, or else the default router's, since a phone that is a courier is
/// also the router of its own Wi-Fi network.
pub fn find_courier(configured: Option<Authority>) -> Result<Authority, SyncError> {
    let router =
        || default_route().map(|ip| Authority { host: ip.to_string(), port: COURIER_PORT });
    configured.or_else(router).ok_or_else(|| {
        SyncError(
            "there is no default route; join the courier's network, or give its address".into(),
        )
    })
}

/// Exchanges cargo with the courier at `address`. Its TLS certificate is checked against `public`,
/// unless it is on a private network.
///
/// If the courier is a carrier, it gives a [`Handover`]. With that as `last`, the next sync only
/// collects, unless something has changed.
pub async fn sync_with_courier(
    gateway: &Gateway,
    address: &Authority,
    public: Trust<'_>,
    last: Option<Handover>,
    progress: &Progress,
) -> Result<Option<Handover>, SyncError> {
    let pairing = gateway.cargo.request_pairing().await?;
    let has_shipments = !gateway.cargo.shipments().await?.is_empty();
    if pairing.is_none() && !has_shipments {
        return Err(SyncError::unpaired());
    }
    let mut courier = CourierClient::to_courier(address, public).await?;
    // Whatever becomes of the collection, what is waiting should still leave.
    let mut collected = Ok(());
    if let Some(request) = pairing {
        let (kind, intake) = (Request::Pairing, Intake::PairingAnswer);
        collected = match courier.collect(gateway, kind, &request.bytes, intake, progress).await {
            Err(CollectError::Call(status)) if status.code == code::UNIMPLEMENTED => {
                let problem = "the gateway has no valid pairing, and this courier cannot ask for one; \
                    use a stick, or a home that has courier.carry";
                if has_shipments { Ok(()) } else { Err(SyncError(problem.into())) }
            }
            other => other.map_err(Into::into),
        };
    }
    for cca in gateway.cargo.request_cargo().await? {
        let outcome = courier.collect(gateway, Request::Cca, &cca.bytes, Intake::Cargo, progress);
        collected = collected.and(outcome.await.map_err(Into::into));
    }
    let_apps_answer(progress).await;
    let mut handover =
        Handover { at: Instant::now(), accepted: gateway.health.activity().parcels.accepted };
    let is_unchanged = |last: &Handover| {
        let has_paired = progress.borrow().received.certificates > 0;
        last.accepted == handover.accepted
            && last.at.elapsed() < HAND_OVER_AGAIN_AFTER
            && !has_paired
    };
    if let Some(last) = last.filter(is_unchanged).filter(|_| courier.is_carrier()) {
        handover = last;
    } else {
        // The shipments are made only now, since what came in may have brought a new certificate.
        for shipment in gateway.cargo.shipments().await? {
            let shipment = shipment.in_pieces(gateway.policy().cargo_size);
            deliver(gateway, &mut courier, shipment, progress).await?;
        }
    }
    collected.map(|()| courier.is_carrier().then_some(handover))
}

/// Hands a shipment over. Each cargo is packed only when the one before it has been acknowledged.
async fn deliver(
    gateway: &Gateway,
    courier: &mut CourierClient,
    mut shipment: Shipment,
    progress: &Progress,
) -> Result<(), SyncError> {
    loop {
        let mut memory = gateway.memory.for_message(MAX_DELIVERY_SIZE).await;
        let Some(Cargo { bytes, manifest }) = shipment.next_cargo(usize::MAX).await? else { break };
        memory.shrink_to(bytes.len());
        let delivered = courier.deliver(leased(bytes.into(), memory)).await;
        let is_too_large = manifest.counts.bytes > COURIER_APP_MAX_SIZE as u64;
        if delivered.is_err() && is_too_large && !courier.is_carrier() {
            shipment.note_too_large(&manifest);
        }
        delivered?;
        shipment.note_handed_over(&manifest).await?;
        progress.send_modify(|summary| summary.sent += manifest.counts);
    }
    courier.end_deliveries().await;
    Ok(())
}
