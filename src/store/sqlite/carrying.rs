//! What a carrier holds: one row in `carried` for each item, and its bytes in `carried_chunks`.

use std::sync::Arc;

use async_trait::async_trait;
use sqlx::SqliteConnection;

use super::SqliteStore;
use super::change::{Change, Sql};
use super::columns::{Text, count, integer, json_list, node_id};
use super::database::forget_cached_pages;
use super::departure::DatedLoss;
use super::reserve::Reserve;
use crate::clock::Timestamp;
use crate::message::MAX_MESSAGE_SIZE;
use crate::store::carrying::{MAX_NOTES, decide};
use crate::store::limits::{ANSWER_TIME, MAX_DIGESTS, MAX_HOMES};
use crate::store::{
    CHUNK_SIZE, Carried, CarriedDigest, CarriedKind, CarriedState, CarriedTotals, CarryVerdict,
    Carrying, Loss, LossCause, NewCarried, OnProgress, RequestSeen, StoreError,
};

#[async_trait]
impl Carrying for SqliteStore {
    async fn carry(&self, new: NewCarried) -> Result<CarryVerdict, StoreError> {
        let changes = self.changes.clone();
        let announce = move |verdict: &CarryVerdict| {
            if *verdict == CarryVerdict::Stored {
                changes.announce_carried(0);
            }
        };
        self.write_then(Loading { new, reserve: self.reserve.clone() }, announce).await
    }

    async fn carried(&self, now: Timestamp) -> Result<Vec<Carried>, StoreError> {
        self.after_read(list(&mut *self.reader().await?, now).await)
    }

    async fn read_carried(
        &self,
        item: &Carried,
        now: Timestamp,
    ) -> Result<Option<Vec<u8>>, StoreError> {
        // A second look, past the caches, tells a bad read from bytes that have changed.
        for _look in 0..2 {
            let bytes = self.carried_bytes(item).await?;
            let query = sqlx::query_scalar("SELECT checksum FROM carried WHERE digest = ?");
            let row = query.bind(item.digest).fetch_optional(&mut *self.reader().await?).await;
            let Some::<i64>(checksum) = self.after_read(row)? else { return Ok(None) };
            if checksum == i64::from(crc32fast::hash(&bytes)) {
                return Ok(Some(bytes));
            }
            self.after_read(forget_cached_pages(&mut *self.reader().await?).await)?;
            self.file.drop_from_cache();
        }
        self.write(Damaged { digest: item.digest, now }).await.map(|()| None)
    }

    async fn note_passed_on(&self, digests: &[CarriedDigest]) -> Result<(), StoreError> {
        let changes = self.changes.clone();
        let announce = move |_: &u64| changes.announce_carried(1);
        self.write_then(unloading(digests.iter(), true), announce).await.map(drop)
    }

    async fn carried_states(
        &self,
        digests: &[CarriedDigest],
    ) -> Result<Vec<CarriedState>, StoreError> {
        self.after_read(states(&mut *self.reader().await?, digests).await)
    }

    async fn carried_totals(&self, now: Timestamp) -> Result<CarriedTotals, StoreError> {
        let query = sqlx::query_as(
            "SELECT count(*), ifnull(sum(kind IN (1, 2)), 0), ifnull(sum(size), 0)
             FROM carried WHERE expires_at >= ?",
        );
        let row = query.bind(now.unix()).fetch_one(&mut *self.reader().await?).await;
        let (all, requests, bytes): (i64, i64, i64) = self.after_read(row)?;
        Ok(CarriedTotals {
            cargoes: count(all - requests),
            requests: count(requests),
            bytes: count(bytes),
        })
    }

    async fn requests_seen(&self, now: Timestamp) -> Result<Vec<RequestSeen>, StoreError> {
        let query = sqlx::query_as("SELECT home, gateway FROM carried_homes WHERE expires_at >= ?");
        let rows = query.bind(now.unix()).fetch_all(&mut *self.reader().await?).await;
        let read = |(home, gateway)| {
            Some(RequestSeen { home: node_id(home)?, gateway: node_id(gateway)? })
        };
        Ok(self.after_read(rows)?.into_iter().filter_map(read).collect())
    }
}

impl SqliteStore {
    /// Reads the chunks one at a time, so that other readers get their turns between them.
    async fn carried_bytes(&self, item: &Carried) -> Result<Vec<u8>, StoreError> {
        let size = item.size.min(MAX_MESSAGE_SIZE);
        let mut bytes = Vec::with_capacity(size);
        for start in (0..size).step_by(CHUNK_SIZE) {
            let select = "SELECT data FROM carried_chunks WHERE digest = ? AND start = ?";
            let query = sqlx::query_scalar(select).bind(item.digest).bind(integer(start));
            let chunk = self.after_read(query.fetch_optional(&mut *self.reader().await?).await)?;
            bytes.extend::<Vec<u8>>(chunk.unwrap_or_default());
        }
        Ok(bytes)
    }

