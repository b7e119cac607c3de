//! Whether the queues and the replay table have room for a parcel.

use sqlx::SqliteConnection;

use super::database::integer;
use super::{Admitted, NewParcel};
use crate::clock::DRIFT;

#[derive(Clone, Copy, Debug)]
pub struct Quota {
    pub bytes: u64,
    /// Replay and rate records together.
    pub records: u64,
    /// How much of either one owner may take in one queue.
    pub share_percent: u8,
    /// A further limit on that.
    pub owner_bytes: u64,
}

/// Everyone's, and the owner's in one queue.
#[derive(Clone, Copy)]
pub(super) struct Usage {
    pub bytes: i64,
    pub records: i64,
    pub own_bytes: i64,
    pub own_records: i64,
}

impl Usage {
    pub const UNLIMITED: Self =
        Self { bytes: i64::MAX, records: i64::MAX, own_bytes: i64::MAX, own_records: i64::MAX };

    fn over(self, ceiling: Self) -> Option<Admitted> {
        if self.bytes > ceiling.bytes {
            Some(Admitted::QueueFull)
        } else if self.own_bytes > ceiling.own_bytes {
            Some(Admitted::ShareFull)
        } else {
            (self.records > ceiling.records || self.own_records > ceiling.own_records)
                .then_some(Admitted::ReplayTableFull)
        }
    }

    fn without(self, other: Self) -> Self {
        Self {
            bytes: self.bytes - other.bytes,
            records: self.records - other.records,
            own_bytes: self.own_bytes - other.own_bytes,
            own_records: self.own_records - other.own_records,
        }
    }
}

impl From<(i64, i64, i64, i64)> for Usage {
    fn from((bytes, records, own_bytes, own_records): (i64, i64, i64, i64)) -> Self {
        Self { bytes, records, own_bytes, own_records }
    }
}

impl NewParcel {
    /// The highest usage that leaves room for it.
    pub(super) fn ceiling(&self) -> Usage {
        let Quota { bytes, records, share_percent, owner_bytes } = self.quota;
        let share = |whole: u64| integer(whole.saturating_mul(share_percent.into()).div_ceil(100));
        let size = integer(self.parcel.bytes().len());
        Usage {
            bytes: integer(bytes) - size,
            records: integer(records) - 1,
            own_bytes: share(bytes).min(integer(owner_bytes)) - size,
            own_records: share(records) - 1,
        }
    }

    /// `freed` is the size of a parcel that it replaces.
    pub(super) async fn limit_in_the_way(
        &self,
        db: &mut SqliteConnection,
        freed: i64,
    ) -> sqlx::Result<Option<Admitted>> {
        let freed = Usage { bytes: freed, records: 0, own_bytes: freed, own_records: 0 };
        let usage = self.usage(db).await?.without(freed);
        if usage.over(self.ceiling()).is_none() {
            return Ok(None);
        }
        // What has expired is purged only once the clock can be trusted, but must not block meanwhile.
        Ok(usage.without(self.expired(db).await?).over(self.ceiling()))
    }

    async fn usage(&self, db: &mut SqliteConnection) -> sqlx::Result<Usage> {
        sqlx::query_as::<_, (i64, i64, i64, i64)>(
            "SELECT everyone.bytes, everyone.records, ifnull(own.bytes, 0), ifnull(own.records, 0)
             FROM (SELECT ifnull(sum(bytes), 0) AS bytes, ifnull(sum(records), 0) AS records
                 FROM usage WHERE owner = x'') AS everyone
             LEFT JOIN usage AS own ON own.owner = ? AND own.queue = ?",
        )
        .bind(self.owner.0)
        .bind(self.destination.queue() as i64)
        .fetch_one(db)
        .await
        .map(Usage::from)
    }

    async fn expired(&self, db: &mut SqliteConnection) -> sqlx::Result<Usage> {
        sqlx::query_as::<_, (i64, i64, i64, i64)>(
            "SELECT ifnull(sum(size), 0), ifnull(sum(record), 0),
                 ifnull(sum(size * is_own), 0), ifnull(sum(record * is_own), 0)
             FROM (SELECT size, record, owner = ?2 AND queue = ?3 AS is_own FROM (
                 SELECT owner, queue, size, 0 AS record FROM parcels WHERE expires_at < ?1
                 UNION ALL SELECT owner, queue, 0, 1 FROM replay_records WHERE expires_at < ?1
                 UNION ALL SELECT owner, 0, 0, 1 FROM rate_records WHERE expires_at < ?1))",
        )
        .bind((self.now - DRIFT).unix())
        .bind(self.owner.0)
        .bind(self.destination.queue() as i64)
        .fetch_one(db)
        .await
        .map(Usage::from)
    }
}
