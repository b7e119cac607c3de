//! Links and sessions, and what one account of the web app can see of another.

use super::*;

const PASSPHRASE: &str = "four quiet river stones";

async fn unlocked(endpoint: &Endpoint, person: &Person) -> Access {
    endpoint.seal(&person.access, PASSPHRASE).await.unwrap();
    endpoint.unlock(&person.access, PASSPHRASE).await.unwrap()
}

#[tokio::test]
async fn a_link_ends_when_it_is_replaced_or_a_day_old() {
    let world = World::new(1).await;
    let alice = world.person("Alice", 0).await;
    let endpoint = world.at(&alice);
    let first = endpoint.add_link(&alice.access).await.unwrap().secret;
    let second = endpoint.add_link(&alice.access).await.unwrap().secret;
    assert_eq!(kind_of(endpoint.linked_account(&first).await), Some(ErrorKind::NotFound));
    assert!(endpoint.seal_by_link(&alice.access, PASSPHRASE, Some(&first)).await.is_err());
    world.wait(23 * HOUR).await;
    assert_eq!(kind_of(endpoint.linked_account(&second).await), None);
    world.wait(2 * HOUR).await;
    assert_eq!(kind_of(endpoint.linked_account(&second).await), Some(ErrorKind::NotFound));
}

#[tokio::test]
async fn a_session_is_no_token_and_ends_when_it_is_idle_or_the_passphrase_changes() {
    let world = World::new(1).await;
    let alice = world.person("Alice", 0).await;
    let (endpoint, refused) = (world.at(&alice), Some(ErrorKind::Unauthorized));
    let access = unlocked(endpoint, &alice).await;
    let open = async || endpoint.open_session(&access, "a phone", None).await.unwrap();
    let (used, idle) = (open().await, open().await);
    assert_eq!(kind_of(endpoint.authenticate(&used).await), refused);
    for _ in 0..2 {
        world.wait(60 * DAY).await;
        assert_eq!(kind_of(endpoint.resume_session(&used).await), None);
    }
    assert_eq!(kind_of(endpoint.resume_session(&idle).await), refused);

    let other = open().await;
    endpoint.change_passphrase(&access, "كليد خانه ۱۲", &used).await.unwrap();
    assert_eq!(kind_of(endpoint.resume_session(&used).await), None);
    assert_eq!(kind_of(endpoint.resume_session(&other).await), refused);
    assert!(endpoint.open_session(&access, "checked before the change", None).await.is_err());
    assert!(endpoint.unlock(&alice.access, PASSPHRASE).await.is_err());
    assert_eq!(kind_of(endpoint.unlock(&alice.access, "کلید خانه 12").await), None);
}

#[tokio::test]
async fn search_ignores_accents_and_an_account_reaches_only_its_own_conversations() {
    let world = World::new(1).await;
    let (alice, bob) = (world.person("Alice", 0).await, world.person("Bob", 0).await);
    world.introduce(&alice, &bob).await;
    for text in ["¿Cómo ESTÁS?", "علي ساعت ۱۲"] {
        world.tell(&bob, &alice, text).await;
    }
    let endpoint = world.at(&alice);
    for (words, hits) in [("estas como", 1), ("علی 12", 1), ("como 12", 0)] {
        let found = endpoint.search(&alice.access, words, None).await.unwrap();
        assert_eq!(found.messages.len(), hits, "{words}");
    }
    let (hers, bob) = (endpoint.conversation_id(&alice.access, "Bob").await.unwrap(), &bob.access);
    let outcomes = [
        kind_of(endpoint.conversation(bob, hers).await),
        kind_of(endpoint.conversation_page(bob, hers, &Paging::Latest).await),
        kind_of(endpoint.latest_numbers(bob, hers).await),
        kind_of(endpoint.mark_read(bob, hers, 99).await),
        kind_of(endpoint.rename_contact(bob, hers, "Mine").await),
    ];
    assert_eq!(outcomes, [Some(ErrorKind::NotFound); 5]);
}
