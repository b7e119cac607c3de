//! The one task that writes to the database. It commits changes in batches, and answers each caller
//! only when the change is on disk.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use sqlx::{Connection, SqliteConnection};
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::admit::Arrival;
use super::arrivals::{MAX_TOGETHER, insert_if_plainly_allowed};
use super::change::{Change, Sql};
use super::database::{self, LockedConnection};
use super::deferred::Deferred;
use super::reserve::Reserve;
use super::{SqliteStore, batch};
use crate::store::StoreError;

/// How many changes may be queued for the writer. Further callers wait their turn.
const MAX_WAITING: usize = 256;

impl SqliteStore {
    /// Makes a change, and returns once it is on disk.
    pub(super) async fn write<C: Change>(&self, change: C) -> Result<C::Outcome, StoreError> {
        self.write_then(change, |_| {}).await
    }

    /// Like [`Self::write`], and also calls `committed` once the change is on disk. That happens
    /// even if the caller has stopped waiting, so it suits updates to what is kept in memory.
    pub(super) async fn write_then<C: Change>(
        &self,
        change: C,
        committed: impl FnOnce(&C::Outcome) + Send + 'static,
    ) -> Result<C::Outcome, StoreError> {
        let _counted = self.writer.callers.0.token();
        let (reply, outcome) = oneshot::channel();
        let job = Box::new(PendingChange { change, committed, outcome: None, reply });
        self.writer.jobs.send(job).await.map_err(|_| StoreError::Closed)?;
        self.after_write(outcome.await.map_err(|_| StoreError::Closed)?)
    }

    /// Runs statements that cannot be part of a transaction.
    pub(super) async fn between_commits(&self, sql: &'static str) -> Result<(), StoreError> {
        let mut db = self.writer.connection().await?;
        let _busy = self.writer.shared.begin_writing();
        let done = sqlx::raw_sql(sql).execute(&mut *db).await;
        self.after_write(done.map(drop).map_err(Into::into))
    }
}

/// A change of any type, with the caller who waits for it.
trait Job: Send {
    fn weight(&self) -> usize;
    fn apply<'a>(&'a mut self, db: &'a mut SqliteConnection) -> BoxFuture<'a, sqlx::Result<()>>;
    fn as_plain_arrival(&self) -> Option<&Arrival>;
    /// Takes the place of `apply`, for a plain arrival that has been inserted along with others.
    fn note_inserted(&mut self);
    fn finish(self: Box<Self>, commit: Result<(), StoreError>);
}

struct PendingChange<C: Change, F> {
    change: C,
    committed: F,
    outcome: Option<C::Outcome>,
    reply: oneshot::Sender<Result<C::Outcome, StoreError>>,
}

impl<C: Change, F: FnOnce(&C::Outcome) + Send> Job for PendingChange<C, F> {
    fn weight(&self) -> usize {
        self.change.weight()
    }

    fn apply<'a>(&'a mut self, db: &'a mut SqliteConnection) -> BoxFuture<'a, sqlx::Result<()>> {
        Box::pin(async {
            self.outcome = Some(self.change.apply(db).await?);
            Ok(())
        })
    }

    fn as_plain_arrival(&self) -> Option<&Arrival> {
        self.change.as_plain_arrival().map(|(arrival, _)| arrival)
    }

    fn note_inserted(&mut self) {
        self.outcome = self.change.as_plain_arrival().map(|(_, outcome)| outcome);
    }

    fn finish(self: Box<Self>, commit: Result<(), StoreError>) {
        let outcome = commit.and(self.outcome.ok_or(StoreError::Closed));
        self.reply.send(outcome.inspect(self.committed)).ok();
    }
}

/// Counts those who are waiting for their changes, so that a long change can give way.
#[derive(Clone, Default)]
pub(super) struct Callers(TaskTracker);

impl Callers {
    /// Whether only the caller of the change that is being made waits. At a shutdown, nobody does.
    pub fn is_only_one(&self) -> bool {
        self.0.len() == 1
    }
}

/// The store's handle on the writing task.
pub(super) struct Writer {
    callers: Callers,
    jobs: mpsc::Sender<Box<dyn Job>>,
    shared: Arc<WriterState>,
    closing: CancellationToken,
}

/// What the writing task shares with its handle.
struct WriterState {
    db: Mutex<Option<SqliteConnection>>,
    reserve: Arc<Reserve>,
    deferred: Deferred,
    /// When the write that is under way was begun.
    busy_since: parking_lot::Mutex<Option<Instant>>,
}

/// Times a write until it is dropped. Only the holder of the connection has one.
struct Busy<'a>(&'a WriterState);

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        *self.0.busy_since.lock() = None;
    }
}

impl Writer {
    pub fn start(db: SqliteConnection, reserve: Arc<Reserve>) -> Self {
        let (jobs, waiting) = mpsc::channel(MAX_WAITING);
        let shared = Arc::new(WriterState {
            db: Mutex::new(Some(db)),
            reserve,
            deferred: Deferred::default(),
            busy_since: None.into(),
        });
        let closing = CancellationToken::new();
        tokio::spawn(shared.clone().run(waiting, closing.clone()));
        Self { callers: Callers::default(), jobs, shared, closing }
    }

    pub fn callers(&self) -> Callers {
        self.callers.clone()
    }

    pub fn deferred(&self) -> &Deferred {
        &self.shared.deferred
    }

    /// How long the write that is under way has taken so far.
    pub fn busy_for(&self) -> Duration {
        self.shared.busy_since.lock().map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// Waits until the writer takes no more changes, because it was closed or has died.
    pub async fn ended(&self) {
        self.jobs.closed().await;
    }

    /// Borrows the writer's connection between two batches, for what cannot be done in a
    /// transaction.
    pub async fn connection(&self) -> Result<LockedConnection<'_>, StoreError> {
        let _counted = self.callers.0.token();
        database::lock(&self.shared.db).await
    }

