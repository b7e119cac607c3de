//! Mending a database whose pages are sound, but whose indexes disagree with a row. It is done in
//! place, so that one flipped bit does not call for room for a second copy of every parcel.

use sqlx::{AssertSqlSafe, Connection, SqliteConnection};

use super::diagnosis::{Thoroughness, check};
use super::review::review_all_parcels;
use crate::store::sqlite::database;
use crate::store::sqlite::reserve::Reserve;
use crate::store::{DataFolder, StoreError};

/// Recounts the running totals in `usage`, which a damaged value may have made wrong, or would once
/// its row was deleted.
const COUNT_AGAIN: &str = "BEGIN; DELETE FROM usage;
    INSERT INTO usage_changes SELECT owner, queue, 1, size, 0 FROM parcels;
    INSERT INTO usage_changes SELECT owner, queue, 0, 0, 1 FROM replay_records;
    INSERT INTO usage_changes SELECT owner, 0, 0, 0, 1 FROM rate_records;
    COMMIT";

/// Rebuilds every index, checks every parcel, and recounts the totals.
pub async fn reindex(folder: &DataFolder, reserve: &Reserve) -> Result<(), StoreError> {
    let path = folder.database();
    while reserve.release()? {}
    let mut db = database::open(&path).await?;
    let mended = async {
        check_other_tables(&mut db).await?;
        database::sort_on_disk(&mut db, &path).await?;
        rebuild_indexes(&mut db).await?;
        database::migrate(&mut db, &path).await?;
        database::sort_on_disk(&mut db, &path).await?;
        let review = review_all_parcels(&mut db, folder).await?;
        sqlx::raw_sql(COUNT_AGAIN).execute(&mut db).await?;
        check(&mut db, Thoroughness::Indexes).await?;
        tracing::warn!(kept = review.whole, lost = review.broken, "mended the database");
        Ok(())
    };
    let mended = mended.await;
    db.close().await?;
    mended
}

/// Fails if a table that is not about parcels disagrees with its index. A parcel's signature shows
/// whether its row or the index is right, but nothing shows that for a revocation or a pairing. So
/// a fault there calls for a salvage, of which the operator is told.
async fn check_other_tables(db: &mut SqliteConnection) -> Result<(), StoreError> {
    let select = "SELECT name FROM sqlite_schema AS own WHERE type = 'table'
        AND name NOT IN ('parcels', 'chunks', 'replay_records', 'usage')
        AND (SELECT * FROM pragma_integrity_check(own.name) LIMIT 1) != 'ok'";
    match sqlx::query_scalar::<_, String>(select).fetch_optional(db).await? {
        Some(table) => Err(StoreError::Unreadable(format!("{table} disagrees with its index"))),
        None => Ok(()),
    }
}

/// Rebuilds the indexes one at a time, so that the log needs room for only one.
async fn rebuild_indexes(db: &mut SqliteConnection) -> sqlx::Result<()> {
    let select = "SELECT format('REINDEX \"%w\"', name) FROM sqlite_schema WHERE type = 'index'";
    for statement in sqlx::query_scalar::<_, String>(select).fetch_all(&mut *db).await? {
        sqlx::raw_sql(AssertSqlSafe(statement)).execute(&mut *db).await?;
    }
    Ok(())
}
