//! Leases. Only one process can open the database, so they are kept in memory.

use std::collections::BTreeSet;

use tokio::sync::watch;

use crate::store::{Lease, LeaseSubject};

#[derive(Clone, Default)]
pub(super) struct Leases {
    held: watch::Sender<BTreeSet<LeaseSubject>>,
}

impl Leases {
    pub async fn take(&self, subject: LeaseSubject) -> Lease {
        let mut releases = self.held.subscribe();
        while !self.held.send_if_modified(|held| held.insert(subject)) {
            // It cannot fail, since we hold the sender.
            releases.changed().await.ok();
        }
        Lease { _release_on_drop: Box::new(Release { leases: self.clone(), subject }) }
    }
}

struct Release {
    leases: Leases,
    subject: LeaseSubject,
}

impl Drop for Release {
    fn drop(&mut self) {
        self.leases.held.send_modify(|held| _ = held.remove(&self.subject));
    }
}
