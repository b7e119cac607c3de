//! Repairing a damaged database.
//!
//! [`diagnosis`] tells damage from a disk that fails to read, and nothing is changed unless it
//! confirms damage. If only the indexes disagree with their tables, [`reindex`] mends the file in
//! place. Otherwise [`salvage`] copies what can be read into a new file. It reads the old one with
//! [`btree`], [`record`], [`pages`] and [`log`], and finds its tables with [`tables`]. [`adoption`]
//! adds the parcels of which only the files are left. Either way, [`review`] then checks
//! each parcel against its signature.

mod adoption;
mod btree;
mod diagnosis;
mod log;
mod pages;
mod raw;
mod record;
mod reindex;
mod review;
mod salvage;
mod tables;

use std::path::PathBuf;

pub(super) use adoption::adopt_stray;
pub(super) use diagnosis::{DatabaseFile, Diagnosis, Thoroughness, check, diagnose};
pub(super) use log::is_log_damaged;
pub(super) use review::{count_damaged_parcels, review_parcel, review_unchecked_parcels};
pub(super) use salvage::IfNoRoom;

use super::database;
use super::reserve::Reserve;
use crate::files;
use crate::store::error::About;
use crate::store::folder::DAMAGED_DATABASES;
use crate::store::folder::durable::{rename_durably, with_suffix};
use crate::store::{DataFolder, StoreError};

pub(super) const DAMAGED_LOG: &str = "its write-ahead log is damaged";

/// Diagnoses the database and repairs it. Returns false if it turns out to be sound. Nothing may
/// have it open, and [`finish`] must succeed before anything opens it again.
pub(super) async fn repair(
    folder: &DataFolder,
    reserve: &Reserve,
    if_no_room: IfNoRoom,
) -> Result<bool, StoreError> {
    let diagnosis = if is_log_damaged(&folder.database())? {
        Diagnosis::Broken(DAMAGED_LOG.into())
    } else {
        diagnose(folder, &DatabaseFile::open(&folder.database())?).await?
    };
    let fault = match diagnosis {
        Diagnosis::Sound => return Ok(false),
        Diagnosis::Inconsistent(fault) => {
            tracing::warn!(fault, "the database is damaged; rebuilding its indexes");
            match reindex::reindex(folder, reserve).await {
                Ok(()) => return Ok(true),
                // The salvage reads with more care, and finds out if it was the disk that failed.
                Err(StoreError::Unreadable(fault) | StoreError::Database(fault)) => fault,
                Err(error) => return Err(error),
            }
        }
        Diagnosis::Broken(fault) => fault,
    };
    tracing::error!(fault, "the database is damaged; salvaging what can be read");
    let partial = with_suffix(&folder.database(), ".partial");
    database::remove(&partial)?;
    let copied = salvage::salvage(folder, &partial, reserve, if_no_room).await;
    copied.inspect_err(|_| _ = database::remove(&partial))?;
    rename_durably(&partial, &salvaged(folder)).map(|()| true)
}

/// Puts a salvaged database in place, if there is one. The new file is complete before the old one
/// is moved, so a power cut at any step costs only time. The old one is kept for the operator.
pub(super) fn finish(folder: &DataFolder) -> Result<(), StoreError> {
    let salvaged = salvaged(folder);
    if !files::exists(&salvaged).about(&salvaged)? {
        return Ok(());
    }
    let last = DAMAGED_DATABASES.list(folder.path())?.last().map_or(0, |file| file.number);
    let aside = DAMAGED_DATABASES.path(folder.path(), last + 1);
    for suffix in ["-wal", ""] {
        let file = with_suffix(&folder.database(), suffix);
        if files::exists(&file).about(&file)? {
            rename_durably(&file, &with_suffix(&aside, suffix))?;
        }
    }
    database::remove(&folder.database())?;
    rename_durably(&salvaged, &folder.database())
}

/// Where a salvaged database waits to be put in place.
pub(super) fn salvaged(folder: &DataFolder) -> PathBuf {
    with_suffix(&folder.database(), ".salvaged")
}
