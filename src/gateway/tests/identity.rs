//! The gateway's own keys and certificates: their renewal, rotation, revocation and loss.

use std::fs;

use super::*;
use crate::store::{ParcelFilter, ParcelId};

async fn stored_certificates(rig: &Rig) -> usize {
    rig.store.certificates().await.unwrap().len()
}

fn key_files(rig: &Rig) -> usize {
    fs::read_dir(rig.file("keys")).unwrap().count()
}

#[tokio::test]
async fn a_certificate_is_rotated_at_half_life_and_both_are_trusted() {
    let (mut rig, alice, bob, _) = Rig::with_pair().await;
    let first = rig.status().await.certificate.unwrap();
    rig.wait(first.half_life().since(NOW) - SECOND).await;
    assert_eq!(rig.status().await.certificate, Some(first));
    rig.wait(SECOND).await;
    let second = rig.status().await.certificate.unwrap();
    assert_eq!(second.not_after, first.half_life() + 180 * DAY - 3 * HOUR);

    let carol = rig.register(2).await.unwrap();
    assert_eq!(
        carol.period().not_after,
        second.not_after,
        "it signs with the one that expires last"
    );
    rig.store(&carol, rig.draft(2, &bob).parcel()).await;
    rig.store(&alice, rig.draft(0, &carol).parcel()).await;
}

#[tokio::test]
async fn after_a_year_switched_off_the_id_is_the_same_and_the_certificate_fresh() {
    let (mut rig, alice, _, _) = Rig::with_pair().await;
    let id = rig.status().await.id;
    rig.set_clock(NOW + YEAR);
    rig.restart().await;
    let status = rig.status().await;
    assert_eq!((status.id, status.nodes), (id, 0));
    assert!(status.certificate.unwrap().contains(NOW + YEAR + 170 * DAY));
    assert_eq!(rig.deliver(&alice, &rig.internet_draft(0).parcel()).await, Err(Cause::Forbidden));
}

#[tokio::test]
async fn three_years_pass_unattended() {
    let (mut rig, mut alice, mut bob, _) = Rig::with_pair().await;
    let id = rig.status().await.id;
    for day in 1..=3 * 365 {
        rig.wait(DAY).await;
        // Apps renew as the gateway does, and now and then the power fails.
        if alice.period().half_life() < rig.now() {
            (alice, bob) = (rig.register(0).await.unwrap(), rig.register(1).await.unwrap());
        }
        if day % 97 == 0 {
            rig.restart().await;
        }
        if day % 5 == 0 {
            let parcel = rig.store(&alice, rig.draft(0, &bob).parcel()).await;
            assert_eq!(rig.collect(&bob).await, [parcel], "day {day}");
            rig.store(&alice, rig.internet_draft(0).sized(50_000).lasting(7 * DAY).parcel()).await;
        }
        let status = rig.status().await;
        assert!(status.certificate.unwrap().not_after > rig.now() + 89 * DAY, "day {day}");
        // With no Internet gateway, each outbound parcel expires, and that is all that is wrong.
        let kinds: Vec<_> = status.warnings.iter().map(|warning| warning.text().kind).collect();
        let expected = Vec::from_iter((day >= 13).then(|| "parcels_expired".to_owned()));
        assert_eq!((status.id, status.nodes, kinds), (id, 2, expected), "day {day}");
        assert!(stored_certificates(&rig).await <= 3, "day {day}");
    }
    rig.wait(200 * DAY).await;
    assert!(rig.store.node_certificates(alice.subject()).await.unwrap().is_empty());
    let everything = rig.store.list_parcels(&ParcelFilter::default(), ParcelId(0), NOW).await;
    assert!(everything.unwrap().is_empty());
    assert_eq!(stored_certificates(&rig).await, 1);
    assert!(rig.file("awalad.db").metadata().unwrap().len() < 1 << 20);
}

#[tokio::test]
async fn a_rotated_key_is_trusted_until_its_certificates_end_and_is_then_deleted() {
    let (mut rig, alice, bob, draft) = Rig::with_pair().await;
    let old = rig.status().await.id;
    let new = rig.gateway.keyring.rotate_key().await.unwrap();
    rig.restart().await;
    assert!(new != old && rig.status().await.id == new);
    let carol = rig.gateway.registrar.register(&rig.request(2).await.unwrap()).await.unwrap();
    assert_eq!(carol.gateway_certificate.subject(), new);

    rig.wait(179 * DAY).await;
    let parcel =
        rig.store(&alice, draft.with(|header| header.created_at = rig.now()).parcel()).await;
    assert_eq!(rig.collect(&bob).await, [parcel]);
    assert_eq!(key_files(&rig), 2);
    rig.wait(DAY).await;
    assert_eq!((key_files(&rig), rig.status().await.id), (1, new));
}

#[tokio::test]
async fn revoking_the_key_ends_all_earlier_trust_but_loses_no_parcel() {
    let (mut rig, alice, bob, draft) = Rig::with_pair().await;
    let waiting = rig.store(&alice, draft.parcel()).await;
    rig.gateway.keyring.rotate_key().await.unwrap();
    let carol = rig.register(2).await.unwrap();
    let open = rig.collector(&[&bob]).await.unwrap();

    rig.gateway.keyring.revoke_keys().await.unwrap();
    assert_eq!(open.shut_out().await.cause, Cause::Forbidden);
    for _ in ["at once", "after a restart"] {
        assert_eq!(
            (rig.status().await.nodes, rig.gateway.inventory.list_nodes(None).await.unwrap()),
            (0, vec![])
        );
        for app in [&alice, &carol] {
            assert_eq!(rig.deliver(app, &draft.parcel()).await, Err(Cause::Forbidden));
        }
        rig.restart().await;
    }
    assert_eq!(key_files(&rig), 1);
    let alice = rig.register(0).await.unwrap();
    let draft = draft.with(|header| header.internet_address = Some("relay.example".into()));
    assert_eq!(
        rig.deliver(&alice, &draft.parcel()).await,
        Err(Cause::Invalid),
        "its path ends at the old key"
    );
    assert_eq!(rig.collect(&rig.register(1).await.unwrap()).await, [waiting]);
}

#[tokio::test]
async fn a_lost_key_is_reported_and_not_replaced() {
    let rig = Rig::new().await;
    rig.stop().await;
    fs::remove_dir_all(rig.file("keys")).unwrap();
    let store = rig.backend.open().await.unwrap();
    let error = Gateway::open(store, Policy::clone(&rig.gateway.policy()), rig.clock.clone())
        .await
        .err()
        .unwrap();
    assert!(error.to_string().contains("key is missing"), "{error}");
    assert!(!rig.file("keys").exists());
}

#[tokio::test]
async fn every_key_is_revoked_even_if_the_database_fails() {
    let rig = Rig::new().await;
    rig.gateway.keyring.rotate_key().await.unwrap();
    let alice = rig.register(0).await.unwrap();
    rig.stop().await;
    assert!(rig.gateway.keyring.revoke_keys().await.is_err());
    assert_eq!(rig.collector(&[&alice]).await.err(), Some(Cause::Forbidden));
    assert_eq!(key_files(&rig), 1);
}
