//! Flipped bits, files that will never be whole, and a clock that was ahead.

use super::*;

#[tokio::test]
async fn with_a_damaged_key_messages_wait_in_the_queue_and_the_status_says_so() {
    let (world, _, bob) = World::of_two().await;
    let home = &world.homes[0];
    let swap_keys = async || {
        let mut db = home.endpoint.records.write().await.unwrap();
        db.run("UPDATE accounts SET transfer_key = tagging_key, tagging_key = transfer_key").await;
        db.commit().await.unwrap();
    };
    swap_keys().await;
    let id = world.send(&bob, "Alice", "Kept").await;
    world.settle().await;
    assert_eq!(world.state(&bob, &id).await, MessageState::Sent);
    assert_eq!(home.warnings(), ["messages_fail"]);
    swap_keys().await;
    world.settle().await;
    assert_eq!(world.state(&bob, &id).await, MessageState::Delivered);
}

#[tokio::test]
async fn a_file_has_its_checksum_at_both_ends_and_damage_is_shown_until_it_is_deleted() {
    let (world, alice, bob) = World::of_two().await;
    world.send_file(&bob, "Alice", &noise(MIB + 1)).await;
    world.settle().await;
    let mut paths = Vec::new();
    for home in &world.homes {
        let message = home.endpoint.records.read().await.unwrap().message(1).await.unwrap();
        let path = home.endpoint.records.file(&message.file.unwrap());
        assert_eq!(message.checksum, Some(crc32fast::hash(&std::fs::read(&path).unwrap())));
        paths.push(path);
    }
    std::fs::write(&paths[0], "cut short").unwrap();
    let id = world.inbox(&alice).await.remove(0).id;
    assert_eq!(kind_of(world.content(&alice, &id).await), Some(ErrorKind::Failed));
    assert_eq!(world.homes[0].warnings(), ["messages_damaged"]);
    world.at(&alice).delete_messages(&alice.access, &[id]).await.unwrap();
    assert_eq!(world.homes[0].warnings(), [""; 0]);
}

/// Bob's file, all of whose pieces have left his home, and of which Alice has only the last.
async fn with_half_a_file() -> (World, Person, Person, String) {
    let (world, alice, bob) = World::of_two().await;
    let id = world.send_file(&bob, "Alice", &noise(MIB)).await;
    world.net.post(world.intercept().await.pop().unwrap()).await;
    world.settle().await;
    assert!(world.at(&alice).status().unwrap().bytes > MIB as u64);
    (world, alice, bob, id)
}

async fn assert_given_up(world: &World, alice: &Person, reason: &str) {
    world.wait(MINUTE).await;
    world.settle().await;
    let error = world.inbox(alice).await.remove(0).error.unwrap();
    assert!(error.contains(reason), "{error}");
    assert!(world.at(alice).status().unwrap().bytes < 1000);
    let files = world.homes[0].folder.path().join("messages/files");
    assert_eq!(files.read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn a_file_that_its_sender_no_longer_has_is_given_up_and_frees_its_room() {
    let (world, alice, bob, id) = with_half_a_file().await;
    world.at(&bob).delete_messages(&bob.access, &[id]).await.unwrap();
    world.wait(MINUTE).await;
    world.settle().await;
    assert_given_up(&world, &alice, "stopped sending").await;
}

#[tokio::test]
async fn a_file_that_is_deleted_while_it_is_leaving_is_withdrawn() {
    let (mut world, alice, bob) = World::of_two().await;
    let id = world.send_file(&bob, "Alice", &noise(3 * MIB)).await;
    world.use_link(&world.homes[1]).await;
    world.homes[1].is_online = false;
    world.settle().await;
    world.at(&bob).delete_messages(&bob.access, &[id]).await.unwrap();
    world.homes[1].is_online = true;
    world.settle().await;
    assert_given_up(&world, &alice, "stopped sending").await;
}

#[tokio::test]
async fn a_file_whose_lifetime_has_ended_is_given_up_until_it_is_sent_again() {
    let (mut world, alice, bob, id) = with_half_a_file().await;
    world.homes[1].is_online = false;
    world.wait(91 * DAY).await;
    assert_given_up(&world, &alice, "lifetime ended").await;

    world.homes[1].is_online = true;
    world.settle().await;
    world.at(&bob).send_again(&bob.access, &id).await.unwrap();
    world.settle().await;
    assert_eq!(world.state(&bob, &id).await, MessageState::Delivered);
    assert_eq!(world.inbox(&alice).await.len(), 1);
}

#[tokio::test]
async fn a_parcel_that_was_made_while_the_clock_was_ahead_is_made_again() {
    let (mut world, alice, bob) = World::of_two().await;
    world.homes[0].is_online = false;
    world.clock.0.lock().0 = NOW + 5 * HOUR;
    let id = world.send(&alice, "Bob", "From the future").await;
    world.clock.0.lock().0 = NOW;
    world.homes[0].is_online = true;
    world.settle().await;
    assert_eq!(world.state(&alice, &id).await, MessageState::Delivered);
    assert_eq!(world.texts(&bob).await, ["From the future"]);
}

#[tokio::test]
async fn a_queue_that_is_too_small_for_a_piece_is_warned_of() {
    let (world, ..) = World::of_two().await;
    for (size, warnings) in [(1 << 20, &["queue_too_small"][..]), (2 << 20, &[])] {
        world.homes[0].adjust(|policy| policy.storage.max_size.0 = size);
        assert_eq!(world.homes[0].warnings(), warnings);
    }
}
