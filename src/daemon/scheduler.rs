//! Runs the gateway's periodic upkeep. Every wait is on the monotonic clock, so nothing is skipped
//! when the wall clock jumps.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::supervisor::{Heartbeat, TaskSupervisor};
use crate::clock::DAY;
use crate::control::HealthMonitor;
use crate::gateway::Gateway;

/// The time between rounds. It can be short, because a round with nothing to do writes nothing to
/// a router's flash.
const TICK: Duration = Duration::from_secs(5);
/// A database that was too large to check at the start is checked this much later, when the rush
/// of starting is over.
const FIRST_CHECK: Duration = Duration::from_secs(60);
const CHECK_INTERVAL: Duration = DAY.saturating_mul(7);

/// Starts each job as a task of its own, so that a long one delays no other.
pub(super) fn start(
    supervisor: &TaskSupervisor,
    gateway: &Arc<Gateway>,
    health: &Arc<HealthMonitor>,
) {
    let own = gateway.clone();
    supervisor
        .spawn_with_heartbeat("following the clock", move |beat| follow_clock(own.clone(), beat));
    let own = gateway.clone();
    supervisor.spawn_with_heartbeat("tidying the store", move |beat| tidy(own.clone(), beat));
    let own = gateway.clone();
    supervisor.spawn("checking the database", move || check_database(own.clone()));
    let own = health.clone();
    supervisor
        .spawn_with_heartbeat("logging warnings", move |beat| log_warnings(own.clone(), beat));
}

async fn follow_clock(gateway: Arc<Gateway>, heartbeat: Heartbeat) {
    let mut foreign_keys = gateway.upkeep.foreign_key_changes();
    loop {
        // A key that another process has revoked must not wait for the next round.
        timeout(TICK, foreign_keys.changed()).await.ok();
        heartbeat.end_round(gateway.upkeep.follow_clock().await);
    }
}

async fn tidy(gateway: Arc<Gateway>, heartbeat: Heartbeat) {
    loop {
        heartbeat.end_round(gateway.upkeep.tidy(&|| heartbeat.beat()).await);
        sleep(TICK).await;
    }
}

async fn check_database(gateway: Arc<Gateway>) {
    sleep(if gateway.upkeep.was_store_checked_at_start() { CHECK_INTERVAL } else { FIRST_CHECK })
        .await;
    loop {
        if let Err(error) = gateway.upkeep.check_store().await {
            tracing::warn!("{error}");
        }
        sleep(CHECK_INTERVAL).await;
    }
}

/// Warnings are logged whenever a report is made, so this makes reports even if nobody asks for one.
async fn log_warnings(health: Arc<HealthMonitor>, heartbeat: Heartbeat) {
    loop {
        health.report().await.ok();
        heartbeat.beat();
        sleep(TICK).await;
    }
}
