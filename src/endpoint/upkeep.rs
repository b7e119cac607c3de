//! The loop that deletes what has expired, finishes what a stop cut short, and checks the database.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::assembly::OVERDUE;
use super::error::Result;
use super::health::Task;
use super::{Endpoint, TICK};
use crate::clock::{DAY, DRIFT, HOUR, MINUTE};

/// A check reads the whole database, so it waits until the rush of starting is over.
const FIRST_CHECK: Duration = MINUTE;
const CHECK_INTERVAL: Duration = DAY;

impl Endpoint {
    pub(super) async fn keep_tidy(&self) {
        let (mut tidy_at, mut check_at) = (Instant::now(), Instant::now() + FIRST_CHECK);
        loop {
            if Instant::now() >= tidy_at {
                let is_done = self.record_outcome(Task::Tidying, self.tidy().await).is_some();
                tidy_at = Instant::now() + if is_done { HOUR } else { 6 * TICK };
            }
            if Instant::now() >= check_at {
                let checked = async { self.records.read().await?.check().await };
                let is_sound = self.record_outcome(Task::Checking, checked.await).is_some();
                check_at = Instant::now() + if is_sound { CHECK_INTERVAL } else { 10 * MINUTE };
            }
            sleep(tidy_at.min(check_at).saturating_duration_since(Instant::now())).await;
        }
    }

    pub(super) async fn tidy(&self) -> Result<()> {
        let mut db = self.records.write().await?;
        if let Some(settled) = self.gateway.built_in.settled_time() {
            db.purge(settled).await?;
            for id in db.overdue_messages(settled - DRIFT).await? {
                let message = db.message(id).await?;
                db.give_up(message, OVERDUE).await?;
            }
        }
        let accounts = db.accounts().await?;
        db.commit().await?;
        for account in accounts.iter().filter(|account| account.is_sealing) {
            self.seal_history(account.id).await?;
        }
        self.erase_loose_files().await
    }
}
