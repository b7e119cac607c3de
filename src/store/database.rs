//! Opening the SQLite file: its settings, its version and its health.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use sqlx::migrate::Migrator;
use sqlx::sqlite::{
    SqliteAutoVacuum, SqliteConnectOptions, SqliteJournalMode, SqliteLockingMode, SqliteSynchronous,
};
use sqlx::{ConnectOptions, Connection, SqliteConnection};
use tokio::sync::{MappedMutexGuard, Mutex, MutexGuard};

use super::StoreError;
use super::error::About;
use super::folder::{private_file, remove_durably, with_suffix};

static MIGRATIONS: Migrator = sqlx::migrate!();

/// Set by the first migration.
const APPLICATION_ID: i32 = i32::from_be_bytes(*b"AWLD");
/// Up to this size a file is checked before it is used. A larger one would delay the start.
pub(super) const CHECKED_AT_START: u64 = 4 << 20;
/// The files that SQLite keeps beside a database.
pub(super) const COMPANIONS: [&str; 3] = ["-wal", "-shm", "-journal"];

pub(super) type Locked<'a> = MappedMutexGuard<'a, SqliteConnection>;

pub(super) async fn lock(slot: &Mutex<Option<SqliteConnection>>) -> Result<Locked<'_>, StoreError> {
    MutexGuard::try_map(slot.lock().await, Option::as_mut).map_err(|_| StoreError::Closed)
}

pub(super) fn options(path: &Path) -> SqliteConnectOptions {
    SqliteConnectOptions::new()
        .filename(path)
        .disable_statement_logging()
        // In KiB. The kernel caches the file too, and gives that memory back when it is needed.
        .pragma("cache_size", "-512")
        .pragma("temp_store", "MEMORY")
}

/// Opens the file for writing, creating and migrating it as needed.
pub(super) async fn open(path: &Path) -> Result<SqliteConnection, StoreError> {
    let mut options = options(path)
        .synchronous(SqliteSynchronous::Full)
        // A deleted session key is wiped from its page, which costs no further write.
        .pragma("secure_delete", "FAST")
        // In pages. What waits for a checkpoint must fit in the reserve.
        .pragma("wal_autocheckpoint", "400")
        .pragma("journal_size_limit", "2097152");
    let size = size(path);
    if size == 0 {
        private_file().open(path).about(path)?;
        options = options.auto_vacuum(SqliteAutoVacuum::Incremental);
    } else {
        check_version(path).await?;
    }
    match connect(&options.clone().journal_mode(SqliteJournalMode::Wal), size).await {
        // JFFS2, which many routers have, cannot. A rollback journal is slower, but as safe.
        Err(StoreError::Unmappable) => {
            let options = options.journal_mode(SqliteJournalMode::Truncate);
            // Only with the file to itself can SQLite leave the log behind without that index.
            options
                .clone()
                .locking_mode(SqliteLockingMode::Exclusive)
                .connect()
                .await?
                .close()
                .await?;
            connect(&options, size).await
        }
        opened => opened,
    }
}

async fn connect(
    options: &SqliteConnectOptions,
    size: u64,
) -> Result<SqliteConnection, StoreError> {
    let mut db = options.connect().await?;
    match prepare(&mut db, size).await {
        Ok(()) => Ok(db),
        Err(error) => Err(abandon(db, error).await),
    }
}

async fn prepare(db: &mut SqliteConnection, size: u64) -> Result<(), StoreError> {
    if size <= CHECKED_AT_START {
        check_health(db).await?;
    }
    MIGRATIONS.run_direct(None, db, false).await?;
    // A killed process may have left a commit that was written but not synced, and we are about
    // to vouch for it. A checkpoint syncs the log first, even if it then finds the disk full.
    match sqlx::raw_sql("PRAGMA wal_checkpoint").execute(db).await.map_err(StoreError::from) {
        Ok(_) | Err(StoreError::Full) => Ok(()),
        Err(error) => Err(error),
    }
}

/// Closes a connection that has failed, so that its files can be moved.
pub(super) async fn abandon(db: SqliteConnection, error: StoreError) -> StoreError {
    db.close().await.ok();
    error
}

pub(super) async fn open_for_reading(path: &Path) -> Result<SqliteConnection, StoreError> {
    Ok(options(path).read_only(true).connect().await?)
}

/// Refuses a file from a newer release or another program, without changing a byte of it.
pub(super) async fn check_version(path: &Path) -> Result<(), StoreError> {
    // Unless told that the file cannot change, even a reader would leave a log beside it. But a
    // journal that a power cut has left must be played back before the file makes sense.
    let [has_log, has_journal] =
        ["-wal", "-journal"].map(|suffix| size(&with_suffix(path, suffix)) > 0);
    let options = options(path).read_only(!has_journal).immutable(!has_log && !has_journal);
    let mut db = options.connect().await?;
    let version = read_version(&mut db).await;
    db.close().await?;
    let (application, version) = version?;
    if ![0, APPLICATION_ID].contains(&application) {
        return Err(StoreError::file(path, "it belongs to another program"));
    }
    if MIGRATIONS.iter().all(|known| known.version < version) {
        return Err(StoreError::TooNew(path.into()));
    }
    Ok(())
}

async fn read_version(db: &mut SqliteConnection) -> sqlx::Result<(i32, i64)> {
    let (application, mut version, is_migrated): (i32, i64, bool) = sqlx::query_as(
        "SELECT application_id, user_version,
             EXISTS (SELECT 1 FROM sqlite_schema WHERE name = '_sqlx_migrations')
         FROM pragma_application_id, pragma_user_version",
    )
    .fetch_one(&mut *db)
    .await?;
    if is_migrated {
        let latest = sqlx::query_scalar("SELECT ifnull(max(version), 0) FROM _sqlx_migrations");
        version = version.max(latest.fetch_one(db).await?);
    }
    Ok((application, version))
}

/// Reads every page.
pub(super) async fn check_health(db: &mut SqliteConnection) -> Result<(), StoreError> {
    let verdict: String = sqlx::query_scalar("PRAGMA quick_check(1)").fetch_one(db).await?;
    let fault = verdict.lines().last().filter(|line| *line != "ok");
    fault.map_or(Ok(()), |fault| Err(StoreError::Damaged(fault.into())))
}

/// Going by its header alone.
pub(super) fn is_ours(path: &Path) -> bool {
    const APPLICATION_ID_OFFSET: u64 = 68;
    let mut id = [0; 4];
    let read =
        fs::File::open(path).and_then(|file| file.read_exact_at(&mut id, APPLICATION_ID_OFFSET));
    read.is_ok() && id == APPLICATION_ID.to_be_bytes()
}

/// Zero if the file is not there.
pub(super) fn size(path: &Path) -> u64 {
    fs::metadata(path).map_or(0, |metadata| metadata.len())
}

/// Removes a database that nothing has open. Its log goes first, lest a new file inherit it.
pub(super) fn remove(path: &Path) -> Result<(), StoreError> {
    COMPANIONS.iter().try_for_each(|suffix| remove_durably(&with_suffix(path, suffix)))?;
    remove_durably(path)
}

/// SQLite's integers are signed, so a number beyond them counts as the largest.
pub(super) fn integer(number: impl TryInto<i64>) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An edited migration would make every existing database look damaged. Add a new one instead.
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
                "b19c772f68bb6148"
            ]
        );
    }
}
