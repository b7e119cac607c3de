//! Backing up a gateway, and restoring it.
//!
//! A backup is one SQLite file: a snapshot of the database, with two more tables for the identity
//! keys and the other files of the data folder.

use std::fs;
use std::path::{Path, PathBuf};

use sqlx::{ConnectOptions, Connection, SqliteConnection};

use super::database;
use super::recovery::{self, Thoroughness};
use crate::config::Config;
use crate::files;
use crate::pki::{NodeId, PrivateKey};
use crate::store::error::About;
use crate::store::folder::durable::{remove_durably, rename_durably, with_suffix};
use crate::store::folder::{database_in, is_data_folder, is_read_only, key_files};
use crate::store::{
    DataFolder, IdentityKey, SELF_SIGNED_CERTIFICATE, SELF_SIGNED_KEY, StoreError,
    TUNNEL_CLIENT_TOKEN, write_atomically,
};

/// The files that a backup holds besides the keys. Apps on the LAN may have pinned the TLS
/// certificate, and a tunnel's relay knows us by the token.
const OTHER_FILES: [&str; 3] = [SELF_SIGNED_KEY, SELF_SIGNED_CERTIFICATE, TUNNEL_CLIENT_TOKEN];

/// Writes a backup to `target`, and returns the gateway's id. It takes no lock on the data folder,
/// so the daemon may be running.
pub async fn back_up(data_dir: &Path, target: &Path) -> Result<NodeId, StoreError> {
    let source = database_in(data_dir);
    check_source(data_dir, &source)?;
    let target = std::path::absolute(target).about(target)?;
    let folder = target.parent().unwrap_or(&target).canonicalize().about(&target)?;
    if folder.starts_with(data_dir.canonicalize().about(data_dir)?) {
        return Err(StoreError::file(&target, "a backup belongs outside the data folder"));
    }
    check_replaceable(&target, &folder).await?;
    let partial = tempfile::Builder::new().prefix(".awalad-backup").tempfile_in(folder);
    let partial = partial.about(&target)?.into_temp_path();

    let mut source = if is_read_only(data_dir) {
        database::open_untouched(&source).await?
    } else {
        database::options(&source).connect().await?
    };
    let name =
        partial.to_str().ok_or_else(|| StoreError::file(&target, "its path is not UTF-8"))?;
    let snapshot = sqlx::query("VACUUM INTO ?").bind(name).execute(&mut source).await;
    source.close().await?;
    snapshot.map_err(|error| match error.into() {
        StoreError::Full => StoreError::file(&target, "its disk is full; free some space there"),
        other => other,
    })?;

    // The keys are read after the snapshot, so that every certificate in it has its key.
    let keys = key_files::read_all(data_dir)?;
    let mut copy = database::options(&partial).connect().await?;
    let added = add_files(&mut copy, &keys, data_dir).await;
    copy.close().await?;
    added?;
    // A backup that cannot be restored must not replace an earlier one that can.
    let CheckedBackup { id, damaged_parcels } = check_backup(&partial, &target).await?;
    if damaged_parcels > 0 && files::size(&target).about(&target)? > 0 {
        let problem = "it may have a sound copy of a parcel that is now damaged; \
            keep it, and back up to a new file";
        return Err(StoreError::file(&target, problem));
    }
    rename_durably(&partial, &target).map(|()| id)
}

