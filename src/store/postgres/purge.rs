//! Purging what has expired, in small steps. Every process does it, and each skips the rows that another
//! is deleting.

use super::pool::retrying;
use super::queues::record_loss;
use super::{PostgresStore, sql};
use crate::clock::{DRIFT, Timestamp};
use crate::store::{Loss, LossCause, OnProgress, StoreError};

/// How the rows of one table are purged.
struct Purge {
    /// Deletes a batch of the rows that expired before its argument. It counts them, and those of them
    /// that are a loss.
    delete: &'static str,
    loss: Option<(LossCause, &'static str)>,
}

macro_rules! purge {
    ($table:literal, $end:literal) => {
        purge!($table, $end, "false", None)
    };
    ($table:literal, $end:literal, $is_lost:literal, $loss:expr) => {
        Purge {
            delete: concat!(
                "WITH purged AS (DELETE FROM ",
                $table,
                " WHERE ctid = ANY(ARRAY(SELECT ctid FROM ",
                $table,
                " WHERE ",
                $end,
                " < $1 ORDER BY ",
                $end,
                " LIMIT 500 FOR UPDATE SKIP LOCKED)) RETURNING ",
                $is_lost,
                " AS is_lost) SELECT count(*), count(*) FILTER (WHERE is_lost) FROM purged"
            ),
            loss: $loss,
        }
    };
}

const TABLES: [Purge; 19] = [
    purge!("parcels", "expires_at", "true", Some((LossCause::Expired, ""))),
    purge!("carried", "expires_at", "kind = 0", Some((LossCause::Carried, "it expired"))),
    purge!("grants", "expires_at"),
    purge!("losses", "expires_at"),
    purge!("replay_records", "expires_at"),
    purge!("rate_records", "expires_at"),
    purge!("registrations", "not_after"),
    purge!("session_keys", "expires_at"),
    purge!("peer_keys", "expires_at"),
    purge!("acknowledgements", "expires_at"),
    purge!("ccas", "expires_at"),
    purge!("tunnel_tokens", "expires_at"),
    purge!("revoked_keys", "expires_at"),
    purge!("revocation_notices", "expires_at"),
    purge!("deauthorizations", "expires_at"),
    purge!("deauthorization_notices", "expires_at"),
    purge!("last_requests", "expires_at"),
    purge!("carried_digests", "expires_at"),
    purge!("carried_homes", "expires_at"),
];

impl PostgresStore {
    /// Deletes the rows of every table that had expired by `settled`, and returns how many there were.
    pub(super) async fn delete_expired(
        &self,
        settled: Timestamp,
        now: Timestamp,
        on_progress: OnProgress<'_>,
    ) -> Result<u64, StoreError> {
        let (cutoff, mut purged) = (settled - DRIFT, 0);
        for table in &TABLES {
            while let deleted @ 1.. = retrying(|| self.delete_batch(table, cutoff, now)).await? {
                purged += deleted;
                on_progress();
            }
        }
        Ok(purged)
    }

    async fn delete_batch(
        &self,
        table: &Purge,
        cutoff: Timestamp,
        now: Timestamp,
    ) -> Result<u64, StoreError> {
        let mut transaction = self.pool.begin().await?;
        let (deleted, lost): (i64, i64) = transaction.one(sql!(table.delete, cutoff)).await?;
        if let Some((cause, detail)) = table.loss.filter(|_| lost > 0) {
            let loss = Loss { cause, parcels: lost.unsigned_abs(), detail: detail.into() };
            record_loss(&mut transaction, &loss, now).await?;
        }
        transaction.commit().await.map(|()| deleted.unsigned_abs())
    }

    /// Deletes the chunks of parcels that were deleted a while ago, and what dead processes have left.
    pub(super) async fn sweep(&self, on_progress: OnProgress<'_>) -> Result<(), StoreError> {
        let chunks = "WITH swept AS (
                DELETE FROM discarded WHERE parcel = ANY(ARRAY(SELECT parcel FROM discarded
                    WHERE since < now() - interval '10 minutes' LIMIT 8 FOR UPDATE SKIP LOCKED))
                RETURNING parcel),
            freed AS (DELETE FROM chunks WHERE parcel = ANY(ARRAY(SELECT parcel FROM swept)))
            SELECT FROM swept";
        while self.pool.execute(sql!(chunks)).await? > 0 {
            on_progress();
        }
        let remains = "WITH freed AS (DELETE FROM leases WHERE subject IN (
                SELECT subject FROM leases WHERE held_until < now() - interval '1 day' FOR UPDATE SKIP LOCKED))
            DELETE FROM processes WHERE id IN (
                SELECT id FROM processes WHERE alive_until < now() - interval '1 day' FOR UPDATE SKIP LOCKED)";
        self.pool.execute(sql!(remains)).await.map(drop)
    }
}
