//! Messages through a network that loses, repeats and reorders, and on disks and clocks that fail.

use std::os::unix::fs::FileExt;

use super::*;

/// The paths of a home's content files.
fn files(home: &Site) -> Vec<std::path::PathBuf> {
    let entries = home.folder.path().join("messages/files").read_dir().unwrap();
    entries.map(|entry| entry.unwrap().path()).collect()
}

fn spoil(path: &std::path::Path) {
    std::fs::File::options().write(true).open(path).unwrap().write_all_at(b"spoilt", 10).unwrap();
}

#[tokio::test]
async fn each_message_appears_once_whatever_the_order_and_however_often_it_is_sent() {
    let (world, alice, bob) = World::of_two().await;
    let content = noise(2 * MIB + 1);
    let ids =
        [world.send(&alice, "Bob", "Text").await, world.send_file(&alice, "Bob", &content).await];
    let mut parcels = world.intercept().await;
    world.wait(DAY).await;
    parcels.extend(world.intercept().await);
    assert_eq!(parcels.len(), 6 + 2, "a file is sent again as its last piece");
    for parcel in parcels.into_iter().rev() {
        world.net.post(parcel).await;
        world.settle().await;
    }
    let inbox = world.inbox(&bob).await;
    let file = inbox.iter().find(|message| message.file.is_some()).unwrap();
    assert_eq!((inbox.len(), world.content(&bob, &file.id).await.unwrap()), (2, content));
    for id in &ids {
        assert_eq!(world.state(&alice, id).await, MessageState::Delivered);
    }
}

#[tokio::test]
async fn a_lost_message_is_sent_again_at_doubling_intervals_until_its_lifetime_ends() {
    let (world, alice, _) = World::of_two().await;
    let id = world.send(&alice, "Bob", "Lost").await;
    let mut days = Vec::new();
    for day in 0..=20 {
        days.extend(world.intercept().await.iter().map(|_| day));
        world.wait(DAY).await;
    }
    assert_eq!((days, world.state(&alice, &id).await), (vec![0, 1, 3, 7, 15], MessageState::Sent));
    world.wait(70 * DAY).await;
    world.intercept().await;
    assert!(world.message(&alice, &id).await.error.unwrap().contains("no receipt"));
    assert_eq!(world.homes[0].count("outbox").await, 0);
}

#[tokio::test]
async fn only_the_missing_pieces_of_a_file_are_sent_again_and_progress_is_shown() {
    let (world, alice, bob) = World::of_two().await;
    let content = noise(2 * MIB);
    let id = world.send_file(&alice, "Bob", &content).await;
    assert_eq!(world.message(&alice, &id).await.progress, Some(Progress { bytes: 0, of: 2 << 20 }));
    let mut pieces = world.intercept().await;
    pieces.sort_by_key(|parcel| parcel.len());
    // The last piece is the longest by the mark that says so.
    for parcel in pieces.drain(1..) {
        world.net.post(parcel).await;
    }
    world.settle().await;
    let partial = world.inbox(&bob).await.remove(0);
    assert_eq!(partial.progress, Some(Progress { bytes: 3 << 19, of: 2 << 20 }));
    assert_eq!(kind_of(world.content(&bob, &partial.id).await), Some(ErrorKind::Conflict));

    world.wait(MINUTE).await;
    world.net.post(world.intercept().await.remove(0)).await;
    let again = world.intercept().await;
    assert_eq!(again.iter().filter(|parcel| parcel.len() > MIB / 2).count(), 1);
    for parcel in again {
        world.net.post(parcel).await;
    }
    world.settle().await;
    assert_eq!(world.content(&bob, &partial.id).await.unwrap(), content);
}

