//! Backing up a gateway (`saving`), and restoring it (`restoring`). This file has what both need.
//!
//! A backup is one file. It begins as an SQLite file: a snapshot of the database, with two more
//! tables for the identity keys and the other small files of the data folder. If there are
//! accounts, an `archive` of their database and files follows the last page, where SQLite does not
//! look. `accounts` fills that archive, and `incoming` puts its content in place. `foreign` lets
//! another back end write and read the same file. `parcel_files` copies the large parcels into the
//! snapshot.

mod accounts;
mod archive;
#[cfg(feature = "postgres")]
mod foreign;
mod incoming;
mod parcel_files;
mod restoring;
mod saving;

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::Path;

use sqlx::{Connection, SqliteConnection};

#[cfg(feature = "postgres")]
pub use foreign::{BackupDraft, OpenedBackup};
pub use incoming::EarlierAccounts;
pub use restoring::{finish_restoring, restore};
pub use saving::back_up;

use super::database;
use super::recovery::{self, Thoroughness};
use crate::pki::{NodeId, PrivateKey};
use crate::store::error::About;
use crate::store::{IdentityKey, StoreError};

/// What a backup has beyond a gateway's own tables: its identity keys, and each other [`Secret`].
///
/// [`Secret`]: crate::store::Secret
const EXTRA_TABLES: &str =
    "CREATE TABLE backup_keys (number INTEGER PRIMARY KEY, pkcs8 BLOB NOT NULL) STRICT;
    CREATE TABLE backup_files (name TEXT NOT NULL, content BLOB NOT NULL) STRICT";

/// The row of `backup_files` that says an archive follows, so that a backup that has lost all of it
/// does not pass for one without accounts. Its content is the archive's version.
const ARCHIVE_NOTE: &str = "archive";

/// What a backup holds.
pub struct BackupContents {
    pub id: NodeId,
    /// Absent if their database was too damaged to count them.
    pub accounts: Option<u64>,
    pub damaged_parcels: u64,
    /// What was wrong with the accounts or their files when the backup was made, in a sentence each.
    pub flaws: Vec<String>,
}

impl BackupContents {
    fn add(&mut self, archive: archive::Summary) {
        (self.accounts, self.flaws) = (archive.accounts, archive.flaws);
    }
}

struct CheckedDatabase {
    contents: BackupContents,
    has_archive: bool,
}

/// Checks that `file` is the gateway's part of a backup that can be restored. Errors refer to it as
/// `name`, which is the path that the operator knows.
async fn check_database(file: &Path, name: &Path) -> Result<CheckedDatabase, StoreError> {
    let check = async {
        database::check_version(file).await?;
        let mut db = database::open_untouched(file).await?;
        let checked = examine(&mut db, name).await;
        db.close().await?;
        checked
    };
    check.await.map_err(|error| match error {
        StoreError::TooNew(_) => StoreError::TooNew(name.into()),
        StoreError::OtherSchema { migration, .. } => {
            StoreError::OtherSchema { path: name.into(), migration }
        }
        StoreError::Unreadable(fault) | StoreError::File { problem: fault, .. } => {
            not_whole(name, &fault)
        }
        other => other,
    })
}

async fn examine(db: &mut SqliteConnection, name: &Path) -> Result<CheckedDatabase, StoreError> {
    recovery::check(db, Thoroughness::Pages).await?;
    let keys = read_keys(db).await?;
    let id = keys.last().ok_or(StoreError::Unreadable("it has no key".into()))?.key.id();
    let note = sqlx::query_scalar("SELECT content FROM backup_files WHERE name = ?");
    let version: Option<Vec<u8>> = note.bind(ARCHIVE_NOTE).fetch_optional(&mut *db).await?;
    if version.as_ref().is_some_and(|version| *version != [archive::VERSION]) {
        return Err(StoreError::TooNew(name.into()));
    }
    let damaged_parcels = recovery::count_damaged_parcels(db).await?;
    let contents = BackupContents { id, accounts: Some(0), damaged_parcels, flaws: Vec::new() };
    Ok(CheckedDatabase { contents, has_archive: version.is_some() })
}

async fn read_keys(db: &mut SqliteConnection) -> Result<Vec<IdentityKey>, StoreError> {
    let select = sqlx::query_as("SELECT number, pkcs8 FROM backup_keys ORDER BY number");
    let read = |(number, pkcs8): (u32, Vec<u8>)| match PrivateKey::from_pkcs8(&pkcs8) {
        Ok(key) => Ok(IdentityKey { number, key }),
        Err(error) => Err(StoreError::Unreadable(error.to_string())),
    };
    select.fetch_all(db).await?.into_iter().map(read).collect()
}

/// Reads, from SQLite's header, how long the database is with which a backup begins.
fn database_length(backup: &File, name: &Path) -> Result<u64, StoreError> {
    let mut header = [0; 32];
    match backup.read_exact_at(&mut header, 0) {
        Err(error) if error.kind() != ErrorKind::UnexpectedEof => Err(error).about(name),
        Ok(()) if header.starts_with(b"SQLite format 3\0") => {
            let page_size = u16::from_be_bytes([header[16], header[17]]);
            let pages = u32::from_be_bytes([header[28], header[29], header[30], header[31]]);
            // The largest size of a page does not fit in its field, and is written as 1.
            Ok(if page_size == 1 { 1 << 16 } else { u64::from(page_size) } * u64::from(pages))
        }
        _ => Err(not_whole(name, "it does not begin with a database")),
    }
}

fn not_whole(name: &Path, fault: &str) -> StoreError {
    StoreError::file(name, format!("it is not a whole backup made by awalad ({fault})"))
}
