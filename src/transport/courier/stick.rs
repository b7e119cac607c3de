//! A sync with a USB stick. The daemon's sandbox may hide the stick, so the daemon only gives
//! orders, which name no path, and the command that asked for the sync carries them out.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Progress, SyncError, let_apps_answer};
use crate::gateway::{Cargo, CargoCounts, Denial, Gateway, Shipment};
use crate::message::{MAX_MESSAGE_SIZE, Ramf};
use crate::pki::NodeId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Item {
    Cargo,
    Cca,
}

/// A pair of ids is a sender and a recipient. A number is a place in the last listing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Order {
    List(Vec<NodeId>),
    Read(usize),
    Remove(usize),
    /// Removes what an earlier sync wrote.
    Clear([NodeId; 2]),
    Measure,
    Write([NodeId; 2], Item),
    Flush,
}

/// Each order fills in what it is about.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Reply {
    pub items: Vec<Item>,
    pub room: u64,
}

pub trait Stick: Send {
    /// The bytes are a file's content, for the orders that have one.
    fn obey(
        &mut self,
        order: Order,
        content: Bytes,
    ) -> impl Future<Output = Result<(Reply, Bytes), SyncError>> + Send;
}

pub async fn sync_with_stick(
    gateway: &Arc<Gateway>,
    stick: &mut impl Stick,
    progress: &Progress,
) -> Result<(), SyncError> {
    let mut sync = Exchange { gateway, stick, progress, answered: Vec::new(), verdict: Ok(()) };
    let ids = gateway.own_ids().await?;
    let items = sync.order(Order::List(ids.clone())).await?.items;
    let places = |kind| (0..items.len()).filter(|place| items[*place] == kind).collect::<Vec<_>>();
    for place in places(Item::Cargo) {
        let taken = sync.take_cargo(place, &ids).await;
        sync.note(taken);
    }
    if !gateway.is_internet_gateway() {
        let_apps_answer(progress).await;
        let written = sync.write_for_upstream().await;
        sync.note(written);
    } else {
        // After all the cargo, so that what one home has sent another leaves on this trip.
        for place in places(Item::Cca) {
            let answered = sync.answer(place, &ids).await;
            sync.note(answered);
        }
        let unrequested = gateway.count_unrequested(&sync.answered).await;
        sync.note(
            unrequested
                .map(|count| progress.send_modify(|summary| summary.unrequested = count))
                .map_err(Into::into),
        );
    }
    let flushed = sync.order(Order::Flush).await;
    sync.verdict.and(flushed.map(drop))
}

struct Exchange<'a, S> {
    gateway: &'a Arc<Gateway>,
    stick: &'a mut S,
    progress: &'a Progress,
    /// The homes whose requests were on the stick.
    answered: Vec<NodeId>,
    /// The first fault. One file's does not stop the others.
    verdict: Result<(), SyncError>,
}

impl<S: Stick> Exchange<'_, S> {
    fn note(&mut self, outcome: Result<(), SyncError>) {
        if self.verdict.is_ok() {
            self.verdict = outcome;
        }
    }

    async fn order(&mut self, order: Order) -> Result<Reply, SyncError> {
        Ok(self.stick.obey(order, Bytes::new()).await?.0)
    }

    /// Nothing, if it is well-formed but for another gateway.
    async fn read(&mut self, place: usize, ids: &[NodeId]) -> Result<Option<Bytes>, SyncError> {
        let (_, bytes) = self.stick.obey(Order::Read(place), Bytes::new()).await?;
        let recipient =
            Ramf::decode(&bytes).ok().and_then(|ramf| ramf.header.recipient_id.parse().ok());
        Ok(recipient.is_none_or(|id| ids.contains(&id)).then_some(bytes))
    }

    async fn take_cargo(&mut self, place: usize, ids: &[NodeId]) -> Result<(), SyncError> {
        let _memory = self.gateway.memory().for_message(MAX_MESSAGE_SIZE).await;
        let Some(cargo) = self.read(place, ids).await? else { return Ok(()) };
        let (counts, denial) = self.gateway.take_cargo(cargo).await;
        self.progress.send_modify(|summary| summary.received += counts);
        match denial {
            Some(denial) => Err(SyncError::postponed(&denial)),
            None => self.order(Order::Remove(place)).await.map(drop),
        }
    }

    async fn write_for_upstream(&mut self) -> Result<(), SyncError> {
        let (requests, shipments) =
            (self.gateway.request_cargo().await?, self.gateway.shipments().await?);
        // All that they held is still queued, and is about to be written again.
        let pairs =
            requests.iter().map(|(ends, _)| *ends).chain(shipments.iter().map(Shipment::ends));
        for ends in pairs.collect::<Vec<_>>() {
            self.order(Order::Clear(ends)).await?;
        }
        for (ends, cca) in requests {
            self.stick.obey(Order::Write(ends, Item::Cca), cca).await?;
            self.progress.send_modify(|summary| summary.sent.requests += 1);
        }
        for shipment in shipments {
            self.write(shipment).await?;
        }
        Ok(())
    }

    /// The CCA stays on the stick, and stays good, until all of its answer is there.
    async fn answer(&mut self, place: usize, ids: &[NodeId]) -> Result<(), SyncError> {
        let Some(bytes) = self.read(place, ids).await? else { return Ok(()) };
        let counts = match self.gateway.answer_request(bytes).await {
            Ok((cca, shipment)) => {
                self.answered.push(shipment.ends()[1]);
                self.order(Order::Clear(shipment.ends())).await?;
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
        self.order(Order::Remove(place)).await.map(drop)
    }

    async fn write(&mut self, mut shipment: Shipment) -> Result<(), SyncError> {
        loop {
            let room = self.order(Order::Measure).await?.room.try_into().unwrap_or(usize::MAX);
            let _memory = self.gateway.memory().for_message(MAX_MESSAGE_SIZE).await;
            let Some(Cargo { bytes, manifest }) = shipment.next_cargo(room).await? else { break };
            self.stick.obey(Order::Write(shipment.ends(), Item::Cargo), bytes).await?;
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
