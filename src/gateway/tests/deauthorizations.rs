//! Withdrawn authorizations, at the home and at its Internet gateway.

use std::fs;

use super::cargo::Blackout;
use super::damage::{position, spoil};
use super::relay::{behind, with_home};
use super::*;

impl Rig {
    async fn withdraw(&self, draft: &Draft) {
        let endpoint = draft.header.recipient_id.parse().unwrap();
        let pdas = std::slice::from_ref(&draft.sender);
        self.gateway.deauthorizations.withdraw(endpoint, pdas).await.unwrap();
    }

    /// Gives `relay` every notice that is due, as the link would, and counts them.
    async fn tell(&self, relay: &Rig) -> usize {
        let (own, mut sent) = (&self.gateway.deauthorizations, 0);
        for credentials in self.gateway.keyring.credentials() {
            while let Some(notice) = own.next_notice(&credentials).await.unwrap() {
                let taken = relay.gateway.deauthorizations.take_notice(notice.bytes.clone(), None);
                taken.await.unwrap();
                own.note_answered(&notice).await.unwrap();
                sent += 1;
            }
        }
        sent
    }

    /// Does as the link does when the Internet gateway knows nothing of notices.
    async fn give_up_telling(&self) {
        let (own, credentials) =
            (&self.gateway.deauthorizations, self.gateway.keyring.credentials());
        own.note_answered(&own.next_notice(&credentials[0]).await.unwrap().unwrap()).await.unwrap();
    }

    /// Makes a notice for this gateway.
    fn notice(&self, home: &Certificate, list: &[Deauthorization]) -> Vec<u8> {
        let own = self.gateway.keyring.current_key().key.id();
        let header = self.unauthorized_draft(home.clone(), own, None).header;
        let payload = Deauthorization::encode_list(list);
        Ramf::encode(MessageKind::DEAUTHORIZATIONS, &header, &payload, signer(home), &[]).unwrap()
    }

    async fn hear(&self, home: &Certificate, list: &[Deauthorization]) -> Result<(), Cause> {
        let notice = self.notice(home, list).into();
        self.gateway.deauthorizations.take_notice(notice, None).await.map_err(cause)
    }
}

fn pdd_of(draft: &Draft) -> Deauthorization {
    Deauthorization {
        endpoint: draft.header.recipient_id.parse().unwrap(),
        serials: vec![draft.sender.serial_number().unwrap()],
        expires_at: draft.sender.period().not_after,
    }
}

