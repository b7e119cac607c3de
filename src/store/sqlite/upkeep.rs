//! The store's own upkeep: the clock's record, checks of the disk and the database, and closing.
//! The longer work is done in `purge` and `faults`.

use std::path::PathBuf;
use std::time::Duration;

use async_trait::async_trait;
use sqlx::Connection;

use super::change::Sql;
use super::columns::integer;
use super::deferred::{Subject, Urgency};
use super::recovery::{self, IfNoRoom, Thoroughness};
use super::{SqliteStore, database};
use crate::clock::Timestamp;
use crate::files;
use crate::store::error::About;
use crate::store::folder::DAMAGED_DATABASES;
use crate::store::folder::durable::with_suffix;
use crate::store::{
    ClockRecord, DiskFaults, LeaseSubject, OnProgress, Reopening, ServerState, StoreError, Upkeep,
    WRITE_HANG, WorkLease,
};

/// A log of this size shows that checkpoints are failing, since one is due at a tenth of it.
const OVERGROWN_LOG: u64 = 16 << 20;

#[async_trait]
impl Upkeep for SqliteStore {
    async fn lease(&self, subject: LeaseSubject) -> Result<WorkLease, StoreError> {
        Ok(self.leases.take(subject).await)
    }

    async fn try_lease(&self, subject: LeaseSubject) -> Result<Option<WorkLease>, StoreError> {
        Ok(self.leases.try_take(subject))
    }

    /// No other process can open the database.
    async fn look_for_changes(&self) -> Result<(), StoreError> {
        Ok(())
    }

    async fn clock_record(&self) -> Result<Option<ClockRecord>, StoreError> {
        let query = sqlx::query_as(
            "SELECT settled, candidate, max(candidate_age, 0), max(counted, 0) FROM clock",
        );
        let row = self.after_read(query.fetch_optional(&mut *self.reader().await?).await)?;
        Ok(row.map(|(settled, candidate, age, counted)| ClockRecord {
            settled: Timestamp::from_unix(settled),
            candidate: Timestamp::from_unix(candidate),
            candidate_age: Duration::from_secs(age),
            counted: Duration::from_secs(counted),
        }))
    }

    async fn note_clock(&self, record: ClockRecord, is_urgent: bool) -> Result<(), StoreError> {
        let change = || {
            Sql::new("INSERT OR REPLACE INTO clock VALUES (1, ?, ?, ?, ?)", |query| {
                let age = integer(record.candidate_age.as_secs());
                query
                    .bind(record.settled.unix())
                    .bind(record.candidate.unix())
                    .bind(age)
                    .bind(integer(record.counted.as_secs()))
            })
        };
        self.writer.deferred().put(Subject::Clock, change(), Urgency::NextCommit);
        if is_urgent {
            self.write(change()).await?;
        }
        Ok(())
    }

    async fn last_courier_sync(&self) -> Result<Option<Timestamp>, StoreError> {
        let query = sqlx::query_scalar("SELECT synced_at FROM last_courier");
        let at = self.after_read(query.fetch_optional(&mut *self.reader().await?).await)?;
        Ok(at.map(Timestamp::from_unix))
    }

    async fn note_courier_sync(&self, at: Timestamp) -> Result<(), StoreError> {
        let upsert = "INSERT OR REPLACE INTO last_courier VALUES (1, ?)";
        self.write(Sql::new(upsert, |query| query.bind(at.unix()))).await.map(drop)
    }

    async fn purge(
        &self,
        settled: Timestamp,
        now: Timestamp,
        on_progress: OnProgress<'_>,
    ) -> Result<u64, StoreError> {
        let purged = self.delete_expired(settled, now, on_progress).await?;
        if purged > 0 {
            self.nodes.forget_expired(settled);
        }
        Ok(purged)
    }

    async fn reclaim(&self, now: Timestamp, on_progress: OnProgress<'_>) -> Result<(), StoreError> {
        // The strays that it discards are swept next.
        let compared = self.compare_files(now, on_progress).await;
        self.sweep_discarded(on_progress).await?;
        self.sweep_carried(on_progress).await?;
        self.shrink_file(on_progress).await?;
        // One bad file makes these fail in every round, and must not keep space from being freed.
        self.remove_unwanted_files().await.and(compared)
    }

    async fn watch_disk(&self) -> Result<(), StoreError> {
        let path = self.folder().database();
        // The file vanishes when its disk is pulled out, and all that we wrote from then on would
        // be lost.
        if !self.after_write(files::exists(&path).about(&path))? {
            return self.after_write(Err(StoreError::Unreadable("its file has gone".into())));
        }
        let reserve = self.reserve.clone();
        let refilled = tokio::task::spawn_blocking(move || reserve.refill()).await;
        self.after_write(refilled.unwrap_or(Err(StoreError::Closed)))?;
        // SQLite does not report the failure of a checkpoint that it makes by itself.
        if self.after_write(files::size(&with_suffix(&path, "-wal")).about(&path))? > OVERGROWN_LOG
        {
            self.between_commits("PRAGMA wal_checkpoint(PASSIVE)").await?;
        }
        self.look_for_room_to_repair()?;
        self.try_writing_again().await
    }

    async fn check_health(&self) -> Result<(), StoreError> {
        self.files.doubt();
        let mut db =
            self.after_read(database::open_for_reading(&self.folder().database()).await)?;
        let health = recovery::check(&mut db, Thoroughness::Indexes).await;
        db.close().await?;
        self.after_read(health)
    }

    fn was_checked_at_start(&self) -> bool {
        self.was_checked
    }

    async fn probe(&self) -> Result<(), StoreError> {
        sqlx::query("SELECT 1").execute(&mut *self.writer.connection().await?).await?;
        sqlx::query("SELECT 1").execute(&mut *self.reader().await?).await?;
        Ok(())
    }

    fn disk_faults(&self) -> DiskFaults {
        DiskFaults { is_hanging: self.writer.busy_for() > WRITE_HANG, ..self.faults.current() }
    }

    fn server_state(&self) -> Option<ServerState> {
        None
    }

    fn note_write_fault(&self, error: &str) {
        self.faults.note_write_fault(&error);
    }

    fn free_space(&self) -> Result<Option<u64>, StoreError> {
        self.reserve.free_space().map(Some)
    }

    fn is_disk_full(&self) -> Result<bool, StoreError> {
        Ok(!self.reserve.has_room_for(16 << 10).about(self.folder().path())?)
    }

    fn damaged_files(&self) -> Result<Vec<PathBuf>, StoreError> {
        let files = DAMAGED_DATABASES.list(self.folder().path())?;
        Ok(files.into_iter().map(|file| file.path).collect())
    }

    async fn needs_reopening(&self) -> Reopening {
        tokio::select! {
            () = self.writer.ended() => Reopening::WriterDied,
            () = self.confirm_damage() => Reopening::ForRepair,
        }
    }

    async fn close(&self) -> Result<(), StoreError> {
        let reader = self.reader.lock().await.take();
        if let Some(reader) = reader {
            reader.close().await?;
        }
        self.writer.close().await?;
        self.file.close();
        if self.faults.is_damage_confirmed() {
            self.location.repair(&self.reserve, IfNoRoom::GiveUp).await;
            recovery::finish(self.folder())?;
        }
        Ok(())
    }

    async fn close_after(&self, error: &StoreError) -> Result<(), StoreError> {
        self.close().await?;
        if let StoreError::Unreadable(_) = error {
            self.location.repair(&self.reserve, IfNoRoom::KeepOldest).await;
        }
        Ok(())
    }
}
