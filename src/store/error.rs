//! What can go wrong with storage, told apart by what the caller should do about it.

use std::io;
use std::path::{Path, PathBuf};

use sqlx::migrate::MigrateError;

const SQLITE_CORRUPT: i32 = 11;
const SQLITE_FULL: i32 = 13;
const SQLITE_CONSTRAINT: i32 = 19;
const SQLITE_NOTADB: i32 = 26;
const SQLITE_IOERR_SHMMAP: i32 = 10 | 21 << 8;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the disk is full; free some space")]
    Full,
    #[error("the database is damaged: {0}")]
    Damaged(String),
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
    #[error("cannot use {}: {problem}", path.display())]
    File { path: PathBuf, problem: String },
}

impl StoreError {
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
            return Self::Database(error.to_string());
        };
        let extended_code = extended_code(&error);
        match extended_code.map(|code| code & 0xff) {
            _ if extended_code == Some(SQLITE_IOERR_SHMMAP) => Self::Unmappable,
            Some(SQLITE_FULL) => Self::Full,
            Some(SQLITE_CORRUPT | SQLITE_NOTADB) => Self::Damaged(reported.message().into()),
            _ if reported.message() == "unsupported file format" => {
                Self::Damaged(reported.message().into())
            }
            _ => Self::Database(reported.message().into()),
        }
    }
}

impl From<MigrateError> for StoreError {
    fn from(error: MigrateError) -> Self {
        match error {
            MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _) => error.into(),
            // Migrations are never edited, and a newer release's were ruled out before.
            other => Self::Damaged(other.to_string()),
        }
    }
}
