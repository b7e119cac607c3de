//! Turning PostgreSQL's errors into the [`StoreError`]s that the contract promises.

use std::io::ErrorKind;

use crate::store::StoreError;
use crate::text_file::harmless;

/// Only the message is kept. The detail may quote a row, and a row may hold a key.
pub(super) fn convert(error: sqlx::Error) -> StoreError {
    let Some(reported) = error.as_database_error() else {
        return match error {
            // These are how a certificate that is refused, or a file of one that is missing, shows.
            sqlx::Error::Io(error)
                if matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::PermissionDenied) =>
            {
                StoreError::Refused(error.to_string())
            }
            sqlx::Error::Io(error) if error.kind() == ErrorKind::UnexpectedEof => {
                StoreError::Away("the connection was closed".into())
            }
            sqlx::Error::Io(error) => StoreError::Away(error.to_string()),
            sqlx::Error::Tls(_) | sqlx::Error::Configuration(_) => {
                StoreError::Refused(error.to_string())
            }
            _ => StoreError::Database(harmless(&error.to_string(), 200)),
        };
    };
    let (code, message) = (reported.code().unwrap_or_default(), harmless(reported.message(), 200));
    match (code.get(..2).unwrap_or_default(), &*code) {
        (_, "53100") => StoreError::Full,
        // A deadlock, or a unique key that another transaction took first.
        ("40", _) | (_, "23505") => StoreError::Conflict,
        // A wrong login, a missing database, or missing rights.
        ("28" | "3D" | "3F", _) | (_, "42501") => StoreError::Refused(message),
        // A lost connection, a standby or an idle transaction, a lack of resources, a shutdown or a
        // time limit, and a fault of the server's own system.
        ("08" | "25" | "53" | "57" | "58", _) | (_, "55P03") => StoreError::Away(message),
        _ => StoreError::Database(message),
    }
}
