//! A sync with a stick, as the daemon runs it.
//!
//! Either kind of gateway first takes what is addressed to it. A `home` then writes for its Internet
//! gateway and its neighbours, and as a `carrier` for other homes too. An Internet gateway is `abroad`,
//! where it answers the requests that it finds.

mod abroad;
mod carrier;
mod home;

use std::collections::HashMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::intake::{Intake, check_date};
use super::stick::{Addressing, FileKind, Order, Reply, Stick};
use super::sync::{Progress, SyncError};
use crate::gateway::{Cargo, Cause, Gateway, Shipment, SignedMessage};
use crate::message::{MAX_MESSAGE_SIZE, Ramf};
use crate::pki::NodeId;

/// What the operator has asked of one sync.
#[derive(Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StickOptions {
    /// The homes for which an Internet gateway writes even if they have no request on the stick.
    pub also_for: Vec<NodeId>,
    /// Whether a carrier leaves other homes' cargo off the stick.
    pub keeps_carried: bool,
}

/// Exchanges cargo with a stick. A failure with one file does not stop the others, and the first is
/// returned at the end.
pub async fn sync_with_stick(
    gateway: &Gateway,
    stick: &mut impl Stick,
    StickOptions { also_for, keeps_carried }: &StickOptions,
    progress: &Progress,
) -> Result<(), SyncError> {
    let is_home = gateway.policy().role.internet().is_none();
    if is_home && !also_for.is_empty() {
        return Err(SyncError("--for works only at an Internet gateway".into()));
    }
    let ids = gateway.cargo.own_ids().await?;
    let mut sync =
        StickSync { gateway, stick, progress, ids, strangers: HashMap::new(), first_error: Ok(()) };
    let inbox = sync.list(sync.ids.clone()).await?;
    // The first two may bring the keys that the cargo needs.
    for (kind, intake) in [
        (FileKind::Card, Intake::Card),
        (FileKind::PairingAnswer, Intake::PairingAnswer),
        (FileKind::Cargo, Intake::Cargo),
    ] {
        for index in inbox.of(kind) {
            let taken = sync.take(index, intake).await;
            sync.keep_first_error(taken);
        }
    }
    if is_home {
        sync.write_at_home(*keeps_carried).await;
    } else {
        sync.answer_homes(&inbox, also_for).await;
    }
    let flushed = sync.order(Order::Flush).await;
    sync.first_error.and(flushed.map(drop))
}

struct StickSync<'a, S> {
    gateway: &'a Gateway,
    stick: &'a mut S,
    progress: &'a Progress,
    /// The ids that files for this gateway may be addressed to.
    ids: Vec<NodeId>,
    /// The homes that have written to us as neighbours, and have not been added here. Their files stay
    /// on the stick, so that the trip is not wasted. The flag is set once cargo of theirs has been left.
    strangers: HashMap<NodeId, bool>,
    /// The first failure, if there has been one.
    first_error: Result<(), SyncError>,
}

/// The kinds of the files that were last listed. Its indexes are good until the next listing.
struct Listing(Vec<FileKind>);

impl Listing {
    fn of(&self, kind: FileKind) -> Vec<usize> {
        (0..self.0.len()).filter(|index| self.0[*index] == kind).collect()
    }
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

    async fn list(&mut self, recipients: Vec<NodeId>) -> Result<Listing, SyncError> {
        Ok(Listing(self.order(Order::List(recipients)).await?.items))
    }

    async fn read(&mut self, index: usize) -> Result<Bytes, SyncError> {
        Ok(self.stick.obey(Order::Read(index), Bytes::new()).await?.1)
    }

    /// Reads a file in one of our folders. Returns `None` if it is well-formed but for another gateway.
    async fn read_own(&mut self, index: usize) -> Result<Option<Bytes>, SyncError> {
        let bytes = self.read(index).await?;
        let recipient =
            Ramf::decode(&bytes).ok().and_then(|ramf| ramf.header.recipient_id.parse().ok());
        if recipient.is_some_and(|id| !self.ids.contains(&id)) {
            return Ok(None);
        }
        check_date(self.gateway, &bytes).map(|()| Some(bytes))
    }

    /// Gives a file to the gateway, and removes it unless some of it must wait.
    async fn take(&mut self, index: usize, intake: Intake) -> Result<(), SyncError> {
        let _memory = intake.reserve(self.gateway, MAX_MESSAGE_SIZE).await;
        let Some(bytes) = self.read_own(index).await? else { return Ok(()) };
        let sender = Ramf::decode(&bytes).ok().map(|ramf| ramf.sender().subject());
        let is_card = matches!(intake, Intake::Card);
        if let Some(home) = sender.filter(|id| !is_card && self.strangers.contains_key(id)) {
            if self.strangers.insert(home, true) == Some(false) {
                tracing::info!(%home, "left cargo on the stick, because it is not from a neighbour");
                self.progress.send_modify(|summary| summary.strangers += 1);
            }
            return Ok(());
        }
        let taken = intake.take(self.gateway, bytes).await;
        if is_card && taken.denial.as_ref().is_some_and(|denial| denial.cause == Cause::Forbidden) {
            self.strangers.extend(sender.map(|home| (home, false)));
            return Ok(());
        }
        self.progress.send_modify(|summary| summary.received += taken.counts);
        if taken.is_settled() {
            self.order(Order::Remove(index)).await?;
        }
        taken.denial.map_or(Ok(()), |denial| Err(SyncError::of_intake(intake, &denial)))
    }

    async fn write(&mut self, kind: FileKind, message: SignedMessage) -> Result<(), SyncError> {
        self.stick.obey(Order::Write(message.ends.into(), kind), message.bytes).await.map(drop)
    }

    /// How many bytes may still be written.
    async fn room(&mut self) -> Result<usize, SyncError> {
        Ok(self.order(Order::Measure).await?.room.try_into().unwrap_or(usize::MAX))
    }

    /// Writes as much of a shipment as fits, and fails if that is not all of it.
    async fn write_shipment(&mut self, mut shipment: Shipment) -> Result<(), SyncError> {
        let addressing = Addressing::from(shipment.ends());
        loop {
            let room = self.room().await?;
            let _memory = self.gateway.memory.for_message(MAX_MESSAGE_SIZE).await;
            let Some(Cargo { bytes, manifest }) = shipment.next_cargo(room).await? else { break };
            self.stick.obey(Order::Write(addressing, FileKind::Cargo), bytes).await?;
            shipment.note_handed_over(&manifest).await?;
            self.progress.send_modify(|summary| summary.sent += manifest.counts);
        }
        self.check_all_fitted(shipment.left_behind)
    }

    fn check_all_fitted(&self, left_behind: u64) -> Result<(), SyncError> {
        if left_behind == 0 {
            return Ok(());
        }
        self.progress.send_modify(|summary| summary.sent.postponed += left_behind);
        Err(SyncError("the stick is full, so some parcels wait; it holds all that fitted".into()))
    }
}
