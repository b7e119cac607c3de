//! Delivering outbound parcels to the Internet gateway, and deciding what its answers mean.

use std::sync::Arc;

use super::Uplink;
use crate::gateway::{Leg, OutboundParcel, Outcome, ParcelTransport};
use crate::net::PostError;
use crate::transport::poweb::client::ClientError;

impl Uplink {
    pub(super) async fn keep_sending(self: &Arc<Self>) {
        let on_drained = || self.gateway.link.clear_link_error(Leg::Sending);
        self.sender.keep_draining(self, self.gateway.trust_changes(), on_drained).await;
    }
}

impl ParcelTransport for Uplink {
    async fn send(&self, parcel: OutboundParcel) -> Outcome {
        let Some(credentials) = self.gateway.keyring.credentials().into_iter().next() else {
            return Outcome::Unreachable("the gateway is not paired".into());
        };
        let mut is_refusal = false;
        let outcome = match parcel.countersign(credentials).await {
            Ok(signature) => match self.client.deliver(&parcel, &signature).await {
                Ok(()) => Outcome::Delivered,
                Err(error) => {
                    is_refusal = error.is_refusal();
                    match (outcome_of(&error, &self.address), &error) {
                        // It may be refused only for its dates, and one of the clocks is wrong.
                        (Outcome::Refused(reason), ClientError::Refused(answer))
                            if self.gateway.link.compare_clocks(answer.date()) =>
                        {
                            Outcome::Failed(reason)
                        }
                        (outcome, _) => outcome,
                    }
                }
            },
            Err(denial) => Outcome::Failed(denial.reason),
        };
        if is_refusal {
            self.disowned.notify_one();
        }
        match &outcome {
            Outcome::Delivered | Outcome::Refused(_) | Outcome::TooLarge(_) => {
                self.gateway.link.note_link_progress(Leg::Sending);
                self.gateway.link.note_link_success();
                if !self.sender.is_failing() {
                    self.gateway.link.clear_link_error(Leg::Sending);
                }
            }
            Outcome::Failed(error) | Outcome::Unreachable(error) => {
                self.gateway.link.note_link_error(Leg::Sending, error, is_refusal);
            }
        }
        outcome
    }
}

/// What a failed delivery to `address` means for its parcel. Only 400 and 422 are about the parcel
/// itself, so no other answer may cost it its place in the queue.
fn outcome_of(error: &ClientError, address: &str) -> Outcome {
    match (error, error.status()) {
        (_, Some(413)) => Outcome::TooLarge(address.into()),
        (ClientError::Refused(answer), Some(400 | 422)) => {
            Outcome::Refused(format!("{address} answered {answer}"))
        }
        (ClientError::Connection(PostError::Unreachable(_)), _) => {
            Outcome::Unreachable(error.to_string())
        }
        _ => Outcome::Failed(error.to_string()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outcome(error: ClientError) -> Outcome {
        outcome_of(&error, "relay.example")
    }

    #[test]
    fn only_400_and_422_drop_a_parcel_and_only_401_and_403_disown_us() {
        for status in 200..600 {
            let error = ClientError::answered(status);
            assert_eq!(error.is_refusal(), [401, 403].contains(&status));
            match (status, outcome(error)) {
                (400 | 422, outcome) => assert!(matches!(outcome, Outcome::Refused(_))),
                (413, outcome) => assert_eq!(outcome, Outcome::TooLarge("relay.example".into())),
                (_, outcome) => assert!(matches!(outcome, Outcome::Failed(_)), "{status}"),
            }
        }
    }

    #[test]
    fn only_a_connection_that_was_never_made_holds_up_other_parcels() {
        assert!(matches!(outcome(ClientError::unreachable()), Outcome::Unreachable(_)));
        assert!(matches!(outcome(ClientError::broken()), Outcome::Failed(_)));
    }
}
