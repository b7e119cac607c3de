//! A sync with a stick, as the daemon runs it.
//!
//! Either kind of gateway first takes the cargo that is addressed to it. A private gateway then
//! writes its CCAs and its outbound cargo. An Internet gateway answers each CCA that it finds with
//! that home's cargo.

use std::sync::Arc;

use bytes::Bytes;

use super::stick::{Addressing, FileKind, Order, Reply, Stick};
use super::sync::{Progress, SyncError, let_apps_answer};
use crate::gateway::{Cargo, CargoCounts, CargoRequest, Denial, Gateway, Shipment};
use crate::message::{MAX_MESSAGE_SIZE, Ramf};
use crate::pki::NodeId;

/// Exchanges cargo with a stick. A failure with one file does not stop the others, and the first is
/// returned at the end.
pub async fn sync_with_stick(
    gateway: &Arc<Gateway>,
    stick: &mut impl Stick,
    progress: &Progress,
) -> Result<(), SyncError> {
    let mut sync =
        StickSync { gateway, stick, progress, answered: Vec::new(), first_error: Ok(()) };
    let ids = gateway.cargo.own_ids().await?;
    let items = sync.order(Order::List(ids.clone())).await?.items;
    let indexes_of =
        |kind| (0..items.len()).filter(|index| items[*index] == kind).collect::<Vec<_>>();
    for index in indexes_of(FileKind::Cargo) {
        let taken = sync.take_cargo(index, &ids).await;
        sync.keep_first_error(taken);
    }
    if gateway.policy().role.internet().is_none() {
        let_apps_answer(progress).await;
        let written = sync.write_for_upstream().await;
        sync.keep_first_error(written);
    } else {
        // CCAs are answered after all the cargo is taken, so that what one home has sent another
        // leaves on this trip.
        for index in indexes_of(FileKind::Cca) {
            let answered = sync.answer(index, &ids).await;
            sync.keep_first_error(answered);
        }
        let unrequested = gateway.cargo.count_unrequested(&sync.answered).await;
        sync.keep_first_error(
            unrequested
                .map(|count| progress.send_modify(|summary| summary.unrequested = count))
                .map_err(Into::into),
        );
    }
    let flushed = sync.order(Order::Flush).await;
    sync.first_error.and(flushed.map(drop))
}

struct StickSync<'a, S> {
    gateway: &'a Arc<Gateway>,
    stick: &'a mut S,
    progress: &'a Progress,
    /// The homes whose requests were on the stick.
    answered: Vec<NodeId>,
    /// The first failure, if there has been one.
    first_error: Result<(), SyncError>,
}

impl<S: Stick> StickSync<'_, S> {
    fn keep_first_error(&mut self, outcome: Result<(), SyncError>) {
        if self.first_error.is_ok() {
            self.first_error = outcome;
        }
    }

    async fn order(&mut self, order: Order) -> Result<Reply, SyncError> {
        Ok(self.stick.obey(order, Bytes::new()).await?.0)
    }

    /// Reads a listed file. Returns `None` if it is well-formed but for another gateway.
    async fn read(&mut self, index: usize, ids: &[NodeId]) -> Result<Option<Bytes>, SyncError> {
        let (_, bytes) = self.stick.obey(Order::Read(index), Bytes::new()).await?;
        let recipient =
            Ramf::decode(&bytes).ok().and_then(|ramf| ramf.header.recipient_id.parse().ok());
        Ok(recipient.is_none_or(|id| ids.contains(&id)).then_some(bytes))
    }

    /// Gives a cargo to the gateway, and removes its file unless some of it must wait.
    async fn take_cargo(&mut self, index: usize, ids: &[NodeId]) -> Result<(), SyncError> {
        let _memory = self.gateway.memory.for_message(MAX_MESSAGE_SIZE).await;
        let Some(cargo) = self.read(index, ids).await? else { return Ok(()) };
        let (counts, denial) = self.gateway.cargo.take_cargo(cargo).await;
        self.progress.send_modify(|summary| summary.received += counts);
        match denial {
            Some(denial) => Err(SyncError::postponed(&denial)),
            None => self.order(Order::Remove(index)).await.map(drop),
        }
    }

    /// Writes a private gateway's CCAs and cargo, in place of those of earlier syncs.
    async fn write_for_upstream(&mut self) -> Result<(), SyncError> {
        let (requests, shipments) =
            (self.gateway.cargo.request_cargo().await?, self.gateway.cargo.shipments().await?);
        // The files of earlier syncs go. All that they held is still queued, and is written again.
        let pairs =
            requests.iter().map(|request| request.ends).chain(shipments.iter().map(Shipment::ends));
        for ends in pairs.collect::<Vec<_>>() {
            self.order(Order::Clear(ends.into())).await?;
        }
        for CargoRequest { ends, cca } in requests {
            self.stick.obey(Order::Write(ends.into(), FileKind::Cca), cca).await?;
            self.progress.send_modify(|summary| summary.sent.requests += 1);
        }
        for shipment in shipments {
            self.write(shipment).await?;
        }
        Ok(())
    }

    /// Writes the cargo that a CCA asks for. The CCA stays on the stick, and stays usable, until
    /// all of its answer is there.
    async fn answer(&mut self, index: usize, ids: &[NodeId]) -> Result<(), SyncError> {
        let Some(bytes) = self.read(index, ids).await? else { return Ok(()) };
        let counts = match self.gateway.cargo.answer_request(bytes).await {
            Ok((cca, shipment)) => {
                let addressing = Addressing::from(shipment.ends());
                self.answered.push(addressing.recipient);
                self.order(Order::Clear(addressing)).await?;
                self.write(shipment).await?;
                cca.mark_answered().await?;
                CargoCounts { requests: 1, ..CargoCounts::default() }
            }
            Err(Denial { cause, reason }) if cause.is_final() => {
                tracing::info!("dropped a CCA: {reason}");
                CargoCounts { invalid: 1, ..CargoCounts::default() }
            }
            Err(denial) => return Err(denial.into()),
        };
        self.progress.send_modify(|summary| summary.received += counts);
        self.order(Order::Remove(index)).await.map(drop)
    }

    /// Writes as much of a shipment as fits, and fails if that is not all of it.
    async fn write(&mut self, mut shipment: Shipment) -> Result<(), SyncError> {
        loop {
            let room = self.order(Order::Measure).await?.room.try_into().unwrap_or(usize::MAX);
            let _memory = self.gateway.memory.for_message(MAX_MESSAGE_SIZE).await;
            let Some(Cargo { bytes, manifest }) = shipment.next_cargo(room).await? else { break };
            self.stick.obey(Order::Write(shipment.ends().into(), FileKind::Cargo), bytes).await?;
            shipment.note_handed_over(&manifest).await?;
            self.progress.send_modify(|summary| summary.sent += manifest.counts);
        }
        if shipment.left_behind == 0 {
            return Ok(());
        }
        self.progress.send_modify(|summary| summary.sent.postponed += shipment.left_behind);
        Err(SyncError("the stick is full, so some parcels wait; it holds all that fitted".into()))
    }
}
