//! Keeping track of a disk that fails.
//!
//! After a write has failed, the disk is reported as faulty until a trial write works. A read that
//! fails is only a suspicion, because SQLite reports a read error in the same way as damage. It
//! leads to a diagnosis of the whole file, and only damage that this confirms is repaired.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::SqliteStore;
use super::change::Sql;
use super::database::forget_cached_pages;
use super::recovery::{self, Diagnosis};
use crate::clock::{HOUR, MINUTE};
use crate::files;
use crate::store::error::About;
use crate::store::{DiskFaults, StoreError};

/// A write fault is shown for at least this long, so that a disk which fails every other write does
/// not look sound half of the time.
const WRITE_FAULT_SHOWN: Duration = Duration::from_secs(10);
/// A read fault is shown for this long, since passing ones are often the first sign of a worn disk.
const READ_FAULT_SHOWN: Duration = HOUR;
/// The shortest pause between two diagnoses.
const MIN_PAUSE: Duration = Duration::from_secs(5);
/// A diagnosis reads the whole database, so the pause after it is this many times as long as it
/// took.
const PAUSE_PER_DIAGNOSIS: u32 = 10;

/// A repair that was given up, and that is to be tried again.
pub(super) struct FailedRepair {
    /// Why the repair failed. It is absent if the disk had no room.
    error: Option<String>,
    attempts: u32,
}

impl FailedRepair {
    pub fn after(earlier: Option<Self>, error: &StoreError) -> Self {
        let error = (!matches!(error, StoreError::Full)).then(|| error.to_string());
        Self { error, attempts: earlier.map_or(0, |earlier| earlier.attempts) + 1 }
    }
}

/// What is known of the disk's faults.
#[derive(Default)]
pub(super) struct Faults {
    state: Mutex<FaultState>,
    /// Wakes [`SqliteStore::confirm_damage`].
    suspected: Notify,
}

#[derive(Default)]
struct FaultState {
    writing: Option<DatedFault>,
    reading: Option<DatedFault>,
    /// The read error that the next diagnosis is to explain.
    suspicion: Option<String>,
    /// No diagnosis starts before this time.
    paused_until: Option<Instant>,
    is_damage_confirmed: bool,
    /// How many bytes a waiting repair needs free, once that is known.
    room_for_repair: Option<u64>,
    /// Whether a repair is waiting for free space.
    is_short_of_room: bool,
}

/// A read or a write that failed, with what the system said of it.
#[derive(Clone)]
struct DatedFault {
    at: Instant,
    error: String,
}

impl Faults {
    /// Asks for a diagnosis, because `error` may be due to damage.
    pub fn suspect(&self, error: &impl ToString) {
        self.state.lock().suspicion = Some(error.to_string());
        self.suspected.notify_one();
    }

    /// Records a read error after which the diagnosis found no damage.
    pub fn note_passing_fault(&self, error: &str) {
        self.note_read_fault(format!(
            "SQLite said \"{error}\", but a second look found all in order"
        ));
    }

    pub fn note_read_fault(&self, error: String) {
        self.state.lock().reading = Some(DatedFault { at: Instant::now(), error });
    }

    /// Schedules another try of a repair. The waits grow ever longer, since each try drops every
    /// connection.
    pub fn note_failed_repair(&self, FailedRepair { error, attempts }: &FailedRepair) {
        self.suspect(&error.as_deref().unwrap_or("it was found damaged"));
        if let Some(error) = error {
            self.note_read_fault(error.clone());
        }
        let mut state = self.state.lock();
        state.is_short_of_room = error.is_none();
        state.paused_until = Some(Instant::now() + MINUTE * (1 << (attempts - 1).min(9)));
    }

    pub fn is_damage_confirmed(&self) -> bool {
        self.state.lock().is_damage_confirmed
    }

    /// The faults to show now. Whether a write hangs is for the writer to say.
    pub fn current(&self) -> DiskFaults {
        let state = self.state.lock();
        let is_shown = |at: &Instant| state.suspicion.is_some() || at.elapsed() < READ_FAULT_SHOWN;
        DiskFaults {
            is_hanging: false,
            room_for_repair: state.room_for_repair,
            writing: state.writing.clone().map(|fault| fault.error),
            reading: state
                .reading
                .clone()
                .filter(|fault| is_shown(&fault.at))
                .map(|fault| fault.error),
        }
    }

    pub fn note_write_fault(&self, error: &impl ToString) {
        self.state.lock().writing =
            Some(DatedFault { at: Instant::now(), error: error.to_string() });
    }
}

