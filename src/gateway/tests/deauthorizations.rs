//! Withdrawn authorizations, at the home and at its Internet gateway.

use super::*;

impl Rig {
    async fn withdraw(&self, draft: &Draft) {
        let endpoint = draft.header.recipient_id.parse().unwrap();
        let pdas = std::slice::from_ref(&draft.sender);
        self.gateway.deauthorizations.withdraw(endpoint, pdas).await.unwrap();
    }
}

#[tokio::test]
async fn only_the_withdrawn_pda_is_refused_and_that_outlasts_a_restart() {
    let (mut rig, alice, bob, draft) = Rig::with_pair().await;
    let limited = rig.limited_draft(0, &bob, Some(RateLimit { limit: 9, period: 60 }));
    let earlier = rig.store(&alice, draft.parcel()).await;
    rig.withdraw(&draft).await;
    rig.withdraw(&limited).await;
    for _run in 0..2 {
        for parcel in [earlier.clone(), draft.parcel(), limited.parcel()] {
            assert_eq!(rig.deliver(&alice, &parcel).await, Err(Cause::Deauthorized));
            assert_eq!(rig.receive(&parcel).await, Err(Cause::Deauthorized));
        }
        rig.restart().await;
    }
    let later = rig.store(&alice, rig.draft(0, &bob).parcel()).await;
    assert!(rig.collect(&bob).await == [earlier, later]);
}
