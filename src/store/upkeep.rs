//! Purging what has expired, and giving its space back. Each step is small, so that deliveries
//! go on between them, and nothing is written unless there is something to do.

use sqlx::{Connection, SqliteConnection};

use super::columns::json_list;
use super::departure::DatedLoss;
use super::durable::with_suffix;
use super::error::About;
use super::recovery::{self, Thoroughness};
use super::writer::{Change, Sql};
use super::{Loss, LossCause, ParcelId, Store, StoreError, database};
use crate::clock::{DRIFT, Timestamp};
use crate::files;

/// The writer empties a log of a tenth of this size, unless the database cannot be written.
const OVERGROWN_LOG: u64 = 16 << 20;
/// Fewer free pages than this are kept for the next parcels.
const SPARE_PAGES: i64 = 128;

/// How to find out whether a table has expired rows, and how to delete a batch of them.
macro_rules! purge {
    ($table:literal, $end:literal) => {
        (
            concat!("SELECT 1 FROM ", $table, " WHERE ", $end, " < ? LIMIT 1"),
            concat!(
                "DELETE FROM ",
                $table,
                " WHERE rowid IN ",
                "(SELECT rowid FROM ",
                $table,
                " WHERE ",
                $end,
                " < ? LIMIT 64)"
            ),
        )
    };
}

const PARCELS: (&str, &str) = purge!("parcels", "expires_at");
const OTHER_TABLES: [(&str, &str); 11] = [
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
];

/// Called after each step that got somewhere, so that long work can be told from work that hangs.
pub type OnProgress<'a> = &'a (dyn Fn() + Sync);

struct ExpiredParcels {
    cutoff: i64,
    now: Timestamp,
}

impl Change for ExpiredParcels {
    type Outcome = u64;

    async fn apply(&self, db: &mut SqliteConnection) -> sqlx::Result<u64> {
        let deleted = sqlx::query(PARCELS.1).bind(self.cutoff).execute(&mut *db).await?;
        let parcels = deleted.rows_affected();
        let loss = Loss { cause: LossCause::Expired, parcels, detail: String::new() };
        DatedLoss(loss, self.now).apply(db).await.map(|()| parcels)
    }
}

impl Store {
    /// Deletes what has expired by `settled`, which must be beyond doubt. Parcels count as lost
    /// at `now`. Returns the number of rows.
    pub async fn purge(
        &self,
        settled: Timestamp,
        now: Timestamp,
        on_progress: OnProgress<'_>,
    ) -> Result<u64, StoreError> {
        let cutoff = (settled - DRIFT).unix();
        let mut purged = 0;
        for (probe, delete) in [PARCELS].into_iter().chain(OTHER_TABLES) {
            while self.finds_any(probe, cutoff).await? {
                let deleted = if delete == PARCELS.1 {
                    self.write(ExpiredParcels { cutoff, now }).await?
                } else {
                    self.write(Sql::new(delete, |query| query.bind(cutoff))).await?
                };
                // An index may name a row that is not there, and we must not spin on it.
                if deleted == 0 && self.finds_any(probe, cutoff).await? {
                    let fault = "an expired row cannot be deleted";
                    return self.noted(Err(StoreError::Unreadable(fault.into())));
                }
                purged += deleted;
                on_progress();
            }
        }
        if purged > 0 {
            self.nodes.forget_expired(settled);
        }
        Ok(purged)
    }

    async fn finds_any(&self, probe: &'static str, argument: i64) -> Result<bool, StoreError> {
        let query = sqlx::query(probe).bind(argument);
        Ok(self.noted(query.fetch_optional(&mut *self.reader().await?).await)?.is_some())
    }

