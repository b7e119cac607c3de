//! A backup's database, for a back end that keeps its data elsewhere and copies it row by row.

use std::fs::File;
use std::path::{Path, PathBuf};

use sqlx::{ConnectOptions, Connection, SqliteConnection};
use tempfile::TempPath;

use super::restoring::{copy_database, open_backup};
use super::saving::{Target, cannot_write, spare_earlier};
use super::{BackupContents, CheckedDatabase, EXTRA_TABLES, check_database};
use crate::files;
use crate::store::error::About;
use crate::store::folder::durable::{rename_durably, with_suffix};
use crate::store::sqlite::{database, recovery};
use crate::store::{DataFolder, StoreError};

/// A backup that is being filled, under a temporary name. Its tables start empty.
pub struct BackupDraft {
    pub database: SqliteConnection,
    partial: TempPath,
    target: PathBuf,
}

impl BackupDraft {
    pub async fn create(data_dir: &Path, target: &Path) -> Result<Self, StoreError> {
        let target = Target::check(data_dir, target).await?;
        let partial = target.temporary()?.into_temp_path();
        // A draft that is cut short is thrown away, so it needs no journal, and only one sync.
        let options = database::for_new_file(database::options(&partial));
        let options = options.pragma("journal_mode", "MEMORY").pragma("synchronous", "OFF");
        let mut database = options.pragma("cache_size", "-16384").connect().await?;
        database::MIGRATIONS.run_direct(None, &mut database, false).await?;
        sqlx::raw_sql(EXTRA_TABLES).execute(&mut database).await?;
        Ok(Self { database, partial, target: target.path })
    }

    /// Checks the backup and gives it its name, unless `filled` says that filling it has failed.
    pub async fn finish(
        self,
        filled: Result<(), StoreError>,
    ) -> Result<BackupContents, StoreError> {
        let Self { database, partial, target } = self;
        database.close().await?;
        filled.map_err(|error| match error {
            StoreError::Full => cannot_write(&target, std::io::ErrorKind::StorageFull.into()),
            StoreError::Io(problem) => StoreError::file(&target, problem),
            other => other,
        })?;
        files::sync(&partial).about(&target)?;
        let contents = check_database(&partial, &target).await?.contents;
        if contents.damaged_parcels > 0 {
            spare_earlier(&target, "a parcel that is now damaged")?;
        }
        rename_durably(&partial, &target).map(|()| contents)
    }
}

/// A copy of a backup in the data folder, checked and brought up to this release's schema.
pub struct OpenedBackup {
    pub database: SqliteConnection,
    contents: BackupContents,
    copy: PathBuf,
    _folder: DataFolder,
}

impl OpenedBackup {
    pub async fn open(
        backup: &Path,
        claim_folder: impl FnOnce() -> Result<DataFolder, StoreError>,
    ) -> Result<Self, StoreError> {
        let mut source = open_backup(backup)?;
        let folder = claim_folder()?;
        let copy = with_suffix(&folder.database(), ".partial");
        database::remove(&copy)?;
        match Self::prepare(&mut source, backup, &copy, &folder).await {
            Ok((database, contents)) => Ok(Self { database, contents, copy, _folder: folder }),
            Err(error) => database::remove(&copy).and(Err(error)),
        }
    }

    async fn prepare(
        source: &mut File,
        name: &Path,
        copy: &Path,
        folder: &DataFolder,
    ) -> Result<(SqliteConnection, BackupContents), StoreError> {
        let CheckedDatabase { mut contents, has_archive } =
            copy_database(source, name, copy).await?;
        if has_archive {
            let problem =
                "it holds accounts, which only a gateway on SQLite can keep; remove storage.url";
            return Err(StoreError::file(name, problem));
        }
        let mut database = database::options(copy).pragma("synchronous", "OFF").connect().await?;
        database::migrate(&mut database, copy).await?;
        contents.damaged_parcels +=
            recovery::review_unchecked_parcels(&mut database, folder).await?.broken;
        Ok((database, contents))
    }

    /// Removes the copy.
    pub async fn close(self) -> Result<BackupContents, StoreError> {
        self.database.close().await?;
        database::remove(&self.copy).map(|()| self.contents)
    }
}
