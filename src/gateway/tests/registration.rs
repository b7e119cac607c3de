//! Registering nodes: the authorization, the certificate that is issued, and its renewal.

use futures_util::future::join_all;

use super::*;

#[tokio::test]
async fn a_node_gets_an_endpoint_certificate_from_the_gateways_own() {
    let rig = Rig::new().await;
    let registration =
        rig.gateway.registrar.register(&rig.request(0).await.unwrap()).await.unwrap();
    let trusted = [registration.gateway_certificate];
    let search = PathSearch {
        trusted: &trusted,
        intermediates: &[],
        signatures: &SignatureCache::default(),
        now: NOW,
    };
    assert!(search.find(&registration.node_certificate).is_ok());
    assert_eq!(registration.node_certificate.subject(), key(0).id());
    assert_eq!(
        (trusted[0].path_len(), registration.node_certificate.path_len()),
        (Some(2), Some(0))
    );
    assert_eq!(trusted[0].subject(), rig.status().await.id);
    assert_eq!(
        (&*registration.internet_address, registration.session_key),
        ("standalone.invalid", None)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_authorization_works_once_even_in_a_race() {
    let rig = Rig::new().await;
    let request = rig.request(0).await.unwrap();
    let attempts = (0..8).map(|_| (rig.gateway.clone(), request.clone()));
    let attempts = attempts.map(|(gateway, request)| {
        tokio::spawn(async move { gateway.registrar.register(&request).await })
    });
    let refusals: Vec<_> =
        join_all(attempts).await.into_iter().filter_map(|result| result.unwrap().err()).collect();
    assert_eq!(refusals.into_iter().map(cause).collect::<Vec<_>>(), [Cause::Malformed; 7]);
}

#[tokio::test]
async fn misuse_by_another_key_does_not_spend_an_authorization() {
    let rig = Rig::new().await;
    let authorization = rig.gateway.registrar.pre_register(key(0).id(), None).await.unwrap();
    let stolen =
        rig.gateway.registrar.register(&RegistrationRequest::sign(&authorization, key(1))).await;
    assert_eq!(stolen.map_err(cause), Err(Cause::Forbidden));
    assert!(
        rig.gateway
            .registrar
            .register(&RegistrationRequest::sign(&authorization, key(0)))
            .await
            .is_ok()
    );
}

#[tokio::test]
async fn an_authorization_lasts_under_ten_seconds_by_either_clock() {
    let mut rig = Rig::new().await;
    let (in_time, late) = (rig.request(0).await.unwrap(), rig.request(0).await.unwrap());
    rig.wait(8 * SECOND).await;
    assert!(rig.gateway.registrar.register(&in_time).await.is_ok());
    rig.wait(SECOND).await;
    rig.set_clock(NOW);
    assert_eq!(rig.gateway.registrar.register(&late).await.map_err(cause), Err(Cause::Malformed));

    let suspended = rig.request(0).await.unwrap();
    rig.set_clock(NOW + 10 * SECOND);
    assert_eq!(
        rig.gateway.registrar.register(&suspended).await.map_err(cause),
        Err(Cause::Malformed)
    );
}

#[tokio::test]
async fn an_authorization_that_we_did_not_give_is_worthless() {
    let rig = Rig::new().await;
    let forged = RegistrationAuthorization::sign(NOW + 5 * SECOND, &key(0).id().0, key(1));
    let result = rig.gateway.registrar.register(&RegistrationRequest::sign(&forged, key(0))).await;
    assert_eq!(result.map_err(cause), Err(Cause::Malformed));
}

#[tokio::test]
async fn registering_again_renews_the_certificate_and_keeps_the_parcels() {
    let (mut rig, alice, bob, draft) = Rig::with_pair().await;
    let parcel = rig.store(&alice, draft.lasting(150 * DAY).parcel()).await;
    rig.wait(100 * DAY).await;
    let renewed = rig.register(1).await.unwrap();
    assert!(renewed.period().not_after > bob.period().not_after + 99 * DAY);
    assert_eq!(rig.status().await.nodes, 2);
    assert_eq!(rig.collect(&renewed).await, [parcel]);
}

#[tokio::test]
async fn throwaway_nodes_leave_no_registration() {
    let rig = Rig::new().await;
    let ephemeral_nodes = rig.gateway.nodes.allow_ephemeral_nodes([key(0).id(), key(1).id()]);
    let (alice, bob) = (rig.register(0).await.unwrap(), rig.register(1).await.unwrap());
    let parcel = rig.store(&alice, rig.draft(0, &bob).parcel()).await;
    assert_eq!(rig.collect(&bob).await, [parcel]);
    drop(ephemeral_nodes);
    assert_eq!(rig.gateway.inventory.list_nodes(None).await.unwrap(), []);
}
