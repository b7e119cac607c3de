//! Collecting parcels from the Internet gateway, on one connection for each paired key.
//!
//! This file does the I/O and keeps the gateway's status up to date. When to end a collection, and
//! what to do once one has ended, is decided by [`SecondChance`] and [`ReconnectionPolicy`].

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::FuturesOrdered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Instant, interval, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::acks::AckQueue;
use super::reconnection::{
    ConnectionReport, Decision, NORMAL_CLOSURE, ReconnectionPolicy, StoringHealth,
};
use super::second_chance::SecondChance;
use super::{TICK, Uplink};
use crate::gateway::{Cause, Connected, Credentials, Leg, VERIFIED_IN_PLACE};
use crate::transport::poweb::client::{
    ClientError, CollectionEvent, CollectionStream, PONG_INTERVAL,
};
use crate::transport::poweb::protocol::StreamingMode;

/// How long the link still counts as connected while the next collection is being opened.
const RECONNECTION_GRACE: Duration = Duration::from_secs(5);
/// How many parcels may wait for the disk together, and so share its syncs.
const MAX_STORING: usize = 8;

impl Uplink {
    /// Keeps one [`KeyCollector`] running for each of our pairings. One is replaced when its
    /// certificate changes, or when its key stops being the current one.
    pub(super) async fn keep_collecting(self: &Arc<Self>) {
        let mut changes = self.gateway.trust_changes();
        let mut tasks = HashMap::new();
        loop {
            let mut earlier = std::mem::take(&mut tasks);
            for credentials in self.gateway.keyring.credentials() {
                let name = (credentials.pairing.certificate.der().to_vec(), credentials.is_current);
                let task = earlier.remove(&name).unwrap_or_else(|| {
                    let collector = KeyCollector::new(self.clone(), credentials);
                    AbortOnDropHandle::new(tokio::spawn(collector.run()))
                });
                tasks.insert(name, task);
            }
            drop(earlier);
            // These tasks never return, so one that has ended has panicked. The panic is passed on,
            // so that the whole uplink is started again.
            if let Some(Err(died)) = tasks.values_mut().find_map(|task| task.now_or_never()) {
                std::panic::resume_unwind(Box::new(died.to_string()));
            }
            timeout(TICK, changes.changed()).await.ok();
        }
    }
}

/// Opens one collection after another for one paired key.
struct KeyCollector {
    uplink: Arc<Uplink>,
    credentials: Credentials,
    policy: ReconnectionPolicy,
    second_chance: SecondChance,
    acks: AckQueue,
    /// While this is held, the status shows the key as connected. It is kept from one collection
    /// to the next, unless there is a fault between them.
    connected: Option<Connected>,
}

impl KeyCollector {
    fn new(uplink: Arc<Uplink>, credentials: Credentials) -> Self {
        Self {
            uplink,
            credentials,
            policy: ReconnectionPolicy::new(),
            second_chance: SecondChance::new(),
            acks: AckQueue::default(),
            connected: None,
        }
    }

    async fn run(mut self) {
        loop {
            let mut report = ConnectionReport::default();
            let Err(error) = self.collect(&mut report).await else { continue };
            let pause = match self.policy.decide(&error, &report, &mut self.acks) {
                Decision::Reconnect { pause } => pause,
                Decision::RoutineCut { pause, storing } => {
                    self.report_link_works();
                    self.report_storing(storing);
                    pause
                }
                Decision::BackOff { wait, is_disowned } => {
                    self.report_failure(&error, is_disowned);
                    Some(wait)
                }
            };
            match pause {
                Some(pause) => sleep(pause).await,
                None => tracing::debug!("{error}"),
            }
        }
    }

    /// Runs one collection, and fills in `report`. It returns `Ok` only when we have ended the
    /// collection ourselves, so that a parcel which was left is offered again.
    async fn collect(&mut self, report: &mut ConnectionReport) -> Result<(), ClientError> {
        let mut collection = self.open().await?;
        self.uplink.collection_opened.notify_one();
        if self.policy.note_opened() {
            self.uplink.sender.retry_now();
            self.uplink.link_came_up.notify_one();
        }
        self.connected =
            Some(self.uplink.gateway.link.note_connected(self.credentials.pairing.node()));
        let opened_at = Instant::now();
        let ending = self.take_parcels(&mut collection, report).await;
        (report.lasted, report.ended_within_parcel) =
            (opened_at.elapsed(), collection.is_within_parcel());
        self.acks.forget_waiting();
        collection.close().await;
        ending
    }

    async fn open(&mut self) -> Result<CollectionStream, ClientError> {
        let (client, memory) = (&self.uplink.client, self.uplink.gateway.memory.clone());
        let opening =
            Box::pin(client.collect(self.credentials.signer(), StreamingMode::KeepAlive, memory));
        open_within_grace(opening, || self.connected = None).await
    }

