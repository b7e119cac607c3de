//! Two gateways on one store, as two processes on one database would be. Neither may rely on having
//! made every change itself.

use super::*;

impl Rig {
    async fn second_process(&self) -> Arc<Gateway> {
        let policy = Policy::clone(&self.gateway.policy());
        Gateway::open(self.store.clone(), policy, self.clock.clone()).await.unwrap()
    }
}

#[tokio::test]
async fn a_registration_that_is_begun_on_one_is_finished_on_the_other_once() {
    let rig = Rig::at("a.example").await;
    let (second, request) = (rig.second_process().await, rig.request(1).await.unwrap());
    second.registrar.register(&request).await.unwrap();
    assert_eq!(
        rig.gateway.registrar.register(&request).await.err().map(cause),
        Some(Cause::Malformed)
    );
    assert_eq!(rig.status().await.nodes, 1);
}

#[tokio::test]
async fn a_collection_on_one_gets_the_others_parcels_and_heeds_its_revocations() {
    let (rig, _, bob, draft) = Rig::with_pair().await;
    let (second, mut collector) =
        (rig.second_process().await, rig.collector(&[&bob]).await.unwrap());
    assert!(collector.next().await.unwrap().is_none());
    second.admission.receive(draft.parcel().into()).await.unwrap();
    collector.arrival().await;
    assert!(collector.next().await.unwrap().is_some());
    let (shut_out, revoked) =
        tokio::join!(collector.shut_out(), second.nodes.revoke_node(bob.subject()));
    assert_eq!((shut_out.cause, revoked), (Cause::Forbidden, Ok(true)));
}

#[tokio::test]
async fn keys_that_the_other_has_changed_are_read_before_the_next_change_and_at_the_next_tick() {
    let mut rig = Rig::new().await;
    let (second, app) = (rig.second_process().await, rig.register(0).await.unwrap());
    second.keyring.rotate_key().await.unwrap();
    rig.store.changes().announce_foreign_keys();
    rig.gateway.keyring.rotate_key().await.unwrap();
    assert_eq!(rig.store.keys().await.unwrap().len(), 3, "one key has taken another's place");

    let last = second.keyring.revoke_keys().await.unwrap();
    assert!(rig.collector(&[&app]).await.is_ok(), "the news has not come yet");
    rig.store.changes().announce_foreign_keys();
    rig.tick().await;
    assert_eq!(rig.status().await.id, last);
    assert_eq!(rig.collector(&[&app]).await.err(), Some(Cause::Forbidden));
}

#[tokio::test]
async fn a_key_that_the_other_has_made_is_used_and_trusted_without_waiting_for_a_tick() {
    let rig = Rig::new().await;
    let second = rig.second_process().await;
    let register_under_a_new_key = async |node: usize| {
        second.keyring.rotate_key().await.unwrap();
        let authorization = second.registrar.pre_register(key(node).id(), None).await.unwrap();
        let request = RegistrationRequest::sign(&authorization, key(node));
        let registration = second.registrar.register(&request).await.unwrap();
        rig.store.changes().announce_foreign_keys();
        registration.node_certificate
    };
    let alice = register_under_a_new_key(0).await;
    rig.store(&alice, rig.internet_draft(0).parcel()).await;
    let bob = register_under_a_new_key(1).await;
    assert_eq!(rig.receive(&rig.draft(0, &bob).parcel()).await, Ok(Accepted::Stored));
    let carol = register_under_a_new_key(2).await;
    assert!(rig.collector(&[&carol]).await.is_ok());

    let newest = second.keyring.revoke_keys().await.unwrap();
    rig.store.changes().announce_foreign_keys();
    assert_eq!(rig.register(3).await.unwrap().claimed_issuer(), Some(newest));
}
