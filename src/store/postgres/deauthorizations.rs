//! The PDAs that have been withdrawn, which `admit` enforces, and the notices that we have given of our own.

use async_trait::async_trait;

use super::columns::{count, integer};
use super::pool::{Statement, retrying};
use super::{PostgresStore, sql};
use crate::clock::{DRIFT, Timestamp};
use crate::pki::{NodeId, SerialNumber};
use crate::store::{ChannelEnds, StoreError, Told, Withdrawal, Withdrawals, WithdrawnPda};

/// Makes a statement that can read a list of PDAs as `given`. Its own arguments start at `$4`.
macro_rules! with_given {
    ($pdas:expr, $statement:literal $(, $argument:expr)*) => {
        bind_pdas(
            sql!(concat!(
                "WITH given AS (SELECT endpoint, serial, max(expires_at) AS expires_at
                     FROM unnest($1, $2, $3) AS pda (endpoint, serial, expires_at) GROUP BY 1, 2) ",
                $statement
            )),
            $pdas,
        )$(.bind($argument))*
    };
}

fn bind_pdas(statement: Statement, pdas: &[WithdrawnPda]) -> Statement {
    let serials =
        pdas.iter().map(|pda| pda.serial.as_ref().map_or(&[][..], SerialNumber::as_bytes));
    statement
        .bind(Vec::from_iter(pdas.iter().map(|pda| pda.endpoint)))
        .bind(Vec::from_iter(serials))
        .bind(Vec::from_iter(pdas.iter().map(|pda| pda.expires_at)))
}

#[async_trait]
impl Withdrawals for PostgresStore {
    async fn withdraw(
        &self,
        owner: NodeId,
        pdas: &[WithdrawnPda],
        limit: u64,
    ) -> Result<Withdrawal, StoreError> {
        let withdrawal = retrying(|| self.try_to_withdraw(owner, pdas, limit)).await?;
        self.feed.refresh().await.map(|()| withdrawal)
    }

    async fn unanswered_withdrawals(
        &self,
        ends: ChannelEnds,
        shipped_since: Option<Timestamp>,
        limit: usize,
        now: Timestamp,
    ) -> Result<Vec<WithdrawnPda>, StoreError> {
        let select = "SELECT endpoint, serial, expires_at FROM deauthorizations AS own
            WHERE owner = endpoint AND expires_at >= $1 AND NOT EXISTS (
                SELECT FROM deauthorization_notices
                WHERE endpoint = own.endpoint AND serial = own.serial AND node = $2 AND peer = $3
                    AND (is_answered OR noted_at < $4))
            ORDER BY owner, endpoint, serial LIMIT $5";
        let select = sql!(select, now - DRIFT, ends.own, ends.peer, shipped_since, integer(limit));
        let pda = |(endpoint, serial, expires_at): (_, Vec<u8>, _)| WithdrawnPda {
            endpoint,
            serial: SerialNumber::new(&serial),
            expires_at,
        };
        Ok(self.pool.rows(select).await?.into_iter().map(pda).collect())
    }

    async fn note_told(
        &self,
        ends: ChannelEnds,
        pdas: &[WithdrawnPda],
        told: Told,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        let upsert = with_given!(
            pdas,
            "INSERT INTO deauthorization_notices SELECT endpoint, serial, $4, $5, $6, $7, expires_at FROM given
             ON CONFLICT (endpoint, serial, node, peer) DO UPDATE SET is_answered = $6, noted_at = $7 WHERE $6",
            ends.own,
            ends.peer,
            told == Told::Answered,
            now
        );
        self.pool.execute(upsert).await.map(drop)
    }

    async fn forget_told(
        &self,
        endpoint: NodeId,
        serial: &SerialNumber,
        before: Timestamp,
    ) -> Result<(), StoreError> {
        let delete = "DELETE FROM deauthorization_notices WHERE endpoint = $1 AND serial = $2 AND noted_at < $3";
        self.pool.execute(sql!(delete, endpoint, serial.as_bytes(), before)).await?;
        self.feed.refresh().await
    }
}

impl PostgresStore {
    async fn try_to_withdraw(
        &self,
        owner: NodeId,
        pdas: &[WithdrawnPda],
        limit: u64,
    ) -> Result<Withdrawal, StoreError> {
        let mut transaction = self.pool.begin().await?;
        // Admission holds the same lock, so no parcel can slip in behind the withdrawal.
        transaction.lock_owner(owner).await?;
        let counts = with_given!(
            pdas,
            "SELECT (SELECT count(*) FROM deauthorizations WHERE owner = $4),
                 count(*) FILTER (WHERE known.owner IS NULL),
                 count(*) FILTER (WHERE known.expires_at < given.expires_at)
             FROM given LEFT JOIN deauthorizations AS known
                 ON (known.owner, known.endpoint, known.serial) = ($4, given.endpoint, given.serial)",
            owner
        );
        let (known, new, longer): (i64, i64, i64) = transaction.one(counts).await?;
        if new + longer == 0 {
            return transaction.commit().await.map(|()| Withdrawal::AlreadyKnown);
        } else if count(known + new) > limit {
            return transaction.commit().await.map(|()| Withdrawal::TooMany);
        }
        let upsert = with_given!(
            pdas,
            "INSERT INTO deauthorizations AS known SELECT $4, * FROM given
             ON CONFLICT (owner, endpoint, serial) DO UPDATE
             SET expires_at = greatest(known.expires_at, excluded.expires_at)",
            owner
        );
        transaction.execute(upsert).await?;
        // The search reads all that waits for the owner, so only a new record may cause it. A node's id
        // is a version digit, followed by its digest in hex.
        let delete = "DELETE FROM parcels USING deauthorizations AS withdrawn
            WHERE $3 AND parcels.owner = $1 AND queue = 0 AND created_at IS NOT NULL AND withdrawn.owner = $1
                AND encode(endpoint, 'hex') = lower(substr(recipient_id, 2))
                AND withdrawn.serial IN (parcels.serial, '') AND withdrawn.expires_at >= received_at - $2";
        let delete = sql!(delete, owner, integer(DRIFT.as_secs()), new > 0);
        let parcels_deleted = transaction.execute(delete).await?;
        transaction.commit().await.map(|()| Withdrawal::Stored { parcels_deleted })
    }
}
