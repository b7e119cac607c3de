//! What a carrier takes from a stick for other homes, and writes there for their Internet gateways.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use tokio::time::timeout;

use super::StickSync;
use crate::gateway::CarriedFrom;
use crate::message::MAX_MESSAGE_SIZE;
use crate::secret::random_bytes;
use crate::store::{Carried, CarriedDigest, CarriedKind, CarriedState};
use crate::transport::courier::intake::{check_date, counts_of};
use crate::transport::courier::stick::{Addressing, FileKind, Order, Stick};
use crate::transport::courier::sync::SyncError;

/// What is being forwarded over the Internet for longer than this is left to go that way.
const WAIT_FOR_FORWARDING: Duration = Duration::from_secs(5);

impl<S: Stick> StickSync<'_, S> {
    pub(super) async fn take_for_other_homes(&mut self) -> Result<(), SyncError> {
        let mut homes = self.gateway.carrier.homes().await?;
        homes.retain(|home| !self.ids.contains(home));
        let (listing, visit) = (self.list(homes).await?, u64::from_be_bytes(random_bytes()));
        for index in [FileKind::PairingAnswer, FileKind::Cargo].map(|it| listing.of(it)).concat() {
            let taken = self.copy(index, visit).await;
            self.keep_first_error(taken);
        }
        Ok(())
    }

    /// The file stays until its home has it from us, since the stick may get there first. One that we
    /// may not carry stays too: it may be from that home's neighbour.
    async fn copy(&mut self, index: usize, visit: u64) -> Result<(), SyncError> {
        let carrier = &self.gateway.carrier;
        // The memory for what is carried may be held for long by a slow caller.
        let _memory = self.gateway.memory.for_message(MAX_MESSAGE_SIZE).await;
        let bytes = self.read(index).await?;
        check_date(self.gateway, &bytes)?;
        let verified = match carrier.verify(bytes, visit).await {
            Err(denial) if denial.cause.is_final() => {
                tracing::info!("skipped a file for another home: {denial}");
                self.progress.send_modify(|summary| summary.skipped += 1);
                return Ok(());
            }
            verified => verified?,
        };
        let (digest, counts) = (verified.item().digest, counts_of(verified.item()));
        if carrier.states(&[digest]).await? == [CarriedState::PassedOn] {
            return self.order(Order::Remove(index)).await.map(drop);
        }
        match carrier.store(verified, CarriedFrom::Abroad).await {
            Ok(true) => self.progress.send_modify(|summary| summary.received += counts),
            Err(denial) if !denial.cause.is_final() => {
                self.progress.send_modify(|summary| summary.received.postponed += 1);
                return Err(SyncError::postponed(&denial));
            }
            _ => {}
        }
        Ok(())
    }

    /// Moves either the requests or the cargo for the Internet gateways onto the stick.
    pub(super) async fn move_carried(&mut self, are_requests: bool) -> Result<(), SyncError> {
        let carrier = &self.gateway.carrier;
        let list = async || {
            let mut items = carrier.list().await?;
            items.retain(|item| item.address.is_some() && item.kind.is_request() == are_requests);
            Ok::<_, SyncError>(items)
        };
        let addresses: BTreeSet<_> = list().await?.into_iter().flat_map(|it| it.address).collect();
        let mut leases = HashMap::new();
        for address in addresses {
            let lease = timeout(WAIT_FOR_FORWARDING, carrier.begin_passing_on(&address)).await;
            leases.insert(Some(address), lease.ok().transpose()?);
        }
        let mut items = list().await?;
        items.retain(|item| leases.contains_key(&item.address));
        let (items, busy): (Vec<_>, Vec<_>) =
            items.into_iter().partition(|item| leases[&item.address].is_some());
        let mut written = Vec::new();
        let outcome = self.write_carried(&items, &mut written).await;
        // Until the flush, the stick may not have them.
        self.order(Order::Flush).await?;
        carrier.note_passed_on(&written).await?;
        self.progress.send_modify(|summary| {
            summary.moved += written.len() as u64;
            summary.sent.postponed += busy.len() as u64;
        });
        let problem = "some of what is carried is being forwarded over the Internet, and is not on the \
            stick; sync again in a few minutes";
        outcome.and(if busy.is_empty() { Ok(()) } else { Err(SyncError(problem.into())) })
    }

    async fn write_carried(
        &mut self,
        items: &[Carried],
        written: &mut Vec<CarriedDigest>,
    ) -> Result<(), SyncError> {
        let mut left_behind = 0;
        for item in items {
            // Like our own, a request may use the last of the room.
            if !item.kind.is_request() && item.size > self.room().await? {
                left_behind += 1;
            } else if let Some(bytes) = self.gateway.carrier.read(item).await? {
                let addressing = Addressing { sender: item.sender, recipient: item.recipient };
                self.stick.obey(Order::Write(addressing, file_kind(item.kind)), bytes).await?;
                written.push(item.digest);
                self.progress.send_modify(|summary| summary.sent += counts_of(item));
            }
        }
        self.check_all_fitted(left_behind)
    }
}

fn file_kind(kind: CarriedKind) -> FileKind {
    match kind {
        CarriedKind::Cargo => FileKind::Cargo,
        CarriedKind::Cca => FileKind::Cca,
        CarriedKind::PairingRequest => FileKind::PairingRequest,
        CarriedKind::PairingAnswer => FileKind::PairingAnswer,
    }
}
