//! The nodes that are registered, the grants with which they register, and the keys that are revoked.

use std::collections::HashMap;
use std::num::NonZeroUsize;

use async_trait::async_trait;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::columns::count;
use super::heartbeat::MAX_SKEW;
use super::locks::Lock;
use super::pool::Transaction;
use super::usage::{MANY_ROWS, REUSED_FOR};
use super::{PostgresStore, sql};
use crate::clock::{DRIFT, Timestamp};
use crate::pki::{Certificate, NodeId};
use crate::store::{Grant, GrantRefusal, Moment, Nodes, StoreError};

const MAX_REMEMBERED: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();
const SIGHTINGS_AT_ONCE: usize = 1000;

/// What this process remembers of the nodes, to spare the database.
pub(super) struct NodeCache {
    /// Until when each of some nodes is registered. A registration is never cut short.
    registered: Mutex<LruCache<NodeId, Timestamp>>,
    /// When nodes were last seen, as far as that has not been written yet.
    sightings: Mutex<HashMap<NodeId, Timestamp>>,
    /// The last count, if it was a long one.
    census: Mutex<Option<Census>>,
}

#[derive(Clone, Copy)]
struct Census {
    nodes: i64,
    /// The highest `rowid` that a registration had then.
    last_row: i64,
    taken_at: Instant,
}

impl Default for NodeCache {
    fn default() -> Self {
        let (sightings, census) = Default::default();
        Self { registered: Mutex::new(LruCache::sparse(MAX_REMEMBERED)), sightings, census }
    }
}

impl NodeCache {
    fn recent_census(&self) -> Option<Census> {
        self.census.lock().filter(|census| census.taken_at.elapsed() < REUSED_FOR)
    }

    async fn take_census(
        &self,
        transaction: &mut Transaction<'_>,
        now: Timestamp,
    ) -> Result<i64, StoreError> {
        let select = "SELECT count(*), (SELECT last_value FROM registrations_rowid_seq) FROM (
            SELECT DISTINCT node FROM standing_registrations AS standing WHERE not_after >= $1
                AND NOT EXISTS (SELECT FROM revocations WHERE node = standing.node)) AS nodes";
        let (nodes, last_row) = transaction.one(sql!(select, now - DRIFT)).await?;
        let census = Census { nodes, last_row, taken_at: Instant::now() };
        *self.census.lock() = (nodes > MANY_ROWS).then_some(census);
        Ok(nodes)
    }

    /// Whether there is room for one more node. Until the transaction ends, no other is added.
    async fn has_room(
        &self,
        transaction: &mut Transaction<'_>,
        max_nodes: u32,
        now: Timestamp,
    ) -> Result<bool, StoreError> {
        transaction.lock(Lock::NewNodes).await?;
        if let Some(Census { nodes, last_row, .. }) = self.recent_census() {
            let select = sql!("SELECT last_value FROM registrations_rowid_seq");
            let (latest_row,): (i64,) = transaction.one(select).await?;
            // Each row since the count adds one node at most. A count is slow, and anyone can ask to
            // register, so a gateway that was full a moment ago is taken to be so still.
            if nodes + (latest_row - last_row) < max_nodes.into() || nodes >= max_nodes.into() {
                return Ok(nodes < max_nodes.into());
            }
        }
        Ok(self.take_census(transaction, now).await? < max_nodes.into())
    }
}

#[async_trait]
impl Nodes for PostgresStore {
    /// A grant lasts only seconds, so it is timed by the one clock that all processes share.
    async fn add_grant(
        &self,
        digest: [u8; 32],
        grant: Grant,
        now: Moment,
    ) -> Result<(), StoreError> {
        let insert =
            "INSERT INTO grants VALUES ($1, $2, $3, clock_timestamp() + $4) ON CONFLICT DO NOTHING";
        let life = grant.expires_at.since(now.wall);
        self.pool.execute(sql!(insert, digest, grant.node, grant.expires_at, life)).await.map(drop)
    }

