//! The store's own upkeep: leases, the clock's record, the state of the server, and closing.
//!
//! The server looks after its own disk, so what the contract asks about that has little to answer.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::columns::{count, integer};
use super::{PostgresStore, sql};
use crate::clock::{MINUTE, Timestamp};
use crate::store::{
    ClockRecord, DiskFaults, LeaseSubject, OnProgress, Reopening, ServerFault, ServerState,
    ServerStatus, StoreError, Upkeep, WorkLease,
};

/// How long a process that is stopping tries to say so.
const FAREWELL: Duration = Duration::from_secs(3);

#[async_trait]
impl Upkeep for PostgresStore {
    async fn lease(&self, subject: LeaseSubject) -> Result<WorkLease, StoreError> {
        let lease = self.leases.take(subject).await?;
        if subject == LeaseSubject::Keys {
            self.feed.refresh().await?;
        }
        Ok(lease)
    }

    async fn try_lease(&self, subject: LeaseSubject) -> Result<Option<WorkLease>, StoreError> {
        self.leases.try_take(subject).await
    }

    async fn look_for_changes(&self) -> Result<(), StoreError> {
        self.feed.refresh().await
    }

    async fn clock_record(&self) -> Result<Option<ClockRecord>, StoreError> {
        let select = sql!("SELECT settled, candidate, candidate_age, counted FROM clock");
        Ok(self.pool.row(select).await?.map(|(settled, candidate, age, counted)| ClockRecord {
            settled,
            candidate,
            candidate_age: Duration::from_secs(count(age)),
            counted: Duration::from_secs(count(counted)),
        }))
    }

    async fn note_clock(&self, record: ClockRecord, _: bool) -> Result<(), StoreError> {
        // The record is shared, and one from the future would have the other processes refuse to serve.
        if self.heartbeat.findings().faults.contains(&ServerFault::ClocksDiffer) {
            return Ok(());
        }
        let upsert = "INSERT INTO clock VALUES (1, $1, $2, $3, $4)
            ON CONFLICT (id) DO UPDATE SET (settled, candidate, candidate_age, counted) = ($1, $2, $3, $4)";
        let [age, counted] = [record.candidate_age, record.counted].map(|it| integer(it.as_secs()));
        self.pool
            .execute(sql!(upsert, record.settled, record.candidate, age, counted))
            .await
            .map(drop)
    }

    async fn last_courier_sync(&self) -> Result<Option<Timestamp>, StoreError> {
        self.pool.value(sql!("SELECT synced_at FROM last_courier")).await
    }

    async fn note_courier_sync(&self, at: Timestamp) -> Result<(), StoreError> {
        let upsert =
            "INSERT INTO last_courier VALUES (1, $1) ON CONFLICT (id) DO UPDATE SET synced_at = $1";
        self.pool.execute(sql!(upsert, at)).await.map(drop)
    }

    async fn purge(
        &self,
        settled: Timestamp,
        now: Timestamp,
        on_progress: OnProgress<'_>,
    ) -> Result<u64, StoreError> {
        self.delete_expired(settled, now, on_progress).await
    }

    /// The server's autovacuum does the rest.
    async fn reclaim(&self, _: Timestamp, on_progress: OnProgress<'_>) -> Result<(), StoreError> {
        self.sweep(on_progress).await
    }

    /// The heartbeat does the watching. This is only a good moment for what has been put off.
    async fn watch_disk(&self) -> Result<(), StoreError> {
        self.write_sightings().await?;
        self.write_neighbour_sightings().await
    }

    /// Reading every table is work for the server's own tools, such as `pg_amcheck`.
    async fn check_health(&self) -> Result<(), StoreError> {
        self.probe().await
    }

    fn was_checked_at_start(&self) -> bool {
        false
    }

    async fn probe(&self) -> Result<(), StoreError> {
        self.pool.begin().await?.commit().await
    }

    fn disk_faults(&self) -> DiskFaults {
        DiskFaults { writing: self.write_fault.current(), ..DiskFaults::default() }
    }

    fn note_write_fault(&self, error: &str) {
        self.write_fault.note(error);
    }

    fn server_state(&self) -> Option<ServerState> {
        let found = self.heartbeat.findings();
        let faults =
            self.pool.outage().as_ref().and_then(ServerFault::of).into_iter().chain(found.faults);
        let status = ServerStatus { processes: found.processes, push: self.feed.push.is_working() };
        Some(ServerState { status, faults: faults.chain(self.batches.fault()).collect() })
    }

    fn free_space(&self) -> Result<Option<u64>, StoreError> {
        Ok(None)
    }

    fn is_disk_full(&self) -> Result<bool, StoreError> {
        Ok(self.pool.is_disk_full())
    }

    fn damaged_files(&self) -> Result<Vec<PathBuf>, StoreError> {
        Ok(Vec::new())
    }

    async fn needs_reopening(&self) -> Reopening {
        tokio::select! {
            () = self.batches.ended() => Reopening::WriterDied,
            () = self.feed.replaced.cancelled() => Reopening::DataReplaced,
        }
    }

    /// A database that is away must not keep the process from stopping, so nothing here can fail.
    async fn close(&self) -> Result<(), StoreError> {
        self.closing.cancel();
        let farewell = async {
            self.watch_disk().await?;
            self.heartbeat.leave().await
        };
        timeout(FAREWELL, farewell).await.ok();
        self.pool.close().await;
        Ok(())
    }

    async fn close_after(&self, _: &StoreError) -> Result<(), StoreError> {
        self.close().await
    }
}

/// A failed write to the data folder, where large uploads wait. Small parcels still get through, so
/// nothing shows when it is over, and it is reported for a while instead.
#[derive(Default)]
pub(super) struct WriteFault(Mutex<Option<(String, Instant)>>);

impl WriteFault {
    fn note(&self, error: &str) {
        *self.0.lock() = Some((error.into(), Instant::now()));
    }

    fn current(&self) -> Option<String> {
        let last = self.0.lock().clone();
        last.filter(|(_, at)| at.elapsed() < MINUTE).map(|(error, _)| error)
    }
}
