//! Making room in an Internet gateway's replay table.
//!
//! Admission says how many records must go. Those of parcels that have left go first, oldest first,
//! and from the homes that hold the most.

use super::columns::integer;
use super::locks::Lock;
use super::{Pool, sql};
use crate::pki::NodeId;
use crate::store::StoreError;

const MAX_AT_ONCE: u64 = 4096;

/// Forgets `needed` records from a table that may hold `limit`, as far as any can be forgotten. Finding
/// the homes with the most takes a look at every home, so a large table forgets more than it needs to.
pub(super) async fn forget_oldest(pool: &Pool, needed: u64, limit: u64) -> Result<(), StoreError> {
    if needed == 0 {
        return Ok(());
    }
    let mut wanted = needed.max(limit / 1000).min(MAX_AT_ONCE);
    let mut transaction = pool.begin().await?;
    if !transaction.try_lock(Lock::Forgetting).await? {
        return transaction.commit().await;
    }
    // Each home gives all that it can spare, until there is enough.
    let shares = "SELECT owner, least(spare, $1 - before)::bigint FROM (
            SELECT *, sum(spare) OVER (ORDER BY spare DESC, owner) - spare AS before
            FROM (SELECT owner, sum(records - parcels) AS spare FROM usage
                GROUP BY owner ORDER BY 2 DESC LIMIT $1) AS largest) AS summed
        WHERE spare > 0 AND before < $1";
    let shares: Vec<(NodeId, i64)> = transaction.rows(sql!(shares, integer(wanted))).await?;
    let (owners, amounts): (Vec<_>, Vec<_>) = shares.into_iter().unzip();
    for delete in [
        "DELETE FROM replay_records WHERE key = ANY(ARRAY(
             SELECT key FROM unnest($1, $2) AS home (id, amount), LATERAL (
                 SELECT key FROM replay_records WHERE owner = home.id AND parcel IS NOT NULL
                     AND NOT EXISTS (SELECT FROM parcels WHERE id = parcel OFFSET 0)
                 ORDER BY parcel LIMIT amount) AS oldest LIMIT $3))",
        // Rate records go last, since each that is forgotten lets a sender exceed its rate by a parcel.
        "DELETE FROM rate_records WHERE ctid = ANY(ARRAY(
             SELECT place FROM unnest($1, $2) AS home (id, amount), LATERAL (
                 SELECT ctid AS place FROM rate_records WHERE owner = home.id
                 ORDER BY dated LIMIT amount) AS oldest LIMIT $3))",
    ] {
        if wanted > 0 {
            let delete = sql!(delete, &owners, &amounts, integer(wanted));
            wanted -= transaction.execute(delete).await?.min(wanted);
        }
    }
    transaction.commit().await
}
