//! The one way into the queues. Replay, rate and quota are checked in the transaction that
//! stores the parcel, so that no race gets past them.

use std::sync::Arc;

use sqlx::SqliteConnection;

use super::columns::{count, integer};
use super::error::is_constraint;
use super::forgetting::forget_oldest;
use super::queue::{CHUNK_SIZE, HEAD_SIZE};
use super::quota::{Quota, Usage};
use super::rate::RateRecord;
use super::replacement::Predecessor;
use super::reserve::Reserve;
use super::writer::Change;
use super::{Queue, Store, StoreError};
use crate::clock::{DRIFT, Timestamp};
use crate::config::Role;
use crate::message::VerifiedParcel;
use crate::pki::{Hash, NodeId};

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
    pub(super) fn queue(self) -> Queue {
        if self == Self::Internet { Queue::Outbound } else { Queue::Local }
    }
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
    ReplayShareFull,
    DiskFull,
}

impl Store {
    pub async fn admit(&self, new: NewParcel) -> Result<Admitted, StoreError> {
        let (subscribers, counts) = (self.subscribers.clone(), self.counts.clone());
        let (queue, owner) = (new.destination.queue(), new.owner);
        let wake = move |admitted: &Admitted| {
            if *admitted == Admitted::Stored {
                counts.lock().accepted += 1;
                subscribers.wake(queue, owner);
            }
        };
        self.write_then(Admission { new, reserve: self.reserve.clone() }, wake).await
    }
}

/// What a replay record is found by. At an Internet gateway, one sender's parcels for different
/// recipients never stand in for each other.
pub(super) fn replay_key(
    [sender, message_id, recipient_id]: [&[u8]; 3],
    destination: Destination,
) -> Vec<u8> {
    let mut parts = vec![sender, message_id];
    if destination == Destination::PrivateGateway {
        parts.extend([&[0], recipient_id]);
    }
    Hash::sha256(parts)[..KEY_LEN].to_vec()
}

struct Admission {
    new: NewParcel,
    reserve: Arc<Reserve>,
}

impl Change for Admission {
    type Outcome = Admitted;

    async fn apply(&self, db: &mut SqliteConnection) -> sqlx::Result<Admitted> {
        let message = self.new.parcel.message();
        let (sender, header) = (message.sender().subject(), message.header());
        let name = [&sender.0, header.message_id.as_bytes(), header.recipient_id.as_bytes()];
        let key = replay_key(name, self.new.destination);
        let rate = RateRecord::of(&self.new);
        // Most parcels are new and have room, and then one trip to the connection's thread does.
        if rate.is_none() && self.fits_on_disk()? {
            match self.new.insert_head(db, &key, Room::Unknown).await {
                Ok(()) => return self.new.insert_chunks(db).await.map(|()| Admitted::Stored),
                Err(error) if is_constraint(&error) => {}
                Err(error) => return Err(error),
            }
        }
        self.examine(db, &key, rate).await
    }

    fn weight(&self) -> usize {
        self.new.parcel.bytes().len()
    }
}

