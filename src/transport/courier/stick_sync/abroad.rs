//! What an Internet gateway writes on a stick: the answers to its homes' requests.

use std::collections::BTreeSet;

use super::{Listing, StickSync};
use crate::gateway::{CargoCounts, Denial, Shipment};
use crate::message::{CargoLabel, MAX_MESSAGE_SIZE};
use crate::pki::NodeId;
use crate::transport::courier::stick::{FileKind, Order, Stick};
use crate::transport::courier::sync::SyncError;

impl<S: Stick> StickSync<'_, S> {
    /// Call it after all the cargo is taken, so that what one home has sent another leaves on this trip.
    pub(super) async fn answer_homes(&mut self, inbox: &Listing, also_for: &[NodeId]) {
        for index in inbox.of(FileKind::PairingRequest) {
            let answered = self.answer_pairing(index).await;
            self.keep_first_error(answered);
        }
        let mut served = Vec::new();
        for index in inbox.of(FileKind::Cca) {
            let answered = self.answer_cca(index, &mut served).await;
            self.keep_first_error(answered);
        }
        let refreshed = self.refresh_others(also_for, served).await;
        self.keep_first_error(refreshed);
    }

    async fn answer_pairing(&mut self, index: usize) -> Result<(), SyncError> {
        let Some(bytes) = self.read_own(index).await? else { return Ok(()) };
        let (answer, refusal) = match self.gateway.cargo.answer_pairing(bytes, None).await {
            Ok(answered) => answered,
            Err(denial) => return self.drop_request(index, denial).await,
        };
        let home = answer.ends.peer;
        self.write(FileKind::PairingAnswer, answer).await?;
        self.progress.send_modify(|summary| {
            summary.received.pairing_requests += 1;
            summary.sent.certificates += u64::from(refusal.is_none());
        });
        if let Some(denial) = refusal {
            tracing::warn!(%home, "refused a request to pair: {denial}");
            self.progress.send_modify(|summary| summary.refused_pairings += 1);
        }
        self.order(Order::Remove(index)).await.map(drop)
    }

    /// Writes the cargo that a CCA asks for. The CCA stays on the stick, and stays usable, until
    /// all of its answer is there.
    async fn answer_cca(
        &mut self,
        index: usize,
        served: &mut Vec<NodeId>,
    ) -> Result<(), SyncError> {
        let Some(bytes) = self.read_own(index).await? else { return Ok(()) };
        let (cca, shipment) = match self.gateway.cargo.answer_request(bytes).await {
            Ok(answered) => answered,
            Err(denial) => return self.drop_request(index, denial).await,
        };
        served.push(shipment.ends().peer);
        self.replace_cargo(shipment).await?;
        cca.mark_answered().await?;
        self.progress.send_modify(|summary| summary.received.requests += 1);
        self.order(Order::Remove(index)).await.map(drop)
    }

    /// Removes a request that can never be answered. One that may be later is left, with an error.
    async fn drop_request(&mut self, index: usize, denial: Denial) -> Result<(), SyncError> {
        if !denial.cause.is_final() {
            return Err(denial.into());
        }
        tracing::info!("dropped a request: {denial}");
        let counts = CargoCounts { invalid: 1, ..CargoCounts::default() };
        self.progress.send_modify(|summary| summary.received += counts);
        self.order(Order::Remove(index)).await.map(drop)
    }

    async fn replace_cargo(&mut self, shipment: Shipment) -> Result<(), SyncError> {
        self.order(Order::Clear(shipment.ends().into())).await?;
        self.write_shipment(shipment).await
    }

    /// Brings the cargo up to date for the homes whose requests were on the stick at an earlier sync,
    /// and for those in `also_for`. A home's folder stays on the stick after its request has gone.
    async fn refresh_others(
        &mut self,
        also_for: &[NodeId],
        mut served: Vec<NodeId>,
    ) -> Result<(), SyncError> {
        let mut homes = BTreeSet::from_iter(also_for.iter().copied());
        for own in self.ids.clone() {
            for prefix in self.order(Order::ListSenders(own)).await?.senders {
                homes.extend(self.gateway.cargo.requesters(prefix.to_be_bytes()).await?);
            }
        }
        homes.retain(|home| !served.contains(home));
        for home in homes {
            let labels = self.labels_for(home).await?;
            let refreshed = match self.gateway.cargo.answer_again(home, &labels).await {
                Ok(answer) => {
                    served.push(home);
                    let Some((_lease, shipment)) = answer else { continue };
                    self.replace_cargo(shipment).await
                }
                Err(denial) if denial.cause.is_final() && !also_for.contains(&home) => Ok(()),
                Err(denial) => Err(SyncError(format!("cannot write for {home}: {denial}"))),
            };
            self.keep_first_error(refreshed);
        }
        let unrequested = self.gateway.cargo.count_unrequested(&served).await?;
        self.progress.send_modify(|summary| summary.unrequested = unrequested);
        Ok(())
    }

    /// The labels of our cargoes for a home that are on the stick. One that cannot be read counts as
    /// missing, and so is written again.
    async fn labels_for(&mut self, home: NodeId) -> Result<Vec<CargoLabel>, SyncError> {
        let mut labels = Vec::new();
        for index in self.list(vec![home]).await?.of(FileKind::Cargo) {
            let _memory = self.gateway.memory.for_message(MAX_MESSAGE_SIZE).await;
            if let Ok(bytes) = self.read(index).await {
                labels.extend(self.gateway.cargo.label_of(bytes).await?);
            }
        }
        Ok(labels)
    }
}
