//! The outbound sender on a real store, with a transport whose every answer the test gives.
//! Parcels are told apart by their size.

use tokio::sync::{mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::*;
use crate::net::{Backoff, Content};

/// The number of a parcel that is being sent, and the way to answer it.
type PendingSend = (usize, oneshot::Sender<Outcome>);

impl ParcelTransport for mpsc::UnboundedSender<PendingSend> {
    async fn send(&self, parcel: OutboundParcel) -> Outcome {
        let (answer, outcome) = oneshot::channel();
        mpsc::UnboundedSender::send(self, (parcel.size() / 10_000, answer)).unwrap();
        outcome.await.unwrap_or(Outcome::Failed(String::new()))
    }
}

struct Sending {
    rig: Rig,
    app: Certificate,
    sender: Arc<OutboundSender>,
    attempts: mpsc::UnboundedReceiver<PendingSend>,
    draining: AbortOnDropHandle<()>,
}

impl Sending {
    /// Queues parcels 0 to `count` - 1. The back-off is so long that only `retry_now` ends it.
    async fn new(count: usize) -> Self {
        let rig = Rig::new().await;
        let app = rig.register(0).await.unwrap();
        for number in 0..count {
            rig.store(&app, rig.internet_draft(0).sized(number * 10_000).parcel()).await;
        }
        let sender = Arc::new(OutboundSender::new(
            rig.gateway.outbound.clone(),
            NextHop::Upstream,
            Backoff::new(DAY, DAY),
        ));
        let ((transport, attempts), draining) = (mpsc::unbounded_channel(), sender.clone());
        let draining = tokio::spawn(async move { draining.drain(&Arc::new(transport)).await });
        Self { rig, app, sender, attempts, draining: AbortOnDropHandle::new(draining) }
    }

    async fn add(&self, number: usize) {
        self.rig.store(&self.app, self.rig.internet_draft(0).sized(number * 10_000).parcel()).await;
        self.sender.note_arrival();
    }

    /// Waits until all of these parcels are in flight at once.
    async fn expect(&mut self, numbers: &[usize]) -> Vec<oneshot::Sender<Outcome>> {
        let mut attempts = Vec::new();
        for _ in numbers {
            attempts.push(self.attempts.recv().await.unwrap());
        }
        attempts.sort_by_key(|(number, _)| *number);
        let (seen, answers): (Vec<_>, _) = attempts.into_iter().unzip();
        assert_eq!(seen, numbers);
        answers
    }

    async fn answer(&mut self, numbers: &[usize], outcome: Outcome) {
        for answer in self.expect(numbers).await {
            answer.send(outcome.clone()).unwrap();
        }
    }

    async fn until_failing(&self) {
        while !self.sender.is_failing() {
            tokio::task::yield_now().await;
        }
    }

    async fn assert_drained(mut self, sent: u64, dropped: u64) {
        self.draining.await.unwrap();
        assert!(self.attempts.try_recv().is_err());
        assert_eq!(self.rig.status().await.queues.outbound.parcels, 0);
        let activity = self.rig.gateway.health.activity();
        assert_eq!((activity.parcels.sent, activity.parcels.dropped), (sent, dropped));
    }
}

#[tokio::test]
async fn four_go_at_once_and_only_a_delivery_or_a_refusal_deletes() {
    let mut sending = Sending::new(5).await;
    let [stuck, refused, delivered, failed] =
        sending.expect(&[0, 1, 2, 3]).await.try_into().unwrap();
    drop(failed);
    sending.answer(&[4], Outcome::Delivered).await;
    refused.send(Outcome::Refused(String::new())).unwrap();
    delivered.send(Outcome::Delivered).unwrap();
    sending.add(5).await;
    sending.answer(&[5], Outcome::Delivered).await;
    sending.sender.retry_now();
    sending.answer(&[3], Outcome::Delivered).await;
    stuck.send(Outcome::Delivered).unwrap();
    sending.assert_drained(5, 1).await;
}

#[tokio::test]
async fn while_the_next_hop_is_out_of_reach_one_parcel_probes_it() {
    let mut sending = Sending::new(1).await;
    sending.answer(&[0], Outcome::Unreachable(String::new())).await;
    sending.until_failing().await;
    for number in 1..4 {
        sending.add(number).await;
    }
    sending.sender.retry_now();
    let [probe] = sending.expect(&[1]).await.try_into().unwrap();
    assert_eq!(sending.rig.status().await.queues.outbound.parcels, 4);
    assert!(sending.attempts.try_recv().is_err());
    probe.send(Outcome::Delivered).unwrap();
    sending.answer(&[0, 2, 3], Outcome::Delivered).await;
    sending.assert_drained(4, 0).await;
}

#[tokio::test]
async fn a_failing_parcel_is_given_up_when_it_expires() {
    let mut sending = Sending::new(1).await;
    drop(sending.expect(&[0]).await);
    sending.until_failing().await;
    sending.rig.set_clock(NOW + 2 * DAY);
    sending.sender.retry_now();
    sending.assert_drained(0, 0).await;
}

#[tokio::test]
async fn however_many_parcels_fail_a_new_one_is_tried() {
    let mut sending = Sending::new(50).await;
    let mut tried = std::collections::BTreeSet::new();
    while tried.len() < 50 {
        assert!(tried.insert(sending.attempts.recv().await.unwrap().0), "retries wait");
    }
}

#[tokio::test]
async fn a_parcel_that_is_too_large_for_a_proxy_waits_and_keeps_larger_ones_from_being_uploaded() {
    let mut sending = Sending::new(1).await;
    sending.add(5).await;
    let [small, large] = sending.expect(&[0, 5]).await.try_into().unwrap();
    large.send(Outcome::TooLarge("a.example".into())).unwrap();
    small.send(Outcome::Delivered).unwrap();
    sending.until_failing().await;
    assert!(sending.rig.status().await.warnings[0].says("a.example answers 413"));
    sending.add(7).await;
    sending.add(1).await;
    sending.answer(&[1], Outcome::Delivered).await;
    assert!(sending.attempts.try_recv().is_err());
    assert_eq!(sending.rig.gateway.health.activity().parcels.dropped, 0);
}
