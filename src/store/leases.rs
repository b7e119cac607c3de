//! The leases that keep two callers in this process from doing the same work.

use std::collections::BTreeSet;

use tokio::sync::watch;

use crate::store::{LeaseSubject, WorkLease};

#[derive(Clone, Default)]
pub(super) struct Leases {
    held: watch::Sender<BTreeSet<LeaseSubject>>,
}

impl Leases {
    /// Waits until the lease on `subject` is free, and takes it. Waiters are served in no set
    /// order.
    pub async fn take(&self, subject: LeaseSubject) -> WorkLease {
        let mut releases = self.held.subscribe();
        loop {
            if let Some(lease) = self.try_take(subject) {
                return lease;
            }
            // The wait cannot fail, since `self` holds the sender.
            releases.changed().await.ok();
        }
    }

    pub fn try_take(&self, subject: LeaseSubject) -> Option<WorkLease> {
        self.held.send_if_modified(|held| held.insert(subject)).then(|| WorkLease {
            _release_on_drop: Box::new(Release { leases: self.clone(), subject }),
            lost: None,
        })
    }
}

/// Gives up a lease when it is dropped.
struct Release {
    leases: Leases,
    subject: LeaseSubject,
}

impl Drop for Release {
    fn drop(&mut self) {
        self.leases.held.send_modify(|held| _ = held.remove(&self.subject));
    }
}
