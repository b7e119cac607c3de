//! Reading how much is stored. Triggers keep running totals in the tables `usage` and `totals`, so this
//! costs no more with a longer queue.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::columns::count;
use super::pool::Transaction;
use super::sql;
use crate::clock::{DRIFT, MINUTE, Timestamp};
use crate::pki::NodeId;
use crate::store::quota::{Amount, Usage};
use crate::store::{Queue, StoreError};

/// A count or a search over more rows than this is not made again for each status.
pub(super) const MANY_ROWS: i64 = 10_000;
pub(super) const REUSED_FOR: Duration = MINUTE;

fn amount(parcels: i64, bytes: i64, records: i64) -> Amount {
    Amount { parcels: count(parcels), bytes: count(bytes), records: count(records) }
}

/// What is stored in all, and for some owners.
pub(super) struct Ledger {
    everyone: Amount,
    entries: Vec<(NodeId, Queue, Amount)>,
}

impl Ledger {
    pub async fn read(
        transaction: &mut Transaction<'_>,
        owners: &[NodeId],
    ) -> Result<Self, StoreError> {
        let select = "SELECT owner, queue, parcels, bytes, records FROM usage WHERE owner = ANY($1)
            UNION ALL SELECT NULL, queue, sum(parcels)::bigint, sum(bytes)::bigint, sum(records)::bigint
            FROM totals GROUP BY queue";
        let mut ledger = Self { everyone: Amount::default(), entries: Vec::new() };
        for (owner, queue, parcels, bytes, records) in
            transaction.rows(sql!(select, owners)).await?
        {
            let amount = amount(parcels, bytes, records);
            match owner {
                Some(owner) => ledger.entries.push((owner, queue, amount)),
                None => ledger.everyone = ledger.everyone.plus(amount),
            }
        }
        Ok(ledger)
    }

    pub fn usage(&self, owner: NodeId, queue: Queue) -> Usage {
        let sum = |wanted: Option<Queue>| {
            let own = self.entries.iter().filter(|(whose, which, _)| {
                *whose == owner && wanted.is_none_or(|wanted| wanted == *which)
            });
            own.fold(Amount::default(), |sum, (.., amount)| sum.plus(*amount))
        };
        Usage { everyone: self.everyone, own: sum(None), own_in_queue: sum(Some(queue)) }
    }

    pub fn add(&mut self, owner: NodeId, queue: Queue, amount: Amount) {
        self.everyone = self.everyone.plus(amount);
        self.entries.push((owner, queue, amount));
    }
}

/// Counts what has expired but is still stored. It is purged only once the clock can be trusted, but
/// must not count against a quota meanwhile.
pub(super) async fn read_expired(
    transaction: &mut Transaction<'_>,
    owner: NodeId,
    queue: Queue,
    now: Timestamp,
) -> Result<Usage, StoreError> {
    let select = "SELECT owner = $2, queue, sum(parcel), sum(size)::bigint, sum(1 - parcel)
        FROM (SELECT owner, queue, 1 AS parcel, size FROM parcels WHERE expires_at < $1
            UNION ALL SELECT owner, queue, 0, 0 FROM replay_records WHERE expires_at < $1
            UNION ALL SELECT owner, 0, 0, 0 FROM rate_records WHERE expires_at < $1) AS expired
        GROUP BY 1, 2";
    let mut ledger = Ledger { everyone: Amount::default(), entries: Vec::new() };
    let rows = transaction.rows(sql!(select, now - DRIFT, owner)).await?;
    for (is_own, queue, parcels, bytes, records) in rows {
        match amount(parcels, bytes, records) {
            amount if is_own => ledger.add(owner, queue, amount),
            amount => ledger.everyone = ledger.everyone.plus(amount),
        }
    }
    Ok(ledger.usage(owner, queue))
}

/// The owners who have the most by any measure, which are the only ones that can be nearest to a limit.
#[derive(Default)]
pub(super) struct LargestOwners(Mutex<Option<(Instant, Vec<NodeId>)>>);

impl LargestOwners {
    pub async fn find(&self, transaction: &mut Transaction<'_>) -> Result<Vec<NodeId>, StoreError> {
        if let Some((found_at, owners)) = &mut *self.0.lock() {
            if found_at.elapsed() < REUSED_FOR {
                return Ok(owners.clone());
            }
            // Other callers use the old ones while this one searches.
            *found_at = Instant::now();
        }
        let select = "WITH homes AS MATERIALIZED (
                SELECT owner, sum(bytes) AS bytes, sum(parcels) AS parcels, max(bytes) AS queue_bytes,
                    max(records) AS queue_records
                FROM usage GROUP BY owner)
            SELECT count(*), ARRAY(
                (SELECT owner FROM homes ORDER BY bytes DESC LIMIT 1)
                UNION (SELECT owner FROM homes ORDER BY parcels DESC LIMIT 1)
                UNION (SELECT owner FROM homes ORDER BY queue_bytes DESC LIMIT 1)
                UNION (SELECT owner FROM homes ORDER BY queue_records DESC LIMIT 1) ORDER BY 1)
            FROM homes";
        let (homes, owners): (i64, Vec<NodeId>) = transaction.one(sql!(select)).await?;
        *self.0.lock() = (homes > MANY_ROWS).then(|| (Instant::now(), owners.clone()));
        Ok(owners)
    }
}
