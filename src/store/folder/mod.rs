//! The data folder, which is private to its owner and held by one process at a time.
//!
//! Before the folder is claimed, `mounts` makes sure that its disk is mounted, and `owner` that
//! root will leave no files of its own in it. `durable` makes changes to files outlast a power cut.
//! `key_files` holds the identity keys, in a series of files that `numbered` names and lists.
//! `parcel_files` holds the large parcels, and `messages` names the accounts' files.
//! `erase` destroys files, and `wipe` has it destroy them all.

pub(super) mod durable;
pub(super) mod erase;
pub(super) mod key_files;
pub(super) mod messages;
mod mounts;
pub(super) mod numbered;
mod owner;
pub(super) mod parcel_files;
pub(super) mod wipe;

use std::fs::{self, File, Permissions, TryLockError};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

pub use durable::write_atomically;
use durable::{OWNER_ONLY, create_private_folder};
use numbered::NumberedFiles;
use owner::act_as_owner;
use parcel_files::{ParcelsFolder, remove_spool_files};

use super::StoreError;
use super::error::About;
use crate::files;

/// The files that SQLite keeps beside a database.
pub(super) const DATABASE_COMPANIONS: [&str; 3] = ["-wal", "-shm", "-journal"];
/// Damaged databases are kept under these names, until the operator deletes them.
pub(super) const DAMAGED_DATABASES: NumberedFiles =
    NumberedFiles { prefix: "damaged-", suffix: ".db" };
pub(super) const RESERVE: &str = "reserve";
/// An empty file, which says that the gateway was last served from a database server.
pub(super) const SERVER_MARK: &str = "uses-postgresql";

const LOCK: &str = "lock";
/// The mode bit of a folder that users share, such as `/tmp`.
const STICKY: u32 = 0o1000;

/// The data folder, which this process holds for as long as the value exists.
pub struct DataFolder {
    path: PathBuf,
    /// The locked file. The kernel releases the lock however the process ends, so it is never
    /// stale.
    lock: File,
}

impl DataFolder {
    /// Creates the folder if need be, locks it, and finishes any wipe that was cut short. A process
    /// that runs as root may become the folder's owner here: see [`act_as_owner`].
    pub fn claim(path: &Path, service_user: Option<&str>) -> Result<Self, StoreError> {
        let advised = |error: io::Error| {
            let advice = match error.raw_os_error().map(Errno::from_raw_os_error) {
                Some(Errno::IO) => "check the disk that it is on",
                Some(Errno::ROFS) => "check its disk, and mount it for writing",
                Some(Errno::NOSPC) => "free some space",
                _ => "set data_dir to a folder that this user owns, with all that is in it",
            };
            StoreError::file(path, format!("{error}; {advice}"))
        };
        if !files::exists(&database_in(path)).map_err(advised)?
            && key_files::paths(path)?.is_empty()
        {
            mounts::check_disk_is_there(path)?;
        }
        create_private_folder(path).map_err(advised)?;
        let mode = fs::metadata(path).map_err(advised)?.mode();
        if mode & STICKY != 0 {
            return Err(advised(io::Error::other("it is shared with other users")));
        }
        act_as_owner(path, service_user).map_err(advised)?;
        if mode & 0o077 != 0 {
            if fs::read_dir(path).map_err(advised)?.next().is_some() {
                tracing::warn!(
                    "making {} private to its owner, with all that is in it",
                    path.display()
                );
            }
            fs::set_permissions(path, Permissions::from_mode(OWNER_ONLY)).map_err(advised)?;
        }
        let lock = files::open_or_create(&path.join(LOCK)).map_err(advised)?;
        match lock.try_lock() {
            Ok(()) => wipe::finish(path)?,
            Err(TryLockError::WouldBlock) => return Err(StoreError::Locked(path.into())),
            Err(TryLockError::Error(error)) => return Err(advised(error)),
        }
        if let Err(error) = remove_spool_files(path) {
            tracing::warn!(
                "cannot clear away the unfinished uploads in {}: {error}",
                path.display()
            );
        }
        Ok(Self { path: path.into(), lock })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn database(&self) -> PathBuf {
        database_in(&self.path)
    }

    pub(super) fn parcels(&self) -> ParcelsFolder {
        ParcelsFolder::within(&self.path)
    }

    /// Fails if the folder's disk has been unmounted since it was claimed. The path then leads to
    /// the empty folder beneath the mount point, where files that seem missing must not be made
    /// again.
    pub fn check_same_disk(&self) -> Result<(), StoreError> {
        let claimed = self.lock.metadata().about(&self.path)?.dev();
        let present = files::metadata(&self.path.join(LOCK)).about(&self.path)?;
        if present.is_none_or(|present| present.dev() != claimed) {
            let problem = "it has gone, as when its disk is pulled out; put it back, and restart";
            return Err(StoreError::file(&self.path, problem));
        }
        Ok(())
    }
}

pub(super) fn database_in(folder: &Path) -> PathBuf {
    folder.join("awalad.db")
}

/// Whether the data folder's file system refuses every write.
pub(super) fn is_read_only(folder: &Path) -> bool {
    let opened =
        rustix::fs::open(folder.join(LOCK), OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty());
    matches!(opened, Err(Errno::ROFS))
}

/// Whether any gateway keeps its data in `folder`.
pub(super) fn is_data_folder(folder: &Path) -> io::Result<bool> {
    Ok(files::exists(&database_in(folder))? && files::exists(&folder.join(LOCK))?)
}
