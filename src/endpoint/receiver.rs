//! The loop that collects the accounts' parcels from the gateway.
//!
//! A parcel is acknowledged only when all that it holds is on disk. One for which there is no room,
//! or that cannot be stored, stays in the queue, and those behind it are taken all the same.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::error::{ErrorKind, Result};
use super::health::Task;
use super::intake::Waiting;
use super::{Endpoint, TICK};
use crate::clock::HOUR;
use crate::gateway::{Collector, HeldSender};
use crate::pki::NodeId;
use crate::store::QueuedParcel;

/// How soon the parcels that could not be stored are tried again.
const RETRY: Duration = Duration::from_secs(30);
/// A held sender's parcels pass up to this size, since a note is never larger.
const NOTE_SIZE: usize = 32 << 10;
/// In a long run of parcels, receipts are sent after this many.
const RECEIPT_BATCH: u32 = 64;

/// What one pass through the queue has left in it.
#[derive(Default)]
struct LeftBehind {
    /// By account and sender: how much waits for room, and the parcel that needs the least.
    for_room: HashMap<(NodeId, NodeId), (u64, Waiting)>,
    /// When the pass is to be started again, for a parcel that failed or that may have expired.
    restart_at: Option<Instant>,
    has_failed: bool,
}

impl LeftBehind {
    fn restart_within(&mut self, wait: Duration) {
        let at = Instant::now() + wait;
        self.restart_at = Some(self.restart_at.map_or(at, |earlier| earlier.min(at)));
    }
}

impl Endpoint {
    pub(super) async fn keep_receiving(&self) {
        loop {
            if let Err(error) = self.collect().await {
                self.record_outcome::<()>(Task::Receiving, Err(error));
                sleep(TICK).await;
            }
        }
    }

    /// Goes through the queue once and then follows it, until it has to be gone through again.
    async fn collect(&self) -> Result<()> {
        let mut left = LeftBehind::default();
        let Some(mut collector) = self.start_collection().await? else {
            self.report(&left);
            // An account that the operator has revoked may be restored.
            let mut trust = self.gateway.trust_changes();
            tokio::select! {
                () = self.restart_receiver.notified() => return Ok(()),
                _ = trust.changed() => return Ok(()),
            }
        };
        let mut trust = self.gateway.trust_changes();
        loop {
            self.take_arrived(&mut collector, &mut left).await?;
            self.report(&left);
            loop {
                tokio::select! {
                    () = collector.arrival() => break,
                    () = self.restart_receiver.notified() => return Ok(()),
                    _ = trust.changed() => return Ok(()),
                    () = sleep(TICK), if left.restart_at.is_some() => {}
                }
                if left.restart_at.is_some_and(|at| at <= Instant::now())
                    || self.has_room_now(&left).await?
                {
                    return Ok(());
                }
            }
        }
    }

    async fn start_collection(&self) -> Result<Option<Collector>> {
        let accounts = self.records.read().await?.accounts().await?;
        let registrations = accounts.iter().flat_map(|account| [account.home(), account.abroad()]);
        let certificates = registrations.flatten().map(|registration| registration.leaf);
        Ok(self.gateway.built_in.collect(certificates.collect()).await?)
    }

    async fn take_arrived(&self, collector: &mut Collector, left: &mut LeftBehind) -> Result<()> {
        let mut taken = 0;
        // The collection ends when a registration expires or is revoked, which is no failure.
        let ended = |denial: crate::gateway::Denial| match denial.cause.is_final() {
            true => ErrorKind::Unavailable.because(denial),
            false => denial.into(),
        };
        while let Some(parcel) = collector.next().await.map_err(ended)? {
            let (id, size) = (parcel.id, parcel.size() as u64);
            match self.read_and_take(collector, parcel).await {
                Ok(None) => collector.acknowledge(id),
                Ok(Some(waiting)) => {
                    let entry = left.for_room.entry((waiting.account, waiting.sender));
                    let (bytes, least) = entry.or_insert((0, waiting));
                    *bytes += size;
                    if waiting.need < least.need {
                        *least = waiting;
                    }
                    left.restart_within(HOUR);
                    self.gateway.built_in.hold_too(self.senders_to_hold(left));
                }
                Err(error) => {
                    // A contact that was removed meanwhile is no failure.
                    if error.kind != ErrorKind::NotFound {
                        self.record_outcome::<()>(Task::Receiving, Err(error));
                        left.has_failed = true;
                    }
                    left.restart_within(RETRY);
                }
            }
            taken += 1;
            if taken % RECEIPT_BATCH == 0 {
                self.wake_sender.notify_one();
                collector.commit().await?;
            }
        }
        if taken > 0 {
            self.wake_sender.notify_one();
        }
        collector.free_memory();
        Ok(collector.commit().await?)
    }

    async fn read_and_take(
        &self,
        collector: &mut Collector,
        parcel: QueuedParcel,
    ) -> Result<Option<Waiting>> {
        let gone = || ErrorKind::NotFound.because("the parcel cannot be read now");
        let mut body = collector.read(parcel).await?.ok_or_else(gone)?;
        let _memory = match body.size() > crate::gateway::VERIFIED_IN_PLACE {
            true => Some(self.gateway.memory.for_message(body.size()).await),
            false => None,
        };
        let mut bytes = Vec::with_capacity(body.size());
        while let Some(piece) = collector.next_piece(&mut body).await? {
            bytes.extend(piece);
        }
        drop(body);
        self.take_parcel(bytes).await
    }

    fn report(&self, left: &LeftBehind) {
        self.gateway.built_in.hold(self.senders_to_hold(left));
        self.health.lock().shortage =
            left.for_room.values().map(|(_, least)| least.shortage).next();
        if !left.has_failed {
            self.record_outcome(Task::Receiving, Ok(()));
        }
    }

    /// Senders whose parcels wait must not fill their recipient's share of the queue, which would shut
    /// out the others. Once such parcels take a quarter of it, only the notes of those senders pass,
    /// and once they take nearly all, nothing of theirs does.
    fn senders_to_hold(&self, left: &LeftBehind) -> Vec<HeldSender> {
        let (share, mut waiting_for) = (self.gateway.built_in.share(), HashMap::<_, u64>::new());
        for ((recipient, _), (bytes, _)) in &left.for_room {
            *waiting_for.entry(recipient).or_default() += bytes;
        }
        let hold = |&(recipient, sender): &(NodeId, NodeId)| {
            let bytes = waiting_for[&recipient];
            let max_size = if bytes < share / 8 * 7 { NOTE_SIZE } else { 0 };
            (bytes >= share / 4).then_some(HeldSender { recipient, sender, max_size })
        };
        left.for_room.keys().filter_map(hold).collect()
    }

    async fn has_room_now(&self, left: &LeftBehind) -> Result<bool> {
        for (_, least) in left.for_room.values() {
            let mut db = self.records.read().await?;
            if self.shortage(&mut db, Some(least.contact), least.need).await?.is_none() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

#[cfg(test)]
impl Endpoint {
    /// Takes each parcel that waits now, once.
    pub(super) async fn receive_round(&self) -> Result<()> {
        let mut left = LeftBehind::default();
        if let Some(mut collector) = self.start_collection().await? {
            self.take_arrived(&mut collector, &mut left).await?;
        }
        self.report(&left);
        Ok(())
    }
}
