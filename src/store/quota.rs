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

    /// One owner's bytes in one queue, against `owner_bytes`. It puts no limit on the total.
    fn queue_gauge(&self, usage: Usage) -> Gauge {
        Gauge { used: 0, limit: u64::MAX, own: usage.own_in_queue.bytes, share: self.owner_bytes }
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

impl Amount {
    fn from_row((parcels, bytes, records): (i64, i64, i64)) -> Self {
        Self { parcels: count(parcels), bytes: count(bytes), records: count(records) }
    }

    fn plus(self, more: Self) -> Self {
        self.combine(more, u64::saturating_add)
    }

    fn minus(self, part: Self) -> Self {
        self.combine(part, u64::saturating_sub)
    }

    fn combine(self, other: Self, operation: fn(u64, u64) -> u64) -> Self {
        Self {
            parcels: operation(self.parcels, other.parcels),
            bytes: operation(self.bytes, other.bytes),
            records: operation(self.records, other.records),
        }
    }
}

impl Usage {
    pub async fn read(
        db: &mut SqliteConnection,
        owner: NodeId,
        queue: Queue,
    ) -> sqlx::Result<Self> {
        let select = "SELECT owner = x'', queue = ?, parcels, bytes, records FROM usage WHERE owner IN (x'', ?)";
        let rows = sqlx::query_as(select).bind(queue as i64).bind(owner.0).fetch_all(db).await?;
        let mut usage = Self::default();
        for (is_everyones, is_in_queue, parcels, bytes, records) in rows {
            let amount = Amount::from_row((parcels, bytes, records));
            if is_everyones {
                usage.everyone = usage.everyone.plus(amount);
            } else {
                usage.own = usage.own.plus(amount);
                usage.own_in_queue = if is_in_queue { amount } else { usage.own_in_queue };
            }
        }
        Ok(usage)
    }

    /// What has expired is purged only once the clock can be trusted, but takes no room meanwhile.
    pub async fn without_expired(
        self,
        db: &mut SqliteConnection,
        (owner, queue): (NodeId, Queue),
        now: Timestamp,
    ) -> sqlx::Result<Self> {
        // Grouping would sort them all in memory, so each amount has a query of its own.
        Ok(Self {
            everyone: self.everyone.minus(expired(db, None, None, now).await?),
            own: self.own.minus(expired(db, Some(owner), None, now).await?),
            own_in_queue: self
                .own_in_queue
                .minus(expired(db, Some(owner), Some(queue), now).await?),
        })
    }

    /// Without one of the owner's parcels in the queue.
    pub fn without_parcel(self, size: u64) -> Self {
        let [everyone, own, own_in_queue] = [self.everyone, self.own, self.own_in_queue]
            .map(|amount| amount.minus(Amount { parcels: 1, bytes: size, records: 0 }));
        Self { everyone, own, own_in_queue }
    }
}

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
    query.bind(queue.map(|queue| queue as i64)).fetch_one(db).await.map(Amount::from_row)
}

impl Store {
    pub async fn fullness(&self, quota: Quota, now: Timestamp) -> Result<Fullness, StoreError> {
        let db = &mut *self.reader().await?;
        let bytes = match self.noted(nearly_full(db, quota, Quota::byte_gauge, now).await)? {
            None if quota.owner_bytes < u64::MAX => {
                self.noted(nearly_full(db, quota, Quota::queue_gauge, now).await)?
            }
            found => found,
        };
        Ok(Fullness {
            bytes,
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
             UNION ALL SELECT owner, 0 FROM (SELECT owner, max(parcels) FROM homes)
             UNION ALL SELECT owner, queue FROM (SELECT owner, queue, max(bytes) FROM usage WHERE owner != x'')"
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
