//! Purging what has expired. It goes in steps, so that deliveries go on between them, and nothing is
//! written unless there is something to do.

use std::time::Duration;

use sqlx::SqliteConnection;
use tokio::time::Instant;

use super::SqliteStore;
use super::carrying::ExpiredCarried;
use super::change::{Change, Sql};
use super::columns::json_list;
use super::departure::DatedLoss;
use super::pace::{Pace, may_go_on};
use super::writer::Callers;
use crate::clock::{DRIFT, Timestamp};
use crate::store::{Loss, LossCause, OnProgress, ParcelId, StoreError};

/// The two statements that purge one table. Each takes the cutoff time as its argument.
struct PurgeQueries {
    /// Gives a row if the table has any that has expired.
    probe: &'static str,
    /// Deletes a few of the expired rows.
    delete: &'static str,
}

/// Makes the [`PurgeQueries`] for a table, given the column that holds its rows' expiry.
macro_rules! purge {
    ($table:literal, $end:literal) => {
        PurgeQueries {
            probe: concat!("SELECT 1 FROM ", $table, " WHERE ", $end, " < ? LIMIT 1"),
            delete: concat!(
                "DELETE FROM ",
                $table,
                " WHERE rowid IN ",
                "(SELECT rowid FROM ",
                $table,
                " WHERE ",
                $end,
                " < ? LIMIT 64)"
            ),
        }
    };
}

const PARCELS: PurgeQueries = purge!("parcels", "expires_at");
const CARRIED: PurgeQueries = purge!("carried", "expires_at");
const OTHER_TABLES: [PurgeQueries; 16] = [
    purge!("losses", "expires_at"),
    purge!("replay_records", "expires_at"),
    purge!("rate_records", "expires_at"),
    purge!("registrations", "not_after"),
    purge!("session_keys", "expires_at"),
    purge!("peer_keys", "expires_at"),
    purge!("acknowledgements", "expires_at"),
    purge!("ccas", "expires_at"),
    purge!("tunnel_tokens", "expires_at"),
    purge!("revoked_keys", "expires_at"),
    purge!("revocation_notices", "expires_at"),
    purge!("deauthorizations", "expires_at"),
    purge!("deauthorization_notices", "expires_at"),
    purge!("last_requests", "expires_at"),
    purge!("carried_digests", "expires_at"),
    purge!("carried_homes", "expires_at"),
];

/// The change that deletes up to about `limit` expired rows of one table.
struct ExpiredRows {
    delete: &'static str,
    cutoff: i64,
    limit: u64,
    now: Timestamp,
    callers: Callers,
}

/// What one step has deleted, and how long that took without its commit.
struct Step {
    rows: u64,
    time: Duration,
}

impl Change for ExpiredRows {
    type Outcome = Step;

    async fn apply(&self, db: &mut SqliteConnection) -> sqlx::Result<Step> {
        let (mut rows, started) = (0, Instant::now());
        // With a rollback journal, readers wait for the writer too, and nobody counts them.
        let journal: String =
            sqlx::query_scalar("SELECT * FROM pragma_journal_mode").fetch_one(&mut *db).await?;
        let must_give_way = || journal != "wal" || !self.callers.is_only_one();
        // SQLite keeps a copy in memory of each page that a statement changes, so each does a little.
        loop {
            let deleted = sqlx::query(self.delete).bind(self.cutoff).execute(&mut *db).await?;
            rows += deleted.rows_affected();
            let is_done = deleted.rows_affected() == 0 || rows >= self.limit;
            if is_done || !may_go_on(started.elapsed(), must_give_way()) {
                break;
            }
        }
        if self.delete == PARCELS.delete {
            let loss = Loss { cause: LossCause::Expired, parcels: rows, detail: String::new() };
            DatedLoss { loss, at: self.now }.apply(db).await?;
        }
        Ok(Step { rows, time: started.elapsed() })
    }
}

impl SqliteStore {
    /// Deletes the rows of every table that had expired by `settled`, and returns how many there
    /// were.
    pub(super) async fn delete_expired(
        &self,
        settled: Timestamp,
        now: Timestamp,
        on_progress: OnProgress<'_>,
    ) -> Result<u64, StoreError> {
        let cutoff = (settled - DRIFT).unix();
        let mut purged = 0;
        for PurgeQueries { probe, delete } in [PARCELS, CARRIED].into_iter().chain(OTHER_TABLES) {
            let mut pace = Pace::new();
            while self.finds_any(probe, cutoff).await? {
                let (limit, started) = (pace.next_step(self.reserve.free_space()?), Instant::now());
                let deleted = if delete == CARRIED.delete {
                    self.write(ExpiredCarried { cutoff, now }).await?
                } else {
                    let callers = self.writer.callers();
                    let step =
                        self.write(ExpiredRows { delete, cutoff, limit, now, callers }).await?;
                    pace.note_commit(step.rows, started.elapsed().saturating_sub(step.time));
                    step.rows
                };
                // A damaged index may name a row that is not there, which would make this loop
                // endless.
                if deleted == 0 && self.finds_any(probe, cutoff).await? {
                    let fault = "an expired row cannot be deleted";
                    return self.after_read(Err(StoreError::Unreadable(fault.into())));
                }
                purged += deleted;
                on_progress();
            }
        }
        Ok(purged)
    }

    async fn finds_any(&self, probe: &'static str, argument: i64) -> Result<bool, StoreError> {
        let query = sqlx::query(probe).bind(argument);
        Ok(self.after_read(query.fetch_optional(&mut *self.reader().await?).await)?.is_some())
    }

    /// Deletes the chunks and files of deleted parcels, but for those that somebody is still reading.
    pub(super) async fn sweep_discarded(
        &self,
        on_progress: OnProgress<'_>,
    ) -> Result<(), StoreError> {
        let mut after = 0;
        loop {
            let query = sqlx::query_scalar("SELECT parcel FROM discarded WHERE parcel > ? LIMIT 4")
                .bind(after);
            let mut ids: Vec<i64> =
                self.after_read(query.fetch_all(&mut *self.reader().await?).await)?;
            let Some(last) = ids.last() else { return Ok(()) };
            after = *last;
            ids.retain(|id| !self.readers.is_pinned(ParcelId(*id)));
            if ids.is_empty() {
                continue;
            }
            let ids = json_list(ids.into_iter());
            // The files go first, since on a full disk that makes room for the commit.
            self.discard_files_of(&ids).await?;
            // A flipped bit in `discarded` must not cost a parcel that is still queued.
            let sweep = "DELETE FROM chunks WHERE parcel IN (
                    SELECT value FROM json_each(?1) WHERE value NOT IN (SELECT id FROM parcels));
                DELETE FROM parcel_files WHERE parcel IN (
                    SELECT value FROM json_each(?1) WHERE value NOT IN (SELECT id FROM parcels));
                DELETE FROM discarded WHERE parcel IN (SELECT value FROM json_each(?1))";
            self.write(Sql::new(sweep, |query| query.bind(ids))).await?;
            on_progress();
        }
    }
}
