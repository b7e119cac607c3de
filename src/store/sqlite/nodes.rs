//! The nodes that are registered and the keys that are revoked. Every parcel asks about them, so a
//! copy is kept in memory.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound;

use async_trait::async_trait;
use parking_lot::{Mutex, RwLock};
use sqlx::SqliteConnection;

use super::SqliteStore;
use super::change::{Change, Sql};
use super::columns::{certificates, node_id};
use super::deferred::{Subject, Urgency};
use crate::clock::{DRIFT, HOUR, Timestamp};
use crate::pki::{Certificate, NodeId};
use crate::store::{Grant, GrantRefusal, ListedNode, Moment, Nodes, StoreError};

const PAGE_LEN: usize = 256;

/// The copy in memory of the registrations and revocations. It is updated after each commit, and no
/// other process can write to the database, so it is always current.
pub(super) struct Mirror {
    registered: RwLock<BTreeMap<NodeId, Registered>>,
    revoked: RwLock<BTreeSet<NodeId>>,
    /// The unused grants, which are never written to the database. The rate limit on
    /// pre-registrations bounds their number.
    grants: Mutex<HashMap<[u8; 32], Grant>>,
}

/// A summary of all of one node's registrations.
#[derive(Clone, Copy)]
struct Registered {
    at: Timestamp,
    until: Timestamp,
    seen_at: Option<Timestamp>,
    /// Whether all the keys that issued the node's certificates are revoked. The node is still
    /// remembered, so that parcels for it are refused and not sent to the Internet.
    is_disowned: bool,
}

impl Registered {
    fn is_current(&self, now: Timestamp) -> bool {
        !self.until.has_passed(now) && !self.is_disowned
    }
}

impl Mirror {
    pub async fn load(db: &mut SqliteConnection) -> Result<Self, StoreError> {
        let registered = read_registered(db).await?;
        let revoked = sqlx::query_scalar("SELECT node FROM revocations").fetch_all(db).await?;
        let revoked = revoked.into_iter().filter_map(node_id).collect();
        Ok(Self {
            registered: RwLock::new(registered),
            revoked: RwLock::new(revoked),
            grants: Mutex::default(),
        })
    }

    pub fn forget_expired(&self, now: Timestamp) {
        self.registered.write().retain(|_, registered| !registered.until.has_passed(now));
    }

    fn registration(&self, node: NodeId, now: Timestamp) -> Option<Registered> {
        self.registered.read().get(&node).copied().filter(|found| !found.until.has_passed(now))
    }
}

async fn read_registered(db: &mut SqliteConnection) -> sqlx::Result<BTreeMap<NodeId, Registered>> {
    let select = "SELECT node, max(registered_at), max(not_after), max(seen_at), min(issuer = x'')
        FROM registrations GROUP BY node";
    let rows = sqlx::query_as(select).fetch_all(db).await?;
    let registered = rows.into_iter().filter_map(|(id, at, until, seen_at, is_disowned)| {
        let seen_at = Option::map(seen_at, Timestamp::from_unix);
        let [at, until] = [at, until].map(Timestamp::from_unix);
        Some((node_id(id)?, Registered { at, until, seen_at, is_disowned }))
    });
    Ok(registered.collect())
}

#[async_trait]
impl Nodes for SqliteStore {
    async fn add_grant(
        &self,
        digest: [u8; 32],
        grant: Grant,
        now: Moment,
    ) -> Result<(), StoreError> {
        let mut grants = self.nodes.grants.lock();
        grants.retain(|_, earlier| earlier.is_current(now));
        grants.insert(digest, grant);
        Ok(())
    }

