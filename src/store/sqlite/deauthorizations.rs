//! The PDAs that have been withdrawn, which `admit` enforces, and the notices that we have given of
//! our own. Nothing of them is kept in memory.

use async_trait::async_trait;
use serde_json::json;
use sqlx::SqliteConnection;

use super::SqliteStore;
use super::change::{Change, Sql};
use super::columns::{count, integer, json_list, node_id};
use crate::clock::{DRIFT, Timestamp};
use crate::pki::{NodeId, SerialNumber};
use crate::store::{ChannelEnds, StoreError, Told, Withdrawal, Withdrawals, WithdrawnPda};

/// Starts a statement whose first argument is a [`pda_list`], which it can read as `given`.
macro_rules! with_given {
    ($statement:literal) => {
        concat!(
            "WITH given (endpoint, serial, expires_at) AS (
                 SELECT unhex(value ->> 0), unhex(value ->> 1), max(value ->> 2)
                 FROM json_each(?1) GROUP BY 1, 2) ",
            $statement
        )
    };
}

#[async_trait]
impl Withdrawals for SqliteStore {
    async fn withdraw(
        &self,
        owner: NodeId,
        pdas: &[WithdrawnPda],
        limit: u64,
    ) -> Result<Withdrawal, StoreError> {
        let (is_own, pdas) = (pdas.iter().any(|pda| pda.endpoint == owner), pda_list(pdas));
        let query = sqlx::query(with_given!(
            "SELECT 1 FROM given WHERE NOT EXISTS (SELECT 1 FROM deauthorizations
                 WHERE owner = ?2 AND endpoint = given.endpoint AND serial = given.serial
                     AND expires_at >= given.expires_at)"
        ));
        let query = query.bind(&pdas).bind(owner.0);
        if self.after_read(query.fetch_optional(&mut *self.reader().await?).await)?.is_none() {
            return Ok(Withdrawal::AlreadyKnown);
        }
        let changes = self.changes.clone();
        let announce = move |_: &Withdrawal| {
            if is_own {
                changes.announce_trust();
            }
        };
        self.write_then(Withdrawing { owner, pdas, limit }, announce).await
    }

    async fn unanswered_withdrawals(
        &self,
        ends: ChannelEnds,
        shipped_since: Option<Timestamp>,
        limit: usize,
        now: Timestamp,
    ) -> Result<Vec<WithdrawnPda>, StoreError> {
        let query = sqlx::query_as(
            "SELECT endpoint, serial, expires_at FROM deauthorizations AS own
             WHERE owner = endpoint AND expires_at >= ? AND NOT EXISTS (
                 SELECT 1 FROM deauthorization_notices
                 WHERE endpoint = own.endpoint AND serial = own.serial AND node = ? AND peer = ?
                     AND (is_answered OR noted_at < ?))
             ORDER BY owner, endpoint, serial LIMIT ?",
        );
        let query = query.bind((now - DRIFT).unix()).bind(ends.own.0).bind(ends.peer.0);
        let query = query.bind(shipped_since.map(Timestamp::unix)).bind(integer(limit));
        let rows = self.after_read(query.fetch_all(&mut *self.reader().await?).await)?;
        let pda = |(endpoint, serial, end): (Vec<u8>, Vec<u8>, i64)| {
            // A damaged serial number must not be taken for another, nor for all of them.
            let number = SerialNumber::new(&serial);
            if number.as_ref().map_or(&[][..], SerialNumber::as_bytes) != serial {
                return None;
            }
            let (endpoint, expires_at) = (node_id(endpoint)?, Timestamp::from_unix(end));
            Some(WithdrawnPda { endpoint, serial: number, expires_at })
        };
        Ok(rows.into_iter().filter_map(pda).collect())
    }

    async fn note_told(
        &self,
        ends: ChannelEnds,
        pdas: &[WithdrawnPda],
        told: Told,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        let upsert = with_given!(
            "INSERT INTO deauthorization_notices
             SELECT endpoint, serial, ?2, ?3, ?4, ?5, expires_at FROM given WHERE true
             ON CONFLICT DO UPDATE SET is_answered = ?4, noted_at = ?5 WHERE ?4"
        );
        let change = Sql::new(upsert, |query| {
            let query = query.bind(pda_list(pdas)).bind(ends.own.0).bind(ends.peer.0);
            query.bind(told == Told::Answered).bind(now.unix())
        });
        self.write(change).await.map(drop)
    }

    async fn forget_told(
        &self,
        endpoint: NodeId,
        serial: &SerialNumber,
        before: Timestamp,
    ) -> Result<(), StoreError> {
        let delete = "DELETE FROM deauthorization_notices WHERE endpoint = ? AND serial = ? AND noted_at < ?";
        let change = Sql::new(delete, |query| {
            query.bind(endpoint.0).bind(serial.as_bytes()).bind(before.unix())
        });
        let changes = self.changes.clone();
        let announce = move |rows: &u64| {
            if *rows > 0 {
                changes.announce_trust();
            }
        };
        self.write_then(change, announce).await.map(drop)
    }
}

