//! Registering with the Internet gateway: at first, at half-life, and when it disowns us.

use std::error::Error;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{BACKOFF, TICK, Uplink};
use crate::clock::HOUR;
use crate::gateway::Leg;
use crate::net::Backoff;
use crate::transport::poweb::client::ClientError;

impl Uplink {
    pub(super) async fn keep_paired(&self) {
        let mut changes = self.gateway.trust_changes();
        let mut failures = BACKOFF;
        // A server may refuse or be about to outdate all that it issues, and each costs a write.
        let mut repeats = Backoff::new(Duration::from_secs(1), HOUR);
        let (mut rest_until, mut is_disowned) = (Instant::now(), false);
        loop {
            let is_paired = self.gateway.credentials().first().is_some_and(|own| own.is_current);
            let is_wanted = is_disowned || self.gateway.is_pairing_due();
            let rest = rest_until.saturating_duration_since(Instant::now());
            let mut wait = if is_wanted { rest.min(TICK) } else { TICK };
            if is_wanted && (rest.is_zero() || !is_paired) {
                match self.pair().await {
                    Ok(()) => {
                        if rest_until.elapsed() > HOUR {
                            repeats.reset();
                        }
                        let is_stale = self.gateway.is_pairing_due();
                        rest_until =
                            Instant::now() + if is_stale { HOUR } else { repeats.next_wait() };
                        (failures, is_disowned, wait) = (BACKOFF, false, TICK);
                        self.gateway.note_link_success();
                        self.gateway.clear_link_error(Leg::Pairing);
                    }
                    Err(error) => {
                        let is_refusal = error.downcast_ref().is_some_and(ClientError::is_refusal);
                        self.gateway.note_link_error(Leg::Pairing, &error, is_refusal);
                        wait = failures.next_wait();
                    }
                }
            }
            tokio::select! {
                () = sleep(wait) => {}
                _ = changes.changed() => {}
                () = self.disowned.notified(), if !is_disowned => is_disowned = true,
            }
        }
    }

    async fn pair(&self) -> Result<(), Box<dyn Error + Send + Sync>> {
        self.gateway.check_ready()?;
        let key = &self.gateway.current_key().key;
        let registration = self.client.register(key).await;
        self.client.http.close_idle();
        Ok(self.gateway.pair(&self.address, key.id(), registration?).await?)
    }
}