    async fn take_grant(
        &self,
        digest: [u8; 32],
        node: NodeId,
        now: Moment,
    ) -> Result<Result<Grant, GrantRefusal>, StoreError> {
        let take = "WITH found AS (SELECT node FROM grants
                WHERE digest = $1 AND expires_at > $3 AND good_until >= clock_timestamp()),
            taken AS (DELETE FROM grants WHERE digest = $1 AND $2 = (SELECT node FROM found) RETURNING expires_at)
            SELECT expires_at FROM taken UNION ALL SELECT NULL FROM found WHERE node != $2";
        Ok(match self.pool.value(sql!(take, digest, node, now.wall - MAX_SKEW)).await? {
            Some(Some(expires_at)) => Ok(Grant { node, expires_at, deadline: None }),
            Some(None) => Err(GrantRefusal::ForAnotherNode),
            None => Err(GrantRefusal::Unknown),
        })
    }

    async fn register(
        &self,
        certificate: &Certificate,
        issuer: NodeId,
        max_nodes: u32,
        now: Timestamp,
    ) -> Result<bool, StoreError> {
        let (node, period) = (certificate.subject(), certificate.period());
        let mut transaction = self.pool.begin().await?;
        transaction.lock_owner(node).await?;
        let known = "SELECT FROM standing_registrations WHERE node = $1 AND not_after >= $2";
        let is_allowed = transaction.execute(sql!(known, node, now - DRIFT)).await? > 0
            || self.nodes.has_room(&mut transaction, max_nodes, now).await?;
        if is_allowed {
            let upsert = "INSERT INTO registrations AS earlier VALUES (DEFAULT, $1, $2, $3, $4, $5, $6, $5)
                ON CONFLICT (node, issuer, not_after) DO UPDATE SET registered_at = $5, seen_at = $5,
                    certificate = CASE WHEN $3 < earlier.not_before THEN $6 ELSE earlier.certificate END,
                    not_before = least($3, earlier.not_before)";
            let (start, end) = (period.not_before, period.not_after);
            transaction
                .execute(sql!(upsert, node, issuer, start, end, now, certificate.der()))
                .await?;
        }
        transaction.commit().await.map(|()| is_allowed)
    }

    async fn is_registered(&self, node: NodeId, now: Timestamp) -> Result<bool, StoreError> {
        if self.nodes.registered.lock().get(&node).is_some_and(|until| !until.has_passed(now)) {
            return Ok(true);
        }
        let select = sql!("SELECT max(not_after + 0) FROM registrations WHERE node = $1", node);
        let Some::<Timestamp>(until) = self.pool.value(select).await?.flatten() else {
            return Ok(false);
        };
        self.nodes.registered.lock().put(node, until);
        Ok(!until.has_passed(now))
    }

    async fn node_certificates(&self, node: NodeId) -> Result<Vec<Certificate>, StoreError> {
        let select =
            "SELECT certificate FROM registrations WHERE node = $1 ORDER BY rowid DESC LIMIT 8";
        let rows: Vec<Vec<u8>> = self.pool.values(sql!(select, node)).await?;
        Ok(rows.iter().filter_map(|der| Certificate::decode(der).ok()).collect())
    }

    async fn disown_nodes(&self, issuer: NodeId) -> Result<(), StoreError> {
        let insert = sql!("INSERT INTO disowning_keys VALUES ($1) ON CONFLICT DO NOTHING", issuer);
        self.pool.execute(insert).await?;
        *self.nodes.census.lock() = None;
        Ok(())
    }

    fn note_seen(&self, node: NodeId, now: Timestamp) {
        self.nodes.sightings.lock().insert(node, now);
    }

    async fn revoke(&self, node: NodeId, now: Timestamp) -> Result<bool, StoreError> {
        let insert = "INSERT INTO revocations VALUES ($1, $2) ON CONFLICT DO NOTHING";
        let is_new = self.pool.execute(sql!(insert, node, now)).await? > 0;
        self.feed.refresh().await.map(|()| is_new)
    }

    async fn unrevoke(&self, node: NodeId) -> Result<bool, StoreError> {
        let delete = sql!("DELETE FROM revocations WHERE node = $1", node);
        let was_revoked = self.pool.execute(delete).await? > 0;
        self.feed.refresh().await.map(|()| was_revoked)
    }

    fn is_revoked(&self, node: NodeId) -> bool {
        self.feed.revoked.read().contains(&node)
    }

    async fn count_nodes(&self, now: Timestamp) -> Result<u64, StoreError> {
        if let Some(census) = &mut *self.nodes.census.lock() {
            if census.taken_at.elapsed() < REUSED_FOR {
                return Ok(count(census.nodes));
            }
            // Other callers use the old count while this one makes the next.
            census.taken_at = Instant::now();
        }
        let mut transaction = self.pool.begin().await?;
        let nodes = self.nodes.take_census(&mut transaction, now).await?;
        transaction.commit().await.map(|()| count(nodes))
    }
}

impl PostgresStore {
    /// Writes when nodes were last seen. A row that is in use is passed over, since nothing depends on it.
    pub(super) async fn write_sightings(&self) -> Result<(), StoreError> {
        let sightings = Vec::from_iter(std::mem::take(&mut *self.nodes.sightings.lock()));
        for part in sightings.chunks(SIGHTINGS_AT_ONCE) {
            let (nodes, times): (Vec<_>, Vec<_>) = part.iter().copied().unzip();
            let update = "UPDATE registrations SET seen_at = greatest(seen_at, seen.time)
                FROM unnest($1, $2) AS seen (node, time)
                WHERE registrations.node = seen.node AND registrations.ctid = ANY(ARRAY(
                    SELECT ctid FROM registrations WHERE node = ANY($1) FOR UPDATE SKIP LOCKED))";
            self.pool.execute(sql!(update, nodes, times)).await?;
        }
        Ok(())
    }
}
