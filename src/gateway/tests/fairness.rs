//! One home must not be able to spoil an Internet gateway for the others. The homes use the test
//! keys from 4 up.

use super::relay::behind;
use super::*;
use crate::config::Size;
use crate::store::{NearlyFull, ParcelFilter, ParcelId};

struct Home {
    certificate: Certificate,
    inward: Draft,
    outward: Draft,
}

impl Home {
    async fn of(relay: &Rig, number: usize) -> Self {
        let certificate = relay.register(4 + number).await.unwrap();
        let (inward, outward) = (behind(relay, &certificate, 1, None), relay.internet_draft(2));
        Self { certificate, inward, outward }
    }

    /// Sends parcels to the home and then from it, until each is refused. Returns how many were
    /// accepted in each direction, in that order.
    async fn take_all(&self, relay: &Rig, size: usize) -> [usize; 2] {
        let mut taken = [0; 2];
        while relay.receive(&self.inward.sized(size).parcel()).await.is_ok() {
            taken[0] += 1;
        }
        while relay.deliver(&self.certificate, &self.outward.sized(size).parcel()).await.is_ok() {
            taken[1] += 1;
        }
        taken
    }

    async fn pass(&self, relay: &Rig, draft: &Draft) -> Vec<u8> {
        let parcel = draft.parcel();
        assert_eq!(relay.receive(&parcel).await, Ok(Accepted::Stored));
        assert!(relay.collect(&self.certificate).await.ends_with(std::slice::from_ref(&parcel)));
        parcel
    }
}

async fn records(relay: &Rig) -> u64 {
    relay
        .gateway
        .inventory
        .list_nodes(None)
        .await
        .unwrap()
        .iter()
        .map(|node| node.replay_records)
        .sum()
}

#[tokio::test]
async fn each_home_gets_half_of_what_the_others_leave_in_both_directions_together() {
    type Limit = fn(&mut Policy);
    let limits: [(Limit, usize); 2] = [
        (|policy| policy.storage.max_size = Size(16 * 210_000), 200_000),
        (|policy| policy.limits.replay_records = 16, 5),
    ];
    for (limit, size) in limits {
        let relay = Rig::at("a.example").await;
        relay.adjust(limit);
        let mut taken = Vec::new();
        for number in 0..3 {
            taken.push(Home::of(&relay, number).await.take_all(&relay, size).await);
        }
        assert_eq!(taken, [[8, 0], [4, 0], [2, 0]]);
        let greediest = NearlyFull::ShareOf(key(4).id());
        let warnings = relay.status().await.warnings;
        let expected =
            [Warning::QueueNearlyFull(greediest), Warning::ReplayTableNearlyFull(greediest)];
        assert!(warnings.len() == 1 && expected.contains(&warnings[0]), "{warnings:?}");
    }
}

#[tokio::test]
async fn a_full_replay_table_forgets_the_oldest_that_have_left_the_largest_holders_first() {
    let relay = Rig::at("a.example").await;
    relay.adjust(|policy| policy.limits.replay_records = 10);
    let (busy, quiet) = (Home::of(&relay, 0).await, Home::of(&relay, 1).await);
    let early = quiet.pass(&relay, &quiet.inward).await;
    let still_queued = relay.store(&busy.certificate, busy.outward.parcel()).await;
    let mut passed = Vec::new();
    for _ in 0..30 {
        passed.push(busy.pass(&relay, &busy.inward).await);
        assert!(records(&relay).await <= 10);
    }
    assert_eq!(relay.status().await.warnings, []);
    assert_eq!(relay.deliver(&busy.certificate, &still_queued).await, Ok(Accepted::AlreadyHave));
    for remembered in passed[22..].iter().chain([&early]) {
        assert_eq!(relay.receive(remembered).await, Ok(Accepted::AlreadyHave));
    }
    assert_eq!(relay.receive(&passed[21]).await, Ok(Accepted::Stored));
}

#[tokio::test]
async fn rate_records_do_not_fill_the_table_either() {
    let relay = Rig::at("a.example").await;
    relay.adjust(|policy| policy.limits.replay_records = 10);
    let home = Home::of(&relay, 0).await;
    let limited =
        behind(&relay, &home.certificate, 1, Some(RateLimit { limit: 1000, period: 86_400 }));
    for _ in 0..30 {
        home.pass(&relay, &limited).await;
        assert!(records(&relay).await <= 10);
    }
}

#[tokio::test]
async fn a_homes_usage_and_last_visit_are_listed_and_its_parcels_can_be_deleted() {
    let mut relay = Rig::at("a.example").await;
    let (noisy, quiet) = (Home::of(&relay, 0).await, Home::of(&relay, 1).await);
    let (inward, kept) = (noisy.inward.parcel(), quiet.inward.parcel());
    for parcel in [&inward, &kept] {
        relay.receive(parcel).await.unwrap();
    }
    relay.wait(MINUTE).await;
    let outward = relay.store(&noisy.certificate, noisy.outward.parcel()).await;
    relay.restart().await;
    let listed = async |home: &Home| {
        let nodes = relay.gateway.inventory.list_nodes(None).await.unwrap();
        let node = nodes.into_iter().find(|node| node.id == home.certificate.subject()).unwrap();
        (node.queued_parcels, node.queued_bytes, node.last_seen)
    };
    let bytes = (inward.len() + outward.len()) as u64;
    assert_eq!(listed(&noisy).await, (2, bytes, Some(NOW + MINUTE)));

    let filter = ParcelFilter { owner: Some(noisy.certificate.subject()), ..Default::default() };
    assert_eq!(relay.gateway.inventory.list_parcels(&filter, ParcelId(0)).await.unwrap().len(), 2);
    assert_eq!(relay.gateway.inventory.delete_parcels(&filter).await, Ok(2));
    assert_eq!(listed(&noisy).await, (0, 0, Some(NOW + MINUTE)));
    assert_eq!(listed(&quiet).await, (1, kept.len() as u64, Some(NOW)));
    relay.set_clock(NOW + 2 * DAY);
    assert_eq!(listed(&quiet).await, (0, 0, Some(NOW)), "what has expired is not counted");
}

#[tokio::test]
async fn collectors_that_hold_all_of_one_nodes_memory_leave_some_for_another() {
    let (rig, alice, bob, draft) = Rig::with_pair().await;
    rig.adjust(|policy| policy.limits.connections = 4);
    rig.store(&alice, draft.sized(1_000_000).parcel()).await;
    let for_alice = rig.store(&bob, rig.draft(1, &alice).sized(1_000_000).parcel()).await;
    let mut stuck = Vec::new();
    for _ in 0..2 {
        let mut collector = rig.collector(&[&bob]).await.unwrap();
        let parcel = collector.next().await.unwrap().unwrap();
        stuck.push((collector.read(parcel).await.unwrap(), collector));
    }
    let mut third = rig.collector(&[&bob]).await.unwrap();
    let parcel = third.next().await.unwrap().unwrap();
    let mut waiting = Box::pin(third.read(parcel));
    tokio::select! {
        _ = &mut waiting => panic!("one node got more than its part"),
        collected = rig.collect(&alice) => assert!(collected == [for_alice]),
    }
    stuck.clear();
    assert!(waiting.await.unwrap().is_some());
}
