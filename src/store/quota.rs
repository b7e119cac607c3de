//! Whether the queues and the replay table have room for a parcel, and how near they are to having
//! none.

use sqlx::SqliteConnection;

use super::columns::{count, node_id};
use super::{Admitted, Queue, Store, StoreError};
use crate::clock::{DRIFT, Timestamp};
use crate::config::Role;
use crate::pki::NodeId;

/// A private gateway gives each app a fixed part of the whole, in each queue.
///
/// An Internet gateway counts a home's two queues together, and gives it a part of what the other
/// homes leave free, so that greedy ones always leave room for a quiet one. Only the records of
/// queued parcels count there, since the others can be forgotten.
#[derive(Clone, Copy, Debug)]
pub struct Quota {
    pub role: Role,
    pub bytes: u64,
    /// Replay and rate records together.
    pub records: u64,
    pub share_percent: u8,
    /// A further limit on what one owner may have in one queue.
    pub owner_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Amount {
    pub parcels: u64,
    pub bytes: u64,
    pub records: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Usage {
    pub everyone: Amount,
    /// One owner's, in both queues.
    own: Amount,
    own_in_queue: Amount,
}

/// How much of one limit is used, in all and by one owner.
#[derive(Clone, Copy)]
struct Gauge {
    used: u64,
    limit: u64,
    own: u64,
    share: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NearlyFull {
    Whole,
    ShareOf(NodeId),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fullness {
    pub bytes: Option<NearlyFull>,
    pub records: Option<NearlyFull>,
}

impl Quota {
    /// What stands in the way of one more parcel of this size.
    pub(super) fn obstacle(&self, usage: Usage, size: u64) -> Option<Admitted> {
        let (bytes, records) = (self.byte_gauge(usage), self.record_gauge(usage));
        if bytes.used + size > bytes.limit {
            Some(Admitted::QueueFull)
        } else if bytes.own + size > bytes.share
            || usage.own_in_queue.bytes + size > self.owner_bytes
        {
            Some(Admitted::ShareFull)
        } else if records.used >= records.limit {
            Some(Admitted::ReplayTableFull)
        } else {
            (records.own >= records.share).then_some(Admitted::ReplayShareFull)
        }
    }

    fn byte_gauge(&self, usage: Usage) -> Gauge {
        self.gauge(self.bytes, usage, |amount| amount.bytes)
    }

    fn record_gauge(&self, usage: Usage) -> Gauge {
        match self.role {
            Role::Private => self.gauge(self.records, usage, |amount| amount.records),
            Role::Internet => self.gauge(self.records, usage, |amount| amount.parcels),
        }
    }

    fn gauge(&self, limit: u64, usage: Usage, measure: fn(Amount) -> u64) -> Gauge {
        let used = measure(usage.everyone);
        let (own, shared) = match self.role {
            Role::Private => (measure(usage.own_in_queue), limit),
            Role::Internet => {
                (measure(usage.own), (limit + measure(usage.own)).saturating_sub(used))
            }
        };
        let share = shared.saturating_mul(self.share_percent.into()).div_ceil(100);
        Gauge { used, limit, own, share }
    }
}

impl Gauge {
    fn nearly_full(self, owner: NodeId) -> Option<NearlyFull> {
        let is_near = |used: u64, limit: u64| used.saturating_mul(10) >= limit.saturating_mul(9);
        let share = is_near(self.own, self.share).then_some(NearlyFull::ShareOf(owner));
        is_near(self.used, self.limit).then_some(NearlyFull::Whole).or(share)
    }
}

impl Usage {
    pub async fn read(
        db: &mut SqliteConnection,
        owner: NodeId,
        queue: Queue,
    ) -> sqlx::Result<Self> {
        let select =
            "SELECT owner = x'', owner != x'', owner != x'' AND queue = ?2, parcels, bytes, records
            FROM usage WHERE owner IN (x'', ?1)";
        Ok(Self::sum(sqlx::query_as(select).bind(owner.0).bind(queue as i64).fetch_all(db).await?))
    }

    /// What has expired is purged only once the clock can be trusted, but takes no room meanwhile.
    pub async fn without_expired(
        self,
        db: &mut SqliteConnection,
        (owner, queue): (NodeId, Queue),
        now: Timestamp,
    ) -> sqlx::Result<Self> {
        // Grouping would sort them all in memory, so each of the three amounts has a query.
        let mut rows = Vec::new();
        for (is_everyones, is_in_one_queue) in [(true, false), (false, false), (false, true)] {
            let query = sqlx::query_as(
                "SELECT ?4, NOT ?4 AND NOT ?5, ?5, ifnull(sum(parcel), 0), ifnull(sum(size), 0),
                     ifnull(sum(1 - parcel), 0)
                 FROM (SELECT owner, queue, 1 AS parcel, size FROM parcels WHERE expires_at < ?3
                     UNION ALL SELECT owner, queue, 0, 0 FROM replay_records WHERE expires_at < ?3
                     UNION ALL SELECT owner, 0, 0, 0 FROM rate_records WHERE expires_at < ?3)
                 WHERE (?4 OR owner = ?1) AND (NOT ?5 OR queue = ?2)",
            );
            let query = query.bind(owner.0).bind(queue as i64).bind((now - DRIFT).unix());
            rows.push(query.bind(is_everyones).bind(is_in_one_queue).fetch_one(&mut *db).await?);
        }
        Ok(self.without(Self::sum(rows)))
    }

    /// Without one of the owner's parcels in the queue.
    pub fn without_parcel(self, size: u64) -> Self {
        let parcel = Amount { parcels: 1, bytes: size, records: 0 };
        self.without(Self { everyone: parcel, own: parcel, own_in_queue: parcel })
    }

    /// Each row says which of the three amounts it belongs to.
    fn sum(rows: Vec<(bool, bool, bool, i64, i64, i64)>) -> Self {
        let amount = |belongs: fn(&(bool, bool, bool, i64, i64, i64)) -> bool| {
            rows.iter().filter(|row| belongs(row)).fold(Amount::default(), |sum, row| Amount {
                parcels: sum.parcels + count(row.3),
                bytes: sum.bytes + count(row.4),
                records: sum.records + count(row.5),
            })
        };
        Self {
            everyone: amount(|row| row.0),
            own: amount(|row| row.1),
            own_in_queue: amount(|row| row.2),
        }
    }

    fn without(self, other: Self) -> Self {
        let less = |from: Amount, part: Amount| Amount {
            parcels: from.parcels.saturating_sub(part.parcels),
            bytes: from.bytes.saturating_sub(part.bytes),
            records: from.records.saturating_sub(part.records),
        };
        Self {
            everyone: less(self.everyone, other.everyone),
            own: less(self.own, other.own),
            own_in_queue: less(self.own_in_queue, other.own_in_queue),
        }
    }
}

impl Store {
    pub async fn fullness(&self, quota: Quota, now: Timestamp) -> Result<Fullness, StoreError> {
        let db = &mut *self.reader().await?;
        Ok(Fullness {
            bytes: self.noted(nearly_full(db, quota, Quota::byte_gauge, now).await)?,
            records: self.noted(nearly_full(db, quota, Quota::record_gauge, now).await)?,
        })
    }
}

/// Only the owner who has the most can be near its share.
async fn nearly_full(
    db: &mut SqliteConnection,
    quota: Quota,
    gauge: fn(&Quota, Usage) -> Gauge,
    now: Timestamp,
) -> sqlx::Result<Option<NearlyFull>> {
    let largest = match quota.role {
        Role::Private => {
            "SELECT owner, queue FROM (SELECT owner, queue, max(bytes) FROM usage WHERE owner != x'')
             UNION ALL SELECT owner, queue FROM (SELECT owner, queue, max(records) FROM usage WHERE owner != x'')"
        }
        Role::Internet => {
            "WITH homes AS NOT MATERIALIZED (SELECT owner, sum(bytes) AS bytes, sum(parcels) AS parcels
                 FROM usage WHERE owner != x'' GROUP BY owner)
             SELECT owner, 0 FROM (SELECT owner, max(bytes) FROM homes)
             UNION ALL SELECT owner, 0 FROM (SELECT owner, max(parcels) FROM homes)"
        }
    };
    let largest: Vec<(Option<Vec<u8>>, Option<i64>)> =
        sqlx::query_as(largest).fetch_all(&mut *db).await?;
    for (owner, queue) in largest {
        let Some(owner) = owner.and_then(node_id) else { continue };
        let queue =
            if queue == Some(Queue::Outbound as i64) { Queue::Outbound } else { Queue::Local };
        let usage = Usage::read(db, owner, queue).await?;
        if gauge(&quota, usage).nearly_full(owner).is_some() {
            let usage = usage.without_expired(db, (owner, queue), now).await?;
            if let Some(found) = gauge(&quota, usage).nearly_full(owner) {
                return Ok(Some(found));
            }
        }
    }
    Ok(None)
}
