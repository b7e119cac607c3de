//! What a private gateway writes on a stick.

use super::StickSync;
use crate::gateway::{NeighbourShipment, Shipment};
use crate::transport::courier::stick::{FileKind, Order, Stick};
use crate::transport::courier::sync::{SyncError, let_apps_answer};

impl<S: Stick> StickSync<'_, S> {
    /// The small files go first, so that a full stick has them all.
    pub(super) async fn write_at_home(&mut self, keeps_carried: bool) {
        let_apps_answer(self.progress).await;
        let moves_carried = self.gateway.carrier.is_on() && !keeps_carried;
        if self.gateway.carrier.is_on() {
            let taken = self.take_for_other_homes().await;
            self.keep_first_error(taken);
        }
        let shipments = self.begin_own().await.unwrap_or_else(|error| {
            self.keep_first_error(Err(error));
            Vec::new()
        });
        if moves_carried {
            let moved = self.move_carried(true).await;
            self.keep_first_error(moved);
        }
        for shipment in shipments {
            let written = self.write_shipment(shipment).await;
            self.keep_first_error(written);
        }
        if moves_carried {
            let moved = self.move_carried(false).await;
            self.keep_first_error(moved);
        }
    }

    /// Writes our requests and cards in place of our earlier files, and gives the cargo that is to follow.
    async fn begin_own(&mut self) -> Result<Vec<Shipment>, SyncError> {
        let cargo = &self.gateway.cargo;
        let (pairing, requests) = (cargo.request_pairing().await?, cargo.request_cargo().await?);
        let (mut shipments, mut cards) = (cargo.shipments().await?, Vec::new());
        for NeighbourShipment { card, shipment } in cargo.shipments_for_neighbours().await? {
            cards.push(card);
            shipments.push(shipment);
        }
        if pairing.is_none() && shipments.is_empty() && !self.gateway.carrier.is_on() {
            let no_neighbour =
                "this home has no neighbour yet; add a card with `awalad neighbours add`";
            return Err(SyncError(if self.strangers.is_empty() {
                format!("{}. To write to a neighbour, add its card first", SyncError::unpaired())
            } else {
                no_neighbour.into()
            }));
        }
        // The files of earlier syncs go. All that they held is still queued, and is written again.
        let pairs = pairing.iter().chain(&requests).map(|request| request.ends);
        for ends in pairs.chain(shipments.iter().map(Shipment::ends)).collect::<Vec<_>>() {
            self.order(Order::Clear(ends.into())).await?;
        }
        if let Some(request) = pairing {
            self.write(FileKind::PairingRequest, request).await?;
            self.progress.send_modify(|summary| summary.sent.pairing_requests += 1);
        }
        for request in requests {
            self.write(FileKind::Cca, request).await?;
            self.progress.send_modify(|summary| summary.sent.requests += 1);
        }
        for card in cards {
            self.write(FileKind::Card, card).await?;
        }
        Ok(shipments)
    }
}
