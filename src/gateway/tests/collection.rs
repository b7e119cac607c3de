//! Collecting parcels: their order, who is woken for them, and when a collection ends.

use futures_util::FutureExt;

use super::*;

#[tokio::test]
async fn parcels_for_several_nodes_come_oldest_first() {
    let (rig, alice, bob, to_bob) = Rig::with_pair().await;
    let (to_alice, to_carol) =
        (rig.draft(1, &alice), rig.draft(1, &rig.register(2).await.unwrap()));
    let mut expected = Vec::new();
    for number in 0..40 {
        rig.store(&alice, to_carol.parcel()).await;
        expected.push(
            rig.store(&alice, if number % 3 == 0 { &to_alice } else { &to_bob }.parcel()).await,
        );
    }
    let (mut collector, mut collected) =
        (rig.collector(&[&bob, &alice, &bob]).await.unwrap(), Vec::new());
    while let Some(parcel) = collector.next().await.unwrap() {
        collected.push(read(&mut collector, parcel).await);
    }
    assert!(collected == expected);
}

#[tokio::test]
async fn every_size_around_the_stores_own_boundaries_comes_back_whole() {
    let (rig, alice, bob, draft) = Rig::with_pair().await;
    for boundary in [16 << 10, (16 + 128) << 10, MAX_PARCEL_SIZE - 1] {
        let near = boundary - 5000;
        let overhead = draft.sized(near).parcel().len() - near;
        for size in boundary - 1..=boundary + 1 {
            let parcel = rig.store(&alice, draft.sized(size - overhead).parcel()).await;
            assert_eq!(parcel.len(), size);
            assert!(rig.collect(&bob).await == [parcel], "{size}");
        }
    }
}

#[tokio::test]
async fn every_collection_of_the_recipient_is_woken_and_no_other() {
    let (rig, alice, bob, draft) = Rig::with_pair().await;
    let collectors = [
        rig.collector(&[&bob]).await,
        rig.collector(&[&bob]).await,
        rig.collector(&[&alice]).await,
    ];
    rig.store(&alice, draft.parcel()).await;
    let woken = collectors.map(|collector| collector.unwrap().arrival().now_or_never().is_some());
    assert_eq!(woken, [true, true, false]);
}

#[tokio::test]
async fn a_parcel_being_sent_survives_its_deletion_by_another_collection() {
    let (mut rig, alice, bob, draft) = Rig::with_pair().await;
    let parcel = rig.store(&alice, draft.sized(2_000_000).parcel()).await;
    let (mut slow, mut late) =
        (rig.collector(&[&bob]).await.unwrap(), rig.collector(&[&bob]).await.unwrap());
    let (started, not_started) =
        (slow.next().await.unwrap().unwrap(), late.next().await.unwrap().unwrap());
    let mut body = slow.read(started).await.unwrap().unwrap();
    assert_eq!(rig.collect(&bob).await.len(), 1);
    rig.tick().await;

    assert!(late.read(not_started).await.unwrap().is_none());
    let mut bytes = Vec::new();
    while let Some(piece) = slow.next_piece(&mut body).await.unwrap() {
        bytes.extend(piece);
    }
    assert!(bytes == parcel);
    drop(body);
    rig.tick().await;
    assert!(rig.file("awalad.db").metadata().unwrap().len() < 1_000_000);
}

#[tokio::test]
async fn an_expired_parcel_is_not_handed_over_even_if_it_was_read_ahead() {
    let (rig, alice, bob, draft) = Rig::with_pair().await;
    for ttl in [HOUR, HOUR] {
        rig.store(&alice, draft.lasting(ttl).parcel()).await;
    }
    let lasting = rig.store(&alice, draft.parcel()).await;
    let mut collector = rig.collector(&[&bob]).await.unwrap();
    let first = collector.next().await.unwrap().unwrap();
    rig.set_clock(NOW + 3 * HOUR + SECOND);
    assert!(collector.again(first.id).await.unwrap().is_none());
    let next = collector.next().await.unwrap().unwrap();
    assert_eq!(read(&mut collector, next).await, lasting);
    assert_eq!(rig.status().await.queues.local.parcels, 1);
}

#[tokio::test]
async fn a_collection_ends_with_its_certificate() {
    let (mut rig, _, bob, _) = Rig::with_pair().await;
    let mut collector = rig.collector(&[&bob]).await.unwrap();
    rig.wait(181 * DAY).await;
    assert_eq!(collector.next().await.err().map(cause), Some(Cause::Forbidden));
}

#[tokio::test]
async fn a_large_parcel_that_a_collection_was_cut_in_comes_after_the_others() {
    let (rig, alice, bob, draft) = Rig::with_pair().await;
    let mut parcels = Vec::new();
    for size in [900_000, 200_000, 1000, 2000] {
        parcels.push(rig.store(&alice, draft.sized(size).parcel()).await);
    }
    // Each collection is cut in its first parcel. A small one keeps its place.
    for first in [0, 1, 2, 2] {
        let mut collector = rig.collector(&[&bob]).await.unwrap();
        let parcel = collector.next().await.unwrap().unwrap();
        assert!(read(&mut collector, parcel).await == parcels[first], "{first}");
        collector.note_cut();
    }
    assert!(rig.collect(&bob).await == [2, 3, 1, 0].map(|index| parcels[index].clone()));
}
