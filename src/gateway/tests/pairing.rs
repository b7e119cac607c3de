//! A private gateway's pairing with its Internet gateway, and what its apps are issued under it.

use super::*;

async fn registration(home: &Rig, node: usize) -> Registration {
    home.gateway.registrar.register(&home.request(node).await.unwrap()).await.unwrap()
}

#[tokio::test]
async fn apps_register_only_once_paired_and_then_under_the_internet_gateway() {
    let (mut home, relay) = (Rig::new().await, Rig::at("a.example").await);
    let (standalone, early) = (home.register(1).await.unwrap(), home.request(0).await.unwrap());
    home.adjust(|policy| policy.role = private_with("a.example".into()));
    assert_eq!(home.request(0).await.map_err(cause), Err(Cause::Unavailable));
    assert_eq!(
        home.gateway.registrar.register(&early).await.map_err(cause),
        Err(Cause::Unavailable)
    );
    assert_eq!(home.status().await.upstream.state, UpstreamState::Unpaired);

    home.pair_with(&relay).await.unwrap();
    home.restart().await;
    let issued = registration(&home, 0).await;
    assert_eq!((&*issued.internet_address, &issued.session_key), ("a.example", &None));
    assert_eq!(issued.gateway_certificate.claimed_issuer(), Some(relay.status().await.id));
    let status = home.status().await;
    assert_eq!((status.upstream.state, status.warnings), (UpstreamState::Offline, vec![]));
    home.store(&standalone, home.draft(1, &issued.node_certificate).parcel()).await;
}

#[tokio::test]
async fn a_pairing_is_due_at_half_life_and_serves_to_its_end() {
    let (mut home, mut relay) = (Rig::new().await, Rig::at("a.example").await);
    home.pair_with(&relay).await.unwrap();
    let app = home.register(0).await.unwrap();
    for (days, is_due) in [(89, false), (2, true)] {
        home.wait(DAY * days).await;
        relay.wait(DAY * days).await;
        assert_eq!(home.gateway.keyring.is_pairing_due(), is_due);
    }
    home.pair_with(&relay).await.unwrap();
    assert!(!home.gateway.keyring.is_pairing_due());
    assert!(home.collector(&[&app]).await.is_ok());
    home.wait(DAY * 100).await;
    assert_eq!(home.store.pairings().await.unwrap().len(), 1);
    home.wait(DAY * 100).await;
    assert_eq!(home.register(0).await.map_err(cause), Err(Cause::Unavailable));
}

#[tokio::test]
async fn pairing_again_and_again_stores_nothing_more() {
    let (home, relay) = (Rig::new().await, Rig::at("a.example").await);
    for _ in 0..3 {
        home.pair_with(&relay).await.unwrap();
    }
    assert_eq!(home.store.pairings().await.unwrap().len(), 1);
    let [first, second] = [registration(&relay, 0).await, registration(&relay, 0).await];
    assert!(first.session_key.is_some() && first.session_key == second.session_key);
    assert_ne!(first.session_key, registration(&relay, 1).await.session_key);
}

#[tokio::test]
async fn until_a_move_succeeds_apps_register_as_before_it() {
    let (home, old, new) =
        (Rig::new().await, Rig::at("a.example").await, Rig::at("b.example").await);
    home.pair_with(&old).await.unwrap();
    home.adjust(|policy| policy.role = private_with("b.example".into()));
    assert!(home.gateway.keyring.credentials().is_empty());
    let before = registration(&home, 0).await;
    assert_eq!(before.internet_address, "a.example");
    home.pair_with(&new).await.unwrap();
    assert_eq!(registration(&home, 1).await.internet_address, "b.example");
    assert!(home.collector(&[&before.node_certificate]).await.is_ok());
}

#[tokio::test]
async fn a_misspelt_address_is_reported_until_it_is_corrected() {
    let (mut home, relay) = (Rig::new().await, Rig::at("a.example").await);
    home.pair_at("a.exampel".into(), &relay).await.unwrap();
    home.restart().await;
    let warnings = home.status().await.warnings;
    assert!(warnings.len() == 1 && warnings[0].says("calls itself a.example"), "{warnings:?}");
    home.pair_with(&relay).await.unwrap();
    assert!(home.status().await.warnings.is_empty());
}

