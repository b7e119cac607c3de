//! The errors of the store. Each kind calls for a different response from the caller.

use std::io;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, thiserror::Error)]
#[cfg_attr(not(feature = "postgres"), expect(dead_code, reason = "only a server gives some"))]
pub enum StoreError {
    #[error("the disk is full; free some space")]
    Full,
    /// A read has failed. Either the database is damaged or the disk could not read it, and only a
    /// diagnosis of the whole file can tell which.
    #[error("the database cannot be read ({0}); check the disk that it is on")]
    Unreadable(String),
    /// The system has reported an I/O error on the database's files.
    #[error("the database's disk fails ({0}); check it")]
    Io(String),
    /// A parcel's bytes do not match its checksum. The store checks it again when it is next
    /// opened.
    #[error("a stored parcel has failed its check, and will be looked at again")]
    BadParcel,
    /// The database has failed in a way that no other variant covers.
    #[error("the database failed: {0}")]
    Database(String),
    /// A database server cannot be reached, or cannot work just now. A change may have been made.
    #[error("the database is away ({0})")]
    Away(String),
    /// A database server will not do, for a reason that waiting does not cure.
    #[error("cannot use the database at storage.url: {0}")]
    Refused(String),
    /// The change was undone in favour of one that another process made at the same time.
    #[error("the database is busy with a conflicting change")]
    Conflict,
    /// The file system lacks the shared memory mapping that SQLite's write-ahead log needs.
    #[error("the file system cannot map the index of the database's log")]
    Unmappable,
    /// The store has been closed, for a shutdown or a repair.
    #[error("the gateway is stopping")]
    Closed,
    #[error("{} is in use by another awalad; stop that one, or set another data_dir", .0.display())]
    Locked(PathBuf),
    #[error("{} was written by a newer release of awalad; upgrade to open it", .0.display())]
    TooNew(PathBuf),
    #[error(
        "{} has a schema that this release does not know, since the checksum of migration {migration} \
         does not match; nothing was changed, so run the build that wrote it, or restore a backup",
        path.display()
    )]
    OtherSchema { path: PathBuf, migration: i64 },
    /// A file or folder cannot be used. `problem` says why, and often what to do.
    #[error("cannot use {}: {problem}", path.display())]
    File { path: PathBuf, problem: String },
}

impl StoreError {
    /// Whether other parcels may well be readable, although the one that was asked for is not.
    pub fn concerns_one_parcel(&self) -> bool {
        matches!(self, Self::Unreadable(_) | Self::Io(_) | Self::BadParcel)
    }

    pub(super) fn file(path: &Path, problem: impl ToString) -> Self {
        Self::File { path: path.into(), problem: problem.to_string() }
    }
}

/// Turns an I/O error into a [`StoreError`] that names the file, or into `Full` if space ran out.
pub trait About<T> {
    fn about(self, path: &Path) -> Result<T, StoreError>;
}

impl<T> About<T> for io::Result<T> {
    fn about(self, path: &Path) -> Result<T, StoreError> {
        self.map_err(|error| match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => StoreError::Full,
            _ => StoreError::file(path, error),
        })
    }
}
