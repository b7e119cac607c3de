//! Opening the SQLite file with the right settings, checking its version, and migrating it.

use std::path::Path;

use sqlx::migrate::Migrator;
use sqlx::sqlite::{
    SqliteAutoVacuum, SqliteConnectOptions, SqliteJournalMode, SqliteLockingMode, SqliteSynchronous,
};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, SqliteConnection};
use tokio::sync::{MappedMutexGuard, Mutex, MutexGuard};

use crate::files;
use crate::store::StoreError;
use crate::store::error::About;
use crate::store::folder::DATABASE_COMPANIONS;
use crate::store::folder::durable::{remove_durably, with_suffix};

pub(super) static MIGRATIONS: Migrator = sqlx::migrate!();

/// The mark in the file's header that says the database is ours. The first migration sets it.
const APPLICATION_ID: i32 = i32::from_be_bytes(*b"AWLD");

/// The size of a new database's pages. A commit rewrites a dozen pages however little it changes in
/// them, so small ones halve what a parcel writes to the flash.
pub(super) const PAGE_SIZE: usize = 1024;
/// The size of the pages in a database that an earlier release has made, which it keeps.
pub(super) const EARLIER_PAGE_SIZE: usize = 4096;
/// How long the log grows before a checkpoint. All that waits in it must fit in the reserve.
const CHECKPOINT_AFTER: u64 = 1600 << 10;

pub(super) type LockedConnection<'a> = MappedMutexGuard<'a, SqliteConnection>;

/// Waits for a connection to be free. It fails if the connection has been closed.
pub(super) async fn lock(
    slot: &Mutex<Option<SqliteConnection>>,
) -> Result<LockedConnection<'_>, StoreError> {
    MutexGuard::try_map(slot.lock().await, Option::as_mut).map_err(|_| StoreError::Closed)
}

/// The settings that every connection has.
pub(super) fn options(path: &Path) -> SqliteConnectOptions {
    SqliteConnectOptions::new()
        .filename(path)
        .disable_statement_logging()
        // A negative size is in KiB. It can be small, since the kernel caches the file too, and
        // gives that memory back when it is needed.
        .pragma("cache_size", "-512")
        .pragma("temp_store", "MEMORY")
}

/// Adds the settings that can be chosen only while a database is empty.
pub(super) fn for_new_file(options: SqliteConnectOptions) -> SqliteConnectOptions {
    options.pragma("page_size", PAGE_SIZE.to_string()).auto_vacuum(SqliteAutoVacuum::Incremental)
}

/// Opens the file for writing, and creates it if need be. Call [`migrate`] next.
pub(super) async fn open(path: &Path) -> Result<SqliteConnection, StoreError> {
    let mut options = options(path)
        .synchronous(SqliteSynchronous::Full)
        // A deleted session key is wiped from its page, which costs no further write.
        .pragma("secure_delete", "FAST")
        .pragma("journal_size_limit", "2097152");
    if files::size(path).about(path)? == 0 {
        files::open_or_create(path).about(path)?;
        options = for_new_file(options);
    } else {
        check_version(path).await?;
    }
    match connect(&options.clone().journal_mode(SqliteJournalMode::Wal)).await {
        // JFFS2, which many routers use, cannot map the index of a write-ahead log. A rollback
        // journal is slower, but as safe.
        Err(StoreError::Unmappable) => {
            let options = options.journal_mode(SqliteJournalMode::Truncate);
            // Without that index, SQLite can switch away from the log only under an exclusive lock.
            let alone = options.clone().locking_mode(SqliteLockingMode::Exclusive);
            alone.connect().await?.close().await?;
            connect(&options).await
        }
        opened => opened,
    }
}

/// Connects and makes a first read, since that is when SQLite maps the index of its log.
async fn connect(options: &SqliteConnectOptions) -> Result<SqliteConnection, StoreError> {
    let mut db = options.connect().await?;
    let prepared = async {
        sqlx::raw_sql("PRAGMA schema_version").execute(&mut db).await?;
        let pages = CHECKPOINT_AFTER / page_size(&mut db).await?;
        let pragma = format!("PRAGMA wal_autocheckpoint = {pages}");
        sqlx::raw_sql(AssertSqlSafe(pragma)).execute(&mut db).await
    };
    match prepared.await {
        Ok(_) => Ok(db),
        Err(error) => Err(abandon(db, error.into()).await),
    }
}

pub(super) async fn page_size(db: &mut SqliteConnection) -> sqlx::Result<u64> {
    sqlx::query_scalar("PRAGMA page_size").fetch_one(db).await
}

/// Brings the database at `path` up to date, and makes sure that all of it is on disk.
pub(super) async fn migrate(db: &mut SqliteConnection, path: &Path) -> Result<(), StoreError> {
    sort_on_disk(db, path).await?;
    MIGRATIONS.run_direct(None, db, false).await?;
    sqlx::raw_sql("PRAGMA temp_store = MEMORY").execute(&mut *db).await?;
    // A killed process may have left a commit that was written but not synced, and we are about
    // to vouch for it. A checkpoint syncs the log first, even if it then finds the disk full.
    match sqlx::raw_sql("PRAGMA wal_checkpoint").execute(db).await.map_err(StoreError::from) {
        Ok(_) | Err(StoreError::Full) => Ok(()),
        Err(error) => Err(error),
    }
}