#[tokio::test]
async fn another_key_at_the_same_address_needs_consent() {
    let (mut home, relay) = (Rig::new().await, Rig::at("a.example").await);
    home.pair_with(&relay).await.unwrap();
    home.restart().await;
    let new_id = relay.gateway.keyring.revoke_keys().await.unwrap();
    assert!(home.gateway.keyring.trust_upstream(new_id).await.is_err(), "it has not been seen yet");
    assert_eq!(home.pair_with(&relay).await, Err(Cause::Forbidden));
    assert!(home.status().await.warnings[0].says(&new_id.to_string()));
    assert!(home.gateway.keyring.trust_upstream(key(0).id()).await.is_err());
    home.gateway.keyring.trust_upstream(new_id).await.unwrap();
    home.restart().await;
    assert!(home.gateway.keyring.is_pairing_due());
    home.pair_with(&relay).await.unwrap();
    assert_eq!(home.gateway.keyring.credentials()[0].pairing.authority.subject(), new_id);
}

#[tokio::test]
async fn only_a_gateway_certificate_for_our_key_from_its_authority_is_a_pairing() {
    let home = Rig::new().await;
    let own = home.gateway.keyring.current_key();
    let [root, other] = [0, 1].map(|n| issue(CertificateKind::SelfIssuedGateway, n, None, NOW));
    let issuer = Issuer { key: key(0), certificate: Some(&root) };
    for (kind, subject, authority, is_good) in [
        (CertificateKind::Endpoint, own.key.public(), &root, false),
        (CertificateKind::Gateway, key(2).public(), &root, false),
        (CertificateKind::Gateway, own.key.public(), &other, false),
        (CertificateKind::Gateway, own.key.public(), &root, true),
    ] {
        let registration = Registration {
            node_certificate: issuer.issue(kind, subject, NOW).unwrap(),
            gateway_certificate: authority.clone(),
            internet_address: "a.example".into(),
            session_key: None,
        };
        let paired = home.gateway.keyring.pair("a.example", own.key.id(), registration).await;
        assert_eq!(paired.is_ok(), is_good, "{paired:?}");
    }
}

#[tokio::test]
async fn a_rotated_key_stays_paired_and_a_revoked_one_does_not() {
    let (mut home, relay) = (Rig::new().await, Rig::at("a.example").await);
    home.pair_with(&relay).await.unwrap();
    home.gateway.keyring.rotate_key().await.unwrap();
    assert!(home.gateway.keyring.is_pairing_due());
    home.pair_with(&relay).await.unwrap();
    let current: Vec<_> =
        home.gateway.keyring.credentials().iter().map(|own| own.is_current).collect();
    assert_eq!(current, [true, false]);
    home.gateway.keyring.revoke_keys().await.unwrap();
    home.restart().await;
    assert!(home.store.pairings().await.unwrap().is_empty());
}

#[tokio::test]
async fn a_parcel_from_outside_never_leaves_again() {
    let (home, _, _, draft) = Rig::with_pair().await;
    assert_eq!(home.receive(&home.internet_draft(2).parcel()).await, Err(Cause::Invalid));
    assert_eq!(home.receive(&draft.parcel()).await, Ok(Accepted::Stored));
}

#[tokio::test]
async fn the_earlier_internet_gateway_cannot_stand_in_for_the_new_one() {
    let (home, relay) = (Rig::new().await, Rig::at("a.example").await);
    home.pair_with(&relay).await.unwrap();
    let pairing = home.gateway.keyring.credentials().remove(0).pairing;
    let (node, internet_address) = (pairing.node(), pairing.address);
    let (node_certificate, gateway_certificate) = (pairing.certificate, pairing.authority);
    let answer =
        Registration { node_certificate, gateway_certificate, internet_address, session_key: None };
    assert!(home.gateway.keyring.pair("b.example", node, answer).await.is_err());
}