    /// Deletes the chunks of what is no longer carried, one item in each commit.
    pub(super) async fn sweep_carried(
        &self,
        on_progress: OnProgress<'_>,
    ) -> Result<(), StoreError> {
        let mut after = 0;
        loop {
            let select =
                "SELECT rowid FROM carried_discards WHERE rowid > ? ORDER BY rowid LIMIT 1";
            let row = sqlx::query_scalar(select).bind(after);
            let row = self.after_read(row.fetch_optional(&mut *self.reader().await?).await)?;
            let Some::<i64>(row) = row else { return Ok(()) };
            after = row;
            // An item that was dropped for damage may have been taken again since.
            let sweep = "DELETE FROM carried_chunks WHERE digest = (
                    SELECT digest FROM carried_discards AS gone WHERE rowid = ?1
                        AND NOT EXISTS (SELECT 1 FROM carried WHERE digest = gone.digest));
                DELETE FROM carried_discards WHERE rowid = ?1";
            self.write(Sql::new(sweep, |query| query.bind(row))).await?;
            on_progress();
        }
    }
}

async fn list(db: &mut SqliteConnection, now: Timestamp) -> sqlx::Result<Vec<Carried>> {
    type Row = (Vec<u8>, i64, Vec<u8>, Vec<u8>, Option<Text>, Text, i64, i64, i64, i64);
    let query = sqlx::query_as(
        "SELECT digest, kind, sender, recipient, address, message_id, visit, created_at, expires_at, size
         FROM carried WHERE expires_at >= ? ORDER BY rowid",
    );
    let read = |(digest, kind, sender, recipient, address, id, visit, start, end, size): Row| {
        Some(Carried {
            digest: digest.try_into().ok()?,
            kind: CarriedKind::ALL.into_iter().find(|known| *known as i64 == kind)?,
            sender: node_id(sender)?,
            recipient: node_id(recipient)?,
            address: address.map(|Text(address)| address),
            message_id: id.0,
            visit: visit.cast_unsigned(),
            created_at: Timestamp::from_unix(start),
            expires_at: Timestamp::from_unix(end),
            size: size.try_into().unwrap_or(0),
        })
    };
    Ok(query.bind(now.unix()).fetch_all(db).await?.into_iter().filter_map(read).collect())
}

async fn states(
    db: &mut SqliteConnection,
    digests: &[CarriedDigest],
) -> sqlx::Result<Vec<CarriedState>> {
    let query = sqlx::query_scalar(
        "SELECT coalesce((SELECT is_passed_on FROM carried_digests WHERE digest = unhex(value)),
             (SELECT false FROM carried WHERE digest = unhex(value)))
         FROM json_each(?) ORDER BY key",
    );
    let state = |is_passed_on| match is_passed_on {
        None => CarriedState::Unknown,
        Some(false) => CarriedState::Known,
        Some(true) => CarriedState::PassedOn,
    };
    let rows = query.bind(json_list(digests.iter().map(hex::encode))).fetch_all(db).await?;
    Ok(rows.into_iter().map(state).collect())
}

/// The change that deletes items, and remembers their digests.
fn unloading<'a>(digests: impl Iterator<Item = &'a CarriedDigest>, is_passed_on: bool) -> Sql {
    let unload = "INSERT OR REPLACE INTO carried_digests SELECT digest, ?2, expires_at FROM carried
            WHERE digest IN (SELECT unhex(value) FROM json_each(?1));
        DELETE FROM carried WHERE digest IN (SELECT unhex(value) FROM json_each(?1));
        DELETE FROM carried_digests WHERE rowid <= (SELECT max(rowid) FROM carried_digests) - ?3";
    let digests = json_list(digests.map(hex::encode));
    Sql::new(unload, |query| query.bind(digests).bind(is_passed_on).bind(MAX_DIGESTS))
}

fn loss(cargoes: usize, detail: &str, at: Timestamp) -> DatedLoss {
    let loss = Loss { cause: LossCause::Carried, parcels: cargoes as u64, detail: detail.into() };
    DatedLoss { loss, at }
}

/// The change that stores a new item, if there is room.
struct Loading {
    new: NewCarried,
    reserve: Arc<Reserve>,
}

impl Change for Loading {
    type Outcome = CarryVerdict;

