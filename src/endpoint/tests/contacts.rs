//! Invitations, blocking and removing.

use super::*;

async fn three_in_one_home() -> (World, [Person; 3]) {
    let world = World::new(1).await;
    let people = [
        world.person("Alice", 0).await,
        world.person("Bob", 0).await,
        world.person("Carol", 0).await,
    ];
    (world, people)
}

#[tokio::test]
async fn an_invitation_works_once_and_its_second_user_is_told() {
    let (world, [alice, bob, carol]) = three_in_one_home().await;
    let invitation = world.invite(&alice, "Bob").await.unwrap();
    world.accept(&bob, "Alice", &invitation).await.unwrap();
    world.accept(&carol, "Alice", &invitation).await.unwrap();
    world.send(&carol, "Alice", "At once").await;
    world.tell(&bob, &alice, "From Bob").await;
    let late = world.send(&carol, "Alice", "Later").await;
    world.settle().await;

    assert_eq!(world.texts(&alice).await, ["From Bob"]);
    assert!(world.message(&carol, &late).await.error.unwrap().contains("used by someone else"));
    assert_eq!(world.homes[0].warnings(), ["messages_dropped"]);
    world.tell(&alice, &bob, "Only for Bob").await;
    assert!(world.texts(&carol).await.is_empty());
}

#[tokio::test]
async fn any_parcel_under_an_invitation_introduces_its_sender_even_if_it_comes_alone() {
    let (world, alice, _) = World::of_two().await;
    let carol = world.person("Carol", 1).await;
    world.accept(&carol, "Alice", &world.invite(&alice, "Carol").await.unwrap()).await.unwrap();
    let greeting = world.intercept().await;
    let content = noise(MIB);
    let id = world.send_file(&carol, "Alice", &content).await;
    let pieces = world.intercept().await;
    assert_eq!((greeting.len(), pieces.len()), (1, 2));

    world.net.post(pieces[0].clone()).await;
    world.settle().await;
    assert_eq!(world.state(&carol, &id).await, MessageState::Delivered);
    assert_eq!(world.content(&alice, &world.inbox(&alice).await[0].id).await.unwrap(), content);
    let taken = world.homes[0].gateway.admission.receive(pieces[1].clone().into()).await;
    assert!(taken.unwrap_err().reason.contains("withdrawn"), "the invitation's key is shut out");
}

#[tokio::test]
async fn two_who_accept_each_others_invitations_at_once_are_one_contact_each() {
    let (world, [alice, bob, carol]) = three_in_one_home().await;
    let (for_bob, for_alice) =
        (world.invite(&alice, "Bobby").await, world.invite(&bob, "Alice").await);
    let for_alice = for_alice.unwrap();
    world.accept(&bob, "Alice", &for_bob.unwrap()).await.unwrap();
    world.accept(&alice, "Bob", &for_alice).await.unwrap();
    world.tell(&bob, &alice, "One").await;
    world.accept(&alice, "Bob", &for_alice).await.unwrap();
    world.tell(&alice, &bob, "Two").await;
    for person in [&alice, &bob] {
        assert_eq!(world.at(person).contacts(&person.access).await.unwrap().len(), 1);
    }
    let numbers = [
        world.contact(&alice, "Bob").await.safety_number,
        world.contact(&bob, "Alice").await.safety_number,
    ];
    assert_eq!(numbers[0], numbers[1]);
    world.introduce(&alice, &carol).await;
    assert_ne!(world.contact(&alice, "Carol").await.safety_number, numbers[0]);
}

#[tokio::test]
async fn an_invitation_that_is_expired_or_ones_own_adds_nobody() {
    let (world, [alice, bob, carol]) = three_in_one_home().await;
    let invitation = world.invite(&alice, "Bob").await.unwrap();
    assert_eq!(
        kind_of(world.accept(&alice, "Myself", &invitation).await),
        Some(ErrorKind::Invalid)
    );
    world.introduce(&carol, &bob).await;
    assert_eq!(kind_of(world.accept(&bob, "Carol", &invitation).await), Some(ErrorKind::Conflict));
    assert_eq!(kind_of(world.invite(&bob, "carol").await), Some(ErrorKind::Conflict));
    world.wait(31 * DAY).await;
    assert!(
        world.accept(&bob, "Alice", &invitation).await.unwrap_err().message.contains("expired")
    );
    assert_eq!(world.at(&bob).contacts(&bob.access).await.unwrap().len(), 1);
}

