//! Whether the queues and the replay table have room for a parcel.

use sqlx::SqliteConnection;

use super::admit::integer;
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

/// Bytes and records: everyone's, and then the owner's.
pub(super) type Usage = [i64; 4];

impl NewParcel {
    /// The highest usage that leaves room for it.
    pub(super) fn ceiling(&self) -> Usage {
        let Quota { bytes, records, share_percent, owner_bytes } = self.quota;
        let share = |whole: u64| integer(whole.saturating_mul(share_percent.into()).div_ceil(100));
        let size = integer(self.parcel.bytes().len());
        let own_bytes = share(bytes).min(integer(owner_bytes));
        [integer(bytes) - size, integer(records) - 1, own_bytes - size, share(records) - 1]
    }

    pub(super) fn exceeded(&self, usage: Usage) -> Option<Admitted> {
        let ceiling = self.ceiling();
        match std::array::from_fn(|index| usage[index] > ceiling[index]) {
            [true, _, _, _] => Some(Admitted::QueueFull),
            [_, _, true, _] => Some(Admitted::ShareFull),
            [_, true, _, _] | [_, _, _, true] => Some(Admitted::ReplayTableFull),
            _ => None,
        }
    }

    /// What has expired is purged only once the clock can be trusted, but must not block meanwhile.
    pub(super) async fn discount_expired(
        &self,
        db: &mut SqliteConnection,
        usage: &mut Usage,
    ) -> sqlx::Result<()> {
        let expired: (i64, i64, i64, i64) = sqlx::query_as(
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
        .await?;
        usage.iter_mut().zip(Usage::from(expired)).for_each(|(used, expired)| *used -= expired);
        Ok(())
    }
}