    async fn apply(&self, db: &mut SqliteConnection) -> sqlx::Result<CarryVerdict> {
        let NewCarried { item, quota, now, .. } = &self.new;
        if states(db, &[item.digest]).await? != [CarriedState::Unknown] {
            return Ok(CarryVerdict::NotNeeded);
        }
        let held = list(db, *now).await?;
        let plan = match decide(item, &held, *quota) {
            Ok(plan) => plan,
            Err(verdict) => return Ok(verdict),
        };
        if !self.reserve.has_room_for(item.size as u64)? {
            return Ok(CarryVerdict::DiskFull);
        }
        let dropped = plan.superseded.iter().chain(&plan.evicted).map(|earlier| &earlier.digest);
        unloading(dropped, false).apply(db).await?;
        loss(plan.evicted.len(), "its home's share was full", *now).apply(db).await?;
        self.insert(db).await.map(|()| CarryVerdict::Stored)
    }

    fn weight(&self) -> usize {
        self.new.bytes.len()
    }
}

impl Loading {
    async fn insert(&self, db: &mut SqliteConnection) -> sqlx::Result<()> {
        let NewCarried { item, bytes, .. } = &self.new;
        sqlx::query("INSERT INTO carried VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")
            .bind(item.digest)
            .bind(item.kind as i64)
            .bind(item.sender.0)
            .bind(item.recipient.0)
            .bind(&item.address)
            .bind(&item.message_id)
            .bind(item.visit.cast_signed())
            .bind(item.created_at.unix())
            .bind(item.expires_at.unix())
            .bind(integer(bytes.len()))
            .bind(crc32fast::hash(bytes))
            .execute(&mut *db)
            .await?;
        for (start, chunk) in (0..).step_by(CHUNK_SIZE).zip(bytes.chunks(CHUNK_SIZE)) {
            let insert = sqlx::query("INSERT OR REPLACE INTO carried_chunks VALUES (?, ?, ?)");
            insert.bind(item.digest).bind::<i64>(start).bind(chunk).execute(&mut *db).await?;
        }
        if item.kind.is_request() { remember_home(db, item).await } else { Ok(()) }
    }
}

/// Notes who has asked whom, and forgets the oldest such notes beyond the limits.
async fn remember_home(db: &mut SqliteConnection, request: &Carried) -> sqlx::Result<()> {
    let insert = sqlx::query("INSERT OR REPLACE INTO carried_homes VALUES (?, ?, ?)");
    let insert = insert.bind(request.sender.0).bind(request.recipient.0);
    insert.bind((request.expires_at + ANSWER_TIME).unix()).execute(&mut *db).await?;
    let forget = sqlx::query(
        "DELETE FROM carried_homes WHERE rowid IN (
             SELECT rowid FROM carried_homes WHERE home = ? ORDER BY rowid DESC LIMIT -1 OFFSET ?);
         DELETE FROM carried_homes WHERE rowid IN (
             SELECT rowid FROM carried_homes ORDER BY rowid DESC LIMIT -1 OFFSET ?)",
    );
    forget
        .bind(request.sender.0)
        .bind(integer(MAX_NOTES))
        .bind(MAX_HOMES)
        .execute(db)
        .await
        .map(drop)
}

/// The change that deletes an item whose bytes have changed. Its digest is not remembered, so that
/// another copy is welcome.
struct Damaged {
    digest: CarriedDigest,
    now: Timestamp,
}

impl Change for Damaged {
    type Outcome = ();

    async fn apply(&self, db: &mut SqliteConnection) -> sqlx::Result<()> {
        let delete = sqlx::query("DELETE FROM carried WHERE digest = ?").bind(self.digest);
        let deleted = delete.execute(&mut *db).await?.rows_affected();
        loss(usize::from(deleted > 0), "it was damaged on the disk", self.now).apply(db).await
    }
}

/// The change that deletes a batch of expired items. Its outcome is how many there were.
pub(super) struct ExpiredCarried {
    pub cutoff: i64,
    pub now: Timestamp,
}

impl Change for ExpiredCarried {
    type Outcome = u64;

    async fn apply(&self, db: &mut SqliteConnection) -> sqlx::Result<u64> {
        let delete = sqlx::query_scalar(
            "DELETE FROM carried WHERE rowid IN (SELECT rowid FROM carried WHERE expires_at < ? LIMIT 64)
             RETURNING kind = 0",
        );
        let were_cargo: Vec<bool> = delete.bind(self.cutoff).fetch_all(&mut *db).await?;
        let cargoes = were_cargo.iter().filter(|was_cargo| **was_cargo).count();
        loss(cargoes, "it expired", self.now).apply(db).await.map(|()| were_cargo.len() as u64)
    }
}