#[tokio::test]
async fn a_contact_with_another_key_keeps_its_history_but_gets_nothing_that_was_for_the_old_key() {
    let (mut world, alice, bob) = World::of_two().await;
    world.tell(&bob, &alice, "From the old key").await;
    world.homes[1].is_online = false;
    let unread = world.send(&alice, "Bob", "For the old key").await;
    let new_bob = world.person("Bob", 0).await;
    let request = InvitationRequest { name: "Bob".into(), lifetime: DAY, again: true };
    let invitation = world.at(&alice).invite(&alice.access, request).await.unwrap().invitation;
    world.accept(&new_bob, "Alice", &invitation).await.unwrap();
    world.tell(&new_bob, &alice, "From the new key").await;

    assert_eq!(world.contact(&alice, "Bob").await.safety_number_changed_at, Some(NOW));
    assert_eq!(world.state(&alice, &unread).await, MessageState::Failed);
    assert!(world.texts(&new_bob).await.is_empty());
    world.homes[1].is_online = true;
    world.send(&bob, "Alice", "From the old key again").await;
    world.settle().await;
    assert_eq!(world.texts(&alice).await, ["From the old key", "From the new key"]);
}

#[tokio::test]
async fn blocking_drops_what_is_queued_refuses_the_rest_and_ends_with_unblocking() {
    let (world, [alice, bob, _]) = three_in_one_home().await;
    world.introduce(&alice, &bob).await;
    world.send(&bob, "Alice", "Queued already").await;
    world.at(&alice).block(&alice.access, "Bob").await.unwrap();
    let refused = world.send(&bob, "Alice", "Refused").await;
    world.settle().await;
    assert!(world.texts(&alice).await.is_empty());
    assert!(world.message(&bob, &refused).await.error.unwrap().contains("blocked"));
    let to_blocked =
        world.send_draft(&alice, Draft { text: Some("No".into()), ..draft("Bob") }, &[]).await;
    assert_eq!(kind_of(to_blocked), Some(ErrorKind::Conflict));

    world.at(&alice).unblock(&alice.access, "Bob").await.unwrap();
    world.settle().await;
    world.tell(&bob, &alice, "Friends again").await;
    assert_eq!(world.state(&bob, &refused).await, MessageState::Failed);
}

#[tokio::test]
async fn removing_leaves_nothing_behind_and_a_new_invitation_starts_afresh() {
    let (world, [alice, bob, carol]) = three_in_one_home().await;
    world.introduce(&alice, &bob).await;
    world.send_file(&alice, "Bob", &noise(100)).await;
    world.settle().await;
    world.at(&alice).remove_contact(&alice.access, "Bob").await.unwrap();
    world.introduce(&alice, &bob).await;
    world.tell(&bob, &alice, "Afresh").await;
    assert_eq!(
        world.at(&alice).messages(&alice.access, &MessageQuery::default()).await.unwrap().len(),
        1
    );

    world.at(&alice).remove_account("ALICE").await.unwrap();
    let refused = world.send(&bob, "Alice", "Anyone there?").await;
    world.settle().await;
    assert_eq!(world.state(&bob, &refused).await, MessageState::Failed);
    for name in [bob.name, carol.name] {
        world.at(&alice).remove_account(name).await.unwrap();
    }
    for table in
        ["contacts", "messages", "session_keys", "pdas", "parcels", "secrets WHERE NOT is_free"]
    {
        assert_eq!(world.homes[0].count(table).await, 0, "{table}");
    }
    assert_eq!(world.homes[0].folder.path().join("messages/files").read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn two_in_one_home_who_have_blocked_each_other_can_make_up() {
    let (world, [alice, bob, _]) = three_in_one_home().await;
    world.introduce(&alice, &bob).await;
    for (person, other) in [(&alice, "Bob"), (&bob, "Alice")] {
        world.at(person).block(&person.access, other).await.unwrap();
    }
    for (person, other) in [(&alice, "Bob"), (&bob, "Alice")] {
        world.at(person).unblock(&person.access, other).await.unwrap();
        world.settle().await;
    }
    world.tell(&alice, &bob, "Sorry").await;
    world.tell(&bob, &alice, "So am I").await;
}
