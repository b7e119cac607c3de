//! The limits on what is accepted: senders' rates, the size of the queue, and each node's share.

use super::*;
use crate::config::Size;

#[tokio::test]
async fn a_rate_limit_holds_in_every_window_of_message_dates() {
    let (mut rig, alice, bob, _) = Rig::with_pair().await;
    let draft = rig.limited_draft(0, &bob, Some(RateLimit { limit: 2, period: 100 }));
    let dated =
        |seconds: u32| draft.with(|header| header.created_at = NOW + seconds * SECOND).parcel();
    let first = rig.store(&alice, dated(200)).await;
    assert_eq!(
        rig.deliver(&alice, &first).await,
        Ok(Accepted::AlreadyHave),
        "a retry is not counted"
    );
    rig.store(&alice, dated(299)).await;
    assert_eq!(rig.deliver(&alice, &first).await, Ok(Accepted::AlreadyHave), "nor is it refused");
    rig.collect(&bob).await;
    rig.restart().await;

    let cases = [
        (200, false),
        (250, false),
        (299, false),
        (300, true),
        (199, true),
        (101, false),
        (100, true),
    ];
    for (date, is_allowed) in cases {
        let expected = if is_allowed { Ok(Accepted::Stored) } else { Err(Cause::Invalid) };
        assert_eq!(rig.deliver(&alice, &dated(date)).await, expected, "{date}");
    }
    let other_sender = rig.limited_draft(2, &bob, Some(RateLimit { limit: 2, period: 100 }));
    rig.store(&alice, other_sender.with(|header| header.created_at = NOW + 250 * SECOND).parcel())
        .await;
}

#[tokio::test]
async fn a_rate_count_outlasts_the_parcels_that_it_counts() {
    let (mut rig, alice, bob, _) = Rig::with_pair().await;
    let draft = rig.limited_draft(0, &bob, Some(RateLimit { limit: 1, period: 60 }));
    rig.store(&alice, draft.lasting(MINUTE).parcel()).await;
    rig.wait(30 * DAY).await;
    assert_eq!(rig.deliver(&alice, &draft.lasting(60 * DAY).parcel()).await, Err(Cause::Invalid));
}

#[tokio::test]
async fn extreme_rate_limits_mean_what_they_say() {
    let (rig, alice, bob, _) = Rig::with_pair().await;
    let cases = [(0, 60, 0), (u64::MAX, u64::MAX, 3), (1, u64::MAX, 1), (1, 0, 1)];
    for (sender, (limit, period, expected)) in cases.into_iter().enumerate() {
        let draft = rig.limited_draft(sender, &bob, Some(RateLimit { limit, period }));
        for _ in 0..3 {
            let outcome = rig.deliver(&alice, &draft.parcel()).await;
            assert!(matches!(outcome, Ok(Accepted::Stored) | Err(Cause::Invalid)), "{outcome:?}");
        }
        assert_eq!(rig.collect(&bob).await.len(), expected, "{limit} in {period}");
    }
}

/// Delivers parcels until there is no room, and returns how many were accepted.
async fn fill(rig: &Rig, app: &Certificate, draft: &Draft) -> usize {
    for count in 0.. {
        if let Err(cause) = rig.deliver(app, &draft.parcel()).await {
            assert_eq!(cause, Cause::Full);
            return count;
        }
    }
    unreachable!()
}

#[tokio::test]
async fn nobody_gets_more_than_a_share_and_nothing_is_evicted() {
    let rig = Rig::with(NOW, |policy| policy.storage.max_size = Size(1_000_000)).await;
    let (alice, bob) = (rig.register(0).await.unwrap(), rig.register(1).await.unwrap());
    let (to_bob, to_alice) =
        (rig.draft(0, &bob).sized(150_000), rig.draft(1, &alice).sized(150_000));
    let first = rig.store(&alice, to_bob.parcel()).await;
    assert_eq!(fill(&rig, &alice, &to_bob).await, 2);
    assert!(rig.status().await.warnings[0].says("share of the queue"));
    assert_eq!(fill(&rig, &bob, &rig.internet_draft(1).sized(150_000)).await, 3);
    assert_eq!(fill(&rig, &bob, &to_alice).await, 0, "two shares are the whole");
    assert_eq!(rig.deliver(&alice, &first).await, Ok(Accepted::AlreadyHave));
    assert!(rig.status().await.warnings[0].says("storage.max_size"));

    assert_eq!(rig.collect(&bob).await.len(), 3);
    assert_eq!(fill(&rig, &bob, &to_alice).await, 3);
}

