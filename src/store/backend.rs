//! Choosing the back end that the settings ask for, to serve from or to back up, restore and wipe.

use std::path::Path;
use std::sync::Arc;

use super::folder::erase::Remnant;
#[cfg(feature = "postgres")]
use super::postgres;
use super::{BackupContents, DataFolder, EarlierAccounts, Store, StoreError, sqlite};
use crate::config::{Config, DatabaseUrl};

/// Where the gateway's data is. It is chosen once, at the start, and outlasts the stores that are
/// opened from it, since a store is closed and opened again to be repaired.
pub enum Backend {
    Sqlite(sqlite::DatabaseLocation),
    #[cfg(feature = "postgres")]
    Postgres(Box<postgres::ServerLocation>),
}

impl Backend {
    /// An SQLite database in the data folder. Call [`super::finish_restoring`] before opening it.
    pub fn sqlite(folder: Arc<DataFolder>) -> Self {
        Self::Sqlite(sqlite::DatabaseLocation::new(folder))
    }

    /// The database at `url`, or without one SQLite. `address` is this gateway's on the Internet.
    #[cfg_attr(not(feature = "postgres"), expect(unused_variables))]
    pub fn new(url: Option<DatabaseUrl>, address: &str, folder: Arc<DataFolder>) -> Self {
        #[cfg(feature = "postgres")]
        if let Some(url) = url {
            return Self::Postgres(
                postgres::ServerLocation { url, address: address.into(), folder }.into(),
            );
        }
        Self::sqlite(folder)
    }

    /// Whether other processes may be serving the same gateway.
    pub fn is_shared(&self) -> bool {
        !matches!(self, Self::Sqlite(_))
    }

    /// Opens the store, after creating, upgrading or repairing it if need be.
    pub async fn open(&self) -> Result<Arc<dyn Store>, StoreError> {
        match self {
            Self::Sqlite(location) => Ok(Arc::new(location.open().await?)),
            #[cfg(feature = "postgres")]
            Self::Postgres(location) => Ok(Arc::new(Box::pin(location.open()).await?)),
        }
    }
}

/// Writes a backup to `target`. The gateway may be running.
#[cfg_attr(not(feature = "postgres"), expect(unused_variables))]
pub async fn back_up(
    data_dir: &Path,
    url: Option<DatabaseUrl>,
    target: &Path,
) -> Result<BackupContents, StoreError> {
    #[cfg(feature = "postgres")]
    if let Some(url) = url {
        return postgres::back_up(&url, data_dir, target).await;
    }
    sqlite::back_up(data_dir, target).await
}

/// Restores a backup, whichever back end made it. Nothing is replaced until it has been checked.
#[cfg_attr(not(feature = "postgres"), expect(unused_variables))]
pub async fn restore(
    config: &Config,
    url: Option<DatabaseUrl>,
    backup: &Path,
    overwrite: bool,
) -> Result<(BackupContents, EarlierAccounts), StoreError> {
    #[cfg(feature = "postgres")]
    if let Some(url) = url {
        let claim = || DataFolder::claim(&config.data_dir, config.service_user());
        let contents = postgres::restore(&url, claim, backup, overwrite).await?;
        return Ok((contents, EarlierAccounts::None));
    }
    sqlite::restore(config, backup, overwrite).await
}

/// Deletes the gateway from its database server, if it has one. Something is always left, since we
/// cannot overwrite the server's files.
#[cfg_attr(not(feature = "postgres"), expect(unused_variables))]
pub async fn wipe_database(config: &Config) -> Option<Remnant> {
    #[cfg(feature = "postgres")]
    if let Some(url) = config.database_url().transpose() {
        let wiped = match url {
            Ok(url) => postgres::wipe(&url).await.map_err(|error| error.to_string()),
            Err(error) => Err(error.to_string()),
        };
        let emptied = "its tables are empty, and any other process goes on under a new id, but the \
            server's disks, its standbys, its own backups and the other processes' data folders \
            may still hold the data";
        let (is_in_place, problem) = (wiped.is_err(), wiped.err().unwrap_or(emptied.into()));
        return Some(Remnant { path: "storage.url".into(), problem, is_in_place });
    }
    None
}
