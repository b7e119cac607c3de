//! Which parcels a private gateway accepts, from whom, and which queue each goes to.

use futures_util::future::join_all;

use super::*;

#[tokio::test]
async fn a_parcel_for_a_registered_node_stays_here_whatever_its_internet_address() {
    let (rig, alice, bob, draft) = Rig::with_pair().await;
    let mut parcels = Vec::new();
    for address in [None, Some("relay.example"), Some("not an address")] {
        let draft = draft.with(|header| header.internet_address = address.map(Into::into));
        parcels.push(rig.store(&alice, draft.parcel()).await);
    }
    assert_eq!(rig.status().await.queues.outbound, QueueSize::default());
    assert_eq!(rig.collect(&bob).await, parcels);
}

#[tokio::test]
async fn a_parcel_for_a_registered_node_needs_that_nodes_authorization() {
    let (rig, alice, bob, _) = Rig::with_pair().await;
    let to_bob = |header: &mut Header| header.recipient_id = bob.subject().to_string();
    let self_issued_bob = issue(CertificateKind::Endpoint, 1, None, NOW);
    let drafts = [
        rig.internet_draft(0).with(to_bob),
        rig.internet_draft(0)
            .with(|header| header.recipient_id = bob.subject().to_string().to_uppercase()),
        rig.draft(0, &alice).with(to_bob),
        rig.draft(0, &issue(CertificateKind::Endpoint, 2, None, NOW)).with(to_bob),
    ];
    for draft in drafts {
        assert_eq!(rig.deliver(&alice, &draft.parcel()).await, Err(Cause::Invalid));
    }
    // The parcel is accepted because Bob's key authorizes it, and we hold the certificate that ties
    // that key to us.
    rig.store(&alice, rig.draft(0, &self_issued_bob).parcel()).await;
}

#[tokio::test]
async fn a_parcel_need_not_carry_its_recipients_certificate() {
    let (mut rig, alice, bob, draft) = Rig::with_pair().await;
    rig.wait(10 * DAY).await;
    rig.register(1).await.unwrap();
    let draft = Draft { chain: Vec::new(), ..draft.with(|header| header.created_at = rig.now()) };
    let parcel = rig.store(&alice, draft.parcel()).await;
    assert_eq!(rig.collect(&bob).await, [parcel]);
}

#[tokio::test]
async fn any_other_parcel_needs_an_internet_address_to_wait_for() {
    let (rig, alice, ..) = Rig::with_pair().await;
    let parcel = rig.store(&alice, rig.internet_draft(0).parcel()).await;
    for address in [None, Some(""), Some("localhost"), Some("192.0.2.1"), Some("a.example:443")] {
        let draft =
            rig.internet_draft(0).with(|header| header.internet_address = address.map(Into::into));
        assert_eq!(rig.deliver(&alice, &draft.parcel()).await, Err(Cause::Invalid), "{address:?}");
    }
    assert_eq!(
        rig.status().await.queues.outbound,
        QueueSize { parcels: 1, bytes: parcel.len() as u64 }
    );
    assert!(rig.collect(&alice).await.is_empty());
}

#[tokio::test]
async fn the_gateway_is_not_one_of_its_own_recipients() {
    let (rig, alice, ..) = Rig::with_pair().await;
    let draft = rig.unauthorized_draft(alice.clone(), rig.status().await.id, None);
    assert_eq!(rig.deliver(&alice, &draft.parcel()).await, Err(Cause::Invalid));
}

#[tokio::test]
async fn only_a_node_that_we_certified_may_deliver_or_collect() {
    let (rig, _, _, draft) = Rig::with_pair().await;
    let elsewhere = Rig::new().await.register(0).await.unwrap();
    for stranger in
        [elsewhere, draft.sender.clone(), issue(CertificateKind::Endpoint, 0, None, NOW)]
    {
        assert_eq!(rig.deliver(&stranger, &draft.parcel()).await, Err(Cause::Forbidden));
        assert_eq!(rig.collector(&[&stranger]).await.err(), Some(Cause::Forbidden));
    }
}