    async fn take_grant(
        &self,
        digest: [u8; 32],
        node: NodeId,
        now: Moment,
    ) -> Result<Result<Grant, GrantRefusal>, StoreError> {
        let mut grants = self.nodes.grants.lock();
        Ok(match grants.get(&digest).filter(|grant| grant.is_current(now)) {
            Some(grant) if grant.node != node => Err(GrantRefusal::ForAnotherNode),
            Some(_) => grants.remove(&digest).ok_or(GrantRefusal::Unknown),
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
        let (node, until) = (certificate.subject(), certificate.period().not_after);
        let mirror = self.nodes.clone();
        let change = NewRegistration { certificate: certificate.clone(), issuer, max_nodes, now };
        let remember = move |is_stored: &bool| {
            if *is_stored {
                let mut registered = mirror.registered.write();
                let until = registered.get(&node).map_or(until, |earlier| earlier.until.max(until));
                registered.insert(
                    node,
                    Registered { at: now, until, seen_at: Some(now), is_disowned: false },
                );
            }
        };
        self.write_then(change, remember).await
    }

    async fn is_registered(&self, node: NodeId, now: Timestamp) -> Result<bool, StoreError> {
        Ok(self.nodes.registration(node, now).is_some())
    }

    async fn node_certificates(&self, node: NodeId) -> Result<Vec<Certificate>, StoreError> {
        let select =
            "SELECT certificate FROM registrations WHERE node = ? ORDER BY rowid DESC LIMIT 8";
        let rows =
            sqlx::query_scalar(select).bind(node.0).fetch_all(&mut *self.reader().await?).await;
        Ok(certificates(&self.after_read(rows)?).collect())
    }

    async fn disown_nodes(&self, issuer: NodeId) -> Result<(), StoreError> {
        let mirror = self.nodes.clone();
        let remember =
            move |registered: &BTreeMap<_, _>| mirror.registered.write().clone_from(registered);
        self.write_then(Disowning(issuer), remember).await.map(drop)
    }

    /// The time is written about once an hour, along with some other change, and when the store is
    /// closed.
    fn note_seen(&self, node: NodeId, now: Timestamp) {
        let mut registered = self.nodes.registered.write();
        let Some(found) = registered.get_mut(&node) else { return };
        let earlier = found.seen_at.replace(now);
        if earlier != Some(now) {
            let hour =
                |time: Timestamp| time.since(Timestamp::from_unix(0)).as_secs() / HOUR.as_secs();
            let is_due = earlier.map(hour) != Some(hour(now));
            let update = "UPDATE registrations SET seen_at = ? WHERE node = ?";
            let change = Sql::new(update, |query| query.bind(now.unix()).bind(node.0));
            let urgency = if is_due { Urgency::NextCommit } else { Urgency::Closing };
            self.writer.deferred().put(Subject::Sighting(node), change, urgency);
        }
    }

    async fn revoke(&self, node: NodeId, now: Timestamp) -> Result<bool, StoreError> {
        let insert = "INSERT OR IGNORE INTO revocations VALUES (?, ?)";
        let change = Sql::new(insert, |query| query.bind(node.0).bind(now.unix()));
        let (mirror, changes) = (self.nodes.clone(), self.changes.clone());
        let rows = self.write_then(change, move |_| {
            mirror.revoked.write().insert(node);
            changes.announce_trust();
        });
        Ok(rows.await? > 0)
    }

    async fn unrevoke(&self, node: NodeId) -> Result<bool, StoreError> {
        let change = Sql::new("DELETE FROM revocations WHERE node = ?", |query| query.bind(node.0));
        let (mirror, changes) = (self.nodes.clone(), self.changes.clone());
        let rows = self.write_then(change, move |_| {
            if mirror.revoked.write().remove(&node) {
                changes.announce_trust();
            }
        });
        Ok(rows.await? > 0)
    }

    fn is_revoked(&self, node: NodeId) -> bool {
        self.nodes.revoked.read().contains(&node)
    }

    async fn count_nodes(&self, now: Timestamp) -> Result<u64, StoreError> {
        let registered = self.nodes.registered.read();
        let is_counted =
            |(id, found): &(&NodeId, &Registered)| found.is_current(now) && !self.is_revoked(**id);
        Ok(registered.iter().filter(is_counted).count() as u64)
    }
}

impl SqliteStore {
    /// Lists one page of the registered nodes and revoked keys, by id, with their usage left at
    /// zero.
    pub(super) fn known_nodes(&self, after: Option<NodeId>, now: Timestamp) -> Vec<ListedNode> {
        let rest = (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        let mut ids: BTreeSet<_> = {
            let registered = self.nodes.registered.read();
            let current = registered.range(rest).filter(|(_, found)| found.is_current(now));
            current.map(|(id, _)| *id).take(PAGE_LEN).collect()
        };
        ids.extend(self.nodes.revoked.read().range(rest).take(PAGE_LEN));
        let listed = ids.into_iter().take(PAGE_LEN).map(|id| {
            let registration = self.nodes.registration(id, now).filter(|found| !found.is_disowned);
            ListedNode {
                id,
                registered_at: registration.map(|found| found.at),
                expires_at: registration.map(|found| found.until),
                revoked: self.is_revoked(id),
                last_seen: (self.changes.has_subscriber(id).then_some(now))
                    .or(registration.and_then(|found| found.seen_at)),
                queued_parcels: 0,
                queued_bytes: 0,
                replay_records: 0,
            }
        });
        listed.collect()
    }
}

/// The change that disowns the registrations made by one of our keys, by emptying their issuer. Its
/// outcome is the new content of the mirror.
struct Disowning(NodeId);

impl Change for Disowning {
    type Outcome = BTreeMap<NodeId, Registered>;

    async fn apply(&self, db: &mut SqliteConnection) -> sqlx::Result<Self::Outcome> {
        let update =
            sqlx::query("UPDATE OR REPLACE registrations SET issuer = x'' WHERE issuer = ?");
        update.bind(self.0.0).execute(&mut *db).await?;
        read_registered(db).await
    }
}

/// The change that records a certificate. Its outcome is false if a new node would exceed
/// `max_nodes`.
struct NewRegistration {
    certificate: Certificate,
    issuer: NodeId,
    max_nodes: u32,
    now: Timestamp,
}

impl Change for NewRegistration {
    type Outcome = bool;

    async fn apply(&self, db: &mut SqliteConnection) -> sqlx::Result<bool> {
        let period = self.certificate.period();
        let stored = sqlx::query(
            "INSERT INTO registrations SELECT ?1, ?2, ?3, ?4, ?5, ?6, ?5
             WHERE EXISTS (SELECT 1 FROM registrations WHERE node = ?1 AND not_after >= ?7 AND issuer != x'')
                 OR ?8 > (SELECT count(*) FROM registrations)
                 OR ?8 > (SELECT count(DISTINCT node) FROM registrations
                     WHERE not_after >= ?7 AND issuer != x''
                         AND node NOT IN (SELECT node FROM revocations))
             ON CONFLICT DO UPDATE SET registered_at = ?5, seen_at = ?5,
                 certificate = iif(?3 < not_before, ?6, certificate),
                 not_before = min(?3, not_before)",
        )
        .bind(self.certificate.subject().0)
        .bind(self.issuer.0)
        .bind(period.not_before.unix())
        .bind(period.not_after.unix())
        .bind(self.now.unix())
        .bind(self.certificate.der())
        .bind((self.now - DRIFT).unix())
        .bind(self.max_nodes)
        .execute(db)
        .await?;
        Ok(stored.rows_affected() > 0)
    }
}
