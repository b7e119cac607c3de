//! Changes that are not worth a write of their own, since an idle gateway must spare its flash.
//! They share the next commit, and a power cut may lose them.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::change::Sql;
use crate::pki::NodeId;

/// How many deferred changes join one commit. The limit keeps many nodes that connect together from
/// delaying a parcel's commit.
const MAX_IN_ONE_COMMIT: usize = 16;

/// What a deferred change is about. A later change with the same subject replaces an earlier one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Subject {
    Clock,
    Outage,
    /// When this node was last seen.
    Sighting(NodeId),
    /// When the neighbour with this anchor was last seen.
    Neighbour(NodeId),
}

/// When a deferred change is written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Urgency {
    NextCommit,
    /// The change is written only when the store is closed.
    Closing,
}

#[derive(Default)]
pub(super) struct Deferred(Mutex<WaitingChanges>);

#[derive(Default)]
struct WaitingChanges {
    due: BTreeMap<Subject, Sql>,
    at_closing: BTreeMap<Subject, Sql>,
}

impl Deferred {
    pub fn put(&self, subject: Subject, change: Sql, urgency: Urgency) {
        let WaitingChanges { due, at_closing } = &mut *self.0.lock();
        if urgency == Urgency::NextCommit || due.contains_key(&subject) {
            at_closing.remove(&subject);
            due.insert(subject, change);
        } else {
            at_closing.insert(subject, change);
        }
    }

    /// Takes the changes that are to join the next commit.
    pub fn take_due(&self) -> Vec<Sql> {
        let due = &mut self.0.lock().due;
        std::iter::from_fn(|| Some(due.pop_first()?.1)).take(MAX_IN_ONE_COMMIT).collect()
    }

    /// Takes the changes for a last commit at closing. The clock's record is left out: one is
    /// always waiting, so it would make every shutdown write.
    pub fn take_all(&self) -> Vec<Sql> {
        let WaitingChanges { mut due, at_closing } = std::mem::take(&mut *self.0.lock());
        due.remove(&Subject::Clock);
        due.into_values().chain(at_closing.into_values()).collect()
    }
}
