//! Changes that are not worth a write of their own, since an idle gateway must spare its flash.
//! They share the next commit, and a power cut may lose them.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::change::Sql;
use crate::pki::NodeId;

/// So that a crowd of nodes that connect together does not delay one parcel's commit.
const MAX_IN_ONE_COMMIT: usize = 16;

/// A later change with the same subject replaces an earlier one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Subject {
    Clock,
    Outage,
    Sighting(NodeId),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Urgency {
    NextCommit,
    /// It waits until the store is closed.
    Closing,
}

#[derive(Default)]
pub(super) struct Deferred(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    due: BTreeMap<Subject, Sql>,
    at_closing: BTreeMap<Subject, Sql>,
}

impl Deferred {
    pub fn put(&self, subject: Subject, change: Sql, urgency: Urgency) {
        let Waiting { due, at_closing } = &mut *self.0.lock();
        if urgency == Urgency::NextCommit || due.contains_key(&subject) {
            at_closing.remove(&subject);
            due.insert(subject, change);
        } else {
            at_closing.insert(subject, change);
        }
    }

    pub fn take_due(&self) -> Vec<Sql> {
        let due = &mut self.0.lock().due;
        std::iter::from_fn(|| Some(due.pop_first()?.1)).take(MAX_IN_ONE_COMMIT).collect()
    }

    /// The clock's record always waits, so by itself it is no reason for a last commit.
    pub fn take_all(&self) -> Vec<Sql> {
        let Waiting { mut due, at_closing } = std::mem::take(&mut *self.0.lock());
        due.remove(&Subject::Clock);
        due.into_values().chain(at_closing.into_values()).collect()
    }
}