impl Admission {
    /// Finds what stands in the parcel's way, and stores it if that can be cleared.
    async fn examine(
        &self,
        db: &mut SqliteConnection,
        key: &[u8],
        rate: Option<RateRecord>,
    ) -> sqlx::Result<Admitted> {
        let message = self.new.parcel.message();
        let mut replaced = None;
        match self.new.earlier(db, key).await? {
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
        if let Some(rate) = &rate
            && rate.is_over_limit(db).await?
        {
            return Ok(Admitted::OverRate);
        }
        let NewParcel { owner, quota, now, .. } = self.new;
        let (queue, size) = (self.new.destination.queue(), self.weight() as u64);
        let mut usage = Usage::read(db, owner, queue).await?;
        if let Some(predecessor) = replaced {
            usage = usage.without_parcel(count(predecessor.size));
        }
        if quota.obstacle(usage, size).is_some() {
            let unexpired = usage.without_expired(db, (owner, queue), now).await?;
            if let Some(limit) = quota.obstacle(unexpired, size) {
                return Ok(limit);
            }
        }
        if !self.fits_on_disk()? {
            return Ok(Admitted::DiskFull);
        }
        let records = usage.everyone.records + u64::from(rate.is_some());
        if quota.role == Role::Internet && records >= quota.records {
            forget_oldest(db, records, quota.records).await?;
        }
        if let Some(replaced) = replaced {
            replaced.retire(db, key).await?;
        }
        if let Some(rate) = rate {
            rate.insert(db).await?;
        }
        sqlx::query("DELETE FROM replay_records WHERE key = ?").bind(key).execute(&mut *db).await?;
        self.new.insert_head(db, key, Room::Found).await?;
        self.new.insert_chunks(db).await.map(|()| Admitted::Stored)
    }

    fn fits_on_disk(&self) -> sqlx::Result<bool> {
        Ok(self.reserve.has_room_for(self.weight() as u64)?)
    }
}

#[derive(PartialEq)]
enum Room {
    Unknown,
    Found,
}

impl NewParcel {
    /// The fingerprint of an earlier parcel with this sender and id.
    async fn earlier(
        &self,
        db: &mut SqliteConnection,
        key: &[u8],
    ) -> sqlx::Result<Option<Vec<u8>>> {
        sqlx::query_scalar(
            "SELECT fingerprint FROM replay_records WHERE key = ? AND expires_at >= ?",
        )
        .bind(key)
        .bind((self.now - DRIFT).unix())
        .fetch_optional(db)
        .await
    }

    /// Breaks a constraint, and changes nothing, if the key is taken or the room is not plain to
    /// see. The test for that is as strict as [`Quota::obstacle`] is in either role, or stricter.
    async fn insert_head(
        &self,
        db: &mut SqliteConnection,
        key: &[u8],
        room: Room,
    ) -> sqlx::Result<()> {
        let (message, bytes) = (self.parcel.message(), self.parcel.bytes());
        let header = message.header();
        let insert = sqlx::query(
            "INSERT INTO arrivals VALUES (
                 ?1 OR (SELECT own_bytes + ?18 <= min(?4, (?2 - bytes + own_bytes) * ?5 / 100)
                         AND records < ?3 AND iif(?6,
                             own_parcels + 1 <= (?3 - parcels + own_parcels) * ?5 / 100,
                             own_records + 1 <= ?3 * ?5 / 100)
                     FROM (SELECT total(parcels) AS parcels, total(bytes) AS bytes, total(records) AS records
                         FROM usage WHERE owner = x''),
                     (SELECT total(parcels) AS own_parcels, total(bytes) AS own_bytes, total(records) AS own_records
                         FROM usage WHERE owner = ?10)),
                 ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14, ?15, ?16, ?17, ?18, ?19, ?20)",
        );
        insert
            .bind(room == Room::Found)
            .bind(integer(self.quota.bytes))
            .bind(integer(self.quota.records))
            .bind(integer(self.quota.owner_bytes))
            .bind(self.quota.share_percent)
            .bind(self.quota.role == Role::Internet)
            .bind(key)
            .bind(message.fingerprint())
            .bind(self.destination.queue() as i64)
            .bind(self.owner.0)
            .bind(message.sender().subject().0)
            .bind(&header.message_id)
            .bind(&header.recipient_id)
            .bind(&header.internet_address)
            .bind((self.destination != Destination::App).then(|| header.created_at.unix()))
            .bind(self.now.unix())
            .bind(header.expires_at().unix())
            .bind(integer(bytes.len()))
            .bind(&bytes[..bytes.len().min(HEAD_SIZE)])
            .bind(crc32fast::hash(bytes))
            .execute(db)
            .await
            .map(drop)
    }

    /// They go to the newest parcel, which is the one whose head was inserted last.
    async fn insert_chunks(&self, db: &mut SqliteConnection) -> sqlx::Result<()> {
        let rest = self.parcel.bytes().get(HEAD_SIZE..).unwrap_or_default();
        for (start, chunk) in (HEAD_SIZE..).step_by(CHUNK_SIZE).zip(rest.chunks(CHUNK_SIZE)) {
            sqlx::query("INSERT INTO chunks VALUES ((SELECT max(id) FROM parcels), ?, ?)")
                .bind(integer(start))
                .bind(chunk)
                .execute(&mut *db)
                .await?;
        }
        Ok(())
    }
}