#[tokio::test]
async fn a_piece_that_the_disk_spoils_is_asked_for_again() {
    let (world, alice, bob) = World::of_two().await;
    let content = noise(MIB);
    let id = world.send_file(&alice, "Bob", &content).await;
    let mut pieces = world.intercept().await;
    pieces.sort_by_key(|parcel| parcel.len());
    for parcel in pieces {
        world.net.post(parcel).await;
        world.settle().await;
        spoil(&files(&world.homes[1])[0]);
    }
    assert_eq!(world.state(&alice, &id).await, MessageState::Sent);
    world.wait(MINUTE).await;
    world.settle().await;
    let received = world.inbox(&bob).await.remove(0).id;
    assert_eq!(world.content(&bob, &received).await.unwrap(), content);

    spoil(&files(&world.homes[1])[0]);
    assert!(world.content(&bob, &received).await.unwrap_err().message.contains("damaged"));
}

#[tokio::test]
async fn a_file_that_is_spoilt_or_lost_at_its_sender_fails_with_that_reason() {
    let (mut world, alice, bob) = World::of_two().await;
    for damage in [spoil, |path: &std::path::Path| std::fs::remove_file(path).unwrap()] {
        let id = world.send_file(&alice, "Bob", &noise(100)).await;
        world.intercept().await;
        world.restart(0, |_| {}).await;
        damage(&files(&world.homes[0])[0]);
        world.wait(DAY).await;
        world.settle().await;
        assert!(world.message(&alice, &id).await.error.unwrap().contains("damaged"));
        world.at(&alice).delete_messages(&alice.access, &[id]).await.unwrap();
    }
    assert!(world.inbox(&bob).await.is_empty());
}

#[tokio::test]
async fn what_a_lost_queue_held_is_queued_again() {
    let (mut world, alice, bob) = World::of_two().await;
    world.send(&alice, "Bob", "Queued once").await;
    let everything = crate::store::ParcelFilter::default();
    assert_eq!(world.homes[0].gateway.inventory.delete_parcels(&everything).await, Ok(1));
    world.restart(0, |_| {}).await;
    world.settle().await;
    assert_eq!(world.texts(&bob).await, ["Queued once"]);
}

#[tokio::test]
async fn a_deleted_message_is_not_sent_and_does_not_come_back() {
    let (world, alice, bob) = World::of_two().await;
    let regretted = world.send(&alice, "Bob", "Regretted").await;
    world.at(&alice).delete_messages(&alice.access, &[regretted]).await.unwrap();
    let file = world.send_file(&alice, "Bob", &noise(MIB)).await;
    let text = world.send(&alice, "Bob", "Deleted on arrival").await;
    let mut parcels = world.intercept().await;
    parcels.sort_by_key(|parcel| parcel.len());
    for parcel in parcels.drain(..2) {
        world.net.post(parcel).await;
    }
    world.intercept().await;
    let ids: Vec<_> = world.inbox(&bob).await.into_iter().map(|message| message.id).collect();
    world.at(&bob).delete_messages(&bob.access, &ids).await.unwrap();

    world.wait(DAY).await;
    world.settle().await;
    assert!(
        ids.len() == 2 && world.inbox(&bob).await.is_empty() && files(&world.homes[1]).is_empty()
    );
    assert_eq!(world.state(&alice, &text).await, MessageState::Delivered);
    assert!(world.message(&alice, &file).await.error.unwrap().contains("deleted it"));
    let after_deleted = MessageQuery { after: Some(ids[1].clone()), ..Default::default() };
    assert_eq!(world.at(&bob).messages(&bob.access, &after_deleted).await, Ok(Vec::new()));
    assert_eq!(
        kind_of(world.at(&alice).messages(&alice.access, &after_deleted).await),
        Some(ErrorKind::NotFound)
    );
}

#[tokio::test]
async fn a_clock_that_is_ahead_for_a_while_costs_no_message() {
    let (mut world, alice, bob) = World::of_two().await;
    world.homes.iter_mut().for_each(|home| home.is_online = false);
    let id = world.send(&alice, "Bob", "Patient").await;
    world.clock.0.lock().0 = NOW + 400 * DAY;
    world.wait(MINUTE).await;
    world.settle().await;
    assert_eq!(world.state(&alice, &id).await, MessageState::Failed);

    world.clock.0.lock().0 = NOW + HOUR;
    world.wait(MINUTE).await;
    world.homes.iter_mut().for_each(|home| home.is_online = true);
    world.settle().await;
    assert_eq!(world.state(&alice, &id).await, MessageState::Delivered);
    world.tell(&bob, &alice, "And back").await;
}