    /// Finishes the queued changes, writes the deferred ones, and closes the connection.
    pub async fn close(&self) -> Result<(), StoreError> {
        self.closing.cancel();
        self.jobs.closed().await;
        let db = self.shared.db.lock().await.take();
        if let Some(mut db) = db {
            let last = self.shared.deferred.take_all();
            if !last.is_empty()
                && let Err(error) = transact(&mut db, &mut [], last).await
            {
                tracing::debug!("cannot note when nodes were last seen: {error}");
            }
            db.close().await?;
        }
        Ok(())
    }
}

impl WriterState {
    async fn run(
        self: Arc<Self>,
        mut waiting: mpsc::Receiver<Box<dyn Job>>,
        closing: CancellationToken,
    ) {
        let mut in_progress = 0;
        loop {
            let first = tokio::select! {
                biased;
                first = waiting.recv() => first,
                () = closing.cancelled() => None,
            };
            let Some(first) = first else { return };
            let mut batch =
                batch::gather(first, &mut waiting, in_progress, |job| job.weight()).await;
            let Ok(mut db) = database::lock(&self.db).await else { return };
            let commit = self.commit(&mut db, &mut batch).await;
            in_progress = batch.len() + waiting.len();
            if commit.is_ok() {
                batch.into_iter().for_each(|job| job.finish(Ok(())));
                continue;
            }
            // The changes are retried one by one, so that a parcel that does not fit cannot fail a
            // deletion.
            for job in batch {
                self.retry(&mut db, job).await;
            }
        }
    }

    /// Commits one change by itself. While the disk is full, it frees space and tries again.
    async fn retry(&self, db: &mut SqliteConnection, mut job: Box<dyn Job>) {
        let mut result = self.commit(db, std::slice::from_mut(&mut job)).await;
        let mut has_reserve = true;
        while has_reserve && matches!(result, Err(StoreError::Full)) {
            // Once the log has been copied into the database, its space can be used again.
            let busy = self.begin_writing();
            let restart = sqlx::raw_sql("PRAGMA wal_checkpoint(RESTART)").execute(&mut *db).await;
            drop(busy);
            if restart.is_ok() {
                result = self.commit(db, std::slice::from_mut(&mut job)).await;
            }
            if matches!(result, Err(StoreError::Full)) {
                match self.reserve.release() {
                    Ok(was_held) => has_reserve = was_held,
                    Err(error) => return job.finish(Err(error)),
                }
            }
        }
        job.finish(result);
    }

    async fn commit(
        &self,
        db: &mut SqliteConnection,
        batch: &mut [Box<dyn Job>],
    ) -> Result<(), StoreError> {
        let _busy = self.begin_writing();
        transact(db, batch, self.deferred.take_due()).await
    }

    fn begin_writing(&self) -> Busy<'_> {
        *self.busy_since.lock() = Some(Instant::now());
        Busy(self)
    }
}

/// Applies the deferred changes and the batch in one transaction.
async fn transact(
    db: &mut SqliteConnection,
    batch: &mut [Box<dyn Job>],
    deferred: Vec<Sql>,
) -> Result<(), StoreError> {
    let attempt = async {
        sqlx::query("BEGIN IMMEDIATE").execute(&mut *db).await?;
        for change in deferred {
            change.apply(db).await?;
        }
        apply_all(db, batch).await?;
        sqlx::query("COMMIT").execute(&mut *db).await
    };
    if let Err(error) = attempt.await {
        // The rollback fails if SQLite has rolled back by itself, which is just as good.
        sqlx::query("ROLLBACK").execute(db).await.ok();
        return Err(error.into());
    }
    Ok(())
}

/// Applies the changes in order. Parcels that follow each other share a statement where they can.
async fn apply_all(db: &mut SqliteConnection, mut jobs: &mut [Box<dyn Job>]) -> sqlx::Result<()> {
    let mut may_share = true;
    while !jobs.is_empty() {
        let arrivals = jobs.iter().map_while(|job| job.as_plain_arrival()).take(MAX_TOGETHER);
        let (arrivals, mut inserted): (Vec<_>, _) = (arrivals.collect(), 0);
        if may_share && arrivals.len() > 1 {
            inserted = insert_if_plainly_allowed(db, &arrivals).await?;
            // What stood in the way is likely to stand in the way of the rest.
            may_share = inserted > 0;
        }
        if inserted == 0 {
            jobs[0].apply(db).await?;
        }
        jobs[..inserted].iter_mut().for_each(|job| job.note_inserted());
        jobs = &mut jobs[inserted.max(1)..];
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::DataFolder;
    use crate::store::sqlite::DatabaseLocation;

    #[tokio::test]
    async fn a_write_between_commits_is_timed_until_it_is_given_up() {
        let folder = tempfile::tempdir().unwrap();
        let folder = Arc::new(DataFolder::claim(folder.path(), None).unwrap());
        let store = DatabaseLocation::new(folder.clone()).open().await.unwrap();
        let mut other = database::open(&folder.database()).await.unwrap();
        sqlx::raw_sql("BEGIN IMMEDIATE").execute(&mut other).await.unwrap();
        let is_timed = async {
            while store.writer.busy_for().is_zero() {
                tokio::task::yield_now().await;
            }
        };
        tokio::select! {
            ended = store.between_commits("VACUUM") => panic!("it was never timed: {ended:?}"),
            () = is_timed => {}
        }
        assert!(store.writer.busy_for().is_zero());
    }
}