    /// Stores and acknowledges parcels, at the disk's pace, until the collection ends. The socket
    /// is read while parcels are being stored. When too many are, it is not read, and unsolicited
    /// pongs keep the server from dropping us, so that a slow disk does not cost the link.
    async fn take_parcels(
        &mut self,
        collection: &mut CollectionStream,
        report: &mut ConnectionReport,
    ) -> Result<(), ClientError> {
        let uplink = self.uplink.clone();
        let is_clock_disputed = uplink.gateway.link.compare_clocks(collection.server_time);
        let (mut storing, mut pongs) = (FuturesOrdered::new(), interval(PONG_INTERVAL));
        self.second_chance.note_opened();
        let (mut ending, mut is_storing_large) = (None, false);
        loop {
            if self.second_chance.is_due(Instant::now()) {
                ending.get_or_insert(Ok(()));
            }
            // Acknowledgements are worth waiting for only while the server can still take them.
            let is_done = |ending: &mut Result<_, _>| {
                storing.is_empty() && (ending.is_err() || self.acks.is_empty())
            };
            if let Some(ending) = ending.take_if(is_done) {
                return ending;
            }
            // A large parcel is verified on another thread, where a later one could overtake it.
            is_storing_large &= !storing.is_empty();
            let may_read = ending.is_none()
                && storing.len() < MAX_STORING
                && !is_storing_large
                && !self.acks.is_full();
            tokio::select! {
                biased;
                // If the link has ended, the next read says how.
                Some(id) = self.acks.next() => drop(collection.acknowledge(id).await),
                Some((id, is_settled)) = storing.next() => {
                    if is_settled {
                        self.acks.push(id);
                        self.second_chance.note_settled(Instant::now());
                    } else {
                        report.has_left_parcel = true;
                        self.second_chance.note_left(Instant::now());
                    }
                }
                event = collection.next(), if may_read => match event {
                    Ok(CollectionEvent::Delivery { id, parcel }) => {
                        self.note_sign_of_life();
                        report.deliveries += 1;
                        is_storing_large = parcel.len() > VERIFIED_IN_PLACE;
                        let stored = uplink.store_parcel(parcel, is_clock_disputed);
                        storing.push_back(stored.map(|is_settled| (id, is_settled)));
                    }
                    Ok(CollectionEvent::Ping) => {
                        self.note_sign_of_life();
                        if !report.has_left_parcel && storing.is_empty() {
                            uplink.gateway.link.clear_link_error(Leg::Storing);
                            self.second_chance.note_caught_up();
                        }
                    }
                    Ok(CollectionEvent::Complete) => {
                        let error = ClientError::Closed(NORMAL_CLOSURE, "it is complete".into());
                        ending = Some(Err(error));
                    }
                    Err(error) => ending = Some(Err(error)),
                },
                _ = pongs.tick(), if !may_read => {
                    pongs.reset();
                    collection.send_unsolicited_pong().await.ok();
                }
            }
        }
    }

    fn note_sign_of_life(&mut self) {
        self.policy.note_sign_of_life();
        self.report_link_works();
    }

    /// Tells the status that collecting works. Only the current key's collection counts there.
    fn report_link_works(&self) {
        if self.credentials.is_current {
            self.uplink.gateway.link.note_link_success();
            self.uplink.gateway.link.clear_link_error(Leg::Collecting);
        }
    }

    fn report_storing(&self, storing: StoringHealth) {
        let gateway = &self.uplink.gateway;
        match storing {
            StoringHealth::Sound => gateway.link.clear_link_error(Leg::Storing),
            StoringHealth::ParcelLeft => {}
            StoringHealth::ParcelCutShort => {
                let error = "the connection is cut before all of it has come";
                gateway.link.note_link_error(Leg::Storing, &error, false);
            }
        }
    }

    /// Marks the key as disconnected. For the current key, it also tells the status why, and asks
    /// for a new pairing if we have been disowned.
    fn report_failure(&mut self, error: &ClientError, is_disowned: bool) {
        self.connected = None;
        if !self.credentials.is_current {
            return tracing::debug!("cannot collect for an earlier key: {error}");
        }
        self.uplink.gateway.link.note_link_error(Leg::Collecting, error, is_disowned);
        if is_disowned {
            self.uplink.disowned.notify_one();
        }
    }
}

impl Uplink {
    /// Gives a parcel to the gateway. Returns whether the server may delete it, which is so once it
    /// is stored, or dropped as one that can never be accepted.
    async fn store_parcel(&self, parcel: Bytes, is_clock_disputed: bool) -> bool {
        let gateway = &self.gateway;
        match gateway.admission.receive(parcel.into()).await {
            Ok(_) => gateway.link.note_link_progress(Leg::Storing),
            // Its recipient has asked for this, so nothing is lost.
            Err(denial) if denial.cause == Cause::Deauthorized => {
                tracing::debug!("dropped a parcel from {}: {denial}", self.address);
            }
            // The parcel may look expired only because our clock is wrong, so it is left.
            Err(denial) if denial.cause == Cause::Invalid && is_clock_disputed => {
                let error = format!("{denial}, but our clock is hours from the Internet gateway's");
                gateway.link.note_link_error(Leg::Storing, &error, false);
                return false;
            }
            Err(denial) if denial.cause.is_final() => {
                tracing::info!("dropped a parcel from {}: {denial}", self.address);
                return gateway.admission.note_dropped(&denial).await.is_ok();
            }
            Err(denial) => {
                gateway.link.note_link_error(Leg::Storing, &denial, false);
                return false;
            }
        }
        true
    }
}

/// Awaits `opening`, and calls `on_late` if that takes longer than [`RECONNECTION_GRACE`].
async fn open_within_grace<T>(
    mut opening: impl Future<Output = T> + Unpin,
    on_late: impl FnOnce(),
) -> T {
    if let Ok(opened) = timeout(RECONNECTION_GRACE, &mut opening).await {
        return opened;
    }
    on_late();
    opening.await
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::SECOND;

    #[tokio::test(start_paused = true)]
    async fn the_link_counts_as_connected_for_five_seconds_of_a_reconnection() {
        for (takes, expected) in [(4, None), (60, Some(5 * SECOND))] {
            let (start, mut disconnected_after) = (Instant::now(), None);
            let opening = Box::pin(sleep(takes * SECOND));
            open_within_grace(opening, || disconnected_after = Some(start.elapsed())).await;
            assert_eq!((disconnected_after, start.elapsed()), (expected, takes * SECOND));
        }
    }
}
