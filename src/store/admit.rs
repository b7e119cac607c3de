//! The one way into the queues. Replay, rate and quota are checked in the transaction that
//! stores the parcel, so that no race gets past them.

use std::sync::Arc;

use sqlx::SqliteConnection;

use super::reserve::Reserve;
use super::writer::Change;
use super::{Queue, Store, StoreError};
use crate::clock::{DRIFT, Timestamp};
use crate::message::{VerifiedParcel, VerifiedRamf};
use crate::pki::{Hash, NodeId, RateLimit};

/// Most parcels fit in their head, and so take one row and one query.
const HEAD_SIZE: usize = 16 << 10;
const CHUNK_SIZE: usize = 128 << 10;

pub struct NewParcel {
    pub parcel: VerifiedParcel,
    pub queue: Queue,
    /// Whose share it takes: the recipient's if it is local, and otherwise the deliverer's.
    pub owner: NodeId,
    pub rate_limit: Option<RateLimit>,
    pub quota: Quota,
    pub now: Timestamp,
}

#[derive(Clone, Copy, Debug)]
pub struct Quota {
    pub bytes: u64,
    /// Replay and rate records together.
    pub records: u64,
    /// How much of either one owner may take in one queue.
    pub share_percent: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admitted {
    Stored,
    /// These very bytes were stored before, and may have been collected since.
    Duplicate,
    IdReused,
    OverRate,
    QueueFull,
    ShareFull,
    ReplayTableFull,
    DiskFull,
}

impl Store {
    pub async fn admit(&self, new: NewParcel) -> Result<Admitted, StoreError> {
        let subscribers = self.subscribers.clone();
        let recipient = (new.queue == Queue::Local).then_some(new.owner);
        let wake = move |admitted: &Admitted| {
            if let (Admitted::Stored, Some(recipient)) = (admitted, recipient) {
                subscribers.wake(recipient);
            }
        };
        self.write_then(Admission { new, reserve: self.reserve.clone() }, wake).await
    }
}

/// What a replay record is found by.
pub(super) fn replay_key(message: &VerifiedRamf) -> Vec<u8> {
    let digest =
        Hash::sha256([&message.sender().subject().0, message.header().message_id.as_bytes()]);
    digest[..16].to_vec()
}

struct Admission {
    new: NewParcel,
    reserve: Arc<Reserve>,
}

/// Bytes and records: everyone's, and then the owner's.
type Usage = [i64; 4];

impl Change for Admission {
    type Outcome = Admitted;

    async fn apply(&self, db: &mut SqliteConnection) -> sqlx::Result<Admitted> {
        let key = replay_key(self.new.parcel.message());
        let (earlier, mut usage) = self.new.look_up(db, &key).await?;
        if let Some(earlier) = earlier {
            let is_same = earlier == self.new.parcel.message().fingerprint();
            return Ok(if is_same { Admitted::Duplicate } else { Admitted::IdReused });
        }
        if self.new.is_over_rate(db).await? {
            return Ok(Admitted::OverRate);
        }
        if self.new.exceeded(usage).is_some() {
            self.new.discount_expired(db, &mut usage).await?;
        }
        if let Some(limit) = self.new.exceeded(usage) {
            return Ok(limit);
        }
        if !self.reserve.has_room_for(self.weight() as u64) {
            return Ok(Admitted::DiskFull);
        }
        self.new.insert(db, key).await.map(|()| Admitted::Stored)
    }

    fn weight(&self) -> usize {
        self.new.parcel.bytes().len()
    }
}

pub(super) fn integer(number: impl TryInto<i64>) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

impl NewParcel {
    /// The fingerprint of an earlier parcel with this sender and id, and how full the store is.
    async fn look_up(
        &self,
        db: &mut SqliteConnection,
        key: &[u8],
    ) -> sqlx::Result<(Option<Vec<u8>>, Usage)> {
        let (earlier, bytes, records, own_bytes, own_records) = sqlx::query_as(
            "SELECT (SELECT fingerprint FROM replay_records WHERE key = ?1 AND expires_at >= ?2),
                 everyone.bytes, everyone.records, ifnull(own.bytes, 0), ifnull(own.records, 0)
             FROM (SELECT ifnull(sum(bytes), 0) AS bytes, ifnull(sum(records), 0) AS records
                 FROM usage WHERE owner = x'') AS everyone
             LEFT JOIN usage AS own ON own.owner = ?3 AND own.queue = ?4",
        )
        .bind(key)
        .bind((self.now - DRIFT).unix())
        .bind(self.owner.0)
        .bind(self.queue as i64)
        .fetch_one(db)
        .await?;
        Ok((earlier, [bytes, records, own_bytes, own_records]))
    }

