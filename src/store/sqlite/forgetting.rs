//! Making room in an Internet gateway's replay table.
//!
//! Admission says how many records must go. Those of parcels that have left go first, oldest first,
//! and from the home that holds the most.

use sqlx::SqliteConnection;

use super::columns::integer;

/// The most records that are forgotten at once. Finding the home with the most takes a look at
/// every home, so a large table forgets more than it needs to each time.
const MAX_AT_ONCE: u64 = 128;

/// Forgets `needed` records from a table that may hold `limit`, as far as any can be forgotten.
pub(super) async fn forget_oldest(
    db: &mut SqliteConnection,
    needed: u64,
    limit: u64,
) -> sqlx::Result<()> {
    let mut wanted = needed.max(limit / 1000).min(MAX_AT_ONCE);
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
            // Rate records go last, since each that is forgotten lets a sender exceed its rate by a
            // parcel.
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
