//! The one way into the queues. Replay, rate and quota are checked in the transaction that
//! stores the parcel, so that no race gets past them.

use std::sync::Arc;

use sqlx::SqliteConnection;

use super::rate::RateRecord;
use super::replacement::Predecessor;
use super::reserve::Reserve;
use super::writer::Change;
use super::{Queue, Store, StoreError};
use crate::clock::{DRIFT, Timestamp};
use crate::message::{VerifiedParcel, VerifiedRamf};
use crate::pki::{Hash, NodeId};

/// Most parcels fit in their head, and so take one row and one query.
const HEAD_SIZE: usize = 16 << 10;
const CHUNK_SIZE: usize = 128 << 10;
pub(super) const KEY_LEN: usize = 16;

pub struct NewParcel {
    pub parcel: VerifiedParcel,
    pub destination: Destination,
    /// Whose share it takes: the node's that will collect it, or else the deliverer's.
    pub owner: NodeId,
    pub quota: Quota,
    pub now: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    App,
    /// It replaces a queued parcel of the same name, and its rate counts by arrival.
    PrivateGateway,
    Internet,
}

impl Destination {
    fn queue(self) -> Queue {
        if self == Self::Internet { Queue::Outbound } else { Queue::Local }
    }
}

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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admitted {
    Stored,
    /// These very bytes were stored before, and may have been collected since.
    Duplicate,
    IdReused,
    /// A newer parcel with its name is queued.
    Outdated,
    OverRate,
    QueueFull,
    ShareFull,
    ReplayTableFull,
    DiskFull,
}

impl Store {
    pub async fn admit(&self, new: NewParcel) -> Result<Admitted, StoreError> {
        let subscribers = self.subscribers.clone();
        let (queue, owner) = (new.destination.queue(), new.owner);
        let wake = move |admitted: &Admitted| {
            if *admitted == Admitted::Stored {
                subscribers.wake(queue, owner);
            }
        };
        self.write_then(Admission { new, reserve: self.reserve.clone() }, wake).await
    }
}

/// What a replay record is found by. At an Internet gateway, one sender's parcels for different
/// recipients never stand in for each other.
pub(super) fn replay_key(message: &VerifiedRamf, destination: Destination) -> Vec<u8> {
    let (header, sender) = (message.header(), message.sender().subject());
    let mut parts = vec![&sender.0, header.message_id.as_bytes()];
    if destination == Destination::PrivateGateway {
        parts.extend([&[0], header.recipient_id.as_bytes()]);
    }
    Hash::sha256(parts)[..KEY_LEN].to_vec()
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
        let message = self.new.parcel.message();
        let key = replay_key(message, self.new.destination);
        let (earlier, mut usage) = self.new.look_up(db, &key).await?;
        let mut replaced = None;
        match earlier {
            None => {}
            Some(earlier) if earlier == message.fingerprint() => return Ok(Admitted::Duplicate),
            Some(_) if self.new.destination != Destination::PrivateGateway => {
                return Ok(Admitted::IdReused);
            }
            Some(_) => match Predecessor::find(db, message).await? {
                Ok(predecessor) => replaced = Some(predecessor),
                Err(verdict) => return Ok(verdict),
            },
        }
        let rate = RateRecord::of(&self.new);
        if let Some(rate) = &rate
            && rate.is_over_limit(db).await?
        {
            return Ok(Admitted::OverRate);
        }
        if let Some(Predecessor { size, .. }) = replaced {
            (usage[0], usage[2]) = (usage[0] - size, usage[2] - size);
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
        if let Some(replaced) = replaced {
            replaced.retire(db, &key).await?;
        }
        if let Some(rate) = rate {
            rate.insert(db).await?;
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
        .bind(self.destination.queue() as i64)
        .fetch_one(db)
        .await?;
        Ok((earlier, [bytes, records, own_bytes, own_records]))
    }

    fn exceeded(&self, [bytes, records, own_bytes, own_records]: Usage) -> Option<Admitted> {
        let Quota { bytes: max_bytes, records: max_records, share_percent, owner_bytes } =
            self.quota;
        let share = |whole: u64| integer(whole.saturating_mul(share_percent.into()).div_ceil(100));
        let size = integer(self.parcel.bytes().len());
        if bytes + size > integer(max_bytes) {
            Some(Admitted::QueueFull)
        } else if own_bytes + size > share(max_bytes).min(integer(owner_bytes)) {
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
        .bind(self.destination.queue() as i64)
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
        .bind(self.destination.queue() as i64)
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
        if self.destination != Destination::App {
            sqlx::query("INSERT INTO named_parcels VALUES (?, ?, ?, ?)")
                .bind(stored.last_insert_rowid())
                .bind(sender.subject().0)
                .bind(&header.message_id)
                .bind(header.created_at.unix())
                .execute(db)
                .await?;
        }
        Ok(())
    }
}
