//! What a carrier holds: one row in `carried` for each item, and its bytes in `carried_chunks`.

use async_trait::async_trait;

use super::columns::{count, integer};
use super::locks::Lock;
use super::pool::{Statement, Transaction};
use super::queues::record_loss;
use super::{PostgresStore, sql};
use crate::clock::Timestamp;
use crate::pki::NodeId;
use crate::store::carrying::{MAX_NOTES, decide};
use crate::store::limits::{ANSWER_TIME, MAX_DIGESTS, MAX_HOMES};
use crate::store::{
    CHUNK_SIZE, Carried, CarriedDigest, CarriedKind, CarriedState, CarriedTotals, CarryVerdict,
    Carrying, Loss, LossCause, NewCarried, RequestSeen, StoreError,
};

#[async_trait]
impl Carrying for PostgresStore {
    async fn carry(&self, new: NewCarried) -> Result<CarryVerdict, StoreError> {
        let mut transaction = self.pool.begin().await?;
        transaction.lock(Lock::Carrying).await?;
        let verdict = load(&mut transaction, &new).await?;
        transaction.commit().await?;
        self.feed.refresh().await.map(|()| verdict)
    }

    async fn carried(&self, now: Timestamp) -> Result<Vec<Carried>, StoreError> {
        Ok(self.pool.rows(listing(now)).await?.into_iter().filter_map(item).collect())
    }

    async fn read_carried(
        &self,
        item: &Carried,
        now: Timestamp,
    ) -> Result<Option<Vec<u8>>, StoreError> {
        let select = "SELECT checksum, coalesce((SELECT string_agg(data, '' ORDER BY start)
            FROM carried_chunks WHERE digest = $1), '') FROM carried WHERE digest = $1";
        // A second look tells a bad read from bytes that have changed.
        for _look in 0..2 {
            match self.pool.row::<(i64, Vec<u8>)>(sql!(select, item.digest)).await? {
                Some((checksum, bytes)) if checksum != i64::from(crc32fast::hash(&bytes)) => {}
                found => return Ok(found.map(|(_, bytes)| bytes)),
            }
        }
        let mut transaction = self.pool.begin().await?;
        let deleted =
            transaction.execute(sql!("DELETE FROM carried WHERE digest = $1", item.digest)).await?;
        record_loss(&mut transaction, &loss(deleted, "it was damaged on the disk"), now).await?;
        transaction.commit().await.map(|()| None)
    }

    async fn note_passed_on(&self, digests: &[CarriedDigest]) -> Result<(), StoreError> {
        let mut transaction = self.pool.begin().await?;
        transaction.lock(Lock::Carrying).await?;
        unload(&mut transaction, digests, true).await?;
        transaction.commit().await?;
        self.feed.refresh().await
    }

    async fn carried_states(
        &self,
        digests: &[CarriedDigest],
    ) -> Result<Vec<CarriedState>, StoreError> {
        let state = |is_passed_on| match is_passed_on {
            None => CarriedState::Unknown,
            Some(false) => CarriedState::Known,
            Some(true) => CarriedState::PassedOn,
        };
        Ok(self.pool.values(states(digests)).await?.into_iter().map(state).collect())
    }

    async fn carried_totals(&self, now: Timestamp) -> Result<CarriedTotals, StoreError> {
        let select = "SELECT count(*) FILTER (WHERE kind NOT IN (1, 2)), count(*) FILTER (WHERE kind IN (1, 2)),
            coalesce(sum(size), 0)::bigint FROM carried WHERE expires_at >= $1";
        let (cargoes, requests, bytes) =
            self.pool.row(sql!(select, now)).await?.unwrap_or((0, 0, 0));
        Ok(CarriedTotals {
            cargoes: count(cargoes),
            requests: count(requests),
            bytes: count(bytes),
        })
    }

    async fn requests_seen(&self, now: Timestamp) -> Result<Vec<RequestSeen>, StoreError> {
        let select =
            "SELECT home, gateway FROM carried_homes WHERE expires_at >= $1 ORDER BY rowid";
        let rows = self.pool.rows(sql!(select, now)).await?;
        Ok(rows.into_iter().map(|(home, gateway)| RequestSeen { home, gateway }).collect())
    }
}

type ItemRow =
    (CarriedDigest, i64, NodeId, NodeId, Option<String>, String, i64, Timestamp, Timestamp, i64);

fn listing(now: Timestamp) -> Statement {
    sql!(
        "SELECT digest, kind, sender, recipient, address, message_id, visit, created_at, expires_at, size
         FROM carried WHERE expires_at >= $1 ORDER BY rowid",
        now
    )
}

