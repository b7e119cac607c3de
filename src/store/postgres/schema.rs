//! Creating and upgrading the tables.

use std::time::Duration;

use sqlx::migrate::{MigrateError, Migrator};

use super::error::convert;
use super::locks::Lock;
use super::pool::{Transaction, within};
use super::{Pool, sql};
use crate::clock::MINUTE;
use crate::store::StoreError;

/// After this long, the server is taken to have gone without a word.
const MIGRATION_TIME: Duration = MINUTE.saturating_mul(10);

/// sqlx's own lock belongs to a session, which a pooler does not keep.
fn migrations() -> Migrator {
    let mut migrations = sqlx::migrate!("migrations/postgres");
    migrations.set_locking(false);
    migrations
}

/// Of several processes that start together, one does the work, in one transaction.
pub(super) async fn migrate(pool: &Pool) -> Result<(), StoreError> {
    within(MIGRATION_TIME, migrate_in(pool.begin_long().await?)).await
}

async fn migrate_in(mut transaction: Transaction<'_>) -> Result<(), StoreError> {
    transaction.lock(Lock::Schema).await?;
    let (encoding, version, is_ours, is_used): (String, i32, bool, bool) = transaction
        .one(sql!(
            "SELECT current_setting('server_encoding'), current_setting('server_version_num')::int,
                 to_regproc('settled_id') IS NOT NULL, to_regclass('_sqlx_migrations') IS NOT NULL"
        ))
        .await?;
    let refuse = |reason: &str| Err(StoreError::Refused(reason.into()));
    if version < 130_000 {
        return refuse("PostgreSQL 13 or later is needed");
    } else if !["UTF8", "SQL_ASCII"].contains(&&*encoding) {
        return refuse("its encoding is not UTF8");
    } else if is_used && !is_ours {
        return refuse("it belongs to another program");
    }
    // sqlx must know that a transaction is open, or it would commit after each migration. Its BEGIN
    // changes nothing, and its COMMIT ends ours.
    let mut inner = sqlx::Connection::begin(&mut transaction.connection).await.map_err(convert)?;
    match migrations().run_direct(None, &mut *inner, false).await {
        Ok(()) => inner.commit().await.map_err(convert),
        Err(MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _)) => {
            Err(convert(error))
        }
        Err(MigrateError::VersionMissing(_)) => {
            refuse("it was written by a newer release of awalad, so upgrade this one")
        }
        Err(other) => Err(StoreError::Refused(other.to_string())),
    }
}

/// Fails unless the database holds a gateway, in the tables that this release has. It changes nothing.
pub(super) async fn check_is_current(transaction: &mut Transaction<'_>) -> Result<(), StoreError> {
    let refuse = |reason: &str| Err(StoreError::Refused(reason.into()));
    if transaction.execute(sql!("SELECT WHERE to_regproc('settled_id') IS NOT NULL")).await? == 0
        || transaction.execute(sql!("SELECT FROM identity_keys")).await? == 0
    {
        return refuse("no gateway has run there");
    }
    let (version,): (i64,) =
        transaction.one(sql!("SELECT max(version) FROM _sqlx_migrations")).await?;
    if migrations().iter().last().is_none_or(|last| last.version != version) {
        return refuse("it was last used by another release of awalad, so use that one");
    }
    Ok(())
}

pub(super) async fn holds_gateway(pool: &Pool) -> Result<bool, StoreError> {
    Ok(pool.execute(sql!("SELECT FROM identity_keys LIMIT 1")).await? > 0)
}

#[cfg(test)]
mod tests {
    /// An edited migration would have every existing database refused. Add a new one instead.
    #[test]
    fn no_migration_has_been_edited() {
        let migrations = super::migrations();
        let checksums = migrations.iter().map(|migration| hex::encode(&migration.checksum[..8]));
        assert_eq!(checksums.collect::<Vec<_>>(), ["8cc9274b8ecb2539", "8dde7d3f0cead8cc"]);
    }
}