#[tokio::test]
async fn the_queue_and_a_share_are_filled_to_the_last_byte_and_no_further() {
    let (rig, alice, _, draft) = Rig::with_pair().await;
    let size = draft.parcel().len() as u64;
    for (max_size, share_percent, expected) in
        [(size - 1, 100, 0), (size, 100, 1), (4 * size - 2, 50, 0), (4 * size, 50, 1)]
    {
        let mut policy = (*rig.gateway.policy()).clone();
        (policy.storage.max_size, policy.storage.share_percent) = (Size(max_size), share_percent);
        rig.gateway.set_policy(policy);
        assert_eq!(fill(&rig, &alice, &draft).await, expected, "{share_percent}% of {max_size}");
    }
    let (to_alice, queued) = (rig.draft(1, &alice), 2 * size);
    let size = to_alice.parcel().len() as u64;
    for (max_size, expected) in [(queued + size - 1, 0), (queued + size, 1)] {
        let mut policy = (*rig.gateway.policy()).clone();
        (policy.storage.max_size, policy.storage.share_percent) = (Size(max_size), 100);
        rig.gateway.set_policy(policy);
        assert_eq!(fill(&rig, &alice, &to_alice).await, expected, "with another owner's parcels");
    }
}

#[tokio::test]
async fn what_has_expired_takes_no_room_even_before_it_is_purged() {
    let rig = Rig::with(NOW, |policy| {
        policy.storage.max_size = Size(1_000_000);
        policy.limits.replay_records = 8;
    })
    .await;
    let alice = rig.register(0).await.unwrap();
    assert_eq!(fill(&rig, &alice, &rig.internet_draft(0).sized(150_000)).await, 3);
    rig.set_clock(NOW + 2 * DAY);
    assert_eq!(fill(&rig, &alice, &rig.internet_draft(0).sized(150_000)).await, 3);
}

#[tokio::test]
async fn the_replay_table_is_bounded_and_shared_out() {
    let mut rig = Rig::with(NOW, |policy| policy.limits.replay_records = 6).await;
    let (alice, bob) = (rig.register(0).await.unwrap(), rig.register(1).await.unwrap());
    assert_eq!(fill(&rig, &alice, &rig.draft(0, &bob)).await, 3);
    rig.collect(&bob).await;
    assert_eq!(fill(&rig, &alice, &rig.draft(0, &bob)).await, 0);
    assert_eq!(fill(&rig, &bob, &rig.draft(1, &alice)).await, 3);
    assert_eq!(fill(&rig, &bob, &rig.internet_draft(1)).await, 0);
    assert!(rig.status().await.warnings[0].says("limits.replay_records"));
    rig.wait(2 * DAY).await;
    assert_eq!(fill(&rig, &alice, &rig.draft(0, &bob)).await, 3);
}

#[tokio::test]
async fn the_number_of_nodes_is_bounded_but_renewal_goes_on() {
    let rig = Rig::with(NOW, |policy| policy.limits.nodes = 1).await;
    rig.register(0).await.unwrap();
    let request = rig.request(1).await.unwrap();
    assert_eq!(rig.gateway.registrar.register(&request).await.map_err(cause), Err(Cause::Full));
    rig.register(0).await.unwrap();
    rig.gateway.nodes.revoke_node(key(0).id()).await.unwrap();
    assert!(
        rig.gateway.registrar.register(&request).await.is_ok(),
        "a fault of ours did not spend it"
    );
    rig.gateway.keyring.revoke_keys().await.unwrap();
    rig.register(2).await.unwrap();
}

#[tokio::test]
async fn the_rate_of_registration_is_bounded() {
    let mut rig = Rig::with(NOW, |policy| policy.limits.registrations_per_minute = 3).await;
    for allowed in [3, 1] {
        for _ in 0..allowed {
            rig.register(0).await.unwrap();
        }
        assert_eq!(rig.register(0).await.map_err(cause), Err(Cause::Unavailable));
        rig.wait(20 * SECOND).await;
    }
}
