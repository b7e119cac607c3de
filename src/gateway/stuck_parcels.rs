//! Parcels that are too large for their way out. The status tells of each while it is queued.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::warning::Warning;
use crate::clock::Timestamp;
use crate::store::{ParcelId, Queues, StoreError};

const MAX_DESTINATIONS: usize = 8;

#[derive(Default)]
pub(super) struct StuckParcels {
    /// The last one for each destination.
    by_destination: Mutex<BTreeMap<String, (ParcelId, Warning)>>,
}

impl StuckParcels {
    pub fn note(&self, destination: &str, parcel: ParcelId, warning: Warning) {
        let mut stuck = self.by_destination.lock();
        if stuck.len() < MAX_DESTINATIONS || stuck.contains_key(destination) {
            stuck.insert(destination.into(), (parcel, warning));
        }
    }

    /// Forgets those that have left the queue.
    pub async fn review(&self, queues: &dyn Queues, now: Timestamp) -> Result<(), StoreError> {
        let stuck = self.by_destination.lock().clone();
        for (destination, (id, _)) in stuck {
            if queues.parcel(id, now).await?.is_none() {
                self.by_destination.lock().remove(&destination);
            }
        }
        Ok(())
    }

    pub fn warnings(&self) -> Vec<Warning> {
        self.by_destination.lock().values().map(|(_, warning)| warning.clone()).collect()
    }
}