/// The change that stores withdrawn PDAs, and deletes the parcels that wait under them.
struct Withdrawing {
    owner: NodeId,
    /// A [`pda_list`].
    pdas: String,
    limit: u64,
}

impl Change for Withdrawing {
    type Outcome = Withdrawal;

    async fn apply(&self, db: &mut SqliteConnection) -> sqlx::Result<Withdrawal> {
        let counts = sqlx::query_as(with_given!(
            "SELECT (SELECT count(*) FROM deauthorizations WHERE owner = ?2), count(*) FROM given
             WHERE NOT EXISTS (SELECT 1 FROM deauthorizations
                 WHERE owner = ?2 AND endpoint = given.endpoint AND serial = given.serial)"
        ));
        let (known, new) = counts.bind(&self.pdas).bind(self.owner.0).fetch_one(&mut *db).await?;
        if count(known) + count(new) > self.limit {
            return Ok(Withdrawal::TooMany);
        }
        let upsert = sqlx::query(with_given!(
            "INSERT INTO deauthorizations SELECT ?2, * FROM given WHERE true
             ON CONFLICT DO UPDATE SET expires_at = max(expires_at, excluded.expires_at)"
        ));
        upsert.bind(&self.pdas).bind(self.owner.0).execute(&mut *db).await?;
        // The search reads all that waits for the owner. Only a new record may cause it, since there
        // is a limit on those, and none on how often an expiry can be moved.
        if new == 0 {
            return Ok(Withdrawal::Stored { parcels_deleted: 0 });
        }
        // Parcels for our own apps have no names, so they stay. A node's id is a version digit,
        // followed by its digest in hex.
        let delete = sqlx::query(
            "DELETE FROM parcels WHERE id IN (
                 SELECT id FROM parcels INDEXED BY parcels_by_owner
                     CROSS JOIN named_parcels AS name ON parcel = id
                     CROSS JOIN deauthorizations AS withdrawn
                 WHERE queue = 0 AND parcels.owner = ?1 AND withdrawn.owner = ?1
                     AND endpoint = unhex(substr(recipient_id, 2))
                     AND withdrawn.serial IN (name.serial, x'')
                     AND withdrawn.expires_at >= received_at - ?2)",
        );
        let delete = delete.bind(self.owner.0).bind(integer(DRIFT.as_secs()));
        Ok(Withdrawal::Stored { parcels_deleted: delete.execute(db).await?.rows_affected() })
    }
}

/// Encodes PDAs as one JSON argument.
fn pda_list(pdas: &[WithdrawnPda]) -> String {
    json_list(pdas.iter().map(|WithdrawnPda { endpoint, serial, expires_at }| {
        let serial = serial.as_ref().map_or(&[][..], SerialNumber::as_bytes);
        json!([hex::encode(endpoint.0), hex::encode(serial), expires_at.unix()])
    }))
}