    /// Whether any period that holds this parcel's date would hold too many (RS-002).
    async fn is_over_rate(&self, db: &mut SqliteConnection) -> sqlx::Result<bool> {
        let Some(RateLimit { limit, period }) = self.rate_limit else { return Ok(false) };
        let message = self.parcel.message();
        let reach = integer(period.clamp(1, u32::MAX.into()) - 1);
        let busiest: i64 = sqlx::query_scalar(
            "SELECT max(parcels) FROM (
                 SELECT dated, count(*) OVER (
                     ORDER BY dated RANGE BETWEEN CURRENT ROW AND ?4 FOLLOWING) AS parcels
                 FROM (SELECT ?3 AS dated UNION ALL SELECT dated FROM rate_records
                     WHERE owner = ?1 AND sender = ?2 AND dated BETWEEN ?3 - ?4 AND ?3 + ?4))
             WHERE dated <= ?3",
        )
        .bind(self.owner.0)
        .bind(message.sender().subject().0)
        .bind(message.header().created_at.unix())
        .bind(reach)
        .fetch_one(db)
        .await?;
        Ok(busiest > integer(limit))
    }

    fn exceeded(&self, [bytes, records, own_bytes, own_records]: Usage) -> Option<Admitted> {
        let Quota { bytes: max_bytes, records: max_records, share_percent } = self.quota;
        let share = |whole: u64| integer(whole.saturating_mul(share_percent.into()).div_ceil(100));
        let size = integer(self.parcel.bytes().len());
        if bytes + size > integer(max_bytes) {
            Some(Admitted::QueueFull)
        } else if own_bytes + size > share(max_bytes) {
            Some(Admitted::ShareFull)
        } else if records >= integer(max_records) || own_records >= share(max_records) {
            Some(Admitted::ReplayTableFull)
        } else {
            None
        }
    }

    /// What has expired is purged only once the clock can be trusted, but must not block meanwhile.
    async fn discount_expired(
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
        .bind(self.queue as i64)
        .fetch_one(db)
        .await?;
        usage.iter_mut().zip(Usage::from(expired)).for_each(|(used, expired)| *used -= expired);
        Ok(())
    }

    async fn insert(&self, db: &mut SqliteConnection, key: Vec<u8>) -> sqlx::Result<()> {
        let (message, bytes) = (self.parcel.message(), self.parcel.bytes());
        let (header, sender) = (message.header(), message.sender());
        let (head, rest) = bytes.split_at(bytes.len().min(HEAD_SIZE));
        // One call, since each costs a trip to the connection's thread.
        let stored = sqlx::query(
            "DELETE FROM replay_records WHERE key = ?1;
             INSERT INTO replay_records VALUES (?1, ?2, ?3, ?4, ?5);
             INSERT INTO parcels VALUES (NULL, ?3, ?4, ?6, ?7, ?8, ?9, ?10, ?5, ?11, ?12)",
        )
        .bind(key)
        .bind(message.fingerprint())
        .bind(self.queue as i64)
        .bind(self.owner.0)
        .bind(header.expires_at().unix())
        .bind(sender.subject().0)
        .bind(&header.message_id)
        .bind(&header.recipient_id)
        .bind(&header.internet_address)
        .bind(self.now.unix())
        .bind(integer(bytes.len()))
        .bind(head)
        .execute(&mut *db)
        .await?;
        for (start, chunk) in (HEAD_SIZE..).step_by(CHUNK_SIZE).zip(rest.chunks(CHUNK_SIZE)) {
            sqlx::query("INSERT INTO chunks VALUES (?, ?, ?)")
                .bind(stored.last_insert_rowid())
                .bind(integer(start))
                .bind(chunk)
                .execute(&mut *db)
                .await?;
        }
        if self.rate_limit.is_some() {
            sqlx::query("INSERT INTO rate_records VALUES (?, ?, ?, ?)")
                .bind(self.owner.0)
                .bind(sender.subject().0)
                .bind(header.created_at.unix())
                .bind(sender.period().not_after.unix())
                .execute(db)
                .await?;
        }
        Ok(())
    }
}
