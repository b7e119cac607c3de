//! Everything that the gateway keeps.
//!
//! - `contract` is all that the rest of the program knows of storage: the [`Store`] trait, and the
//!   types that it takes and gives.
//! - `admission`, `quota` and `carrying` hold the rules that must be applied inside a transaction. They
//!   are pure functions, which every back end calls.
//! - `sqlite` is the back end that fulfils the contract, with its repairs and backups.
//! - `folder` looks after the data folder, and the files in it that are not the database. It also wipes it.
//! - `tests` holds the suite that a back end must pass.

mod admission;
mod carrying;
mod contract;
mod error;
mod folder;
mod quota;
mod sqlite;

use std::sync::Arc;

pub use contract::*;
pub use error::StoreError;
pub use folder::wipe::wipe;
pub use folder::{
    DataFolder, SELF_SIGNED_CERTIFICATE, SELF_SIGNED_KEY, TUNNEL_CLIENT_TOKEN, write_atomically,
};
pub use quota::{Fullness, NearlyFull, Quota, Sharing};
pub use sqlite::{BackupContents, EarlierAccounts, back_up, finish_restoring, restore};
#[cfg(feature = "messenger")]
pub use {
    error::About,
    folder::durable::{create_private_folder, remove_durably, sync_parent},
    folder::erase::overwrite,
    folder::messages::{FileName, MessagesFolder},
};

/// Where the gateway's data is. It is chosen once, at the start, and outlasts the stores that are
/// opened from it, since a store is closed and opened again to be repaired.
pub enum Backend {
    Sqlite(sqlite::DatabaseLocation),
}

impl Backend {
    /// An SQLite database in the data folder. Call [`finish_restoring`] before opening it.
    pub fn sqlite(folder: Arc<DataFolder>) -> Self {
        Self::Sqlite(sqlite::DatabaseLocation::new(folder))
    }

    /// Opens the store, after creating, upgrading or repairing it if need be.
    pub async fn open(&self) -> Result<Arc<dyn Store>, StoreError> {
        match self {
            Self::Sqlite(location) => Ok(Arc::new(location.open().await?)),
        }
    }
}

#[cfg(test)]
mod tests;
