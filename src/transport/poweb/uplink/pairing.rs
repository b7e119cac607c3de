//! Registering our key with the Internet gateway, whenever the [`PairingSchedule`] says so.

use std::error::Error;

use tokio::time::{Instant, sleep};

use super::Uplink;
use super::pairing_schedule::{PairingSchedule, PairingState, PairingStep};
use crate::gateway::Leg;
use crate::transport::poweb::client::ClientError;

impl Uplink {
    pub(super) async fn keep_paired(&self) {
        let mut changes = self.gateway.trust_changes();
        let mut schedule = PairingSchedule::new(Instant::now());
        loop {
            let wait = match schedule.next_step(self.pairing_state(), Instant::now()) {
                PairingStep::Wait(wait) => wait,
                PairingStep::Pair => match self.pair().await {
                    Ok(()) => {
                        self.gateway.link.note_link_success();
                        self.gateway.link.clear_link_error(Leg::Pairing);
                        schedule.note_success(self.pairing_state(), Instant::now())
                    }
                    Err(error) => {
                        let is_refusal = error.downcast_ref().is_some_and(ClientError::is_refusal);
                        self.gateway.link.note_link_error(Leg::Pairing, &error, is_refusal);
                        schedule.note_failure()
                    }
                },
            };
            tokio::select! {
                () = sleep(wait) => {}
                _ = changes.changed() => {}
                () = self.disowned.notified(), if !schedule.is_disowned() => {
                    schedule.note_disowned();
                }
            }
        }
    }

    fn pairing_state(&self) -> PairingState {
        let is_paired =
            self.gateway.keyring.credentials().first().is_some_and(|own| own.is_current);
        PairingState { is_paired, is_due: self.gateway.keyring.is_pairing_due() }
    }

    /// Registers our current key, and has the gateway check and keep the certificate for it.
    async fn pair(&self) -> Result<(), Box<dyn Error + Send + Sync>> {
        self.gateway.time.check_ready()?;
        let key = &self.gateway.keyring.current_key().key;
        let registration = self.client.register(key).await;
        self.client.http.close_idle();
        Ok(self.gateway.keyring.pair(&self.address, key.id(), registration?).await?)
    }
}