/// Makes SQLite sort in files beside the database at `path`. Building an index sorts a whole table,
/// which may not fit in a router's memory, and a router's `/tmp` is memory too.
pub(super) async fn sort_on_disk(db: &mut SqliteConnection, path: &Path) -> Result<(), StoreError> {
    let path = std::path::absolute(path).about(path)?;
    let folder = path.parent().unwrap_or(&path).to_string_lossy().replace('\'', "''");
    let settings = format!("PRAGMA temp_store = FILE; PRAGMA temp_store_directory = '{folder}'");
    Ok(sqlx::raw_sql(AssertSqlSafe(settings)).execute(db).await.map(drop)?)
}

/// Empties the connection's page cache, so that the next query reads the file again.
pub(super) async fn forget_cached_pages(db: &mut SqliteConnection) -> sqlx::Result<()> {
    sqlx::raw_sql("PRAGMA shrink_memory").execute(db).await.map(drop)
}

/// Closes a connection that has failed, so that its files can be moved.
pub(super) async fn abandon(db: SqliteConnection, error: StoreError) -> StoreError {
    db.close().await.ok();
    error
}

pub(super) async fn open_for_reading(path: &Path) -> Result<SqliteConnection, StoreError> {
    Ok(options(path).read_only(true).connect().await?)
}

/// Opens a database that nothing is writing to, without creating any file beside it.
pub(super) async fn open_untouched(path: &Path) -> Result<SqliteConnection, StoreError> {
    let has = |suffix| files::size(&with_suffix(path, suffix)).map(|size| size > 0).about(path);
    let (has_log, has_journal) = (has("-wal")?, has("-journal")?);
    // Unless told that the file cannot change, even a reader would leave a log beside it. But a
    // journal that a power cut has left must be played back before the file makes sense.
    let options = options(path).read_only(!has_journal).immutable(!has_log && !has_journal);
    Ok(options.connect().await?)
}

/// Refuses a file that this release cannot use, without changing a byte of it.
pub(super) async fn check_version(path: &Path) -> Result<(), StoreError> {
    let mut db = open_untouched(path).await?;
    let read = async {
        let marks =
            "SELECT application_id, user_version FROM pragma_application_id, pragma_user_version";
        let marks: (i32, i64) = sqlx::query_as(marks).fetch_one(&mut db).await?;
        Ok::<_, sqlx::Error>((marks, applied_migrations(&mut db).await?))
    };
    let read = read.await;
    db.close().await?;
    let ((application, user_version), applied) = read?;
    if ![0, APPLICATION_ID].contains(&application) {
        return Err(StoreError::file(path, "it belongs to another program"));
    }
    let version = applied.last().map_or(0, |last| last.version).max(user_version);
    if MIGRATIONS.iter().all(|known| known.version < version) {
        return Err(StoreError::TooNew(path.into()));
    }
    for (known, AppliedMigration { version, checksum }) in MIGRATIONS.iter().zip(applied) {
        if known.version != version || *known.checksum != *checksum {
            return Err(StoreError::OtherSchema { path: path.into(), migration: known.version });
        }
    }
    Ok(())
}

/// The database's record of a migration that has been run on it.
pub(super) struct AppliedMigration {
    pub version: i64,
    checksum: Vec<u8>,
}

/// Lists the migrations that have been run on the database, in order.
pub(super) async fn applied_migrations(
    db: &mut SqliteConnection,
) -> sqlx::Result<Vec<AppliedMigration>> {
    if !has_table(db, "_sqlx_migrations").await? {
        return Ok(Vec::new());
    }
    let select = "SELECT version, checksum FROM _sqlx_migrations ORDER BY version";
    let rows = sqlx::query_as(select).fetch_all(db).await?;
    Ok(rows.into_iter().map(|(version, checksum)| AppliedMigration { version, checksum }).collect())
}

pub(super) async fn has_table(db: &mut SqliteConnection, name: &str) -> sqlx::Result<bool> {
    let select = "SELECT EXISTS (SELECT 1 FROM sqlite_schema WHERE name = ?)";
    sqlx::query_scalar(select).bind(name).fetch_one(db).await
}

/// Removes a database that nothing has open. Its log goes first, so that a new database of the same
/// name cannot inherit it.
pub(super) fn remove(path: &Path) -> Result<(), StoreError> {
    DATABASE_COMPANIONS.iter().try_for_each(|suffix| remove_durably(&with_suffix(path, suffix)))?;
    remove_durably(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An edited migration would have every existing database refused. Add a new one instead.
    #[test]
    fn no_migration_has_been_edited() {
        let checksums = MIGRATIONS.iter().map(|migration| hex::encode(&migration.checksum[..8]));
        assert_eq!(
            checksums.collect::<Vec<_>>(),
            [
                "caf3b52176c0e19b",
                "666baea5b422ac72",
                "649592bc3d93cfdc",
                "395ab41c672998ca",
                "b19c772f68bb6148",
                "59474bacb98a400b",
                "6fbe6dd4fc6280e2",
                "3bb788066f26823d",
                "ffcf3ed417dc3a64",
                "a9ffad41d61fc779",
                "998340f0f6869a2f",
                "718de2d80623cac7",
                "176f7305d772c6d3",
                "d8b2cfc8c1838b11",
            ]
        );
    }
}
