//! The limits on what accounts keep, and on what they put in the queue.

use super::*;

#[tokio::test]
async fn a_contact_that_has_used_its_half_waits_and_holds_up_nobody_else() {
    let (world, alice, bob) = World::of_two().await;
    let carol = world.person("Carol", 1).await;
    world.introduce(&alice, &carol).await;
    world.at(&alice).set_max_size(10 << 20);
    world.homes[0].adjust(|policy| policy.storage.max_size.0 = 4 << 20);
    let first = world.send_file(&bob, "Alice", &noise(2 * MIB)).await;
    world.settle().await;
    let content = noise(4 * MIB);
    let second = world.send_file(&bob, "Alice", &content).await;
    world.settle().await;
    assert_eq!(world.state(&bob, &first).await, MessageState::Delivered);
    assert_eq!(
        (world.inbox(&alice).await.len(), world.homes[0].warnings()),
        (1, vec!["messages_full".into()])
    );

    let photo = world.send_file(&carol, "Alice", &noise(300_000)).await;
    world.tell(&alice, &bob, "Its receipt passes").await;
    assert_eq!(world.state(&carol, &photo).await, MessageState::Delivered);

    let oldest = world.inbox(&alice).await.remove(0).id;
    world.at(&alice).delete_messages(&alice.access, &[oldest]).await.unwrap();
    world.settle().await;
    world.wait(MINUTE).await;
    world.settle().await;
    assert_eq!(world.state(&bob, &second).await, MessageState::Delivered);
    assert_eq!(
        world.content(&alice, &world.inbox(&alice).await.pop().unwrap().id).await.unwrap(),
        content
    );
    assert_eq!(world.homes[0].warnings(), [""; 0]);
}

#[tokio::test]
async fn a_sender_that_is_told_of_no_room_stops_sending_pieces() {
    let (world, alice, bob) = World::of_two().await;
    world.at(&alice).set_max_size(1 << 20);
    world.homes[1].adjust(|policy| policy.storage.max_size.0 = 1 << 20);
    let id = world.send_file(&bob, "Alice", &noise(MIB)).await;
    world.settle().await;
    let Progress { bytes, of } = world.message(&bob, &id).await.progress.unwrap();
    assert!(bytes < of / 2 + 1, "{bytes}");
    let queued =
        async || world.homes[0].gateway.health.status().await.unwrap().queues.local.parcels;
    let before = queued().await;
    for days in [1, 2] {
        world.wait(days * DAY).await;
        world.settle().await;
    }
    assert_eq!(queued().await, before + 2, "each resend only asks again");
    assert_eq!(world.state(&bob, &id).await, MessageState::Waiting);
    world.at(&alice).set_max_size(1 << 30);
    world.settle().await;
    world.wait(MINUTE).await;
    world.settle().await;
    assert_eq!(world.state(&bob, &id).await, MessageState::Delivered);
}

#[tokio::test]
async fn when_all_the_room_is_used_texts_wait_sending_is_refused_and_renewals_still_pass() {
    let (world, alice, bob) = World::of_two().await;
    world.at(&alice).set_max_size(1);
    let id = world.send(&bob, "Alice", "Waiting").await;
    world.homes[1].gateway.keyring.revoke_keys().await.unwrap();
    world.settle().await;
    let refused =
        world.send_draft(&alice, Draft { text: Some("No room".into()), ..draft("Bob") }, &[]).await;
    assert_eq!(
        (kind_of(refused), world.state(&bob, &id).await),
        (Some(ErrorKind::Full), MessageState::Sent)
    );

    world.at(&alice).set_max_size(1 << 20);
    world.tell(&alice, &bob, "Under the renewed authorization").await;
    assert_eq!(world.texts(&alice).await, ["Waiting"]);
}

#[tokio::test]
async fn a_file_fills_half_a_share_for_a_courier_and_gives_way_to_a_text_when_the_link_is_back() {
    let (mut world, alice, _) = World::of_two().await;
    let queued = async |world: &World| {
        world.homes[0].gateway.health.status().await.unwrap().queues.outbound.parcels
    };
    world.homes[0].is_online = false;
    world.homes[0].adjust(|policy| policy.storage.max_size.0 = 21 << 20);
    world.send_file(&alice, "Bob", &noise(8 * MIB)).await;
    assert_eq!(queued(&world).await, 4);
    let link = world.homes[0].gateway.link.clone();
    link.note_link_error(crate::gateway::Leg::Collecting, &"there is no route", false);
    world.settle().await;
    assert_eq!(queued(&world).await, 10);

    link.clear_link_error(crate::gateway::Leg::Collecting);
    world.settle().await;
    assert_eq!(queued(&world).await, 10);
    world.send(&alice, "Bob", "Urgent").await;
    world.settle().await;
    assert_eq!(queued(&world).await, 4 + 1);
}

#[tokio::test]
async fn pieces_that_wait_for_a_courier_hold_up_no_file_within_the_home() {
    let (mut world, alice, _) = World::of_two().await;
    let carol = world.person("Carol", 0).await;
    world.introduce(&alice, &carol).await;
    world.homes[0].is_online = false;
    world.homes[0].adjust(|policy| policy.storage.max_size.0 = 256 << 10);
    world.send_file(&alice, "Bob", &noise(200_000)).await;
    let id = world.send_file(&alice, "Carol", &noise(200_000)).await;
    world.settle().await;
    assert_eq!(world.state(&alice, &id).await, MessageState::Delivered);
}

#[tokio::test]
async fn a_contact_cannot_fill_the_queue_with_pongs_and_blocking_takes_them_back() {
    let (mut world, alice, _) = World::of_two().await;
    world.homes[0].is_online = false;
    let queued =
        async |world: &World| world.homes[0].gateway.health.status().await.unwrap().queues.outbound;
    let bob = world
        .at(&alice)
        .records
        .read()
        .await
        .unwrap()
        .contact_ids(alice.access.account)
        .await
        .unwrap()[0];
    for size in [MIB].into_iter().chain([100; 20]) {
        world.at(&alice).answer_ping(bob, &noise(size)).await.unwrap();
    }
    world.settle().await;
    assert!(matches!(
        queued(&world).await,
        crate::store::QueueSize { parcels: 8, bytes: ..100_000 }
    ));
    world.at(&alice).block(&alice.access, "Bob").await.unwrap();
    world.settle().await;
    assert_eq!(queued(&world).await.parcels, 0);
}