#[tokio::test]
async fn an_idempotency_key_gives_the_first_message_and_an_abandoned_upload_leaves_nothing() {
    let (world, alice, bob) = World::of_two().await;
    let keyed =
        Draft { file_name: Some("a".into()), idempotency_key: Some("key".into()), ..draft("Bob") };
    let mut slow = world.at(&alice).begin_message(&alice.access, keyed.clone()).await.unwrap();
    slow.write(&noise(MIB)).await.unwrap();
    let first = world.send_draft(&alice, keyed.clone(), b"content").await.unwrap();
    assert_eq!(slow.finish().await.unwrap(), first);
    assert_eq!(world.send_draft(&alice, keyed.clone(), b"other").await.unwrap(), first);

    let unkeyed = Draft { idempotency_key: None, ..keyed };
    let mut abandoned = world.at(&alice).begin_message(&alice.access, unkeyed).await.unwrap();
    abandoned.write(&noise(MIB)).await.unwrap();
    drop(abandoned);
    world.settle().await;
    assert_eq!((files(&world.homes[0]).len(), world.inbox(&bob).await.len()), (1, 1));
}

#[tokio::test]
async fn content_of_every_size_around_a_chunk_arrives_whole_as_does_the_longest_text() {
    let (world, alice, bob) = World::of_two().await;
    for size in [0, 1, (64 << 10) - 1, 64 << 10, (512 << 10) + 1] {
        let content = noise(size);
        world.send_file(&alice, "Bob", &content).await;
        world.settle().await;
        assert_eq!(
            world.content(&bob, &world.inbox(&bob).await.pop().unwrap().id).await.unwrap(),
            content
        );
    }
    world.tell(&alice, &bob, &"\u{1}".repeat(MAX_TEXT_SIZE)).await;
    let too_long = Draft { text: Some("x".repeat(MAX_TEXT_SIZE + 1)), ..draft("Bob") };
    assert_eq!(kind_of(world.send_draft(&alice, too_long, &[]).await), Some(ErrorKind::TooLarge));
}

/// Has Bob answer, so that Alice moves on to another session key and says how often she used the last.
/// The parcel that was held back must still be readable then, with no need to send it again.
async fn assert_key_outlasts(world: &World, alice: &Person, bob: &Person, held_back: &Bytes) {
    world.tell(bob, alice, "I have a new key").await;
    world.tell(alice, bob, "I have used the old one").await;
    world.at(bob).take_parcel(held_back.to_vec()).await.unwrap();
    assert!(world.texts(bob).await.contains(&"Slow".into()));
}

#[tokio::test]
async fn a_parcel_that_is_taken_again_after_a_crash_does_not_use_up_its_session_key() {
    let (world, alice, bob) = World::of_two().await;
    world.send(&alice, "Bob", "Quick").await;
    world.send(&alice, "Bob", "Slow").await;
    let [quick, slow] = world.intercept().await.try_into().unwrap();
    for _ in 0..2 {
        world.at(&bob).take_parcel(quick.to_vec()).await.unwrap();
    }
    assert_key_outlasts(&world, &alice, &bob, &slow).await;
}

#[tokio::test]
async fn a_parcel_that_has_left_just_before_a_crash_still_counts_for_its_session_key() {
    let (mut world, alice, bob) = World::of_two().await;
    world.send(&alice, "Bob", "Slow").await;
    let [slow] = world.intercept().await.try_into().unwrap();
    world.send(&alice, "Bob", "Quick").await;
    world.use_link(&world.homes[0]).await;
    world.restart(0, |_| {}).await;
    assert_key_outlasts(&world, &alice, &bob, &slow).await;
}
