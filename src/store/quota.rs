//! Whether the queues and the replay table have room for a parcel, and how near they are to full.

use crate::pki::NodeId;

/// The limits on what is stored.
#[derive(Clone, Copy, Debug)]
pub struct Quota {
    pub sharing: Sharing,
    /// The size of all queued parcels together.
    pub bytes: u64,
    /// The number of replay records and rate records together.
    pub records: u64,
    /// One owner's share of each of those.
    pub share_percent: u8,
    /// A further limit on what one owner may have in one queue.
    pub owner_bytes: u64,
}

/// What an owner's share is a percentage of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    /// Each app may have a fixed part of the whole, in each of the two queues.
    AmongApps,
    /// A home's two queues count together, and it may have a part of what the other homes leave
    /// free, so that greedy homes always leave room for a quiet one. Only the records of queued
    /// parcels count, since the others can be forgotten.
    AmongHomes,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Amount {
    pub parcels: u64,
    pub bytes: u64,
    pub records: u64,
}

/// What is stored, as it bears on one owner and one queue.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Usage {
    pub everyone: Amount,
    /// The owner's, in both queues.
    pub own: Amount,
    pub own_in_queue: Amount,
}

/// The limit that a parcel would exceed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Obstacle {
    Queue,
    QueueShare,
    ReplayTable,
    ReplayShare,
}

/// How much of one limit is used, by everyone and by one owner.
#[derive(Clone, Copy)]
pub(super) struct Gauge {
    used: u64,
    limit: u64,
    own: u64,
    share: u64,
}

/// A limit that is at least 90% used.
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
    /// What stands in the way of one more parcel of this size, if anything.
    pub(super) fn obstacle(&self, usage: Usage, size: u64) -> Option<Obstacle> {
        let (bytes, records) = (self.byte_gauge(usage), self.record_gauge(usage));
        if bytes.used + size > bytes.limit {
            Some(Obstacle::Queue)
        } else if bytes.own + size > bytes.share
            || usage.own_in_queue.bytes + size > self.owner_bytes
        {
            Some(Obstacle::QueueShare)
        } else if records.used >= records.limit {
            Some(Obstacle::ReplayTable)
        } else {
            (records.own >= records.share).then_some(Obstacle::ReplayShare)
        }
    }

    /// Totals that cannot exceed the whole or a share of it, however they are divided among the
    /// owners. While everyone together stays within them, and the owner within `owner_bytes`, a back
    /// end may store a parcel without asking [`Self::obstacle`], and need forget no record.
    pub(super) fn safe_totals(&self) -> Amount {
        let share = |limit: u64| limit.saturating_mul(self.share_percent.into()) / 100;
        let records = match self.sharing {
            Sharing::AmongApps => share(self.records),
            // A home's share counts only its queued parcels, and a busy table is mostly other records.
            Sharing::AmongHomes => self.records,
        };
        Amount { parcels: share(self.records), bytes: share(self.bytes), records }
    }

    pub(super) fn byte_gauge(&self, usage: Usage) -> Gauge {
        self.gauge(self.bytes, usage, |amount| amount.bytes)
    }

    /// One owner's bytes in one queue, against `owner_bytes`. It puts no limit on the total.
    pub(super) fn queue_gauge(&self, usage: Usage) -> Gauge {
        Gauge { used: 0, limit: u64::MAX, own: usage.own_in_queue.bytes, share: self.owner_bytes }
    }

    pub(super) fn record_gauge(&self, usage: Usage) -> Gauge {
        match self.sharing {
            Sharing::AmongApps => self.gauge(self.records, usage, |amount| amount.records),
            Sharing::AmongHomes => self.gauge(self.records, usage, |amount| amount.parcels),
        }
    }

    fn gauge(&self, limit: u64, usage: Usage, measure: fn(Amount) -> u64) -> Gauge {
        let used = measure(usage.everyone);
        let (own, shared) = match self.sharing {
            Sharing::AmongApps => (measure(usage.own_in_queue), limit),
            Sharing::AmongHomes => {
                (measure(usage.own), (limit + measure(usage.own)).saturating_sub(used))
            }
        };
        let share = shared.saturating_mul(self.share_percent.into()).div_ceil(100);
        Gauge { used, limit, own, share }
    }
}

impl Gauge {
    pub fn nearly_full(self, owner: NodeId) -> Option<NearlyFull> {
        let is_near = |used: u64, limit: u64| used.saturating_mul(10) >= limit.saturating_mul(9);
        let share = is_near(self.own, self.share).then_some(NearlyFull::ShareOf(owner));
        is_near(self.used, self.limit).then_some(NearlyFull::Whole).or(share)
    }
}

impl Amount {
    pub fn plus(self, more: Self) -> Self {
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
    pub fn minus(self, part: Self) -> Self {
        Self {
            everyone: self.everyone.minus(part.everyone),
            own: self.own.minus(part.own),
            own_in_queue: self.own_in_queue.minus(part.own_in_queue),
        }
    }

    /// The usage once one of the owner's parcels has left the queue.
    pub fn without_parcel(self, size: u64) -> Self {
        let parcel = Amount { parcels: 1, bytes: size, records: 0 };
        self.minus(Self { everyone: parcel, own: parcel, own_in_queue: parcel })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn amounts() -> impl Strategy<Value = Amount> {
        (0..8_u64, 0..300_u64, 0..8_u64).prop_map(|(parcels, bytes, records)| Amount {
            parcels,
            bytes,
            records,
        })
    }

    /// Beyond the safe totals, storing a parcel takes five statements in place of one.
    #[test]
    fn neither_a_small_quota_for_each_home_nor_old_records_lower_the_safe_totals() {
        let sharing = Sharing::AmongHomes;
        let quota = Quota { sharing, bytes: 1000, records: 80, share_percent: 50, owner_bytes: 10 };
        let Amount { parcels, bytes, records } = quota.safe_totals();
        assert_eq!((parcels, bytes, records), (40, 500, 80));
    }

    proptest! {
        #![proptest_config(seeded(20_000))]

        #[test]
        fn within_the_safe_totals_nothing_stands_in_the_way(
            (own_in_queue, own_elsewhere, others) in (amounts(), amounts(), amounts()),
            (bytes, records, owner_bytes, size) in (1..2000_u64, 1..60_u64, 1..2000_u64, 1..99_u64),
            (share_percent, is_among_homes) in (1..=100_u8, any::<bool>()),
        ) {
            let sharing = if is_among_homes { Sharing::AmongHomes } else { Sharing::AmongApps };
            let quota = Quota { sharing, bytes, records, share_percent, owner_bytes };
            let own = own_in_queue.plus(own_elsewhere);
            let (everyone, safe) = (own.plus(others), quota.safe_totals());
            let is_safe = everyone.parcels < safe.parcels
                && everyone.records < safe.records
                && everyone.bytes + size <= safe.bytes
                && own.bytes + size <= owner_bytes;
            let obstacle = quota.obstacle(Usage { everyone, own, own_in_queue }, size);
            prop_assert!(!is_safe || obstacle.is_none(), "{obstacle:?}");
        }
    }
}
