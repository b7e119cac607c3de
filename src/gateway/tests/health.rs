//! What the status says of losses, and of a home's standing with its Internet gateway.

use futures_util::FutureExt;

use super::*;
use crate::store::{Departure, Loss, LossCause};

async fn paired_home() -> Rig {
    let home = Rig::new().await;
    home.pair_with(&Rig::at("a.example").await).await.unwrap();
    home.gateway.link.start_link("a.example").await;
    home
}

fn loss(cause: LossCause, parcels: u64, detail: &str) -> Warning {
    Warning::ParcelsLost(Loss { cause, parcels, detail: detail.into() })
}

#[tokio::test]
async fn parcels_that_expired_or_were_dropped_are_a_warning_for_a_week_across_restarts() {
    let (mut rig, alice, _, draft) = Rig::with_pair().await;
    rig.store(&alice, rig.internet_draft(0).parcel()).await;
    for _ in 0..2 {
        rig.store(&alice, draft.lasting(HOUR).parcel()).await;
    }
    let outbound = rig.store.outbound(None, Default::default(), NOW).await.unwrap();
    rig.gateway
        .outbound
        .settle(&NextHop::Upstream, outbound[0].id, 0, &Outcome::Refused("it said no".into()))
        .await
        .unwrap();
    let expected = [loss(LossCause::Refused, 1, "it said no"), loss(LossCause::Expired, 2, "")];

    rig.set_clock(NOW + 4 * HOUR);
    assert_eq!(rig.status().await.warnings, expected, "before they are purged");
    rig.wait(HOUR).await;
    rig.restart().await;
    rig.wait(6 * DAY).await;
    assert_eq!(rig.status().await.warnings, expected);
    rig.wait(DAY + 2 * HOUR).await;
    assert_eq!(rig.status().await.warnings, []);
}

#[tokio::test]
async fn a_parcel_is_counted_even_if_nobody_waits_for_its_deletion() {
    let (rig, alice, bob, draft) = Rig::with_pair().await;
    rig.store(&alice, draft.parcel()).await;
    let mut collector = rig.collector(&[&bob]).await.unwrap();
    let id = collector.next().await.unwrap().unwrap().id;
    collector.acknowledge(id);
    assert!(collector.commit().now_or_never().is_none(), "the app has hung up meanwhile");
    assert_eq!(rig.store.remove_parcels(&[id], Departure::Collected).await.unwrap(), 0);
    assert_eq!(rig.gateway.health.activity().parcels.collected, 1);
}

#[tokio::test]
async fn an_outage_is_no_warning_and_its_start_outlasts_a_restart() {
    let mut home = paired_home().await;
    home.gateway.link.note_link_error(Leg::Collecting, &"no route", false);
    home.wait(2 * MINUTE).await;
    home.restart().await;
    home.gateway.link.start_link("a.example").await;
    home.wait(DAY).await;
    let Status { upstream, warnings, .. } = home.status().await;
    assert_eq!((upstream.state, upstream.offline_since), (UpstreamState::Offline, Some(NOW)));
    assert_eq!(warnings, []);

    let connected = home.gateway.link.note_connected(home.status().await.id);
    home.gateway.link.clear_link_error(Leg::Collecting);
    home.wait(DAY).await;
    drop(connected);
    home.restart().await;
    home.gateway.link.start_link("a.example").await;
    assert_eq!(home.status().await.upstream.offline_since, Some(home.now()));
}

#[tokio::test]
async fn a_refusal_is_a_warning_unless_pairing_again_may_yet_mend_it() {
    for (leg, tolerated) in [(Leg::Pairing, 0), (Leg::Collecting, 2), (Leg::Sending, 2)] {
        let home = paired_home().await;
        for _ in 0..=tolerated {
            assert_eq!(home.status().await.warnings, []);
            home.gateway.link.note_link_error(leg, &"403", true);
        }
        assert!(matches!(home.status().await.warnings[..], [Warning::UpstreamRefuses { .. }]));
        home.gateway.link.clear_link_error(leg);
        assert_eq!(home.status().await.warnings, []);
    }
}

#[tokio::test]
async fn a_pairing_that_cannot_be_renewed_calls_for_a_courier_and_then_has_expired() {
    let mut home = paired_home().await;
    let (address, end) =
        ("a.example".to_owned(), home.gateway.keyring.credentials()[0].pairing.end());
    home.gateway.link.note_link_error(Leg::Pairing, &"no route", false);
    home.wait(end.since(NOW) - 45 * DAY - MINUTE).await;
    assert_eq!(home.status().await.warnings, []);
    home.wait(MINUTE).await;
    let ending = Warning::PairingEnding { address: address.clone(), end };
    assert!(ending.says("send a courier") && ending.says(&format!("by {}", end.date())));
    assert_eq!(home.status().await.warnings, [ending]);

    home.wait(100 * DAY).await;
    home.restart().await;
    assert_eq!(home.status().await.warnings, [Warning::PairingExpired { address, end: Some(end) }]);
    assert!(home.register(0).await.unwrap_err().reason.contains("has expired"));
    assert!(home.gateway.cargo.shipments().await.unwrap().is_empty());
    assert!(home.gateway.cargo.request_pairing().await.unwrap().is_some());
}

#[tokio::test]
async fn a_link_that_is_up_but_passes_no_parcel_for_minutes_is_a_warning() {
    let mut home = paired_home().await;
    let _connected = home.gateway.link.note_connected(home.status().await.id);
    for _ in 0..5 {
        home.gateway.link.note_link_error(Leg::Sending, &"500", false);
        assert_eq!(home.status().await.warnings, []);
        home.wait(MINUTE).await;
    }
    assert!(matches!(home.status().await.warnings[..], [Warning::UpstreamFails { .. }]));
    home.gateway.link.note_link_progress(Leg::Sending);
    assert_eq!(home.status().await.warnings, []);
}

#[tokio::test]
async fn a_clock_that_is_hours_from_the_internet_gateways_is_a_warning_until_it_is_set() {
    let home = paired_home().await;
    assert!(!home.gateway.link.compare_clocks(Some(NOW - HOUR)));
    assert_eq!(home.status().await.warnings, []);
    let theirs = NOW + 5 * HOUR;
    assert!(home.gateway.link.compare_clocks(Some(theirs)));
    let warning = Warning::ClockDisputed { address: "a.example".into(), ours: NOW, theirs };
    assert_eq!(home.status().await.warnings, [warning]);
    home.set_clock(theirs);
    assert_eq!(home.status().await.warnings, []);
}
