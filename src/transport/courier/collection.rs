//! Answering one `CollectCargo` call.
//!
//! The courier app gives a call 5 seconds, and then starts another with the same CCA. So each
//! acknowledgement is recorded as it comes, and the next call sends only what is left.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::cogrpc::{Ack, COURIER_APP_MAX_SIZE, Delivery};
use super::grpc::{Messages, Status, code};
use super::server::{Call, PATIENCE, SHORT_PATIENCE};
use crate::gateway::{Cargo, Cca, Manifest, Shipment};

pub(super) type Deliveries = mpsc::Sender<Result<Delivery, Status>>;

pub(super) struct Collection {
    call: Arc<Call>,
    cca: Cca,
    shipment: Shipment,
    /// Absent once the courier has ended its side of the call.
    acks: Option<Messages>,
    /// By the id of the delivery.
    unacknowledged: HashMap<String, Manifest>,
}

impl Collection {
    pub fn new(call: Arc<Call>, cca: Cca, shipment: Shipment, acks: Messages) -> Self {
        Self { call, cca, shipment, acks: Some(acks), unacknowledged: HashMap::new() }
    }

    /// Run it as a task of its own. The response is dropped the moment that a call is cancelled,
    /// and the acknowledgements that came just before that must still be recorded.
    pub async fn run(mut self, deliveries: Deliveries) {
        let outcome = match self.send_all(&deliveries).await {
            Ok(true) => self.cca.mark_answered().await.map_err(|denial| self.call.refuse(denial)),
            unfinished => {
                self.note_refused_cargo();
                drop(self.cca);
                unfinished.map(drop)
            }
        };
        if let Err(status) = outcome {
            deliveries.send(Err(status)).await.ok();
        }
    }

    /// Returns whether the courier has acknowledged all that there was. A call that is cancelled
    /// looks just like one that has ended, so nothing less counts as a whole answer.
    async fn send_all(&mut self, deliveries: &Deliveries) -> Result<bool, Status> {
        // Each cargo is packed only when the connection has room for it.
        while let Some(permit) = self.wait_for_room(deliveries).await? {
            let next = self.shipment.next_cargo(usize::MAX).await;
            let Some(Cargo { bytes, manifest }) =
                next.map_err(|denial| self.call.refuse(denial))?
            else {
                return self.wait_for_acks().await;
            };
            // Such a cargo makes the app fail the call, and drop what it has not yet stored.
            if bytes.len() > COURIER_APP_MAX_SIZE {
                self.wait_for_acks().await?;
            }
            let delivery = Delivery::new(bytes);
            self.unacknowledged.insert(delivery.id.clone(), manifest);
            permit.send(Ok(delivery));
        }
        self.wait_for_acks().await.map(|_| false)
    }

    /// Takes acknowledgements meanwhile. Gives nothing if the courier has gone.
    async fn wait_for_room<'a>(
        &mut self,
        deliveries: &'a Deliveries,
    ) -> Result<Option<mpsc::Permit<'a, Result<Delivery, Status>>>, Status> {
        loop {
            let room = self.call.idle_timer.wait(PATIENCE, deliveries.reserve());
            let ack = tokio::select! {
                biased;
                Some(ack) = async { Some(self.acks.as_mut()?.next().await) } => ack?,
                room = room => {
                    let stalled = || Status::new(code::DEADLINE_EXCEEDED, "nothing was taken");
                    return room.map(Result::ok).ok_or_else(stalled);
                }
            };
            self.take(ack).await?;
        }
    }

    /// Returns whether every cargo so far has been acknowledged.
    async fn wait_for_acks(&mut self) -> Result<bool, Status> {
        while let Some(acks) = self.acks.as_mut().filter(|_| !self.unacknowledged.is_empty())
            && let Some(ack) = self.call.idle_timer.wait(SHORT_PATIENCE, acks.next()).await
        {
            self.take(ack?).await?;
        }
        Ok(self.unacknowledged.is_empty())
    }

    async fn take(&mut self, ack: Option<Ack>) -> Result<(), Status> {
        let Some(Ack { id }) = ack else {
            self.acks = None;
            return Ok(());
        };
        let Some(manifest) = self.unacknowledged.remove(&id) else { return Ok(()) };
        let (shipped, progress) = tokio::join!(
            self.shipment.note_handed_over(&manifest),
            self.cca.note_progress(&manifest)
        );
        shipped.and(progress).map_err(|denial| self.call.refuse(denial))
    }

    fn note_refused_cargo(&self) {
        let is_too_large =
            |manifest: &&Manifest| manifest.counts.bytes > COURIER_APP_MAX_SIZE as u64;
        for manifest in self.unacknowledged.values().filter(is_too_large) {
            self.shipment.note_too_large(manifest);
        }
    }
}