/// Fails if the data folder is in no state to be backed up.
fn check_source(data_dir: &Path, database: &Path) -> Result<(), StoreError> {
    let has = |suffix| files::exists(&with_suffix(database, suffix)).about(data_dir);
    let problem = if has(".restored")? || has(".salvaged")? {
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

/// Adds the keys and [`OTHER_FILES`] to the snapshot `copy`.
async fn add_files(
    copy: &mut SqliteConnection,
    keys: &[IdentityKey],
    data_dir: &Path,
) -> Result<(), StoreError> {
    let tables =
        "CREATE TABLE backup_keys (number INTEGER PRIMARY KEY, pkcs8 BLOB NOT NULL) STRICT;
        CREATE TABLE backup_files (name TEXT NOT NULL, content BLOB NOT NULL) STRICT";
    sqlx::raw_sql(tables).execute(&mut *copy).await?;
    for IdentityKey { number, key } in keys {
        let insert = sqlx::query("INSERT INTO backup_keys VALUES (?, ?)");
        insert.bind(number).bind(key.pkcs8()).execute(&mut *copy).await?;
    }
    for name in OTHER_FILES {
        let path = data_dir.join(name);
        if let Some(content) = files::optional(fs::read(&path)).about(&path)? {
            let insert = sqlx::query("INSERT INTO backup_files VALUES (?, ?)");
            insert.bind(name).bind(content).execute(&mut *copy).await?;
        }
    }
    Ok(())
}

/// Restores a backup into the data folder, and returns the gateway's id. Nothing that is there is
/// replaced until the backup has been copied and checked.
pub async fn restore(
    config: &Config,
    backup: &Path,
    overwrite: bool,
) -> Result<NodeId, StoreError> {
    if !fs::metadata(backup).about(backup)?.is_file() {
        return Err(StoreError::file(backup, "it is not a regular file"));
    }
    // The backup is opened first, since root may become another user by claiming the folder.
    let mut source = fs::File::open(backup).about(backup)?;
    let folder = &DataFolder::claim(&config.data_dir, config.service_user())?;
    let is_used = !key_files::paths(folder.path())?.is_empty()
        || files::exists(&folder.database()).about(folder.path())?;
    if is_used && !overwrite {
        let problem = "it already holds a gateway; add --force to replace its keys and parcels";
        return Err(StoreError::file(folder.path(), problem));
    }
    let partial = with_suffix(&folder.database(), ".partial");
    database::remove(&partial)?;
    let checked = async {
        let copied =
            files::create(&partial).and_then(|mut copy| std::io::copy(&mut source, &mut copy));
        copied.about(&partial)?;
        check_backup(&partial, backup).await
    };
    let id = checked.await.inspect_err(|_| _ = database::remove(&partial))?.id;
    rename_durably(&partial, &restored(folder))?;
    finish_restoring(folder).await.map(|()| id)
}

struct CheckedBackup {
    id: NodeId,
    damaged_parcels: u64,
}

/// Checks that `file` is a backup that can be restored. Errors refer to it as `name`, which is the
/// path that the operator knows.
async fn check_backup(file: &Path, name: &Path) -> Result<CheckedBackup, StoreError> {
    let check = async {
        database::check_version(file).await?;
        let mut db = database::open_untouched(file).await?;
        let health = recovery::check(&mut db, Thoroughness::Pages).await;
        let keys = read_keys(&mut db).await;
        let damaged = recovery::count_damaged_parcels(&mut db).await;
        db.close().await?;
        health.and(keys).and_then(|keys| Ok((keys, damaged?)))
    };
    let not_whole = |fault| {
        StoreError::file(name, format!("it is not a whole backup made by awalad ({fault})"))
    };
    match check.await {
        Ok((keys, damaged_parcels)) => {
            let id = keys.last().ok_or(not_whole("it has no key".into()))?.key.id();
            if damaged_parcels > 0 {
                tracing::warn!(parcels = damaged_parcels, "the backup has damaged parcels");
            }
            Ok(CheckedBackup { id, damaged_parcels })
        }
        Err(StoreError::TooNew(_)) => Err(StoreError::TooNew(name.into())),
        Err(StoreError::OtherSchema { migration, .. }) => {
            Err(StoreError::OtherSchema { path: name.into(), migration })
        }
        Err(StoreError::Unreadable(fault) | StoreError::File { problem: fault, .. }) => {
            Err(not_whole(fault))
        }
        Err(error) => Err(error),
    }
}

async fn read_keys(db: &mut SqliteConnection) -> Result<Vec<IdentityKey>, StoreError> {
    let select = sqlx::query_as("SELECT number, pkcs8 FROM backup_keys ORDER BY number");
    let read = |(number, pkcs8): (u32, Vec<u8>)| match PrivateKey::from_pkcs8(&pkcs8) {
        Ok(key) => Ok(IdentityKey { number, key }),
        Err(error) => Err(StoreError::Unreadable(error.to_string())),
    };
    select.fetch_all(db).await?.into_iter().map(read).collect()
}

/// Puts a checked backup in place, if one is waiting. It is safe to repeat after a power cut.
pub async fn finish_restoring(folder: &DataFolder) -> Result<(), StoreError> {
    let restored = restored(folder);
    if !files::exists(&restored).about(&restored)? {
        return Ok(());
    }
    let mut db = database::options(&restored).pragma("secure_delete", "ON").connect().await?;
    let unpacked = unpack_files(&mut db, folder.path()).await;
    db.close().await?;
    unpacked?;
    // A salvage of the earlier database must not take the restored one's place later.
    remove_durably(&recovery::salvaged(folder))?;
    database::remove(&folder.database())?;
    rename_durably(&restored, &folder.database())
}

/// Writes out the files that a backup holds, and drops their tables, unless that has been done.
async fn unpack_files(db: &mut SqliteConnection, data_dir: &Path) -> Result<(), StoreError> {
    if !database::has_table(db, "backup_keys").await? {
        return Ok(());
    }
    let keys = read_keys(db).await?;
    key_files::paths(data_dir)?.iter().try_for_each(|file| remove_durably(&file.path))?;
    keys.iter().try_for_each(|key| key_files::write(data_dir, key))?;
    for name in OTHER_FILES {
        let select = sqlx::query_scalar("SELECT content FROM backup_files WHERE name = ?");
        if let Some::<Vec<u8>>(content) = select.bind(name).fetch_optional(&mut *db).await? {
            write_atomically(&data_dir.join(name), &content)?;
        }
    }
    let drop_tables = "BEGIN; DROP TABLE backup_keys; DROP TABLE backup_files; COMMIT";
    sqlx::raw_sql(drop_tables).execute(db).await?;
    Ok(())
}

/// Where a checked backup waits to be put in place.
fn restored(folder: &DataFolder) -> PathBuf {
    with_suffix(&folder.database(), ".restored")
}
