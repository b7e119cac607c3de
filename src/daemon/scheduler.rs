//! Runs the gateway's upkeep. Every wait is monotonic, so a step of the wall clock skips nothing.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::monitor::Monitor;
use crate::gateway::{Denial, Rounds};

/// A round that finds nothing to do only reads, from memory.
const TICK: Duration = Duration::from_secs(5);
/// A large database is checked once the rush of a start is over.
const HEALTH_CHECK_DELAY: Duration = Duration::from_secs(60);

pub(super) async fn run(monitor: Arc<Monitor>) {
    let gateway = &monitor.gateway;
    let follow_clock = async {
        let (mut rounds, mut complaints) = (Rounds::default(), Complaints::default());
        loop {
            sleep(TICK).await;
            complaints
                .note("certificates cannot be rotated", gateway.follow_clock(&mut rounds).await);
            monitor.note_scheduler_round();
        }
    };
    let tidy = async {
        let mut complaints = Complaints::default();
        loop {
            complaints.note("the store cannot be tidied", gateway.tidy().await);
            sleep(TICK).await;
        }
    };
    let check_health = async {
        sleep(HEALTH_CHECK_DELAY).await;
        if let Err(error) = gateway.store().check_health().await {
            tracing::warn!("{error}");
        }
    };
    tokio::join!(follow_clock, tidy, check_health);
}

/// Logs a lasting fault once, and not at every tick.
#[derive(Default)]
struct Complaints {
    is_failing: bool,
}

impl Complaints {
    fn note(&mut self, what: &str, result: Result<(), Denial>) {
        match (&result, self.is_failing) {
            (Err(denial), false) => tracing::warn!("{what}: {denial}"),
            (Ok(()), true) => tracing::info!("no longer true: {what}"),
            _ => {}
        }
        self.is_failing = result.is_err();
    }
}
