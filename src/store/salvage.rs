//! Replacing a damaged database with all that can still be read from it.
//!
//! The new file is complete before the old one is moved, so a power cut at any step costs only
//! time. The old one is kept for the operator.

use std::path::{Path, PathBuf};

use sqlx::{AssertSqlSafe, ConnectOptions, Connection, SqliteConnection};

use super::folder::{numbered_files, rename_durably, with_suffix};
use super::graft::{self, PAGE_SIZE};
use super::reserve::Reserve;
use super::triage::keep_whole_parcels;
use super::{DataFolder, Store, StoreError, database};

const SET_ASIDE: (&str, &str) = ("damaged-", ".db");
/// Each with the migration that made it, in the order of their worth: room may run out.
const TABLES: [(&str, i64); 18] = [
    ("revocations", 1),
    ("certificates", 1),
    ("pairings", 2),
    ("upstreams", 2),
    ("session_keys", 2),
    ("peer_keys", 2),
    ("revoked_keys", 3),
    ("tunnel_tokens", 4),
    ("registrations", 1),
    ("clock", 1),
    ("parcels", 1),
    ("chunks", 1),
    ("named_parcels", 2),
    ("replay_records", 1),
    ("rate_records", 1),
    ("ccas", 3),
    ("acknowledgements", 3),
    ("revocation_notices", 3),
];
/// What is left free, so that the new database can be used.
const HEADROOM: u64 = 512 << 10;

impl Store {
    /// The damaged databases that have been set aside, and not deleted by the operator yet.
    pub fn damaged_files(&self) -> Vec<PathBuf> {
        let files = numbered_files(self.folder.path(), SET_ASIDE).unwrap_or_default();
        files.into_iter().map(|(_, path)| path).collect()
    }
}

/// Nothing may have the database open.
pub(super) async fn rebuild(
    folder: &DataFolder,
    reserve: &Reserve,
    fault: &str,
) -> Result<(), StoreError> {
    tracing::error!(fault, "the database is damaged; salvaging what can be read");
    let (damaged, partial) = (folder.database(), with_suffix(&folder.database(), ".partial"));
    while reserve.release() {}
    database::remove(&partial)?;
    database::open(&partial).await?.close().await?;

    // A cap makes running out of room an error that leaves the file sound.
    let most_pages =
        (reserve.free_space().saturating_sub(HEADROOM) / PAGE_SIZE as u64).clamp(1, 1 << 31);
    let options =
        database::options(&partial).pragma("synchronous", "OFF").pragma("journal_mode", "MEMORY");
    let mut db = options.pragma("max_page_count", most_pages.to_string()).connect().await?;
    let first_page = graft::first_page(&mut db, &partial).await?;
    if copy_tables(&mut db, &damaged).await.is_err() {
        let original = graft::swap_first_page(&damaged, &first_page)?;
        if let Err(error) = copy_tables(&mut db, &damaged).await {
            tracing::error!("{error}");
        }
        graft::swap_first_page(&damaged, &original)?;
    }
    let (kept, broken) = keep_whole_parcels(&mut db).await?;
    db.close().await?;
    tracing::warn!(kept, broken, "salvaged the parcels that could be read");
    rename_durably(&partial, &salvaged(folder))?;
    finish(folder)
}

/// Puts a salvaged database in place, if there is one.
pub(super) fn finish(folder: &DataFolder) -> Result<(), StoreError> {
    if !salvaged(folder).exists() {
        return Ok(());
    }
    let last = numbered_files(folder.path(), SET_ASIDE)?.last().map_or(0, |(number, _)| *number);
    let aside = folder.path().join(format!("{}{}{}", SET_ASIDE.0, last + 1, SET_ASIDE.1));
    for suffix in ["-wal", ""] {
        let file = with_suffix(&folder.database(), suffix);
        if file.exists() {
            rename_durably(&file, &with_suffix(&aside, suffix))?;
        }
    }
    database::remove(&folder.database())?;
    rename_durably(&salvaged(folder), &folder.database())
}

fn salvaged(folder: &DataFolder) -> PathBuf {
    with_suffix(&folder.database(), ".salvaged")
}

/// Fails only if the file's schema cannot be read.
async fn copy_tables(db: &mut SqliteConnection, source: &Path) -> Result<(), StoreError> {
    // With this, SQLite reads a file that is shorter than its header says.
    sqlx::raw_sql("PRAGMA writable_schema = ON").execute(&mut *db).await?;
    sqlx::query("ATTACH ? AS old").bind(source.to_string_lossy()).execute(&mut *db).await?;
    let copied = async {
        let version =
            sqlx::query_scalar("SELECT max(version) FROM old._sqlx_migrations NOT INDEXED");
        let version = version.fetch_one(&mut *db).await.ok().flatten().unwrap_or(i64::MAX);
        for (table, _) in TABLES.into_iter().filter(|(_, since)| *since <= version) {
            copy_table(db, table).await?;
        }
        Ok(())
    };
    let copied = copied.await;
    sqlx::raw_sql("DETACH old").execute(db).await?;
    copied
}

/// Tries the whole table, then row by row, with growing leaps over what cannot be read.
async fn copy_table(db: &mut SqliteConnection, table: &'static str) -> Result<(), StoreError> {
    const TRIES_PER_LEAP: u32 = 32;
    let copy = format!("INSERT OR IGNORE INTO main.{table} SELECT * FROM old.{table} NOT INDEXED");
    // Where room runs out, it must do so between parcels, and not between the heads and the rest.
    let in_bulk = table != "parcels";
    let copy_all = sqlx::query(AssertSqlSafe(format!("{copy} WHERE {in_bulk}"))).execute(&mut *db);
    let its_chunks =
        "; INSERT OR IGNORE INTO main.chunks SELECT * FROM old.chunks WHERE parcel = ?1";
    let copy_one = format!("{copy} WHERE rowid = ?1{}", if in_bulk { "" } else { its_chunks });
    match copy_all.await.map_err(StoreError::from) {
        Err(error @ StoreError::Database(_)) if error.to_string().contains("no such table") => {
            return Err(error);
        }
        Ok(_) if in_bulk => return Ok(()),
        _ => {}
    }
    let find = format!(
        "SELECT rowid FROM old.{table} NOT INDEXED WHERE rowid >= ? ORDER BY rowid LIMIT 1"
    );
    let (mut position, mut failures, mut leap) = (1_i64, 0, 1_i64);
    while failures < 48 * TRIES_PER_LEAP {
        let next = sqlx::query_scalar::<_, i64>(AssertSqlSafe(&*find)).bind(position);
        match next.fetch_optional(&mut *db).await {
            // The leap may have passed rows that are sound, so go back and close in on them.
            Ok(_) if leap > 1 => (position, failures, leap) = (position - leap + 1, 0, 1),
            Ok(Some(row)) if row >= position && row < i64::MAX / 2 => {
                let copy_row = sqlx::query(AssertSqlSafe(&*copy_one)).bind(row);
                if let Err(StoreError::Full) = copy_row.execute(&mut *db).await.map_err(Into::into)
                {
                    tracing::error!("there is no room to salvage all of the {table}");
                    break;
                }
                (position, failures) = (row + 1, 0);
            }
            Ok(None) => break,
            Ok(Some(_)) | Err(_) => {
                leap = 1 << (failures / TRIES_PER_LEAP);
                (position, failures) = (position + leap, failures + 1);
            }
        }
    }
    Ok(())
}
