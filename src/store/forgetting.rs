//! Making room in an Internet gateway's replay table.
//!
//! A busy one would fill it with the records of parcels that have left, and then refuse everyone
//! for months. So it forgets the oldest of those, the largest holder's first. That is safe because
//! the home or the service at the end keeps records of its own.

use sqlx::SqliteConnection;

use super::columns::integer;

/// Finding the largest holder takes a look at every home, so a large table forgets several at once.
const MAX_AT_ONCE: u64 = 128;

/// Call it when the table holds `records`, and that leaves no room for one more.
pub(super) async fn forget_oldest(
    db: &mut SqliteConnection,
    records: u64,
    limit: u64,
) -> sqlx::Result<()> {
    let mut wanted = (records.saturating_sub(limit) + 1).max(limit / 1000).min(MAX_AT_ONCE);
    let largest = "SELECT owner FROM usage WHERE owner != x'' GROUP BY owner
        HAVING sum(records - parcels) > 0 ORDER BY sum(records - parcels) DESC LIMIT 1";
    while wanted > 0
        && let Some(owner) =
            sqlx::query_scalar::<_, Vec<u8>>(largest).fetch_optional(&mut *db).await?
    {
        let before = wanted;
        for delete in [
            "DELETE FROM replay_records WHERE rowid IN (
                 SELECT rowid FROM replay_records INDEXED BY forgettable_records
                 WHERE owner = ?1 AND parcel IS NOT NULL
                     AND NOT EXISTS (SELECT 1 FROM parcels WHERE id = parcel)
                 ORDER BY parcel LIMIT ?2)",
            // Last, since each one that is forgotten lets a sender exceed its rate by a parcel.
            "DELETE FROM rate_records WHERE rowid IN (
                 SELECT rowid FROM rate_records WHERE owner = ?1 ORDER BY dated LIMIT ?2)",
        ] {
            let delete = sqlx::query(delete).bind(&owner).bind(integer(wanted));
            wanted -= delete.execute(&mut *db).await?.rows_affected().min(wanted);
        }
        if wanted == before {
            break;
        }
    }
    Ok(())
}
