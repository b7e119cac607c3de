//! Purging what has expired, and giving its space back. Each step is small, so that deliveries
//! go on between them, and nothing is written unless there is something to do.

use sqlx::Connection;

use super::queue::json_list;
use super::writer::Sql;
use super::{ParcelId, Store, StoreError, database};
use crate::clock::{DRIFT, Timestamp};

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

const PURGES: [(&str, &str); 11] = [
    purge!("parcels", "expires_at"),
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

impl Store {
    /// Deletes what has expired by `now`, which must be beyond doubt. Returns the number of rows.
    pub async fn purge(&self, now: Timestamp) -> Result<u64, StoreError> {
        let cutoff = (now - DRIFT).unix();
        let mut purged = 0;
        for (probe, delete) in PURGES {
            while self.finds_any(probe, cutoff).await? {
                purged += self.write(Sql::new(delete, |query| query.bind(cutoff))).await?;
            }
        }
        if purged > 0 {
            self.nodes.forget_expired(now);
        }
        Ok(purged)
    }

    async fn finds_any(&self, probe: &'static str, argument: i64) -> Result<bool, StoreError> {
        let query = sqlx::query(probe).bind(argument);
        Ok(self.noted(query.fetch_optional(&mut *self.reader().await?).await)?.is_some())
    }

    /// Returns the space of deleted parcels to the file system.
    pub async fn reclaim(&self) -> Result<(), StoreError> {
        // As when its disk is pulled out. What we wrote from then on would be lost.
        if !self.folder.database().exists() {
            return self.noted(Err(StoreError::Damaged("its file has gone".into())));
        }
        self.sweep_chunks().await?;
        // On a full disk the log keeps its space, which deletions need and others would take.
        let (spare, checkpoint) = if self.is_disk_full() {
            (0, "PRAGMA wal_checkpoint(PASSIVE)")
        } else {
            (
                SPARE_PAGES,
                "PRAGMA busy_timeout = 100; PRAGMA wal_checkpoint(TRUNCATE); PRAGMA busy_timeout = 5000",
            )
        };
        let has_free_pages = "SELECT 1 FROM pragma_freelist_count WHERE freelist_count > ?";
        if self.finds_any(has_free_pages, spare).await? {
            loop {
                self.write(Sql::new("PRAGMA incremental_vacuum(64)", |query| query)).await?;
                if !self.finds_any(has_free_pages, spare / 2).await? {
                    break;
                }
            }
            // The file shrinks only at a checkpoint. A backup may be in its way until next time.
            let checkpoint = sqlx::raw_sql(checkpoint);
            self.noted(checkpoint.execute(&mut *self.writer.connection().await?).await)?;
        }
        let reserve = self.reserve.clone();
        tokio::task::spawn_blocking(move || reserve.refill()).await.ok();
        Ok(())
    }

    async fn sweep_chunks(&self) -> Result<(), StoreError> {
        let mut after = 0;
        loop {
            let query = sqlx::query_scalar("SELECT parcel FROM discarded WHERE parcel > ? LIMIT 4")
                .bind(after);
            let mut ids: Vec<i64> =
                self.noted(query.fetch_all(&mut *self.reader().await?).await)?;
            let Some(last) = ids.last() else { return Ok(()) };
            after = *last;
            ids.retain(|id| !self.pins.holds(ParcelId(*id)));
            if ids.is_empty() {
                continue;
            }
            let sweep = "DELETE FROM chunks WHERE parcel IN (SELECT value FROM json_each(?1));
                DELETE FROM discarded WHERE parcel IN (SELECT value FROM json_each(?1))";
            self.write(Sql::new(sweep, |query| query.bind(json_list(ids.into_iter())))).await?;
        }
    }

    pub fn is_disk_full(&self) -> bool {
        !self.reserve.has_room_for(16 << 10)
    }

    /// Reads all of a database that was too large to be checked at the start.
    pub async fn check_health(&self) -> Result<(), StoreError> {
        let path = self.folder.database();
        if database::size(&path) <= database::CHECKED_AT_START {
            return Ok(());
        }
        let mut db = database::open_for_reading(&path).await?;
        let health = database::check_health(&mut db).await;
        db.close().await?;
        self.noted(health)
    }
}
