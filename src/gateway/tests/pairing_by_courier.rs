//! A home that pairs, and goes on serving its apps, with no link to its Internet gateway.

use bytes::Bytes;

use super::cargo::Blackout;
use super::*;

impl Rig {
    /// A home that has never paired, and expects this key at a.example.
    async fn expecting(id: Option<NodeId>) -> Self {
        let upstream = Some(Upstream { address: "a.example".into(), url: None, id });
        Self::with(NOW, |policy| policy.role = Role::Private { upstream }).await
    }

    async fn pairing_request(&self) -> Option<Bytes> {
        self.gateway.cargo.request_pairing().await.unwrap().map(|request| request.bytes)
    }

    async fn answer_from(&self, relay: &Rig) -> Result<Bytes, Cause> {
        let request = self.pairing_request().await.unwrap();
        Ok(relay.gateway.cargo.answer_pairing(request, None).await.map_err(cause)?.0.bytes)
    }

    async fn take_answer(&self, answer: &Bytes) -> Result<bool, Cause> {
        self.gateway.cargo.take_pairing_answer(answer.clone()).await.map_err(cause)
    }

    async fn pair_by_courier(&self, relay: &Rig) -> Result<bool, Cause> {
        self.take_answer(&self.answer_from(relay).await?).await
    }
}

#[tokio::test]
async fn a_home_pairs_a_first_time_only_with_the_key_that_it_expects() {
    let (relay, impostor) = (Rig::at("a.example").await, Rig::at("a.example").await);
    assert_eq!(Rig::expecting(None).await.pairing_request().await, None);
    let home = Rig::expecting(Some(relay.status().await.id)).await;
    assert_eq!(home.answer_from(&impostor).await, Err(Cause::Invalid));

    let registration = home.gateway.keyring.current_key().key.public().clone();
    let registration = impostor.gateway.registrar.issue_to(registration, NOW).await.unwrap();
    let own = home.status().await.id;
    assert!(home.gateway.keyring.pair("a.example", own, registration).await.is_err());

    let answer = home.answer_from(&relay).await.unwrap();
    assert_eq!(home.take_answer(&answer).await, Ok(true));
    assert_eq!((home.take_answer(&answer).await, home.pairing_request().await), (Ok(false), None));
    let net = Blackout { app: home.register(0).await.unwrap(), home, relay };
    net.send_in(5).await;
    assert_eq!(net.round_trip().await.1.parcels, 1);
}

#[tokio::test]
async fn the_list_applies_and_the_home_is_told_of_a_refusal() {
    let relay = Rig::at("a.example").await;
    relay.adjust(|policy| internet_of(policy).allowed_gateways = Some(Default::default()));
    let home = Rig::expecting(Some(relay.status().await.id)).await;
    assert_eq!(home.pair_by_courier(&relay).await, Err(Cause::Forbidden));
    assert_eq!(relay.status().await.nodes, 0);
    assert!(home.status().await.warnings.iter().any(|warning| warning.says("refuse")));
    relay.adjust(|policy| internet_of(policy).allowed_gateways = None);
    assert_eq!(home.pair_by_courier(&relay).await, Ok(true));
    assert_eq!(home.status().await.warnings, []);
}

#[tokio::test]
async fn a_home_that_has_misspelt_the_address_is_told_the_right_one() {
    let relay = Rig::at("b.example").await;
    let home = Rig::expecting(Some(relay.status().await.id)).await;
    assert_eq!(home.pair_by_courier(&relay).await, Err(Cause::Forbidden));
    assert!(home.status().await.warnings.iter().any(|warning| warning.says("must be b.example")));
}

#[tokio::test]
async fn even_refusals_are_limited_by_the_rate_of_registrations() {
    let relay = Rig::at("a.example").await;
    relay.adjust(|policy| {
        internet_of(policy).allowed_gateways = Some(Default::default());
        policy.limits.registrations_per_minute = 1;
    });
    let home = Rig::expecting(Some(relay.status().await.id)).await;
    assert_eq!(home.pair_by_courier(&relay).await, Err(Cause::Forbidden));
    assert_eq!(home.answer_from(&relay).await, Err(Cause::Unavailable));
}

#[tokio::test]
async fn a_home_pairs_again_after_its_pairing_has_expired_and_after_a_change_of_key() {
    let mut net = Blackout::new().await;
    assert_eq!(net.home.pairing_request().await, None);
    for change in ["expiry", "rotation", "revocation"] {
        match change {
            "expiry" => net.wait(200 * DAY).await,
            "rotation" => _ = net.home.gateway.keyring.rotate_key().await.unwrap(),
            _ => _ = net.home.gateway.keyring.revoke_keys().await.unwrap(),
        }
        assert_eq!(net.home.pair_by_courier(&net.relay).await, Ok(true), "{change}");
        net.app = net.home.register(0).await.unwrap();
        net.send_in(5).await;
        assert_eq!(net.round_trip().await.1.parcels, 1, "{change}");
    }
}

#[tokio::test]
async fn an_answer_from_a_new_key_of_the_internet_gateways_waits_for_consent() {
    let mut net = Blackout::new().await;
    net.wait(140 * DAY).await;
    let new_key = net.relay.gateway.keyring.rotate_key().await.unwrap();
    let answer = net.home.answer_from(&net.relay).await.unwrap();
    assert_eq!(net.home.take_answer(&answer).await, Err(Cause::Unavailable));
    assert!(net.home.status().await.warnings.iter().any(|it| it.says(&new_key.to_string())));
    net.home.gateway.keyring.trust_upstream(new_key).await.unwrap();
    assert_eq!(net.home.take_answer(&answer).await, Ok(true));
}

#[tokio::test]
async fn a_message_of_another_type_cannot_pass_for_a_request() {
    let net = Blackout::new().await;
    let mut cca = net.home.load().await.ccas[0].to_vec();
    cca[5] = MessageKind::PAIRING_REQUEST.0;
    let verdict = net.relay.gateway.cargo.answer_pairing(cca.into(), None).await;
    assert!(verdict.err().unwrap().reason.contains("not a request to pair"));
}

#[tokio::test]
async fn once_its_pairing_has_expired_and_cannot_be_renewed_a_home_serves_its_apps_alone() {
    let mut net = Blackout::new().await;
    net.wait(200 * DAY).await;
    let home = net.home;
    assert_eq!(home.register(0).await.map_err(cause).err(), Some(Cause::Unavailable));
    home.gateway.link.note_link_error(Leg::Pairing, &"no route", false);
    let (alice, bob) = (home.register(0).await.unwrap(), home.register(1).await.unwrap());
    let parcel = home.store(&alice, home.draft(0, &bob).parcel()).await;
    assert!(home.collect(&bob).await == [parcel]);
    assert!(home.status().await.warnings.iter().any(|warning| warning.says("expired")));
}
