//! The chores that the scheduler has the gateway do: following the clock, renewing its certificate,
//! purging what has expired, and checking the store.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::context::Context;
use super::denial::Denial;
use super::keyring::Keyring;
use super::neighbours::Neighbourhood;
use super::upstream_link::UpstreamLink;
use crate::store::{OnProgress, ServerFault, StoreError};

pub struct Chores {
    context: Arc<Context>,
    keyring: Arc<Keyring>,
    link: Arc<UpstreamLink>,
    neighbours: Arc<Neighbourhood>,
    /// How many steps of the clock have been dealt with.
    clock_steps: Mutex<u64>,
}

impl Chores {
    pub(super) fn new(
        context: &Arc<Context>,
        keyring: &Arc<Keyring>,
        link: &Arc<UpstreamLink>,
        neighbours: &Arc<Neighbourhood>,
    ) -> Self {
        let (context, keyring, link) = (context.clone(), keyring.clone(), link.clone());
        Self {
            context,
            keyring,
            link,
            neighbours: neighbours.clone(),
            clock_steps: Mutex::default(),
        }
    }

    /// Does the chores that are quick and must not wait for a long purge.
    pub async fn follow_clock(&self) -> Result<(), Denial> {
        if self.server_has(ServerFault::is_outage) {
            return Ok(());
        }
        let Context { store, time, .. } = &*self.context;
        let reading = time.read();
        // A step may have brought back parcels that looked expired.
        if std::mem::replace(&mut *self.clock_steps.lock(), reading.steps) != reading.steps {
            store.changes().announce_all_parcels();
        }
        let (record, is_urgent) = time.take_record();
        store.note_clock(record, is_urgent).await?;
        self.keyring.catch_up().await?;
        self.keyring.renew_if_due(reading.believed()?).await?;
        self.link.keep_outage_on_record().await
    }

    /// Tells when another process has changed the keys, which [`Self::follow_clock`] then reads again.
    pub fn foreign_key_changes(&self) -> watch::Receiver<()> {
        self.context.store.changes().foreign_keys()
    }

    /// Deletes what has surely expired, and reclaims the space of all that has been deleted.
    pub async fn tidy(&self, on_progress: OnProgress<'_>) -> Result<(), Denial> {
        if self.server_has(ServerFault::is_outage) {
            return Ok(());
        }
        let Context { store, time, .. } = &*self.context;
        // This comes first, because on a full disk it makes the room that purging needs.
        let mut reclaimed = store.reclaim(time.read().now, on_progress).await;
        let watched = store.watch_disk().await;
        let reading = time.read();
        // One machine with a wrong clock must not delete the keys and parcels that the others still use.
        let is_doubted = self.server_has(|fault| *fault == ServerFault::ClocksDiffer);
        if let Some(settled) = reading.settled.filter(|_| !is_doubted) {
            self.keyring.purge(settled).await?;
            let rows = store.purge(settled, reading.now, on_progress).await?;
            if rows > 0 {
                tracing::debug!(rows, "purged what had expired");
                reclaimed = store.reclaim(reading.now, on_progress).await;
            }
        }
        if !self.neighbours.all().is_empty() {
            self.neighbours.find_homes_of_earlier_parcels(on_progress).await?;
        }
        Ok(reclaimed.and(watched)?)
    }

    /// The chores rest during an outage, which has a warning of its own.
    fn server_has(&self, fault: impl Fn(&ServerFault) -> bool) -> bool {
        self.context.store.server_state().is_some_and(|state| state.faults.iter().any(fault))
    }

    /// Reads the whole store, to find damage that no request has met.
    pub async fn check_store(&self) -> Result<(), StoreError> {
        self.context.store.check_health().await
    }

    /// Whether [`Self::check_store`] was done as the store was opened.
    pub fn was_store_checked_at_start(&self) -> bool {
        self.context.store.was_checked_at_start()
    }
}
