//! The write that each process makes every two seconds. It shows the others that the process is alive,
//! renews its leases, and finds out whether the database can commit and can be relied on.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::sleep;

use super::columns::count;
use super::leases::SharedLeases;
use super::{Pool, sql};
use crate::clock::{Clock, SystemClock, Timestamp};
use crate::store::{ServerFault, StoreError};

const INTERVAL: Duration = Duration::from_secs(2);
const INTERVAL_WHILE_AWAY: Duration = Duration::from_millis(500);
/// How long a process counts as running, and keeps its leases, after its last heartbeat.
pub(super) const LIFE: Duration = Duration::from_secs(15);
/// The most by which this machine's clock may differ from the database's without a warning.
pub(super) const MAX_SKEW: Duration = Duration::from_secs(60);

pub(super) struct Heartbeat {
    pool: Arc<Pool>,
    leases: Arc<SharedLeases>,
    process: i64,
    address: String,
    findings: Mutex<Findings>,
}

/// What the last heartbeat found.
#[derive(Clone, Default)]
pub(super) struct Findings {
    pub processes: u64,
    pub faults: Vec<ServerFault>,
}

impl Heartbeat {
    pub fn new(
        pool: Arc<Pool>,
        leases: Arc<SharedLeases>,
        process: i64,
        address: String,
    ) -> Arc<Self> {
        Arc::new(Self { pool, leases, process, address, findings: Mutex::default() })
    }

    pub fn findings(&self) -> Findings {
        self.findings.lock().clone()
    }

    pub async fn keep_beating(&self) {
        loop {
            sleep(if self.pool.outage().is_some() { INTERVAL_WHILE_AWAY } else { INTERVAL }).await;
            let outage = match self.beat().await {
                // On a full disk homes may still be able to collect, which is what makes room.
                Ok(()) | Err(StoreError::Full) => None,
                Err(error @ (StoreError::Away(_) | StoreError::Refused(_))) => Some(error),
                Err(other) => Some(StoreError::Away(other.to_string())),
            };
            match (self.pool.outage(), &outage) {
                (Some(_), None) => tracing::info!("the database is back"),
                (None, Some(error)) => tracing::warn!("{error}"),
                _ => {}
            }
            self.pool.set_outage(outage);
        }
    }

    pub async fn beat(&self) -> Result<(), StoreError> {
        let mut transaction = self.pool.begin_urgent().await?;
        let upsert = "INSERT INTO processes VALUES ($1, $2, clock_timestamp() + $3)
            ON CONFLICT (id) DO UPDATE SET alive_until = excluded.alive_until";
        transaction.execute(sql!(upsert, self.process, &self.address, LIFE)).await?;
        let renewal = self.leases.renew(&mut transaction).await?;
        // Without the right to read statistics, a standby shows only as a row with no details.
        let look = sql!(
            "SELECT count(*), min(address) FILTER (WHERE address != $1),
                 extract(epoch FROM clock_timestamp())::bigint,
                 ARRAY(SELECT name FROM unnest('{fsync, full_page_writes}'::text[]) AS name
                     WHERE current_setting(name) = 'off'),
                 (SELECT reset_val = 'off' FROM pg_settings WHERE name = 'synchronous_commit'),
                 current_setting('synchronous_standby_names') = '' AND EXISTS (
                     SELECT FROM pg_stat_replication WHERE application_name != 'pg_basebackup')
             FROM processes WHERE alive_until > clock_timestamp()",
            &self.address
        );
        type Look = (i64, Option<String>, Timestamp, Vec<String>, bool, bool);
        let (processes, other_address, theirs, off, commits_early, has_lagging_standby): Look =
            transaction.one(look).await?;
        let ours = SystemClock.now();
        transaction.commit().await?;
        self.leases.note_renewed(renewal);

        let mut faults: Vec<_> = off.into_iter().map(ServerFault::UnsafeSetting).collect();
        faults.extend(commits_early.then_some(ServerFault::CommitsEarly));
        faults.extend(has_lagging_standby.then_some(ServerFault::AsynchronousStandby));
        faults.extend(other_address.map(ServerFault::OtherAddress));
        let skew = ours.since(theirs).max(theirs.since(ours));
        faults.extend((skew > MAX_SKEW).then_some(ServerFault::ClocksDiffer));
        *self.findings.lock() = Findings { processes: count(processes), faults };
        Ok(())
    }

    /// Tells the others that this process has stopped, so that they need not wait for its leases.
    pub async fn leave(&self) -> Result<(), StoreError> {
        let delete = "WITH freed AS (DELETE FROM leases WHERE process = $1)
            DELETE FROM processes WHERE id = $1";
        self.pool.execute(sql!(delete, self.process)).await.map(drop)
    }
}
