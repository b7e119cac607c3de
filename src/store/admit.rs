//! The one way into the queues. Replay, rate and quota are checked in the transaction that
//! stores the parcel, so that no race gets past them.

use std::sync::Arc;

use sqlx::SqliteConnection;

use super::database::integer;
use super::error::is_constraint;
use super::quota::{Quota, Usage};
use super::rate::RateRecord;
use super::replacement::Predecessor;
use super::reserve::Reserve;
use super::writer::Change;
use super::{Queue, Store, StoreError};
use crate::clock::{DRIFT, Timestamp};
use crate::message::VerifiedParcel;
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
        if rate.is_none() && self.fits_on_disk() {
            match self.new.insert_head(db, &key, self.new.ceiling()).await {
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
        let freed = replaced.map_or(0, |predecessor| predecessor.size);
        if let Some(limit) = self.new.limit_in_the_way(db, freed).await? {
            return Ok(limit);
        }
        if !self.fits_on_disk() {
            return Ok(Admitted::DiskFull);
        }
        if let Some(replaced) = replaced {
            replaced.retire(db, key).await?;
        }
        if let Some(rate) = rate {
            rate.insert(db).await?;
        }
        sqlx::query("DELETE FROM replay_records WHERE key = ?").bind(key).execute(&mut *db).await?;
        self.new.insert_head(db, key, Usage::UNLIMITED).await?;
        self.new.insert_chunks(db).await.map(|()| Admitted::Stored)
    }

    fn fits_on_disk(&self) -> bool {
        self.reserve.has_room_for(self.weight() as u64)
    }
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

    /// Breaks a constraint, and changes nothing, if the key is taken or usage is over `ceiling`.
    async fn insert_head(
        &self,
        db: &mut SqliteConnection,
        key: &[u8],
        ceiling: Usage,
    ) -> sqlx::Result<()> {
        let (message, bytes) = (self.parcel.message(), self.parcel.bytes());
        let header = message.header();
        let insert = sqlx::query(
            "INSERT INTO arrivals VALUES (
                 (SELECT total(bytes) <= ?1 AND total(records) <= ?2 FROM usage WHERE owner = x'')
                 AND (SELECT total(bytes) <= ?3 AND total(records) <= ?4
                     FROM usage WHERE queue = ?7 AND owner = ?8),
                 ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14, ?15, ?16, ?17)",
        );
        insert
            .bind(ceiling.bytes)
            .bind(ceiling.records)
            .bind(ceiling.own_bytes)
            .bind(ceiling.own_records)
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
