//! Keeping the store itself in order: purging, the record of the clock, faults, leases and closing.

use std::path::PathBuf;
use std::time::Duration;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use crate::clock::Timestamp;
use crate::pki::NodeId;
use crate::store::StoreError;

/// A write that takes longer than this hangs. It is longer than the slowest sync on a USB stick.
pub const WRITE_HANG: Duration = Duration::from_secs(20);

/// Called after each step of a long task, so that it can be told from one that hangs.
pub type OnProgress<'a> = &'a (dyn Fn() + Sync);

#[async_trait]
pub trait Upkeep: Send + Sync {
    /// Waits until nobody else holds the lease on `subject`, in any process, and takes it.
    async fn lease(&self, subject: LeaseSubject) -> Result<WorkLease, StoreError>;

    /// Like [`Self::lease`], but gives nothing if somebody holds it.
    async fn try_lease(&self, subject: LeaseSubject) -> Result<Option<WorkLease>, StoreError>;

    /// Returns once [`super::Changes`] and [`super::Nodes::is_revoked`] show every change to the keys and
    /// the revocations that any process had made before the call.
    async fn look_for_changes(&self) -> Result<(), StoreError>;

    /// What the last run knew of the clock.
    async fn clock_record(&self) -> Result<Option<ClockRecord>, StoreError>;

    /// Unless it `is_urgent`, the record is written only with some later change, since an idle
    /// gateway must spare its flash.
    async fn note_clock(&self, record: ClockRecord, is_urgent: bool) -> Result<(), StoreError>;

    /// When a sync with a courier or a stick last succeeded.
    async fn last_courier_sync(&self) -> Result<Option<Timestamp>, StoreError>;

    async fn note_courier_sync(&self, at: Timestamp) -> Result<(), StoreError>;

    /// Deletes everything that had expired by `settled`, a time that must be past beyond doubt.
    /// The parcels are recorded as lost at `now`. Returns how many things it deleted.
    async fn purge(
        &self,
        settled: Timestamp,
        now: Timestamp,
        on_progress: OnProgress<'_>,
    ) -> Result<u64, StoreError>;

    /// Gives the space of what has been deleted back to the system. `now` dates any loss that it finds.
    async fn reclaim(&self, now: Timestamp, on_progress: OnProgress<'_>) -> Result<(), StoreError>;

    /// Call it every few seconds. It notices a disk that fails while no request uses it, and one that
    /// has stopped failing.
    async fn watch_disk(&self) -> Result<(), StoreError>;

    /// Reads everything, to find damage that no query has met, such as a flipped bit in an index
    /// that hides a parcel from its recipient.
    async fn check_health(&self) -> Result<(), StoreError>;

    /// Whether opening the store included the work of [`Self::check_health`].
    fn was_checked_at_start(&self) -> bool;

    /// Returns once the store has shown that it answers. It writes nothing.
    async fn probe(&self) -> Result<(), StoreError>;

    fn disk_faults(&self) -> DiskFaults;

    /// Gives nothing if the store has no database server.
    fn server_state(&self) -> Option<ServerState>;

    /// Reports a failed write to the data folder that was not the store's own, such as an upload's.
    fn note_write_fault(&self, error: &str);

    /// Whether there is too little room for even a small parcel.
    fn is_disk_full(&self) -> Result<bool, StoreError>;

    /// How many bytes are free on the disk that holds the parcels, if that is this machine's.
    fn free_space(&self) -> Result<Option<u64>, StoreError>;

    /// The damaged databases that repairs have set aside, and the operator has not deleted yet.
    fn damaged_files(&self) -> Result<Vec<PathBuf>, StoreError>;

    /// Looks into reads that have failed, and returns once the store must be closed and opened again.
    async fn needs_reopening(&self) -> Reopening;

    /// Finishes the changes that have been asked for, and repairs any damage that has been confirmed.
    /// Later calls fail with [`StoreError::Closed`].
    async fn close(&self) -> Result<(), StoreError>;

    /// Closes a store that gave `error` before anything was served. If the error is due to damage,
    /// that is repaired, so that the next opening works.
    async fn close_after(&self, error: &StoreError) -> Result<(), StoreError>;
}

/// Work that only one caller may do at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LeaseSubject {
    /// Changing the gateway's keys, certificates or pairings.
    Keys,
    /// Answering this private gateway's request for cargo.
    CargoFor(NodeId),
    /// Passing on what is carried for the Internet address with this digest.
    PassingOn([u8; 32]),
    /// Sending the parcels of the outbound route with this digest.
    Route([u8; 32]),
    /// Making a secret that every process must then use.
    Secrets,
    /// Getting a certificate from an ACME authority.
    #[cfg_attr(not(feature = "acme"), allow(dead_code))]
    Acme,
}

