//! What someone who has taken the router's disk can find on it.

use super::*;

/// Those of `secrets` that are in any file of the accounts' folder.
fn found_on_disk(home: &Site, secrets: &[Vec<u8>]) -> usize {
    let folder = home.folder.path().join("messages");
    let files = ["messages.db", "messages.db-journal"]
        .map(|name| std::fs::read(folder.join(name)).unwrap());
    let is_found = |secret: &&Vec<u8>| {
        files.iter().any(|file| file.windows(secret.len()).any(|at| at == *secret))
    };
    secrets.iter().filter(is_found).count()
}

/// The keys of the messages that are not sealed.
async fn message_keys(home: &Site) -> Vec<Vec<u8>> {
    let select = "SELECT substr(value, 1, 32) FROM secrets JOIN messages ON secret = secrets.id WHERE NOT is_sealed";
    home.endpoint.records.read().await.unwrap().blobs(select).await
}

#[tokio::test]
async fn sealing_leaves_no_key_of_any_message_on_disk_and_the_passphrase_or_a_token_opens_them() {
    let (mut world, alice, mut bob) = World::of_two().await;
    // So many that the table of keys takes several pages.
    for number in 0..60 {
        world.send(&alice, "Bob", &number.to_string()).await;
    }
    world.settle().await;
    let (keys, token) =
        (message_keys(&world.homes[1]).await, world.at(&bob).add_token(&bob.access).await);
    assert_eq!(found_on_disk(&world.homes[1], &keys), 60);
    world.at(&bob).seal(&bob.access, "caf\u{e9} au lait").await.unwrap();
    world.restart(1, |_| {}).await;
    let sent = [
        world.send(&bob, "Alice", "Unattended").await,
        world.send_file(&alice, "Bob", &noise(MIB)).await,
    ];
    world.intercept().await;
    for wait in [DAY, MINUTE] {
        world.wait(wait).await;
        world.settle().await;
    }
    assert_eq!(world.state(&alice, &sent[1]).await, MessageState::Delivered);
    assert_eq!(world.texts(&alice).await, ["Unattended"], "it is sent again with nobody signed in");
    // Alice has the same keys, and has not sealed them.
    let keys = message_keys(&world.homes[0]).await;
    assert_eq!((keys.len(), found_on_disk(&world.homes[1], &keys)), (62, 0));

    let endpoint = world.at(&bob);
    assert_eq!(
        kind_of(endpoint.message(&bob.access, &sent[0]).await),
        Some(ErrorKind::Unauthorized)
    );
    assert_eq!(kind_of(endpoint.add_token(&bob.access).await), Some(ErrorKind::Unauthorized));
    assert_eq!(
        kind_of(endpoint.unlock(&bob.access, "cafe au lait").await),
        Some(ErrorKind::Unauthorized)
    );
    let by_token =
        endpoint.authenticate(&crate::secret::Token::new(&token.unwrap().token).unwrap()).await;
    for access in [endpoint.unlock(&bob.access, "cafe\u{301} au lait").await, by_token] {
        bob.access = access.unwrap();
        assert_eq!(world.texts(&bob).await.len(), 60);
    }
}

#[tokio::test]
async fn the_keys_of_deleted_messages_and_spent_sessions_are_overwritten() {
    let (world, alice, bob) = World::of_two().await;
    let session_keys = async || {
        let select =
            "SELECT value FROM secrets JOIN session_keys ON secret = secrets.id WHERE received = 0";
        world.at(&bob).records.read().await.unwrap().blobs(select).await
    };
    world.tell(&alice, &bob, "First").await;
    world.tell(&bob, &alice, "Second").await;
    let id = world.send(&alice, "Bob", "Overtaken").await;
    let (late, in_use) = (world.intercept().await, session_keys().await);
    world.tell(&alice, &bob, "Overtaking").await;
    assert_eq!(
        found_on_disk(&world.homes[1], &in_use),
        in_use.len(),
        "a parcel for it is still on its way"
    );
    world.net.post(late[0].clone()).await;
    world.settle().await;
    assert_eq!(world.state(&alice, &id).await, MessageState::Delivered);
    assert_eq!(found_on_disk(&world.homes[1], &in_use), in_use.len() - 1);

    let keys = message_keys(&world.homes[1]).await;
    let ids: Vec<_> = world.inbox(&bob).await.into_iter().map(|message| message.id).collect();
    world.at(&bob).delete_messages(&bob.access, &ids).await.unwrap();
    assert_eq!((keys.len(), found_on_disk(&world.homes[1], &keys)), (4, 1));
}

#[tokio::test]
async fn in_one_home_neither_key_that_could_decrypt_a_delivered_parcel_stays() {
    let world = World::new(1).await;
    let (alice, bob) = (world.person("Alice", 0).await, world.person("Bob", 0).await);
    world.introduce(&alice, &bob).await;
    world.send(&alice, "Bob", "Soon forgotten").await;
    let select = "SELECT value FROM secrets JOIN session_keys AS key ON secret = secrets.id
        WHERE key.id IN (SELECT own_key_id FROM channels UNION SELECT peer_key_id FROM parcels)";
    let keys = world.at(&bob).records.read().await.unwrap().blobs(select).await;
    world.settle().await;
    assert_eq!((keys.len(), found_on_disk(&world.homes[0], &keys)), (2, 0));
}

#[tokio::test]
async fn a_missing_database_is_reported_and_not_replaced() {
    let (mut world, alice, _) = World::of_two().await;
    world
        .restart(0, |folder| std::fs::remove_file(folder.join("messages/messages.db")).unwrap())
        .await;
    for outcome in [
        world.at(&alice).accounts().await.map(drop),
        world.at(&alice).add_account("New").await.map(drop),
    ] {
        assert!(outcome.unwrap_err().message.contains("restore a backup"));
    }
}