#[tokio::test]
async fn replay_protection_outlasts_collection_and_restarts_but_not_the_parcel() {
    let (mut rig, alice, bob, draft) = Rig::with_pair().await;
    let draft = draft.with(|header| header.message_id = "same".into());
    let parcel = rig.store(&alice, draft.parcel()).await;
    assert_eq!(rig.collect(&bob).await.len(), 1);
    rig.restart().await;
    rig.wait(DAY + 2 * HOUR).await;
    let reused = draft.with(|header| header.created_at = rig.now()).parcel();
    assert_eq!(rig.deliver(&bob, &parcel).await, Ok(Accepted::AlreadyHave));
    assert_eq!(rig.deliver(&alice, &reused).await, Err(Cause::Invalid));
    assert!(rig.collect(&bob).await.is_empty());

    rig.set_clock(rig.now() + SECOND);
    assert_eq!(rig.deliver(&alice, &parcel).await, Err(Cause::Invalid));
    rig.store(&alice, reused).await;
}

#[tokio::test]
async fn another_sender_may_use_the_same_id() {
    let (rig, alice, bob, _) = Rig::with_pair().await;
    for sender in [0, 2] {
        rig.store(
            &alice,
            rig.draft(sender, &bob).with(|header| header.message_id = "same".into()).parcel(),
        )
        .await;
    }
    assert_eq!(rig.collect(&bob).await.len(), 2);
}

#[tokio::test]
async fn of_many_copies_at_once_one_is_queued() {
    let (rig, alice, bob, draft) = Rig::with_pair().await;
    let parcel = draft.parcel();
    let outcomes = join_all((0..16).map(|_| rig.deliver(&alice, &parcel))).await;
    let count = |wanted| outcomes.iter().filter(|outcome| **outcome == Ok(wanted)).count();
    assert_eq!((count(Accepted::Stored), count(Accepted::AlreadyHave)), (1, 15));
    assert_eq!(rig.collect(&bob).await, [parcel]);
}

#[tokio::test]
async fn a_revoked_key_is_shut_out_wherever_it_appears_until_it_is_restored() {
    let (mut rig, alice, bob, draft) = Rig::with_pair().await;
    let carol = rig.register(2).await.unwrap();
    let waiting = rig.store(&alice, draft.parcel()).await;
    let under_bob = Draft { chain: vec![bob.clone()], ..rig.internet_draft(2) };
    let involving_bob = [draft.parcel(), rig.draft(1, &alice).parcel(), under_bob.parcel()];
    let open = rig.collector(&[&alice, &bob]).await.unwrap();

    assert_eq!(rig.gateway.nodes.revoke_node(bob.subject()).await, Ok(true));
    assert_eq!(open.shut_out().await.cause, Cause::Forbidden);
    rig.restart().await;
    assert_eq!(rig.register(1).await.map_err(cause), Err(Cause::Forbidden));
    assert_eq!(rig.collector(&[&bob]).await.err(), Some(Cause::Forbidden));
    assert_eq!(rig.deliver(&bob, &rig.internet_draft(2).parcel()).await, Err(Cause::Forbidden));
    for parcel in &involving_bob {
        assert_eq!(rig.deliver(&carol, parcel).await, Err(Cause::Invalid));
    }
    assert_eq!(rig.status().await.nodes, 2);

    assert_eq!(rig.gateway.nodes.restore_node(bob.subject()).await, Ok(true));
    assert_eq!(rig.collect(&bob).await, [waiting]);
    for parcel in involving_bob {
        rig.store(&carol, parcel).await;
    }
}

#[tokio::test]
async fn a_remote_sender_can_be_revoked_though_it_never_registered() {
    let (rig, alice, bob, _) = Rig::with_pair().await;
    rig.gateway.nodes.revoke_node(key(3).id()).await.unwrap();
    assert_eq!(rig.deliver(&alice, &rig.draft(3, &bob).parcel()).await, Err(Cause::Invalid));
    rig.store(&alice, rig.draft(2, &bob).parcel()).await;
}

#[tokio::test]
async fn a_revocation_catches_an_upload_in_progress() {
    let (rig, alice, bob, _) = Rig::with_pair().await;
    let parcel = rig.draft(2, &bob).parcel();
    let signature =
        DetachedSignature::sign(Purpose::ParcelDelivery, &parcel, signer(&alice)).unwrap();
    let deliverer = rig
        .gateway
        .nodes
        .authenticate(DetachedSignature::decode(&signature).unwrap())
        .await
        .unwrap();
    rig.gateway.nodes.revoke_node(alice.subject()).await.unwrap();
    assert_eq!(
        rig.gateway.admission.deliver(deliverer, parcel.into()).await.map_err(cause),
        Err(Cause::Forbidden)
    );
}
