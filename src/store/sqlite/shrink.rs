//! Giving the database's free pages back to the file system.

use sqlx::{AssertSqlSafe, SqliteConnection};

use super::SqliteStore;
use super::change::Change;
use super::database::page_size;
use crate::store::error::About;
use crate::store::{OnProgress, StoreError, Upkeep};

/// Up to this many bytes of free pages stay in the file, for the next parcels to use.
const SPARE: u64 = 512 << 10;
/// A step must fit in SQLite's cache, or the pages that it drops would be written to the log first.
const STEP: u64 = 256 << 10;
/// SQLite searches its list of free pages for each one that it cuts off, which takes minutes for a
/// gigabyte. So with this much free, a database that holds little is rebuilt instead.
const FREE_TO_REBUILD: u64 = 32 << 20;
/// The most data that is rebuilt. It is held in memory meanwhile, and deliveries wait.
const MAX_TO_REBUILD: u64 = 4 << 20;

/// How many of the database's bytes are free, and how many hold data.
struct Space {
    free: u64,
    used: u64,
}

/// The change that takes [`STEP`] bytes of free pages out of the file.
struct CutOff;

impl Change for CutOff {
    type Outcome = ();

    async fn apply(&self, db: &mut SqliteConnection) -> sqlx::Result<()> {
        let pragma = format!("PRAGMA incremental_vacuum({})", STEP / page_size(db).await?);
        sqlx::raw_sql(AssertSqlSafe(pragma)).execute(db).await.map(drop)
    }
}

impl SqliteStore {
    /// Returns the space of deleted parcels to the file system.
    pub(super) async fn shrink_file(&self, on_progress: OnProgress<'_>) -> Result<(), StoreError> {
        // On a full disk the log is not truncated: deletions need its space, and other programs
        // would take it.
        let (spare, checkpoint) = if self.is_disk_full()? {
            (0, "PRAGMA wal_checkpoint(PASSIVE)")
        } else {
            (
                SPARE,
                "PRAGMA busy_timeout = 100; PRAGMA wal_checkpoint(TRUNCATE); PRAGMA busy_timeout = 5000",
            )
        };
        let Space { mut free, used } = self.space().await?;
        if free <= spare {
            return Ok(());
        }
        if free >= FREE_TO_REBUILD && used <= MAX_TO_REBUILD {
            self.rebuild_if_there_is_room().await?;
            free = self.space().await?.free;
        }
        while free > spare / 2 {
            self.write(CutOff).await?;
            // If collections free pages faster than this, the rest is for the next round.
            if std::mem::replace(&mut free, self.space().await?.free) <= free {
                break;
            }
            on_progress();
        }
        // The file shrinks only at a checkpoint. If a running backup blocks this one, a later one
        // does it.
        self.between_commits(checkpoint).await
    }

    async fn rebuild_if_there_is_room(&self) -> Result<(), StoreError> {
        if self.reserve.has_room_for(MAX_TO_REBUILD).about(self.folder().path())? {
            // A failure is noted as the disk's, and the pages can still be cut off in steps.
            self.between_commits("VACUUM").await.ok();
        }
        Ok(())
    }

    async fn space(&self) -> Result<Space, StoreError> {
        // SQLite's map of the file takes five bytes for each page, and goes with the pages.
        let query = sqlx::query_as(
            "SELECT freelist_count * page_size,
                 max((page_count - freelist_count) * page_size - 5 * page_count, 0)
             FROM pragma_freelist_count, pragma_page_count, pragma_page_size",
        );
        let (free, used) = self.after_read(query.fetch_one(&mut *self.reader().await?).await)?;
        Ok(Space { free, used })
    }
}

#[cfg(test)]
mod tests {
    use crate::store::sqlite::database;

    /// SQLite does not promise this. But rowids are the order of keys, and the cursors of readers.
    #[tokio::test]
    async fn a_rebuild_keeps_the_rowids_of_the_tables_that_have_an_index() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("awalad.db");
        let mut db = database::open(&path).await.unwrap();
        database::migrate(&mut db, &path).await.unwrap();
        let rebuild = "INSERT INTO acknowledgements (rowid, peer, sender, recipient_id, message_id, expires_at)
            VALUES (7, x'01', x'02', 'to', 'id', 0);
            VACUUM";
        sqlx::raw_sql(rebuild).execute(&mut db).await.unwrap();

        let rowid = sqlx::query_scalar("SELECT rowid FROM acknowledgements").fetch_one(&mut db);
        assert_eq!(rowid.await.ok(), Some(7));
        // The one table that is renumbered has been swept, by the same task, just before a rebuild.
        let renumbered = sqlx::query_scalar::<_, String>(
            "SELECT name FROM sqlite_schema AS t WHERE type = 'table' AND name NOT LIKE 'sqlite%'
                 AND NOT EXISTS (SELECT 1 FROM pragma_index_list(t.name))
                 AND NOT EXISTS (SELECT 1 FROM pragma_table_info(t.name) WHERE pk)",
        );
        assert_eq!(renumbered.fetch_all(&mut db).await.unwrap(), ["carried_discards"]);
    }
}
