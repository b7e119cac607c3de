//! Reading how much is stored. Triggers keep running totals in the table `usage`, where the owner
//! `x''` stands for everyone, so this costs no more with a longer queue.

use sqlx::{Connection, SqliteConnection};

use super::columns::{count, node_id};
use crate::clock::{DRIFT, Timestamp};
use crate::pki::NodeId;
use crate::store::quota::{Amount, Gauge, Usage};
use crate::store::{NearlyFull, Queue, Quota, Sharing};

fn amount((parcels, bytes, records): (i64, i64, i64)) -> Amount {
    Amount { parcels: count(parcels), bytes: count(bytes), records: count(records) }
}

pub(super) async fn read_usage(
    db: &mut SqliteConnection,
    owner: NodeId,
    queue: Queue,
) -> sqlx::Result<Usage> {
    let select =
        "SELECT owner = x'', queue = ?, parcels, bytes, records FROM usage WHERE owner IN (x'', ?)";
    let rows = sqlx::query_as(select).bind(queue as i64).bind(owner.0).fetch_all(db).await?;
    let mut usage = Usage::default();
    for (is_everyones, is_in_queue, parcels, bytes, records) in rows {
        let amount = amount((parcels, bytes, records));
        if is_everyones {
            usage.everyone = usage.everyone.plus(amount);
        } else {
            usage.own = usage.own.plus(amount);
            usage.own_in_queue = if is_in_queue { amount } else { usage.own_in_queue };
        }
    }
    Ok(usage)
}

/// Counts what has expired but is still stored. It is purged only once the clock can be trusted,
/// but must not count against a quota meanwhile.
pub(super) async fn read_expired(
    db: &mut SqliteConnection,
    owner: NodeId,
    queue: Queue,
    now: Timestamp,
) -> sqlx::Result<Usage> {
    // Grouping would sort them all in memory, so each amount has a query of its own.
    Ok(Usage {
        everyone: expired(db, None, None, now).await?,
        own: expired(db, Some(owner), None, now).await?,
        own_in_queue: expired(db, Some(owner), Some(queue), now).await?,
    })
}

/// Counts what has expired, for one owner and one queue if those are given.
async fn expired(
    db: &mut SqliteConnection,
    owner: Option<NodeId>,
    queue: Option<Queue>,
    now: Timestamp,
) -> sqlx::Result<Amount> {
    let query = sqlx::query_as(
        "SELECT ifnull(sum(parcel), 0), ifnull(sum(size), 0), ifnull(sum(1 - parcel), 0)
         FROM (SELECT owner, queue, 1 AS parcel, size FROM parcels WHERE expires_at < ?1
             UNION ALL SELECT owner, queue, 0, 0 FROM replay_records WHERE expires_at < ?1
             UNION ALL SELECT owner, 0, 0, 0 FROM rate_records WHERE expires_at < ?1)
         WHERE owner = ifnull(?2, owner) AND queue = ifnull(?3, queue)",
    );
    let query = query.bind((now - DRIFT).unix()).bind(owner.map(|owner| owner.0));
    query.bind(queue.map(|queue| queue as i64)).fetch_one(db).await.map(amount)
}

/// Finds out whether the limit that `gauge` measures is nearly reached. Only the owners who have
/// the most need to be looked at.
pub(super) async fn nearly_full(
    db: &mut SqliteConnection,
    quota: Quota,
    gauge: fn(&Quota, Usage) -> Gauge,
    now: Timestamp,
) -> sqlx::Result<Option<NearlyFull>> {
    let largest = match quota.sharing {
        Sharing::AmongApps => {
            "SELECT owner, queue FROM (SELECT owner, queue, max(bytes) FROM usage WHERE owner != x'')
             UNION ALL SELECT owner, queue FROM (SELECT owner, queue, max(records) FROM usage WHERE owner != x'')"
        }
        Sharing::AmongHomes => {
            "WITH homes AS NOT MATERIALIZED (SELECT owner, sum(bytes) AS bytes, sum(parcels) AS parcels
                 FROM usage WHERE owner != x'' GROUP BY owner)
             SELECT owner, 0 FROM (SELECT owner, max(bytes) FROM homes)
             UNION ALL SELECT owner, 0 FROM (SELECT owner, max(parcels) FROM homes)
             UNION ALL SELECT owner, queue FROM (SELECT owner, queue, max(bytes) FROM usage WHERE owner != x'')"
        }
    };
    // A purge that committed between two of these reads would make what it deleted look queued.
    let db = &mut *db.begin().await?;
    let largest: Vec<(Option<Vec<u8>>, Option<i64>)> =
        sqlx::query_as(largest).fetch_all(&mut *db).await?;
    for (owner, queue) in largest {
        let Some(owner) = owner.and_then(node_id) else { continue };
        let queue =
            if queue == Some(Queue::Outbound as i64) { Queue::Outbound } else { Queue::Local };
        let usage = read_usage(db, owner, queue).await?;
        if gauge(&quota, usage).nearly_full(owner).is_some() {
            let usage = usage.minus(read_expired(db, owner, queue, now).await?);
            if let Some(found) = gauge(&quota, usage).nearly_full(owner) {
                return Ok(Some(found));
            }
        }
    }
    Ok(None)
}