/// Makes a home that has withdrawn a PDA and told nobody yet, and a draft under that PDA.
async fn blocked() -> (Blackout, Draft) {
    let net = Blackout::new().await;
    let draft = net.relay.draft(1, &net.app).lasting(100 * DAY);
    let draft = draft.with(|header| header.internet_address = Some("a.example".into()));
    net.home.withdraw(&draft).await;
    (net, draft)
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

#[tokio::test]
async fn withdrawing_again_or_too_late_writes_and_sends_nothing() {
    let (mut net, draft) = blocked().await;
    let short = Issuer { key: key(0), certificate: Some(&net.app) }
        .issue_until(CertificateKind::DeliveryAuthorization(None), key(1).public(), NOW, NOW + DAY)
        .unwrap();
    assert_eq!(net.home.tell(&net.relay).await, 1);
    for period in [2 * DAY, SETTLING_TIME, SETTLING_TIME] {
        net.wait(period).await;
    }
    let (news, log) = (net.home.gateway.trust_changes(), net.home.file("awalad.db-wal"));
    let before = fs::read(&log).unwrap();
    net.home.withdraw(&draft).await;
    net.home.withdraw(&Draft { sender: short, ..draft }).await;
    assert!(fs::read(&log).unwrap() == before && !news.has_changed().unwrap());
    assert_eq!(net.home.tell(&net.relay).await, 0);
    assert!(net.home.load().await.cargoes.is_empty());
}

#[tokio::test]
async fn a_notice_has_the_relay_refuse_the_pda_from_every_way_in_and_drop_what_waits() {
    let (mut net, draft) = blocked().await;
    let (kept, neighbour) = (net.send_in(5).await, Rig::new().await);
    assert_eq!(net.relay.receive(&draft.parcel()).await, Ok(Accepted::Stored));
    net.home.restart().await;
    assert_eq!(net.home.tell(&net.relay).await, 1);
    assert_eq!(net.relay.queued().await, (1, 0));

    net.relay.restart().await;
    assert_eq!(net.relay.receive(&draft.parcel()).await, Err(Cause::Deauthorized));
    let other_home = net.relay.register(3).await.unwrap();
    assert_eq!(net.relay.deliver(&other_home, &draft.parcel()).await, Err(Cause::Deauthorized));
    neighbour.pair_with(&net.relay).await.unwrap();
    neighbour.store(&neighbour.register(1).await.unwrap(), draft.parcel()).await;
    let counts = net.relay.unload(&neighbour.load().await).await;
    assert_eq!((counts.parcels, counts.invalid, counts.postponed), (0, 1, 0));

    net.round_trip().await;
    assert!(net.home.collect(&net.app).await == [kept]);
    assert!(net.relay.status().await.warnings.is_empty());
}

#[tokio::test]
async fn a_notice_goes_in_cargo_for_a_month_from_the_first_that_carries_it() {
    let (mut net, draft) = blocked().await;
    net.relay.receive(&draft.parcel()).await.unwrap();
    net.wait(40 * DAY).await;
    let _lost = net.home.load().await;
    net.wait(29 * DAY).await;
    let (there, back) = net.round_trip().await;
    assert_eq!((there.cargoes, there.invalid, back.cargoes), (1, 0, 0));
    assert_eq!(net.relay.receive(&draft.parcel()).await, Err(Cause::Deauthorized));
    net.wait(2 * DAY).await;
    assert!(net.home.load().await.cargoes.is_empty());
    // Nothing has said that the cargo arrived.
    assert_eq!(net.home.tell(&net.relay).await, 1);
}

#[tokio::test]
async fn a_withdrawn_parcel_in_cargo_is_acknowledged_and_is_no_loss() {
    let (net, draft) = blocked().await;
    net.home.give_up_telling().await;
    net.relay.receive(&draft.parcel()).await.unwrap();
    let (_, back) = net.round_trip().await;
    assert_eq!((back.cargoes, back.parcels, back.invalid), (1, 0, 0));
    assert_eq!(net.round_trip().await.0.acknowledgements, 1);
    assert_eq!((net.home.queued().await, net.relay.queued().await), ((0, 0), (0, 0)));
    assert!(net.home.status().await.warnings.is_empty());
}

#[tokio::test]
async fn a_relay_that_passes_on_a_withdrawn_parcel_is_told_again_once_a_day() {
    let (mut net, draft) = blocked().await;
    net.home.give_up_telling().await;
    assert_eq!(net.home.receive(&draft.parcel()).await, Err(Cause::Deauthorized));
    net.wait(DAY + HOUR).await;
    assert_eq!(net.home.deliver(&net.app, &draft.parcel()).await, Err(Cause::Deauthorized));
    assert_eq!(net.home.tell(&net.relay).await, 0);
    assert_eq!(net.home.receive(&draft.parcel()).await, Err(Cause::Deauthorized));
    assert_eq!(net.home.tell(&net.relay).await, 1);
}

#[tokio::test]
async fn each_new_key_and_each_new_internet_gateway_is_told() {
    let (net, draft) = blocked().await;
    net.home.gateway.keyring.rotate_key().await.unwrap();
    net.home.pair_with(&net.relay).await.unwrap();
    assert_eq!(net.home.tell(&net.relay).await, 2);
    // Its path leads through the earlier key.
    assert_eq!(net.relay.receive(&draft.parcel()).await, Err(Cause::Deauthorized));
    let next = Rig::at("b.example").await;
    net.home.pair_with(&next).await.unwrap();
    assert_eq!([net.home.tell(&next).await, net.home.tell(&next).await], [1, 0]);
}

#[tokio::test]
async fn many_withdrawals_go_in_several_notices() {
    let (net, first) = blocked().await;
    let drafts: Vec<_> = (0..MAX_DEAUTHORIZATIONS).map(|_| net.relay.draft(1, &net.app)).collect();
    let pdas: Vec<_> = drafts.iter().map(|draft| draft.sender.clone()).collect();
    net.home.gateway.deauthorizations.withdraw(net.app.subject(), &pdas).await.unwrap();
    net.round_trip().await;
    for draft in drafts.iter().chain([&first]) {
        assert_eq!(net.relay.receive(&draft.parcel()).await, Err(Cause::Deauthorized));
    }
    assert_eq!(net.home.tell(&net.relay).await, 2);
}

#[tokio::test]
async fn only_a_registered_home_is_heard_and_only_about_its_own_parcels() {
    let (relay, home, draft) = with_home(None).await;
    let (other, list) = (relay.register(3).await.unwrap(), [pdd_of(&draft)]);
    let stranger = issue(CertificateKind::SelfIssuedGateway, 0, None, NOW);
    relay.receive(&draft.parcel()).await.unwrap();
    assert_eq!(relay.hear(&other, &list).await, Ok(()));
    for signer in [&stranger, &draft.chain[0], &draft.sender] {
        assert_eq!(relay.hear(signer, &list).await, Err(Cause::Forbidden));
    }
    let (good, elsewhere) = (relay.notice(&home, &list), Rig::new().await);
    let mut altered = good.clone();
    altered[position(&good, key(1).id().to_string().as_bytes()) + 1] ^= 1;
    for (bytes, carrier, expected) in [
        (good.clone(), Some(other.subject()), Cause::Forbidden),
        (altered, None, Cause::Invalid),
        (elsewhere.notice(&home, &list), None, Cause::Invalid),
        (draft.parcel(), None, Cause::Malformed),
    ] {
        let taken = relay.gateway.deauthorizations.take_notice(bytes.into(), carrier).await;
        assert_eq!(taken.map_err(cause), Err(expected));
    }
    let app = elsewhere.register(1).await.unwrap();
    assert_eq!(elsewhere.hear(&app, &list).await, Err(Cause::Forbidden));
    assert_eq!(relay.receive(&draft.parcel()).await, Ok(Accepted::Stored));
    assert_eq!(relay.queued().await, (2, 0));

    assert_eq!(relay.hear(&home, &list).await, Ok(()));
    assert_eq!(relay.queued().await, (0, 0));
    relay.gateway.nodes.revoke_node(home.subject()).await.unwrap();
    assert_eq!(relay.hear(&home, &list).await, Err(Cause::Forbidden));
}

#[tokio::test]
async fn a_pdd_with_no_serial_numbers_covers_all_of_its_endpoints_pdas_until_it_expires() {
    let (mut relay, home, draft) = with_home(None).await;
    let all = Deauthorization { serials: Vec::new(), expires_at: NOW + DAY, ..pdd_of(&draft) };
    let draft = draft.lasting(9 * DAY);
    relay.hear(&home, &[all]).await.unwrap();
    assert_eq!(relay.receive(&draft.parcel()).await, Err(Cause::Deauthorized));
    assert_eq!(relay.receive(&behind(&relay, &home, 3, None).parcel()).await, Ok(Accepted::Stored));
    relay.wait(2 * DAY).await;
    assert_eq!(relay.receive(&draft.parcel()).await, Ok(Accepted::Stored));
}

#[tokio::test]
async fn a_home_has_a_thousand_records_and_none_outlasts_the_longest_pda() {
    let (mut relay, home, draft) = with_home(None).await;
    let fifty = |batch: u8| Deauthorization {
        serials: (0..50).map(|last| SerialNumber::new(&[1, batch, last]).unwrap()).collect(),
        expires_at: NOW + 10 * YEAR,
        ..pdd_of(&draft)
    };
    let expired = Deauthorization { expires_at: NOW - DAY, ..fifty(20) };
    let list: Vec<_> = (0..20).map(fifty).chain([expired]).collect();
    assert_eq!(relay.hear(&home, &list).await, Ok(()));
    assert_eq!(relay.hear(&home, &[pdd_of(&draft)]).await, Err(Cause::Invalid));
    assert_eq!(relay.hear(&relay.register(3).await.unwrap(), &[fifty(20)]).await, Ok(()));
    for period in [187 * DAY, SETTLING_TIME, SETTLING_TIME] {
        relay.wait(period).await;
    }
    assert_eq!(relay.hear(&relay.register(0).await.unwrap(), &[fifty(20)]).await, Ok(()));
}

#[tokio::test]
async fn withdrawals_outlast_a_salvage() {
    let (mut net, draft) = blocked().await;
    net.home.tell(&net.relay).await;
    for rig in [&mut net.home, &mut net.relay] {
        rig.stop().await;
        spoil(rig, |bytes| bytes[..4096].fill(0x55));
        rig.start().await;
        assert!(rig.file("damaged-1.db").exists());
        assert_eq!(rig.receive(&draft.parcel()).await, Err(Cause::Deauthorized));
    }
    assert_eq!(net.home.tell(&net.relay).await, 0);
}
