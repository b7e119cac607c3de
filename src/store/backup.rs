//! A backup is one SQLite file: a snapshot of the database, with the keys in two more tables.

use std::fs;
use std::path::{Path, PathBuf};

use sqlx::{ConnectOptions, Connection, SqliteConnection};

use super::error::About;
use super::folder::{database_in, private_file, remove_durably, rename_durably, with_suffix};
use super::{
    DataFolder, KeyFile, SELF_SIGNED_CERTIFICATE, SELF_SIGNED_KEY, StoreError, TUNNEL_CLIENT_TOKEN,
    database, write_atomically,
};
use crate::config::Config;
use crate::pki::{NodeId, PrivateKey};

/// Apps on the LAN may have pinned the TLS certificate, and a tunnel knows us by the token.
const OTHER_FILES: [&str; 3] = [SELF_SIGNED_KEY, SELF_SIGNED_CERTIFICATE, TUNNEL_CLIENT_TOKEN];

/// Needs no lock, so the daemon may be running. Returns the gateway's id.
pub async fn back_up(data_dir: &Path, target: &Path) -> Result<NodeId, StoreError> {
    if KeyFile::paths(data_dir)?.is_empty() {
        return Err(StoreError::file(data_dir, "no gateway has run here; check data_dir"));
    }
    let target = std::path::absolute(target).about(target)?;
    let folder = target.parent().unwrap_or(&target).canonicalize().about(&target)?;
    if folder.starts_with(data_dir.canonicalize().about(data_dir)?) {
        return Err(StoreError::file(&target, "a backup belongs outside the data folder"));
    }
    if fs::symlink_metadata(&target).is_ok_and(|found| !found.is_file()) {
        return Err(StoreError::file(&target, "it is not a regular file"));
    }
    if database::size(&target) > 0 && !database::is_ours(&target) {
        return Err(StoreError::file(&target, "it exists, and is not an earlier backup"));
    }
    let partial = tempfile::Builder::new().prefix(".awalad-backup").tempfile_in(folder);
    let partial = partial.about(&target)?.into_temp_path();

    let mut source = database::options(&database_in(data_dir)).connect().await?;
    let name =
        partial.to_str().ok_or_else(|| StoreError::file(&target, "its path is not UTF-8"))?;
    let snapshot = sqlx::query("VACUUM INTO ?").bind(name).execute(&mut source).await;
    source.close().await?;
    snapshot?;

    // Read after the snapshot, so that none of its certificates is newer than the keys.
    let keys = KeyFile::read_all(data_dir)?;
    let mut copy = database::options(&partial).connect().await?;
    let added = add_files(&mut copy, &keys, data_dir).await;
    copy.close().await?;
    added?;
    rename_durably(&partial, &target)?;
    current_id(&keys, data_dir)
}

async fn add_files(
    copy: &mut SqliteConnection,
    keys: &[KeyFile],
    data_dir: &Path,
) -> sqlx::Result<()> {
    let tables =
        "CREATE TABLE backup_keys (number INTEGER PRIMARY KEY, pkcs8 BLOB NOT NULL) STRICT;
        CREATE TABLE backup_files (name TEXT NOT NULL, content BLOB NOT NULL) STRICT";
    sqlx::raw_sql(tables).execute(&mut *copy).await?;
    for KeyFile { number, key } in keys {
        let insert = sqlx::query("INSERT INTO backup_keys VALUES (?, ?)");
        insert.bind(number).bind(key.pkcs8()).execute(&mut *copy).await?;
    }
    for name in OTHER_FILES {
        if let Ok(content) = fs::read(data_dir.join(name)) {
            let insert = sqlx::query("INSERT INTO backup_files VALUES (?, ?)");
            insert.bind(name).bind(content).execute(&mut *copy).await?;
        }
    }
    Ok(())
}

fn current_id(keys: &[KeyFile], source: &Path) -> Result<NodeId, StoreError> {
    keys.last().map(|file| file.key.id()).ok_or_else(|| StoreError::file(source, "it holds no key"))
}

/// Nothing in the folder changes until the backup has been copied and checked.
pub async fn restore(
    config: &Config,
    backup: &Path,
    overwrite: bool,
) -> Result<NodeId, StoreError> {
    if !fs::metadata(backup).about(backup)?.is_file() {
        return Err(StoreError::file(backup, "it is not a regular file"));
    }
    // First, since claiming the folder may cost root the right to read it.
    let source = fs::File::open(backup).about(backup)?;
    let folder = &DataFolder::claim(&config.data_dir, config.service_user())?;
    let is_used = !KeyFile::paths(folder.path())?.is_empty() || folder.database().exists();
    if is_used && !overwrite {
        let problem = "it already holds a gateway; add --force to replace its keys and parcels";
        return Err(StoreError::file(folder.path(), problem));
    }
    let partial = with_suffix(&folder.database(), ".partial");
    database::remove(&partial)?;
    let checked = copy_and_check(source, backup, &partial).await;
    let id = checked.inspect_err(|_| _ = database::remove(&partial))?;
    rename_durably(&partial, &restored(folder))?;
    finish_restoring(folder).await.map(|()| id)
}

async fn copy_and_check(
    mut source: fs::File,
    backup: &Path,
    copy: &Path,
) -> Result<NodeId, StoreError> {
    private_file()
        .open(copy)
        .and_then(|mut file| std::io::copy(&mut source, &mut file))
        .about(copy)?;
    let check = async {
        database::check_version(copy).await?;
        let mut db = database::open_for_reading(copy).await?;
        let health = database::check_health(&mut db).await;
        let keys = read_keys(&mut db).await;
        db.close().await?;
        health.and(keys)
    };
    match check.await {
        Ok(keys) => current_id(&keys, backup),
        Err(StoreError::TooNew(_)) => Err(StoreError::TooNew(backup.into())),
        Err(_) => Err(StoreError::file(backup, "it is not a whole backup made by awalad")),
    }
}

async fn read_keys(db: &mut SqliteConnection) -> Result<Vec<KeyFile>, StoreError> {
    let select = sqlx::query_as("SELECT number, pkcs8 FROM backup_keys ORDER BY number");
    let read = |(number, pkcs8): (u32, Vec<u8>)| match PrivateKey::from_pkcs8(&pkcs8) {
        Ok(key) => Ok(KeyFile { number, key }),
        Err(error) => Err(StoreError::Damaged(error.to_string())),
    };
    select.fetch_all(db).await?.into_iter().map(read).collect()
}

/// Puts a checked backup in place, if there is one. Safe to repeat after a power cut.
pub(super) async fn finish_restoring(folder: &DataFolder) -> Result<(), StoreError> {
    let restored = restored(folder);
    if !restored.exists() {
        return Ok(());
    }
    let mut db = database::options(&restored).pragma("secure_delete", "ON").connect().await?;
    let unpacked = unpack_files(&mut db, folder.path()).await;
    db.close().await?;
    unpacked?;
    database::remove(&folder.database())?;
    rename_durably(&restored, &folder.database())
}

async fn unpack_files(db: &mut SqliteConnection, data_dir: &Path) -> Result<(), StoreError> {
    let has_keys = sqlx::query("SELECT 1 FROM sqlite_schema WHERE name = 'backup_keys'");
    if has_keys.fetch_optional(&mut *db).await?.is_none() {
        return Ok(());
    }
    KeyFile::paths(data_dir)?.iter().try_for_each(|(_, path)| remove_durably(path))?;
    read_keys(db).await?.iter().try_for_each(|key| key.write(data_dir))?;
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

fn restored(folder: &DataFolder) -> PathBuf {
    with_suffix(&folder.database(), ".restored")
}
