//! Reading how much is stored. Triggers keep running totals in the table `usage`, where the owner
//! `x''` stands for everyone, so this costs no more with a longer queue.

use sqlx::{Connection, Row, SqliteConnection};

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
    // Grouping would sort them all in memory, so each amount has columns of its own.
    let query = sqlx::query(
        "SELECT ifnull(sum(parcel), 0), ifnull(sum(size), 0), ifnull(sum(1 - parcel), 0),
             ifnull(sum(own * parcel), 0), ifnull(sum(own * size), 0), ifnull(sum(own * (1 - parcel)), 0),
             ifnull(sum(here * parcel), 0), ifnull(sum(here * size), 0), ifnull(sum(here * (1 - parcel)), 0)
         FROM (SELECT parcel, size, owner IS ?2 AS own, owner IS ?2 AND queue IS ?3 AS here
             FROM (SELECT owner, queue, 1 AS parcel, size FROM parcels WHERE expires_at < ?1
                 UNION ALL SELECT owner, queue, 0, 0 FROM replay_records WHERE expires_at < ?1
                 UNION ALL SELECT owner, 0, 0, 0 FROM rate_records WHERE expires_at < ?1))",
    );
    let row =
        query.bind((now - DRIFT).unix()).bind(owner.0).bind(queue as i64).fetch_one(db).await?;
    let amount_at = |first: usize| -> sqlx::Result<Amount> {
        Ok(amount((row.try_get(first)?, row.try_get(first + 1)?, row.try_get(first + 2)?)))
    };
    Ok(Usage { everyone: amount_at(0)?, own: amount_at(3)?, own_in_queue: amount_at(6)? })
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
