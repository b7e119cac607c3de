//! A home's sync with a courier over CogRPC: it collects cargo, pauses so that apps can answer, and
//! then delivers its own.

use super::client::{CollectError, CourierClient};
use super::cogrpc::{COURIER_APP_MAX_SIZE, MAX_DELIVERY_SIZE, Request};
use super::grpc::code;
use super::handover::Handover;
use super::intake::Intake;
use super::sync::{Progress, SyncError, let_apps_answer};
use crate::config::{Authority, COURIER_PORT};
use crate::gateway::{Cargo, Gateway, Shipment};
use crate::memory::leased;
use crate::net::{Trust, default_route};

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
/// `handover` is that of the last sync with this courier, and is brought up to date even if this one
/// fails. It is absent unless the courier is a carrier.
pub async fn sync_with_courier(
    gateway: &Gateway,
    address: &Authority,
    public: Trust<'_>,
    handover: &mut Option<Handover>,
    progress: &Progress,
) -> Result<(), SyncError> {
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
    let (version, has_paired) =
        (queue_version(gateway), progress.borrow().received.certificates > 0);
    if courier.is_carrier() && !has_paired && handover.is_some_and(|last| !last.is_due(version)) {
        return collected;
    }
    let delivered = async {
        // The shipments are made only now, since what came in may have brought a new certificate.
        for shipment in gateway.cargo.shipments().await? {
            let shipment = shipment.in_pieces(gateway.policy().cargo_size);
            deliver(gateway, &mut courier, shipment, progress).await?;
        }
        Ok(())
    };
    let (delivered, bytes) = (delivered.await, progress.borrow().sent.bytes);
    let version = delivered.is_ok().then_some(version);
    *handover = courier.is_carrier().then(|| Handover::now(version, bytes));
    delivered.and(collected)
}

/// A number that grows when a parcel is accepted, or one that was for a connected neighbour is set free.
fn queue_version(gateway: &Gateway) -> u64 {
    gateway.health.activity().parcels.accepted + *gateway.outbound.changes().borrow()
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