    /// Notices a disk that fails while no request does, and one that has stopped failing.
    pub async fn watch_disk(&self) -> Result<(), StoreError> {
        let path = self.folder.database();
        // As when its disk is pulled out. What we wrote from then on would be lost.
        if !self.noted_write(files::exists(&path).about(&path))? {
            return self.noted_write(Err(StoreError::Unreadable("its file has gone".into())));
        }
        let reserve = self.reserve.clone();
        let refilled = tokio::task::spawn_blocking(move || reserve.refill()).await;
        self.noted_write(refilled.unwrap_or(Err(StoreError::Closed)))?;
        // SQLite does not report the failure of a checkpoint that it makes by itself.
        if self.noted_write(files::size(&with_suffix(&path, "-wal")).about(&path))? > OVERGROWN_LOG
        {
            self.checkpoint("PRAGMA wal_checkpoint(PASSIVE)").await?;
        }
        self.look_for_room_to_repair()?;
        self.try_writing_again().await
    }

    pub(super) async fn checkpoint(&self, pragma: &'static str) -> Result<(), StoreError> {
        let done = sqlx::raw_sql(pragma).execute(&mut *self.writer.connection().await?).await;
        self.noted_write(done.map(drop).map_err(Into::into))
    }

    /// Returns the space of deleted parcels to the file system.
    pub async fn reclaim(&self, on_progress: OnProgress<'_>) -> Result<(), StoreError> {
        self.sweep_chunks(on_progress).await?;
        // On a full disk the log keeps its space, which deletions need and others would take.
        let (spare, checkpoint) = if self.is_disk_full()? {
            (0, "PRAGMA wal_checkpoint(PASSIVE)")
        } else {
            (
                SPARE_PAGES,
                "PRAGMA busy_timeout = 100; PRAGMA wal_checkpoint(TRUNCATE); PRAGMA busy_timeout = 5000",
            )
        };
        let mut free = self.free_pages().await?;
        if free <= spare {
            return Ok(());
        }
        while free > spare / 2 {
            self.write(Sql::new("PRAGMA incremental_vacuum(64)", |query| query)).await?;
            // If collections free pages faster than this, the rest is for the next round.
            if std::mem::replace(&mut free, self.free_pages().await?) <= free {
                break;
            }
            on_progress();
        }
        // The file shrinks only at a checkpoint. A backup may be in its way until next time.
        self.checkpoint(checkpoint).await
    }

    async fn free_pages(&self) -> Result<i64, StoreError> {
        let query = sqlx::query_scalar("PRAGMA freelist_count");
        self.noted(query.fetch_one(&mut *self.reader().await?).await)
    }

    async fn sweep_chunks(&self, on_progress: OnProgress<'_>) -> Result<(), StoreError> {
        let mut after = 0;
        loop {
            let query = sqlx::query_scalar("SELECT parcel FROM discarded WHERE parcel > ? LIMIT 4")
                .bind(after);
            let mut ids: Vec<i64> =
                self.noted(query.fetch_all(&mut *self.reader().await?).await)?;
            let Some(last) = ids.last() else { return Ok(()) };
            after = *last;
            ids.retain(|id| !self.reading.is_pinned(ParcelId(*id)));
            if ids.is_empty() {
                continue;
            }
            let sweep = "DELETE FROM chunks WHERE parcel IN (SELECT value FROM json_each(?1));
                DELETE FROM discarded WHERE parcel IN (SELECT value FROM json_each(?1))";
            self.write(Sql::new(sweep, |query| query.bind(json_list(ids.into_iter())))).await?;
            on_progress();
        }
    }

    pub fn is_disk_full(&self) -> Result<bool, StoreError> {
        Ok(!self.reserve.has_room_for(16 << 10).about(self.folder.path())?)
    }

    /// Whether the database is small enough to have been checked as it was opened.
    pub fn was_checked_at_start(&self) -> bool {
        self.was_checked
    }

    /// Reads all of the database, and finds damage that no query has met, such as a parcel that a
    /// flipped bit in an index hides from its recipient.
    pub async fn check_health(&self) -> Result<(), StoreError> {
        let mut db = self.noted(database::open_for_reading(&self.folder.database()).await)?;
        let health = recovery::check(&mut db, Thoroughness::Indexes).await;
        db.close().await?;
        self.noted(health)
    }
}
