//! Everything that the gateway keeps.
//!
//! - `contract` is all that the rest of the program knows of storage: the [`Store`] trait, and the
//!   types that it takes and gives.
//! - `admission`, `quota` and `carrying` hold the rules that must be applied inside a transaction. They
//!   are pure functions, which every back end calls.
//! - `sqlite` and `postgres` are the back ends that fulfil the contract, and `backend` chooses one. Both
//!   use `leases`, `limits`, `losses` and `numbers`.
//! - `folder` looks after the data folder, and the files in it that are not the database. It also wipes it.
//! - `tests` holds the suite that a back end must pass.

mod admission;
mod backend;
mod carrying;
mod contract;
mod error;
mod folder;
mod leases;
mod limits;
mod losses;
mod numbers;
#[cfg(feature = "postgres")]
mod postgres;
mod quota;
mod sqlite;

pub use backend::{Backend, back_up, restore, wipe_database};
pub use contract::*;
pub use error::{About, StoreError};
pub use folder::durable::remove_durably;
pub use folder::wipe::wipe;
pub use folder::{DataFolder, write_atomically};
pub use quota::{Fullness, NearlyFull, Quota, Sharing};
pub use sqlite::{BackupContents, EarlierAccounts, finish_restoring};
#[cfg(feature = "messenger")]
pub use {
    folder::durable::{create_private_folder, sync_parent},
    folder::erase::overwrite,
    folder::messages::{FileName, MessagesFolder},
};

#[cfg(test)]
mod tests;
