//! Staying in touch with no operator: through years, shutdowns, moves and new keys.

use super::*;

#[tokio::test]
async fn three_years_pass_with_no_operator_and_one_of_them_by_courier() {
    let (mut world, alice, bob) = World::of_two().await;
    let carol = world.person("Carol", 0).await;
    world.introduce(&alice, &carol).await;
    let mut sent = Vec::new();
    for month in 0..36 {
        // The first year is silent, Bob is cut off for the second, and in the third they talk.
        world.homes[1].is_online = !(12..24).contains(&month);
        if month >= 12 {
            sent.push((
                &alice,
                world.send(&alice, "Bob", &format!("to Bob in month {month}")).await,
            ));
            sent.push((
                &bob,
                world.send(&bob, "Alice", &format!("to Alice in month {month}")).await,
            ));
        }
        for _ in 0..2 {
            world.settle().await;
            world.wait(15 * DAY + 5 * HOUR).await;
        }
        world.settle().await;
        if !world.homes[1].is_online {
            world.send_courier(1).await;
        }
        for (person, name) in [(&alice, "Bob"), (&bob, "Alice"), (&carol, "Alice")] {
            assert_eq!(
                world.contact(person, name).await.state,
                ContactState::Active,
                "month {month}"
            );
        }
    }
    for (person, id) in &sent {
        assert_eq!(world.state(person, id).await, MessageState::Delivered);
    }
    assert_eq!((world.texts(&alice).await.len(), world.texts(&bob).await.len()), (24, 24));
    world.tell(&carol, &alice, "Three years on").await;
    for home in &world.homes {
        assert_eq!(home.warnings(), [""; 0]);
        for (table, most) in
            [("session_keys", 12), ("pdas", 24), ("invitations", 0), ("outbox", 0), ("parcels", 0)]
        {
            assert!(home.count(table).await <= most, "{table}: {}", home.count(table).await);
        }
    }
}

#[tokio::test]
async fn contacts_follow_a_move_and_what_went_to_the_old_address_is_sent_again() {
    let (mut world, alice, bob) = World::of_two().await;
    world.add_relay("b.example").await;
    world.homes[0].is_online = false;
    let stranded = world.send(&bob, "Alice", "To the old address").await;
    world.settle().await;
    assert_eq!(world.state(&bob, &stranded).await, MessageState::Sent);

    world.homes[0].is_online = true;
    world.join(0, "b.example").await;
    world.settle().await;
    assert_eq!(world.state(&bob, &stranded).await, MessageState::Delivered);
    world.tell(&bob, &alice, "To the new one").await;
}

#[tokio::test]
async fn contacts_here_and_abroad_follow_a_rotation_and_a_revocation_of_the_gateways_key() {
    let (world, alice, bob) = World::of_two().await;
    let carol = world.person("Carol", 0).await;
    world.introduce(&alice, &carol).await;
    for is_revocation in [false, true] {
        let keyring = &world.homes[0].gateway.keyring;
        if is_revocation { keyring.revoke_keys().await } else { keyring.rotate_key().await }
            .unwrap();
        world.settle().await;
        for (from, to) in [(&bob, &alice), (&carol, &alice), (&alice, &carol)] {
            world.tell(from, to, &format!("{} {is_revocation}", from.name)).await;
        }
    }
}

#[tokio::test]
async fn accounts_reach_each_other_before_a_pairing_and_after_it_and_messages_for_abroad_wait() {
    let mut world = World::new(2).await;
    world.add_relay("a.example").await;
    world.join(1, "a.example").await;
    let upstream = Some(Upstream { address: "a.example".into(), url: None, id: None });
    world.homes[0].adjust(|policy| policy.role = Role::Private { upstream });
    world.homes[0].is_online = false;
    let [alice, carol] = [world.person("Alice", 0).await, world.person("Carol", 0).await];
    let bob = world.person("Bob", 1).await;
    world.introduce(&alice, &carol).await;
    world.tell(&carol, &alice, "Before the pairing").await;

    let refusal = world.accept(&bob, "Alice", &world.invite(&alice, "Bob").await.unwrap()).await;
    assert!(refusal.unwrap_err().message.contains("no Internet gateway"));
    world.accept(&alice, "Bob", &world.invite(&bob, "Alice").await.unwrap()).await.unwrap();
    let early = world
        .send_draft(&alice, Draft { text: Some("Early".into()), ..draft("Bob") }, &[])
        .await
        .unwrap();
    assert!(early.warning.unwrap().contains("paired"));
    world.settle().await;
    assert_eq!(world.state(&alice, &early.id).await, MessageState::Waiting);
    world.homes[0].is_online = true;
    world.settle().await;
    assert_eq!(world.state(&alice, &early.id).await, MessageState::Delivered);

    world.homes[0].is_online = false;
    for _ in 0..8 {
        world.wait(50 * DAY).await;
        world.settle().await;
    }
    world.tell(&carol, &alice, "Long after the pairing has expired").await;
    assert_eq!(world.contact(&alice, "Bob").await.state, ContactState::Lapsed);
}

#[tokio::test]
async fn a_message_for_a_lapsed_contact_waits_with_a_warning_until_an_invitation_revives_it() {
    let (world, alice, bob) = World::of_two().await;
    world.tell(&bob, &alice, "Before").await;
    world.wait(400 * DAY).await;
    world.settle().await;
    let sent = world
        .send_draft(&bob, Draft { text: Some("Between".into()), ..draft("Alice") }, &[])
        .await
        .unwrap();
    world.settle().await;
    assert!(sent.warning.unwrap().contains("lapsed"));
    assert_eq!(world.homes[1].warnings(), ["contacts_lapsed"]);

    world.introduce(&alice, &bob).await;
    assert_eq!(world.texts(&alice).await, ["Before", "Between"]);
    assert_eq!(world.contact(&alice, "Bob").await.safety_number_changed_at, None);
    assert_eq!(world.homes[1].warnings(), [""; 0]);
}

#[tokio::test]
async fn an_account_that_has_lost_its_latest_session_keys_recovers_without_being_told() {
    let (mut world, alice, bob) = World::of_two().await;
    let copy = world.homes[0].folder.path().join("copy");
    world
        .restart(0, |folder| drop(std::fs::copy(folder.join("messages/messages.db"), &copy)))
        .await;
    for round in 0..2 {
        world.tell(&alice, &bob, &format!("There {round}")).await;
        world.tell(&bob, &alice, &format!("Back {round}")).await;
    }
    world
        .restart(0, |folder| std::fs::rename(&copy, folder.join("messages/messages.db")).unwrap())
        .await;
    world.tell(&bob, &alice, "To a key that is lost").await;
    world.tell(&alice, &bob, "And back").await;
}

#[tokio::test]
async fn a_restored_account_gives_out_no_authorization_that_it_has_withdrawn_since_its_backup() {
    let (mut world, alice, bob) = World::of_two().await;
    let copy = world.homes[0].folder.path().join("copy");
    world
        .restart(0, |folder| drop(std::fs::copy(folder.join("messages/messages.db"), &copy)))
        .await;
    world.at(&alice).block(&alice.access, "Bob").await.unwrap();
    world.at(&alice).unblock(&alice.access, "Bob").await.unwrap();
    world.wait(MINUTE).await;
    world.settle().await;
    let restore = |folder: &std::path::Path| {
        std::fs::rename(&copy, folder.join("messages/messages.db")).unwrap();
        std::fs::write(folder.join("messages/restored"), "").unwrap();
    };
    world.restart(0, restore).await;
    world.settle().await;
    world.tell(&bob, &alice, "Still allowed").await;
}
