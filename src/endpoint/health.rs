//! What the endpoint has to tell the operator. No warning names an account or a contact, since
//! warnings are logged and shown on the status page.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytesize::ByteSize;
use parking_lot::Mutex;

use super::Endpoint;
use super::error::{ErrorKind, Result};
use super::records::Loss;
use super::space::Shortage;
use super::views::EndpointStatus;
use super::wire::{MAX_CHUNKS_PER_PIECE, SEALED_CHUNK_SIZE};
use crate::gateway::WarningText;

/// The least share of the queue that holds the largest piece of a file, with its text and a receipt.
const LEAST_SHARE: u64 = (MAX_CHUNKS_PER_PIECE as u64 + 2) * SEALED_CHUNK_SIZE as u64;

/// The messages whose content has been found damaged since the start, by their rows.
pub(super) type DamagedMessages = Arc<Mutex<BTreeSet<i64>>>;

/// The kinds of work whose failures are reported, each until it next succeeds.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Task {
    Checking,
    Receiving,
    Sending,
    Renewing,
    Tidying,
}

#[derive(Default)]
pub(super) struct Health {
    pub status: EndpointStatus,
    failures: BTreeMap<Task, String>,
    /// Why incoming parcels are waiting, if any are.
    pub shortage: Option<Shortage>,
    /// How many contacts have lapsed while messages wait for them.
    pub stranded: usize,
    pub losses: Vec<Loss>,
    pub damaged: DamagedMessages,
}

impl Endpoint {
    /// Records how a task has gone, and gives its result if it succeeded. A wrong clock has a warning
    /// of its own.
    pub(super) fn record_outcome<T>(&self, task: Task, outcome: Result<T>) -> Option<T> {
        let failures = &mut self.health.lock().failures;
        match &outcome {
            Err(error) if error.kind != ErrorKind::Unavailable => {
                failures.insert(task, error.message.clone())
            }
            _ => failures.remove(&task),
        };
        outcome.ok()
    }
}

impl Health {
    /// `share` is how much one account may have in the queue.
    pub fn warnings(&self, max_size: u64, share: u64) -> Vec<WarningText> {
        let mut warnings = Vec::new();
        let mut warn = |kind: &str, problem: String, advice: &str| {
            warnings.push(WarningText { kind: kind.into(), problem, advice: advice.into() });
        };
        // One fault of the disk fails every task, and is worth only one warning.
        if let Some((task, error)) = self.failures.first_key_value() {
            let work = match task {
                Task::Checking => "read",
                Task::Receiving => "received",
                Task::Sending => "sent",
                Task::Renewing => "kept going, since accounts cannot register",
                Task::Tidying => "tidied",
            };
            warn(
                "messages_fail",
                format!("messages cannot be {work} ({})", error.replace(';', ",")),
                "nothing is deleted for it, so mend the cause, or restore a backup if the accounts' database is damaged",
            );
        }
        let (limit, make_room) =
            (ByteSize(max_size), "delete messages, or raise messenger.max_size");
        let waiting = |reason| format!("incoming messages wait in the queue, because {reason}");
        match self.shortage {
            Some(Shortage::Total) => warn(
                "messages_full",
                waiting(format!("the accounts may keep only {limit}")),
                make_room,
            ),
            Some(Shortage::ContactShare) => warn(
                "messages_full",
                waiting(format!(
                    "one contact may use only half of the {limit} that the accounts may keep"
                )),
                "delete messages from that contact, block it, or raise messenger.max_size",
            ),
            Some(Shortage::Disk) => warn(
                "messages_full",
                waiting("messages must leave a tenth of the disk free, or 1 GiB".into()),
                "delete messages, or free some space",
            ),
            None if self.status.bytes > max_size / 10 * 9 => warn(
                "messages_nearly_full",
                format!("the accounts keep {}, and may keep {limit}", ByteSize(self.status.bytes)),
                make_room,
            ),
            None => {}
        }
        if self.status.accounts > 0 && share < LEAST_SHARE {
            let (share, least) = (ByteSize(share), ByteSize(LEAST_SHARE));
            warn(
                "queue_too_small",
                format!(
                    "an account's share of the queue is {share}, and files from other homes need {least}"
                ),
                "raise storage.max_size",
            );
        }
        if !self.damaged.lock().is_empty() {
            warn(
                "messages_damaged",
                "a message's file is damaged on the disk".into(),
                "check the disk, and restore a backup or delete the message",
            );
        }
        if self.stranded > 0 {
            warn(
                "contacts_lapsed",
                "messages wait for a contact that has lapsed".into(),
                "check the clock, find the contact with `awalad contacts list`, and exchange a new invitation",
            );
        }
        for Loss { reason, parcels } in &self.losses {
            let count =
                if *parcels == 1 { "1 parcel".into() } else { format!("{parcels} parcels") };
            warn(
                "messages_dropped",
                format!("in the last week, the accounts dropped {count} that {reason}"),
                "if a contact's messages do not arrive, exchange a new invitation or authorization",
            );
        }
        warnings
    }
}
