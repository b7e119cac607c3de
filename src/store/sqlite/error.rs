//! Turning SQLite's errors into the [`StoreError`]s that the contract promises.

use sqlx::migrate::MigrateError;

use crate::store::StoreError;

const SQLITE_ERROR: i32 = 1;
const SQLITE_READONLY: i32 = 8;
const SQLITE_IOERR: i32 = 10;
const SQLITE_CORRUPT: i32 = 11;
const SQLITE_FULL: i32 = 13;
const SQLITE_CANTOPEN: i32 = 14;
const SQLITE_CONSTRAINT: i32 = 19;
const SQLITE_NOTADB: i32 = 26;
const SQLITE_IOERR_SHMMAP: i32 = 10 | 21 << 8;

/// Whether a statement broke a constraint. SQLite has then undone the statement, and the transaction goes on.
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
