//! Making a backup. It is written under a temporary name, and checked before it gets its own.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use sqlx::{AssertSqlSafe, ConnectOptions, Connection, SqliteConnection};
use tempfile::NamedTempFile;

use super::accounts::AccountsSnapshot;
use super::{
    ARCHIVE_NOTE, BackupContents, EXTRA_TABLES, archive, check_database, database_length,
    parcel_files,
};
use crate::files;
use crate::store::error::About;
use crate::store::folder::durable::{rename_durably, with_suffix};
use crate::store::folder::{database_in, is_data_folder, is_read_only, key_files, wipe};
use crate::store::sqlite::database;
use crate::store::sqlite::recovery::{self, Thoroughness};
use crate::store::{IdentityKey, Secret, StoreError};

/// The sizes at which a file on FAT may have failed to grow.
const NEAR_FAT_LIMIT: std::ops::Range<u64> = (4 << 30) - (1 << 20)..4 << 30;

/// Writes a backup to `target`. It takes no lock on the data folder, so the daemon may be running.
/// A backup with flaws is written too, unless it would replace an earlier one.
pub async fn back_up(data_dir: &Path, target: &Path) -> Result<BackupContents, StoreError> {
    let source = database_in(data_dir);
    check_source(data_dir, &source)?;
    let checked = Target::check(data_dir, target).await?;
    let (target, temporary) = (checked.path.clone(), || checked.temporary());
    let unwritable = |error| cannot_write(&target, error);
    let partial = temporary()?.into_temp_path();

    // The endpoint stores a message before the gateway deletes its parcel. So in this order, a
    // message that is just coming in is in at least one of the snapshots.
    let snapshot = snapshot_database(data_dir, &partial, &target).await;
    let damage = snapshot.map_err(|error| explain(error, data_dir, &partial, &target))?;
    // The keys are read after the snapshot, so that every certificate in it has its key.
    let keys = key_files::read_all(data_dir)?;
    let accounts = AccountsSnapshot::take(data_dir, temporary()?).await.map_err(unwritable)?;
    let mut copy = database::options(&partial).connect().await?;
    let added = add_files(&mut copy, &keys, data_dir, accounts.is_some()).await;
    copy.close().await?;
    added?;

    // A backup that cannot be restored must not replace an earlier one that can.
    let mut contents = check_database(&partial, &target).await?.contents;
    if contents.damaged_parcels > 0 {
        spare_earlier(&target, "a parcel that is now damaged")?;
    }
    let spare_if_flawed = |flaws: &[String]| match flaws {
        [] => Ok(()),
        _ => {
            spare_earlier(&target, &format!("what a new backup would lack ({})", flaws.join("; ")))
        }
    };
    spare_if_flawed(damage.as_slice())?;
    if let Some(accounts) = accounts {
        spare_if_flawed(accounts.flaws())?;
        accounts.append_to(&partial).await.map_err(unwritable)?;
        let mut written = File::open(&partial).about(&target)?;
        let start = database_length(&written, &target)?;
        written.seek(SeekFrom::Start(start)).about(&target)?;
        contents.add(archive::read(&mut written, &target, None)?);
        spare_if_flawed(&contents.flaws)?;
    }
    contents.flaws.extend(damage);
    rename_durably(&partial, &target).map(|()| contents)
}

/// A place to which a backup may be written.
pub(super) struct Target {
    pub path: PathBuf,
    folder: PathBuf,
}

impl Target {
    pub async fn check(data_dir: &Path, target: &Path) -> Result<Self, StoreError> {
        let path = std::path::absolute(target).about(target)?;
        let folder = path.parent().unwrap_or(&path).canonicalize().about(&path)?;
        let data_dir = files::optional(data_dir.canonicalize()).about(data_dir)?;
        if data_dir.is_some_and(|data_dir| folder.starts_with(data_dir)) {
            return Err(StoreError::file(&path, "a backup belongs outside the data folder"));
        }
        check_replaceable(&path, &folder).await.map(|()| Self { path, folder })
    }

    /// Makes an empty file beside it.
    pub fn temporary(&self) -> Result<NamedTempFile, StoreError> {
        let made = tempfile::Builder::new().prefix(".awalad-backup").tempfile_in(&self.folder);
        made.map_err(|error| cannot_write(&self.path, error))
    }
}

/// Copies the gateway's database into the empty file `partial`, with the parcels that are in files.
/// If the database is damaged and yet can be copied, it returns that as a flaw.
async fn snapshot_database(
    data_dir: &Path,
    partial: &Path,
    target: &Path,
) -> Result<Option<String>, StoreError> {
    let name = partial.to_str().ok_or_else(|| StoreError::file(target, "its path is not UTF-8"))?;
    let mut source = if is_read_only(data_dir) {
        database::open_untouched(&database_in(data_dir)).await?
    } else {
        database::options(&database_in(data_dir)).connect().await?
    };
    let snapshot = async {
        // This sets the size of the copy's pages, so a restore also converts an earlier release's database.
        let vacuum = format!("PRAGMA page_size = {}; VACUUM INTO ?", database::PAGE_SIZE);
        sqlx::query(AssertSqlSafe(vacuum)).bind(name).execute(&mut source).await?;
        // A copy that is cut short is thrown away, so it needs no journal, and only one sync.
        let options = database::options(partial).pragma("journal_mode", "MEMORY");
        let mut copy = options.pragma("synchronous", "OFF").connect().await?;
        let copied = parcel_files::copy_in(&mut copy, &mut source, data_dir).await;
        copy.close().await?;
        copied?;
        // The copy is sound even if damage has hidden rows from it, so only the source can tell.
        match recovery::check(&mut source, Thoroughness::Pages).await {
            Err(StoreError::Unreadable(fault)) => Ok(Some(format!(
                "the gateway's database may lack something, because it is damaged ({fault})"
            ))),
            checked => checked.map(|()| None),
        }
    };
    let snapshot = snapshot.await;
    source.close().await?;
    snapshot
}

