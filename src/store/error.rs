//! What can go wrong with storage, told apart by what the caller should do about it.

use std::io;
use std::path::{Path, PathBuf};

use sqlx::migrate::MigrateError;

const SQLITE_ERROR: i32 = 1;
const SQLITE_READONLY: i32 = 8;
const SQLITE_IOERR: i32 = 10;
const SQLITE_CORRUPT: i32 = 11;
const SQLITE_FULL: i32 = 13;
const SQLITE_CANTOPEN: i32 = 14;
const SQLITE_CONSTRAINT: i32 = 19;
const SQLITE_NOTADB: i32 = 26;
const SQLITE_IOERR_SHMMAP: i32 = 10 | 21 << 8;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the disk is full; free some space")]
    Full,
    /// It may be damaged, or the disk may have failed to read it. SQLite says the same of both.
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
    /// Whether other rows may well be read, although this one could not.
    pub fn concerns_one_row(&self) -> bool {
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

/// SQLite has then undone the statement, and the transaction goes on.
pub(super) fn is_constraint(error: &sqlx::Error) -> bool {
    extended_code(error).is_some_and(|code| code & 0xff == SQLITE_CONSTRAINT)
}

fn extended_code(error: &sqlx::Error) -> Option<i32> {
    error.as_database_error()?.code()?.parse().ok()
}

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        let Some(reported) = error.as_database_error() else {
            return match error {
                sqlx::Error::ColumnDecode { .. } => Self::Unreadable(error.to_string()),
                sqlx::Error::Io(error) => Self::Io(error.to_string()),
                _ => Self::Database(error.to_string()),
            };
        };
        let extended_code = extended_code(&error);
        match extended_code.map(|code| code & 0xff) {
            _ if extended_code == Some(SQLITE_IOERR_SHMMAP) => Self::Unmappable,
            Some(SQLITE_FULL) => Self::Full,
            // Our queries fit the schema, so a plain error means that the schema has changed.
            Some(SQLITE_CORRUPT | SQLITE_NOTADB | SQLITE_ERROR) => {
                Self::Unreadable(reported.message().into())
            }
            Some(SQLITE_IOERR | SQLITE_READONLY | SQLITE_CANTOPEN) => {
                Self::Io(reported.message().into())
            }
            _ => Self::Database(reported.message().into()),
        }
    }
}

impl From<MigrateError> for StoreError {
    fn from(error: MigrateError) -> Self {
        match error {
            MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _) => error.into(),
            other => Self::Database(other.to_string()),
        }
    }
}
