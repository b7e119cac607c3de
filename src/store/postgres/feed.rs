//! Learning what any process has changed, and announcing it in this one.
//!
//! New parcels are found by their ids, and all else by the counters in the table `versions`. The feed
//! looks for both twice a second, and for parcels also whenever it is pushed.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;

use super::columns::integer;
use super::push::{MIN_GAP, Push};
use super::{Pool, sql};
use crate::pki::NodeId;
use crate::store::{Changes, ParcelId, Queue, StoreError};

const POLL: Duration = Duration::from_millis(500);
const PAGE_LEN: usize = 10_000;

pub(super) struct Feed {
    pool: Arc<Pool>,
    pub changes: Changes,
    pub push: Push,
    pub revoked: RwLock<HashSet<NodeId>>,
    /// It is cancelled once the data is no longer what this process has been serving.
    pub replaced: CancellationToken,
    known: Mutex<Known>,
    /// The last parcel that was there before anyone in this process could read the queues.
    starts_after: ParcelId,
}

struct Known {
    /// Absent until they have been read once.
    versions: Option<Versions>,
    /// When the last reading of them began.
    read_at: Instant,
}

struct Versions {
    generation: String,
    keys: i64,
    trust: i64,
    carried: i64,
}

/// How far the parcels have been followed.
struct Progress {
    /// The last parcel that has been announced. An id that was only drawn would not do, since a server
    /// that crashes may draw it again.
    last: ParcelId,
    has_outbound: bool,
}

impl Feed {
    pub async fn start(pool: Arc<Pool>) -> Result<Arc<Self>, StoreError> {
        let (changes, push, revoked, replaced) = Default::default();
        let known = Mutex::new(Known { versions: None, read_at: Instant::now() });
        let mut transaction = pool.begin_for_feed().await?;
        let settled = transaction.settled_id().await?;
        let last = sql!("SELECT coalesce(max(id), 0) FROM parcels WHERE id <= $1", settled);
        let (starts_after,) = transaction.one(last).await?;
        transaction.commit().await?;
        let feed = Self { pool, changes, push, revoked, replaced, known, starts_after };
        feed.refresh().await.map(|()| feed.into())
    }

    /// Brings the keys and the revocations up to date with all that was committed before this call.
    pub async fn refresh(&self) -> Result<(), StoreError> {
        let asked_at = Instant::now();
        let mut known = self.known.lock().await;
        // Callers who have waited together share one reading.
        if known.versions.is_some() && known.read_at > asked_at {
            return Ok(());
        }
        let (began_at, mut transaction) = (Instant::now(), self.pool.begin_for_feed().await?);
        let select = sql!("SELECT generation::text, keys, trust, carried FROM versions");
        let (generation, keys, trust, carried) = transaction.one(select).await?;
        let (new, old) = (Versions { generation, keys, trust, carried }, known.versions.as_ref());
        if old.is_none_or(|old| old.trust != new.trust) {
            let revoked = transaction.rows(sql!("SELECT node FROM revocations")).await?;
            *self.revoked.write() = revoked.into_iter().map(|(node,)| node).collect();
            self.changes.announce_trust();
        }
        if let Some(old) = old {
            if old.generation != new.generation {
                self.replaced.cancel();
            }
            if old.keys != new.keys {
                self.changes.announce_foreign_keys();
            }
            if old.carried != new.carried {
                self.changes.announce_carried(1);
            }
        }
        *known = Known { versions: Some(new), read_at: began_at };
        transaction.commit().await
    }

    pub async fn keep_following(&self) {
        let mut progress = Progress { last: self.starts_after, has_outbound: false };
        let mut poll_at = Instant::now();
        loop {
            timeout_at(poll_at, self.push.received.notified()).await.ok();
            if let Err(error) = self.follow_parcels(&mut progress).await {
                tracing::debug!("cannot look for new parcels: {error}");
            }
            if Instant::now() >= poll_at {
                poll_at = Instant::now() + POLL;
                self.refresh().await.ok();
                self.changes.announce_departure();
                // The process that accepted an outbound parcel has this long to send it, before the
                // others ask for the lease on its route.
                if std::mem::take(&mut progress.has_outbound) {
                    self.changes.announce_outbound();
                }
            }
            sleep(MIN_GAP).await;
        }
    }

    async fn follow_parcels(&self, progress: &mut Progress) -> Result<(), StoreError> {
        let mut transaction = self.pool.begin_for_feed().await?;
        let settled = transaction.settled_id().await?;
        // Ids would be used again, so no position and no id that this process holds can be trusted.
        if settled < progress.last {
            tracing::error!(
                "the database has gone back in time, and has lost what it had committed"
            );
            self.replaced.cancel();
        }
        let select =
            "SELECT id, queue, owner FROM parcels WHERE id > $1 AND id <= $2 ORDER BY id LIMIT $3";
        let new = transaction.rows(sql!(select, progress.last, settled, integer(PAGE_LEN))).await?;
        if new.len() == PAGE_LEN {
            self.push.received.notify_one();
        }
        for (id, queue, owner) in new {
            progress.last = id;
            match queue {
                Queue::Local => self.changes.announce_parcel(queue, owner),
                Queue::Outbound => progress.has_outbound = true,
            }
        }
        transaction.commit().await
    }
}
