//! Delivering parcels to a neighbour, and deciding what its answers mean.

use std::sync::Arc;
use std::time::Duration;

use hyper::header;

use super::link::Link;
use super::path;
use crate::gateway::{NextHop, OutboundParcel, OutboundSender, Outcome, ParcelTransport};
use crate::message::PARCEL_MEDIA_TYPE;
use crate::net::{Answer, Backoff, Post};

const RETRIES: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(30));

struct Delivery {
    link: Arc<Link>,
    sender: OutboundSender,
}

impl Link {
    /// Sends each parcel for the neighbour as it comes. It never returns.
    pub(super) async fn keep_sending(self: &Arc<Self>) {
        let (gateway, hop) = (&self.gateway, NextHop::Neighbour(self.anchor));
        let sender = OutboundSender::new(gateway.outbound.clone(), hop, RETRIES);
        let delivery = Arc::new(Delivery { link: self.clone(), sender });
        let on_drained = || gateway.neighbours.clear_trouble(self.anchor);
        delivery.sender.keep_draining(&delivery, gateway.trust_changes(), on_drained).await;
    }
}

impl ParcelTransport for Delivery {
    async fn send(&self, parcel: OutboundParcel) -> Outcome {
        let Link { gateway, anchor, .. } = &*self.link;
        let Some(connection) = self.link.newest() else {
            return Outcome::Unreachable("the neighbour is away".into());
        };
        let post = Post { headers: &[(header::CONTENT_TYPE, PARCEL_MEDIA_TYPE)], content: &parcel };
        let (problem, is_urgent) = match connection.post(path::PARCELS, post).await {
            Ok(answer) if answer.status.is_success() => {
                if !self.sender.is_failing() {
                    gateway.neighbours.clear_trouble(*anchor);
                }
                return Outcome::Delivered;
            }
            // Only these two are about the parcel itself, so no other may cost it its place.
            Ok(answer) if matches!(answer.status.as_u16(), 400 | 422) => {
                match self.doubt(&answer) {
                    Some(doubt) => (doubt, true),
                    None => return Outcome::Refused(format!("a neighbour answered {answer}")),
                }
            }
            Ok(answer) => (format!("it answered {answer}"), false),
            Err(error) => (error.to_string(), false),
        };
        gateway.neighbours.note_trouble(*anchor, problem.clone(), is_urgent);
        Outcome::Failed(problem)
    }
}

impl Delivery {
    /// Says why a refusal cannot be relied on. Nothing corrects a clock during a shutdown, and a
    /// wrong one makes a good parcel look expired.
    fn doubt(&self, refusal: &Answer) -> Option<String> {
        match (self.link.gateway.time.now(), refusal.date()) {
            (Ok(ours), Some(theirs)) if !theirs.has_passed(ours) && !theirs.is_to_come(ours) => {
                None
            }
            (Ok(ours), Some(theirs)) => {
                Some(format!("its clock said {theirs} when ours said {ours}"))
            }
            _ => Some(format!("it answered {refusal}, and the two clocks cannot be compared")),
        }
    }
}
