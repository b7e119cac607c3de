//! Handing outbound parcels to the Internet gateway.

use std::sync::Arc;

use tokio::sync::Notify;

use super::Uplink;
use crate::gateway::{Carrier, Leg, Outcome, Outgoing};
use crate::net::PostError;
use crate::transport::poweb::client::ClientError;

impl Uplink {
    pub(super) async fn keep_sending(self: &Arc<Self>) {
        let work = Notify::new();
        let watch = async {
            let mut parcels = self.gateway.store().subscribe_outbound();
            let (mut trust, mut round) = (self.gateway.trust_changes(), *parcels.borrow());
            loop {
                tokio::select! {
                    _ = parcels.changed() => self.lane.note_arrival(),
                    _ = trust.changed() => self.lane.revive(),
                }
                if std::mem::replace(&mut round, *parcels.borrow()) != round {
                    self.lane.revive();
                }
                work.notify_one();
            }
        };
        let send = async {
            loop {
                self.lane.drain(self).await;
                self.gateway.clear_link_error(Leg::Sending);
                work.notified().await;
            }
        };
        tokio::join!(watch, send);
    }

    fn judge(&self, error: &ClientError) -> Outcome {
        match (error, error.status()) {
            (_, Some(413)) => Outcome::TooLarge(self.address.clone()),
            (ClientError::Refused(answer), Some(400 | 422)) => {
                Outcome::Refused(format!("{} answered {answer}", self.address))
            }
            (ClientError::Connection(PostError::Unreachable(_)), _) => {
                Outcome::Unreachable(error.to_string())
            }
            _ => Outcome::Failed(error.to_string()),
        }
    }
}

impl Carrier for Uplink {
    async fn carry(&self, parcel: Outgoing) -> Outcome {
        let Some(credentials) = self.gateway.credentials().into_iter().next() else {
            return Outcome::Unreachable("the gateway is not paired".into());
        };
        let mut is_refusal = false;
        let outcome = match parcel.countersign(credentials).await {
            Ok(signature) => match self.client.deliver(&parcel, &signature).await {
                Ok(()) => Outcome::Delivered,
                Err(error) => {
                    is_refusal = error.is_refusal();
                    self.judge(&error)
                }
            },
            Err(denial) => Outcome::Failed(denial.reason),
        };
        if is_refusal {
            self.disowned.notify_one();
        }
        match &outcome {
            Outcome::Delivered | Outcome::Refused(_) | Outcome::TooLarge(_) => {
                self.gateway.note_link_progress(Leg::Sending);
                self.gateway.note_link_success();
                if !self.lane.is_failing() {
                    self.gateway.clear_link_error(Leg::Sending);
                }
            }
            Outcome::Failed(error) | Outcome::Unreachable(error) => {
                self.gateway.note_link_error(Leg::Sending, error, is_refusal);
            }
        }
        outcome
    }
}
