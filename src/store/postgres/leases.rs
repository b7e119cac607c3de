//! The leases that keep two processes from doing the same work. Each is a row that lasts a few seconds
//! by the database's clock, and that the heartbeat renews for as long as the lease is held.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::heartbeat::LIFE;
use super::pool::Transaction;
use super::{Pool, sql};
use crate::secret::random_bytes;
use crate::store::leases::Leases;
use crate::store::{LeaseSubject, StoreError, WorkLease};

/// How often a waiter asks whether another process has let go.
const RETRY: Duration = Duration::from_millis(100);

pub(super) struct SharedLeases {
    pool: Arc<Pool>,
    process: i64,
    /// Callers in this process settle it among themselves first.
    local: Leases,
    /// The leases that are held, by their tokens.
    held: Mutex<HashMap<i64, Held>>,
    /// The subjects and tokens of the rows that are to be deleted.
    released: Mutex<Vec<(Vec<u8>, i64)>>,
    release: Notify,
}

struct Held {
    subject: Vec<u8>,
    lost: CancellationToken,
}

/// The tokens that a renewal has found to belong to another process.
pub(super) struct Renewal(Vec<i64>);

impl SharedLeases {
    pub fn new(pool: Arc<Pool>, process: i64) -> Arc<Self> {
        let (local, held, released, release) = Default::default();
        Arc::new(Self { pool, process, local, held, released, release })
    }

    pub async fn take(self: &Arc<Self>, subject: LeaseSubject) -> Result<WorkLease, StoreError> {
        let claim = self.claim(subject, self.local.take(subject).await);
        while !self.try_to_win(&claim).await? {
            sleep(RETRY).await;
        }
        Ok(self.hold(claim))
    }

    pub async fn try_take(
        self: &Arc<Self>,
        subject: LeaseSubject,
    ) -> Result<Option<WorkLease>, StoreError> {
        let Some(local) = self.local.try_take(subject) else { return Ok(None) };
        let mut claim = self.claim(subject, local);
        claim.may_have_row = self.try_to_win(&claim).await?;
        Ok(claim.may_have_row.then(|| self.hold(claim)))
    }

    fn claim(self: &Arc<Self>, subject: LeaseSubject, local: WorkLease) -> Claim {
        let subject = match subject {
            LeaseSubject::Keys => b"keys".to_vec(),
            LeaseSubject::Secrets => b"secrets".to_vec(),
            LeaseSubject::Acme => b"acme".to_vec(),
            LeaseSubject::CargoFor(home) => [&b"cargo "[..], &home.0].concat(),
            LeaseSubject::PassingOn(digest) => [&b"passing "[..], &digest].concat(),
            LeaseSubject::Route(digest) => [&b"route "[..], &digest].concat(),
        };
        let token = i64::from_ne_bytes(random_bytes());
        Claim { leases: self.clone(), subject, token, may_have_row: true, _local: local }
    }

    /// A row of this process's own can be replaced, since the local lease shows that it is released.
    async fn try_to_win(&self, claim: &Claim) -> Result<bool, StoreError> {
        let upsert = "INSERT INTO leases SELECT $1, $2, $3, clock_timestamp() + $4
            WHERE NOT EXISTS (SELECT FROM leases
                WHERE subject = $1 AND process != $2 AND held_until >= clock_timestamp())
            ON CONFLICT (subject) DO UPDATE SET process = $2, token = $3, held_until = excluded.held_until
            WHERE leases.process = $2 OR leases.held_until < clock_timestamp()";
        let upsert = sql!(upsert, &claim.subject, self.process, claim.token, LIFE);
        Ok(self.pool.execute(upsert).await? > 0)
    }

    fn hold(&self, claim: Claim) -> WorkLease {
        let (subject, lost) = (claim.subject.clone(), CancellationToken::new());
        self.held.lock().insert(claim.token, Held { subject, lost: lost.clone() });
        WorkLease { _release_on_drop: Box::new(claim), lost: Some(lost) }
    }

    /// Give the result to [`Self::note_renewed`] once the transaction has committed.
    pub async fn renew(&self, transaction: &mut Transaction<'_>) -> Result<Renewal, StoreError> {
        let (tokens, subjects): (Vec<_>, Vec<_>) =
            self.held.lock().iter().map(|(token, held)| (*token, held.subject.clone())).unzip();
        if tokens.is_empty() {
            return Ok(Renewal(tokens));
        }
        // A row that is locked is being released or taken over, and must not hold up the heartbeat.
        let renew = "WITH renewed AS (
                UPDATE leases SET held_until = clock_timestamp() + $3 WHERE subject = ANY(ARRAY(
                    SELECT subject FROM leases WHERE subject = ANY($1) AND token = ANY($2)
                    FOR UPDATE SKIP LOCKED)))
            SELECT unnest($2) EXCEPT SELECT token FROM leases WHERE subject = ANY($1)";
        let lost = transaction.rows(sql!(renew, subjects, tokens, LIFE)).await?;
        Ok(Renewal(lost.into_iter().map(|(token,)| token).collect()))
    }

    pub fn note_renewed(&self, Renewal(lost): Renewal) {
        let held = self.held.lock();
        lost.iter().filter_map(|token| held.get(token)).for_each(|held| held.lost.cancel());
    }

    /// Deletes the rows of the leases that have been dropped. If that fails, they run out by themselves.
    pub async fn keep_releasing(&self) {
        loop {
            self.release.notified().await;
            let released = std::mem::take(&mut *self.released.lock());
            let (subjects, tokens): (Vec<_>, Vec<_>) = released.into_iter().unzip();
            let delete = "DELETE FROM leases WHERE subject = ANY($1) AND token = ANY($2)";
            if let Err(error) = self.pool.execute(sql!(delete, subjects, tokens)).await {
                tracing::debug!("cannot give up a lease early: {error}");
            }
        }
    }
}

/// An attempt at a lease. It exists before the row does, so that a caller who stops waiting leaves none.
struct Claim {
    leases: Arc<SharedLeases>,
    subject: Vec<u8>,
    token: i64,
    may_have_row: bool,
    _local: WorkLease,
}

impl Drop for Claim {
    fn drop(&mut self) {
        if self.may_have_row {
            self.leases.held.lock().remove(&self.token);
            self.leases.released.lock().push((std::mem::take(&mut self.subject), self.token));
            self.leases.release.notify_one();
        }
    }
}