/// It is given up when it is dropped, or soon after its process has died.
pub struct WorkLease {
    pub(in crate::store) _release_on_drop: Box<dyn Send + Sync>,
    /// Absent if no other process could take it.
    pub(in crate::store) lost: Option<CancellationToken>,
}

impl WorkLease {
    /// Returns if another process has taken the lease, because this one was cut off for too long.
    pub async fn lost(&self) {
        match &self.lost {
            Some(lost) => lost.cancelled().await,
            None => std::future::pending().await,
        }
    }
}

/// What is known of the database server.
pub struct ServerState {
    pub status: ServerStatus,
    pub faults: Vec<ServerFault>,
}

/// `database` in `status --json`. Scripts rely on the names of the fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServerStatus {
    /// How many processes are serving the gateway.
    pub processes: u64,
    /// Whether this process is told of new parcels at once. Otherwise it polls for them.
    pub push: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(not(feature = "postgres"), expect(dead_code))]
pub enum ServerFault {
    /// It cannot be reached or cannot commit, for this reason.
    Away(String),
    /// It has stopped letting us in, for this reason.
    Refuses(String),
    /// This setting is off, so a crash can lose or damage what was committed.
    UnsafeSetting(String),
    /// By default it answers a commit before that is on disk.
    CommitsEarly,
    /// It has a standby, but does not wait for it.
    AsynchronousStandby,
    /// Another process has this `internet.address`, which is not ours.
    OtherAddress(String),
    ClocksDiffer,
    /// Old replay records cannot be deleted to make room for new ones, for this reason.
    ReplayTableGrows(String),
}

impl ServerFault {
    /// The fault that an error shows, if it is one of the server as a whole.
    pub fn of(error: &StoreError) -> Option<Self> {
        match error {
            StoreError::Away(reason) => Some(Self::Away(reason.clone())),
            StoreError::Refused(reason) => Some(Self::Refuses(reason.clone())),
            _ => None,
        }
    }

    pub fn is_outage(&self) -> bool {
        matches!(self, Self::Away(_) | Self::Refuses(_))
    }
}

/// What one run knows of the clock, kept for the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClockRecord {
    /// A time that is past beyond reasonable doubt.
    pub settled: Timestamp,
    /// A later time, which will be settled if the clock does not go back behind it for long enough.
    pub candidate: Timestamp,
    /// How long the gateway has run since the candidate was read.
    pub candidate_age: Duration,
    /// The time since 1970 as we have counted it ourselves: the settled time, or that of the first
    /// start, plus the running time since.
    pub counted: Duration,
}

/// The ways in which the disk is failing now.
#[derive(Clone, Debug, Default)]
pub struct DiskFaults {
    /// What the system said of the last write that failed, until writes work again.
    pub writing: Option<String>,
    /// What it said of a read that failed lately.
    pub reading: Option<String>,
    /// Whether a write has taken longer than [`WRITE_HANG`] so far.
    pub is_hanging: bool,
    /// How many bytes must be free for a repair that is waiting for room.
    pub room_for_repair: Option<u64>,
}

/// Why the store must be closed and opened again.
pub enum Reopening {
    /// Damage has been confirmed, and closing will repair it.
    ForRepair,
    /// The task that writes to the database has panicked.
    WriterDied,
    /// The data has been wiped or restored, or has gone back in time, so nothing that is remembered of
    /// it holds any more.
    #[cfg_attr(not(feature = "postgres"), expect(dead_code))]
    DataReplaced,
}
