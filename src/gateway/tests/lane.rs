//! Sending, through a carrier whose every answer the test gives. Parcels are told apart by size.

use tokio::sync::{mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::*;
use crate::net::{Backoff, Content};

type Attempt = (usize, oneshot::Sender<Outcome>);

impl Carrier for mpsc::UnboundedSender<Attempt> {
    async fn carry(&self, parcel: Outgoing) -> Outcome {
        let (answer, outcome) = oneshot::channel();
        self.send((parcel.size() / 10_000, answer)).unwrap();
        outcome.await.unwrap_or(Outcome::Failed(String::new()))
    }
}

struct Bench {
    rig: Rig,
    app: Certificate,
    lane: Arc<Lane>,
    attempts: mpsc::UnboundedReceiver<Attempt>,
    draining: AbortOnDropHandle<()>,
}

impl Bench {
    /// With parcels 0 to `count` - 1, and a back-off that only a revival ends.
    async fn new(count: usize) -> Self {
        let rig = Rig::new().await;
        let app = rig.register(0).await.unwrap();
        for number in 0..count {
            rig.store(&app, rig.internet_draft(0).sized(number * 10_000).parcel()).await;
        }
        let lane = Arc::new(Lane::new(rig.gateway.clone(), None, Backoff::new(DAY, DAY)));
        let ((carrier, attempts), draining) = (mpsc::unbounded_channel(), lane.clone());
        let draining = tokio::spawn(async move { draining.drain(&Arc::new(carrier)).await });
        Self { rig, app, lane, attempts, draining: AbortOnDropHandle::new(draining) }
    }

    async fn add(&self, number: usize) {
        self.rig.store(&self.app, self.rig.internet_draft(0).sized(number * 10_000).parcel()).await;
        self.lane.note_arrival();
    }

    /// Waits until all are under way at once.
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
        while !self.lane.is_failing() {
            tokio::task::yield_now().await;
        }
    }

    async fn assert_drained(mut self, sent: u64, dropped: u64) {
        self.draining.await.unwrap();
        assert!(self.attempts.try_recv().is_err());
        assert_eq!(self.rig.status().await.queues.outbound.parcels, 0);
        let activity = self.rig.gateway.activity();
        assert_eq!((activity.parcels.sent, activity.parcels.dropped), (sent, dropped));
    }
}

#[tokio::test]
async fn four_go_at_once_and_only_a_delivery_or_a_refusal_deletes() {
    let mut bench = Bench::new(5).await;
    let [stuck, refused, delivered, failed] = bench.expect(&[0, 1, 2, 3]).await.try_into().unwrap();
    drop(failed);
    bench.answer(&[4], Outcome::Delivered).await;
    refused.send(Outcome::Refused(String::new())).unwrap();
    delivered.send(Outcome::Delivered).unwrap();
    bench.add(5).await;
    bench.answer(&[5], Outcome::Delivered).await;
    bench.lane.revive();
    bench.answer(&[3], Outcome::Delivered).await;
    stuck.send(Outcome::Delivered).unwrap();
    bench.assert_drained(5, 1).await;
}

#[tokio::test]
async fn while_the_next_hop_is_out_of_reach_one_parcel_probes_it() {
    let mut bench = Bench::new(1).await;
    bench.answer(&[0], Outcome::Unreachable(String::new())).await;
    bench.until_failing().await;
    for number in 1..4 {
        bench.add(number).await;
    }
    bench.lane.revive();
    let [probe] = bench.expect(&[1]).await.try_into().unwrap();
    assert_eq!(bench.rig.status().await.queues.outbound.parcels, 4);
    assert!(bench.attempts.try_recv().is_err());
    probe.send(Outcome::Delivered).unwrap();
    bench.answer(&[0, 2, 3], Outcome::Delivered).await;
    bench.assert_drained(4, 0).await;
}

#[tokio::test]
async fn a_failing_parcel_is_given_up_when_it_expires() {
    let mut bench = Bench::new(1).await;
    drop(bench.expect(&[0]).await);
    bench.until_failing().await;
    bench.rig.set_clock(NOW + 2 * DAY);
    bench.lane.revive();
    bench.assert_drained(0, 0).await;
}

#[tokio::test]
async fn however_many_parcels_fail_a_new_one_is_tried() {
    let mut bench = Bench::new(50).await;
    let mut tried = std::collections::BTreeSet::new();
    while tried.len() < 50 {
        assert!(tried.insert(bench.attempts.recv().await.unwrap().0), "retries wait");
    }
}

#[tokio::test]
async fn a_parcel_that_is_too_large_for_a_proxy_waits_and_keeps_larger_ones_from_being_uploaded() {
    let mut bench = Bench::new(1).await;
    bench.add(5).await;
    let [small, large] = bench.expect(&[0, 5]).await.try_into().unwrap();
    large.send(Outcome::TooLarge("a.example".into())).unwrap();
    small.send(Outcome::Delivered).unwrap();
    bench.until_failing().await;
    assert!(bench.rig.status().await.warnings[0].says("a.example answers 413"));
    bench.add(7).await;
    bench.add(1).await;
    bench.answer(&[1], Outcome::Delivered).await;
    assert!(bench.attempts.try_recv().is_err());
    assert_eq!(bench.rig.gateway.activity().parcels.dropped, 0);
}