impl SqliteStore {
    /// Converts the result of a read, and asks for a diagnosis if its error may be due to damage.
    /// Every read must pass through here.
    pub(super) fn after_read<T>(
        &self,
        result: Result<T, impl Into<StoreError>>,
    ) -> Result<T, StoreError> {
        result.map_err(Into::into).inspect_err(|error| {
            if let StoreError::Unreadable(fault) | StoreError::Io(fault) = error {
                self.faults.suspect(fault);
            }
        })
    }

    /// Records a fault if a write has failed. Every write must pass through here.
    pub(super) fn after_write<T>(&self, result: Result<T, StoreError>) -> Result<T, StoreError> {
        result.inspect_err(|error| match error {
            StoreError::Full | StoreError::Closed => {}
            StoreError::Unreadable(fault) => {
                self.faults.suspect(fault);
                self.faults.note_write_fault(fault);
            }
            StoreError::Io(fault) | StoreError::Database(fault) => {
                self.faults.note_write_fault(fault)
            }
            other => self.faults.note_write_fault(other),
        })
    }

    /// After a failed write, finds out whether the disk takes writes again, so that the gateway
    /// recovers with no traffic to show it.
    pub(super) async fn try_writing_again(&self) -> Result<(), StoreError> {
        let failed_at = self.faults.state.lock().writing.as_ref().map(|fault| fault.at);
        let Some(failed_at) = failed_at else { return Ok(()) };
        // This statement changes nothing, but SQLite writes and syncs a page for it.
        self.write(Sql::new("PRAGMA user_version = 0", |query| query)).await?;
        self.between_commits("PRAGMA wal_checkpoint(PASSIVE)").await?;
        let is_over = |DatedFault { at, .. }: &mut DatedFault| {
            *at == failed_at && at.elapsed() >= WRITE_FAULT_SHOWN
        };
        self.faults.state.lock().writing.take_if(is_over);
        Ok(())
    }

    /// Ends the wait of a repair that had no room, as soon as a copy of the database would fit.
    pub(super) fn look_for_room_to_repair(&self) -> Result<(), StoreError> {
        if !self.faults.state.lock().is_short_of_room {
            return Ok(());
        }
        let path = self.folder().database();
        let size = files::size(&path).about(&path)?;
        let (needed, free) = (size + size / 8 + (1 << 20), self.reserve.free_space()?);
        let mut state = self.faults.state.lock();
        // If this much was free already at the first look after the failure, another try would only
        // fail again at once.
        if state.room_for_repair.replace(needed).is_none() && free >= needed {
            state.is_short_of_room = false;
        } else if free >= needed {
            state.paused_until = None;
            self.faults.suspected.notify_one();
        }
        Ok(())
    }

    /// Diagnoses the database after each suspicious error, and returns once damage is confirmed.
    pub(super) async fn confirm_damage(&self) {
        loop {
            let (suspicion, paused_until) = {
                let state = self.faults.state.lock();
                (state.suspicion.clone(), state.paused_until)
            };
            let Some(suspicion) = suspicion else {
                self.faults.suspected.notified().await;
                continue;
            };
            if let Some(time) = paused_until.filter(|time| *time > Instant::now()) {
                timeout_at(time, self.faults.suspected.notified()).await.ok();
                continue;
            }
            let started = Instant::now();
            match recovery::diagnose(self.folder(), &self.file).await {
                Ok(Diagnosis::Sound) => {
                    self.forget_cached_pages().await;
                    self.faults.note_passing_fault(&suspicion);
                    *self.location.failed_repair.lock() = None;
                    let mut state = self.faults.state.lock();
                    (state.suspicion, state.room_for_repair, state.is_short_of_room) =
                        (None, None, false);
                }
                Ok(Diagnosis::Inconsistent(_) | Diagnosis::Broken(_)) => {
                    return self.faults.state.lock().is_damage_confirmed = true;
                }
                Err(error) => self.faults.note_read_fault(error.to_string()),
            }
            let pause = MIN_PAUSE.max(started.elapsed() * PAUSE_PER_DIAGNOSIS);
            self.faults.state.lock().paused_until = Some(Instant::now() + pause);
        }
    }

    /// Empties both connections' caches, in which a failed read may have left a bad page.
    async fn forget_cached_pages(&self) {
        if let Ok(mut db) = self.reader().await {
            forget_cached_pages(&mut db).await.ok();
        }
        if let Ok(mut db) = self.writer.connection().await {
            forget_cached_pages(&mut db).await.ok();
        }
    }
}