fn item(row: ItemRow) -> Option<Carried> {
    let (digest, kind, sender, recipient, address, message_id, visit, created_at, expires_at, size) =
        row;
    let kind = CarriedKind::ALL.into_iter().find(|known| *known as i64 == kind)?;
    let (visit, size) = (visit.cast_unsigned(), size.try_into().ok()?);
    Some(Carried {
        digest,
        kind,
        sender,
        recipient,
        address,
        message_id,
        visit,
        created_at,
        expires_at,
        size,
    })
}

/// Gives for each digest whether it has been passed on, or NULL if it is unknown.
fn states(digests: &[CarriedDigest]) -> Statement {
    sql!(
        "SELECT coalesce((SELECT is_passed_on FROM carried_digests WHERE digest = asked),
             (SELECT false FROM carried WHERE digest = asked))
         FROM unnest($1) WITH ORDINALITY AS given (asked, place) ORDER BY place",
        digests
    )
}

fn loss(cargoes: u64, detail: &str) -> Loss {
    Loss { cause: LossCause::Carried, parcels: cargoes, detail: detail.into() }
}

/// Stores a new item, if there is room.
async fn load(
    transaction: &mut Transaction<'_>,
    NewCarried { item: new, bytes, quota, now }: &NewCarried,
) -> Result<CarryVerdict, StoreError> {
    if let (Some::<bool>(_),) = transaction.one(states(&[new.digest])).await? {
        return Ok(CarryVerdict::NotNeeded);
    }
    let held: Vec<_> =
        transaction.rows(listing(*now)).await?.into_iter().filter_map(item).collect();
    let plan = match decide(new, &held, *quota) {
        Ok(plan) => plan,
        Err(verdict) => return Ok(verdict),
    };
    let dropped: Vec<_> = plan.superseded.iter().chain(&plan.evicted).map(|it| it.digest).collect();
    unload(transaction, &dropped, false).await?;
    record_loss(transaction, &loss(plan.evicted.len() as u64, "its home's share was full"), *now)
        .await?;
    let insert = sql!(
        "INSERT INTO carried VALUES (DEFAULT, $1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)",
        new.digest,
        new.kind as i64,
        new.sender,
        new.recipient,
        &new.address,
        &new.message_id,
        new.visit.cast_signed(),
        new.created_at,
        new.expires_at,
        integer(bytes.len()),
        i64::from(crc32fast::hash(bytes)),
    );
    transaction.execute(insert).await?;
    for (start, chunk) in (0_i64..).step_by(CHUNK_SIZE).zip(bytes.chunks(CHUNK_SIZE)) {
        let insert =
            sql!("INSERT INTO carried_chunks VALUES ($1, $2, $3)", new.digest, start, chunk);
        transaction.execute(insert).await?;
    }
    if new.kind.is_request() {
        remember_home(transaction, new).await?;
    }
    Ok(CarryVerdict::Stored)
}

/// Deletes items, and remembers their digests.
async fn unload(
    transaction: &mut Transaction<'_>,
    digests: &[CarriedDigest],
    is_passed_on: bool,
) -> Result<(), StoreError> {
    let unload = "WITH gone AS (DELETE FROM carried WHERE digest = ANY($1) RETURNING digest, expires_at),
        forgotten AS (DELETE FROM carried_digests WHERE rowid <= (SELECT max(rowid) FROM carried_digests) - $3)
        INSERT INTO carried_digests (digest, is_passed_on, expires_at) SELECT digest, $2, expires_at FROM gone";
    transaction.execute(sql!(unload, digests, is_passed_on, MAX_DIGESTS)).await.map(drop)
}

/// Notes who has asked whom, and forgets the oldest such notes beyond the limits.
async fn remember_home(
    transaction: &mut Transaction<'_>,
    request: &Carried,
) -> Result<(), StoreError> {
    let upsert = "INSERT INTO carried_homes VALUES (DEFAULT, $1, $2, $3)
        ON CONFLICT (home, gateway) DO UPDATE SET rowid = excluded.rowid, expires_at = $3";
    let until = request.expires_at + ANSWER_TIME;
    transaction.execute(sql!(upsert, request.sender, request.recipient, until)).await?;
    let forget = "DELETE FROM carried_homes WHERE rowid IN (
        (SELECT rowid FROM carried_homes WHERE home = $1 ORDER BY rowid DESC OFFSET $2)
        UNION (SELECT rowid FROM carried_homes ORDER BY rowid DESC OFFSET $3))";
    transaction.execute(sql!(forget, request.sender, integer(MAX_NOTES), MAX_HOMES)).await.map(drop)
}
