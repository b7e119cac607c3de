//! Restoring a backup. All of it is first unpacked and checked beside what it replaces. One rename
//! then decides that it will be used, and every step after that is safe to repeat.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use sqlx::{ConnectOptions, Connection, SqliteConnection};

use super::incoming::{EarlierAccounts, IncomingAccounts};
use super::{BackupContents, CheckedDatabase, check_database, database_length, read_keys};
use crate::config::Config;
use crate::files;
use crate::store::error::About;
use crate::store::folder::durable::{remove_durably, rename_durably, with_suffix};
use crate::store::folder::{SERVER_MARK, key_files};
use crate::store::sqlite::{database, recovery};
use crate::store::{DataFolder, Secret, StoreError, write_atomically};

/// Restores a backup into the data folder. Nothing that is there is replaced until the backup has
/// been copied and checked.
pub async fn restore(
    config: &Config,
    backup: &Path,
    overwrite: bool,
) -> Result<(BackupContents, EarlierAccounts), StoreError> {
    let mut source = open_backup(backup)?;
    let folder = &DataFolder::claim(&config.data_dir, config.service_user())?;
    let accounts = IncomingAccounts::of(folder.path());
    let is_used = !key_files::paths(folder.path())?.is_empty()
        || files::exists(&folder.database()).about(folder.path())?
        || accounts.has_earlier()?;
    if is_used && !overwrite {
        let problem = "it already holds a gateway; \
            add --force to replace its keys, parcels, accounts and messages";
        return Err(StoreError::file(folder.path(), problem));
    }
    // An earlier restore that was cut short must not be mixed with this one.
    finish_restoring(folder).await?;
    accounts.discard()?;
    let partial = with_suffix(&folder.database(), ".partial");
    database::remove(&partial)?;
    let unpacked = unpack(&mut source, backup, &partial, &accounts).await.inspect_err(|_| {
        database::remove(&partial).ok();
        accounts.discard().ok();
    })?;
    rename_durably(&partial, &restored(folder))?;
    finish_restoring(folder).await.map(|()| unpacked)
}

/// Call it before claiming the data folder, since root may become another user by that.
pub(super) fn open_backup(backup: &Path) -> Result<File, StoreError> {
    if !fs::metadata(backup).about(backup)?.is_file() {
        return Err(StoreError::file(backup, "it is not a regular file"));
    }
    File::open(backup).about(backup)
}

/// Copies the gateway's part of the backup to `partial`, and checks it. `source` is left at its end.
pub(super) async fn copy_database(
    source: &mut File,
    name: &Path,
    partial: &Path,
) -> Result<CheckedDatabase, StoreError> {
    let length = database_length(source, name)?;
    let copied =
        files::create(partial).and_then(|mut copy| io::copy(&mut source.take(length), &mut copy));
    copied.about(partial)?;
    let checked = check_database(partial, name).await?;
    if !checked.has_archive && source.metadata().about(name)?.len() > length {
        return Err(super::not_whole(name, "something unknown follows its database"));
    }
    Ok(checked)
}

/// Copies the gateway's part of the backup to `partial`, unpacks the accounts, and checks both.
async fn unpack(
    source: &mut File,
    name: &Path,
    partial: &Path,
    accounts: &IncomingAccounts,
) -> Result<(BackupContents, EarlierAccounts), StoreError> {
    let CheckedDatabase { mut contents, has_archive } =
        copy_database(source, name, partial).await?;
    if has_archive {
        contents.add(accounts.unpack(source, name)?);
    }
    let earlier = accounts.plan(has_archive && contents.flaws.is_empty())?;
    Ok((contents, earlier))
}

/// Puts a checked backup in place, if one is waiting. It is safe to repeat after a power cut.
pub async fn finish_restoring(folder: &DataFolder) -> Result<(), StoreError> {
    let restored = restored(folder);
    let accounts = IncomingAccounts::of(folder.path());
    if !files::exists(&restored).about(&restored)? {
        // A restore that was cut short before its checks had passed may have left gigabytes. They
        // are never used, so the gateway can run even if they stay.
        if let Err(error) = accounts.discard() {
            tracing::warn!("cannot clear away an unfinished restore: {error}");
        }
        return Ok(());
    }
    accounts.put_in_place()?;
    let mut db = database::options(&restored).pragma("secure_delete", "ON").connect().await?;
    let unpacked = unpack_files(&mut db, folder.path()).await;
    db.close().await?;
    unpacked?;
    remove_durably(&folder.path().join(SERVER_MARK))?;
    // A salvage of the earlier database must not take the restored one's place later.
    remove_durably(&recovery::salvaged(folder))?;
    database::remove(&folder.database())?;
    let parcels = folder.parcels();
    let remove_all = |names: Vec<_>| names.into_iter().try_for_each(|name| parcels.remove(name));
    parcels.list().and_then(remove_all).about(&parcels.path())?;
    // A file that came back would be queued.
    files::optional(files::sync(&parcels.path())).about(&parcels.path())?;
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
    for name in Secret::ALL.map(Secret::name) {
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