/// Says what the user can do about a snapshot that has failed.
fn explain(error: StoreError, data_dir: &Path, partial: &Path, target: &Path) -> StoreError {
    match error {
        StoreError::Full => cannot_write(target, ErrorKind::StorageFull.into()),
        StoreError::Unreadable(fault) => StoreError::file(
            data_dir,
            format!(
                "its database cannot be read ({fault}); start the gateway, which repairs it if the \
                disk has room, and until then keep a copy of the whole folder"
            ),
        ),
        // SQLite does not say why a write has failed.
        StoreError::Io(_)
            if files::size(partial).is_ok_and(|size| NEAR_FAT_LIMIT.contains(&size)) =>
        {
            cannot_write(target, ErrorKind::FileTooLarge.into())
        }
        other => other,
    }
}

pub(super) fn cannot_write(target: &Path, error: io::Error) -> StoreError {
    let problem = match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => {
            "its disk is full; free some space there"
        }
        ErrorKind::FileTooLarge => {
            "the backup is larger than a file can be there, which is 4 GiB on FAT; \
            use a disk with exFAT or ext4, or delete messages that have large files"
        }
        _ => return StoreError::file(target, error),
    };
    StoreError::file(target, problem)
}

/// Fails if `target` is an earlier backup, which may have a sound copy of what is `lost`.
pub(super) fn spare_earlier(target: &Path, lost: &str) -> Result<(), StoreError> {
    if files::size(target).about(target)? == 0 {
        return Ok(());
    }
    let problem = format!("it may have a sound copy of {lost}; keep it, and back up to a new file");
    Err(StoreError::file(target, problem))
}

/// Fails if the data folder is in no state to be backed up.
fn check_source(data_dir: &Path, database: &Path) -> Result<(), StoreError> {
    let has = |suffix| files::exists(&with_suffix(database, suffix)).about(data_dir);
    let problem = if wipe::is_unfinished(data_dir)? {
        "it is being wiped"
    } else if has(".restored")? || has(".salvaged")? {
        "a restore or a repair is not finished; start the gateway first"
    } else if key_files::paths(data_dir)?.is_empty() {
        "no gateway has run here; check data_dir"
    } else if files::size(database).about(database)? == 0 {
        "its database is missing or empty; start the gateway, or restore a backup"
    } else if recovery::is_log_damaged(database)? {
        "its database is damaged; start the gateway first, which repairs it"
    } else {
        return Ok(());
    };
    Err(StoreError::file(data_dir, problem))
}

/// Fails unless `target` is absent, an earlier backup, or an empty file such as `mktemp` makes.
async fn check_replaceable(target: &Path, folder: &Path) -> Result<(), StoreError> {
    let Some(found) = files::optional(fs::symlink_metadata(target)).about(target)? else {
        return Ok(());
    };
    let problem = if !found.is_file() {
        "it is not a regular file"
    } else if is_data_folder(folder).about(folder)? {
        "it belongs to another gateway, and is not an earlier backup"
    } else if found.len() == 0 || is_backup(target).await? {
        return Ok(());
    } else {
        "it exists, and is not an earlier backup"
    };
    Err(StoreError::file(target, problem))
}

/// Whether the file is a backup. It differs from a gateway's own database only by its extra tables.
async fn is_backup(path: &Path) -> Result<bool, StoreError> {
    let look = async {
        let mut db = database::options(path).read_only(true).immutable(true).connect().await?;
        let has_keys = database::has_table(&mut db, "backup_keys").await;
        db.close().await.and(has_keys)
    };
    match look.await.map_err(StoreError::from) {
        Err(StoreError::Unreadable(_)) => Ok(false),
        looked => looked,
    }
}

/// Adds the keys and the other secrets to the snapshot `copy`, and notes whether accounts follow it.
async fn add_files(
    copy: &mut SqliteConnection,
    keys: &[IdentityKey],
    data_dir: &Path,
    has_accounts: bool,
) -> Result<(), StoreError> {
    sqlx::raw_sql(EXTRA_TABLES).execute(&mut *copy).await?;
    for IdentityKey { number, key } in keys {
        let insert = sqlx::query("INSERT INTO backup_keys VALUES (?, ?)");
        insert.bind(number).bind(key.pkcs8()).execute(&mut *copy).await?;
    }
    for name in Secret::ALL.map(Secret::name) {
        let path = data_dir.join(name);
        if let Some(content) = files::optional(fs::read(&path)).about(&path)? {
            let insert = sqlx::query("INSERT INTO backup_files VALUES (?, ?)");
            insert.bind(name).bind(content).execute(&mut *copy).await?;
        }
    }
    if has_accounts {
        let insert = sqlx::query("INSERT INTO backup_files VALUES (?, ?)");
        insert.bind(ARCHIVE_NOTE).bind(vec![archive::VERSION]).execute(copy).await?;
    }
    Ok(())
}
