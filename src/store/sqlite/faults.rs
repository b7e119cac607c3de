//! Keeping track of a disk that fails.
//!
//! A write that fails marks the disk until a trial write works. A read that fails is only a
//! suspicion, because SQLite reports a read error in the same way as damage. It leads to a second
//! look at the whole file, and only what that confirms is repaired.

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

/// So that a disk which fails every other write does not look sound half of the time.
const WRITE_FAULT_SHOWN: Duration = Duration::from_secs(10);
/// Read errors that pass are often the first sign of a disk that is wearing out.
const READ_FAULT_SHOWN: Duration = HOUR;
const SHORTEST_REST: Duration = Duration::from_secs(5);
/// A look reads the whole database, so the disk rests for this many times as long as one took.
const REST_PER_LOOK: u32 = 10;

/// A repair that was given up, and that is to be tried again.
pub(super) struct FailedRepair {
    /// Without one, the reason was want of room.
    error: Option<String>,
    attempts: u32,
}

impl FailedRepair {
    pub fn after(earlier: Option<Self>, error: &StoreError) -> Self {
        let error = (!matches!(error, StoreError::Full)).then(|| error.to_string());
        Self { error, attempts: earlier.map_or(0, |earlier| earlier.attempts) + 1 }
    }
}

#[derive(Default)]
pub(super) struct Faults {
    state: Mutex<State>,
    suspected: Notify,
}

#[derive(Default)]
struct State {
    writing: Option<(Instant, String)>,
    reading: Option<(Instant, String)>,
    /// The error that the next look is to explain.
    suspicion: Option<String>,
    rest_until: Option<Instant>,
    is_damage_confirmed: bool,
    /// Set while a repair waits for room, once it is known how much.
    room_for_repair: Option<u64>,
    is_short_of_room: bool,
}

impl Faults {
    pub fn suspect(&self, error: &impl ToString) {
        self.state.lock().suspicion = Some(error.to_string());
        self.suspected.notify_one();
    }

    /// A read error that no damage explains.
    pub fn note_passing_fault(&self, error: &str) {
        self.note_read_fault(format!(
            "SQLite said \"{error}\", but a second look found all in order"
        ));
    }

    fn note_read_fault(&self, error: String) {
        self.state.lock().reading = Some((Instant::now(), error));
    }

    /// The repair is tried again after ever longer waits, since it drops every connection.
    pub fn note_failed_repair(&self, FailedRepair { error, attempts }: &FailedRepair) {
        self.suspect(&error.as_deref().unwrap_or("it was found damaged"));
        if let Some(error) = error {
            self.note_read_fault(error.clone());
        }
        let mut state = self.state.lock();
        state.is_short_of_room = error.is_none();
        state.rest_until = Some(Instant::now() + MINUTE * (1 << (attempts - 1).min(9)));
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
            writing: state.writing.clone().map(|(_, error)| error),
            reading: state.reading.clone().filter(|(at, _)| is_shown(at)).map(|(_, error)| error),
        }
    }

    pub fn note_write_fault(&self, error: &impl ToString) {
        self.state.lock().writing = Some((Instant::now(), error.to_string()));
    }
}

impl SqliteStore {
    /// The result of every read passes through here.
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

    /// The result of every write passes through here.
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
        let failed_at = self.faults.state.lock().writing.as_ref().map(|(at, _)| *at);
        let Some(failed_at) = failed_at else { return Ok(()) };
        // It changes nothing, but SQLite writes and syncs a page for it.
        self.write(Sql::new("PRAGMA user_version = 0", |query| query)).await?;
        self.checkpoint("PRAGMA wal_checkpoint(PASSIVE)").await?;
        let is_over =
            |(at, _): &mut (Instant, _)| *at == failed_at && at.elapsed() >= WRITE_FAULT_SHOWN;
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
        // If it had no room although that much was free, it would only fail again at once.
        if state.room_for_repair.replace(needed).is_none() && free >= needed {
            state.is_short_of_room = false;
        } else if free >= needed {
            state.rest_until = None;
            self.faults.suspected.notify_one();
        }
        Ok(())
    }

    /// Looks into each suspicion, and returns once one is confirmed as damage.
    pub(super) async fn confirm_damage(&self) {
        loop {
            let (suspicion, rest_until) = {
                let state = self.faults.state.lock();
                (state.suspicion.clone(), state.rest_until)
            };
            let Some(suspicion) = suspicion else {
                self.faults.suspected.notified().await;
                continue;
            };
            if let Some(time) = rest_until.filter(|time| *time > Instant::now()) {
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
            let rest = SHORTEST_REST.max(started.elapsed() * REST_PER_LOOK);
            self.faults.state.lock().rest_until = Some(Instant::now() + rest);
        }
    }

    /// A read that went wrong may have left a bad page in SQLite's caches.
    async fn forget_cached_pages(&self) {
        if let Ok(mut db) = self.reader().await {
            forget_cached_pages(&mut db).await.ok();
        }
        if let Ok(mut db) = self.writer.connection().await {
            forget_cached_pages(&mut db).await.ok();
        }
    }
}
