//! What can go wrong with storage, told apart by what the caller should do about it.

use std::io;
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the disk is full; free some space")]
    Full,
    /// The database may be damaged, or the disk may have failed to read it. Only a second look can tell.
    #[error("the database cannot be read ({0}); check the disk that it is on")]
    Unreadable(String),
    #[error("the database's disk fails ({0}); check it")]
    Io(String),
    #[error("a stored parcel has failed its check, and will be looked at again")]
    BadParcel,
    #[error("the database failed: {0}")]
    Database(String),
    #[error("the file system cannot map the index of the database's log")]
    Unmappable,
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

/// Says which file an I/O error is about.
pub(super) trait About<T> {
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
