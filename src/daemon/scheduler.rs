//! Runs the gateway's upkeep. Every wait is monotonic, so a step of the wall clock skips nothing.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::monitor::Monitor;
use super::supervisor::Heartbeat;
use crate::clock::DAY;
use crate::gateway::{Gateway, Rounds};

/// A round that finds nothing to do only reads, from memory.
const TICK: Duration = Duration::from_secs(5);
/// A database that is too large to check at the start is checked once the rush of that is over.
const FIRST_CHECK: Duration = Duration::from_secs(60);
const CHECK_INTERVAL: Duration = DAY.saturating_mul(7);

/// Each chore is a task of its own, so that a long one delays no other.
pub(super) fn start(monitor: &Arc<Monitor>) {
    let (supervisor, gateway) = (&monitor.supervisor, monitor.gateway.clone());
    supervisor
        .spawn_beating("following the clock", move |beat| follow_clock(gateway.clone(), beat));
    let gateway = monitor.gateway.clone();
    supervisor.spawn_beating("tidying the store", move |beat| tidy(gateway.clone(), beat));
    let gateway = monitor.gateway.clone();
    supervisor.spawn("checking the database", move || check_database(gateway.clone()));
    let watched = monitor.clone();
    supervisor.spawn_beating("logging warnings", move |beat| log_warnings(watched.clone(), beat));
}

async fn follow_clock(gateway: Arc<Gateway>, heartbeat: Heartbeat) {
    let mut rounds = Rounds::default();
    loop {
        sleep(TICK).await;
        heartbeat.end_round(gateway.follow_clock(&mut rounds).await);
    }
}

async fn tidy(gateway: Arc<Gateway>, heartbeat: Heartbeat) {
    loop {
        heartbeat.end_round(gateway.tidy(&|| heartbeat.beat()).await);
        sleep(TICK).await;
    }
}

async fn check_database(gateway: Arc<Gateway>) {
    sleep(if gateway.store().was_checked_at_start() { CHECK_INTERVAL } else { FIRST_CHECK }).await;
    loop {
        if let Err(error) = gateway.store().check_health().await {
            tracing::warn!("{error}");
        }
        sleep(CHECK_INTERVAL).await;
    }
}

/// Making a report is what logs them, so this sees to it that one is made when nobody asks.
async fn log_warnings(monitor: Arc<Monitor>, heartbeat: Heartbeat) {
    loop {
        monitor.report().await.ok();
        heartbeat.beat();
        sleep(TICK).await;
    }
}
