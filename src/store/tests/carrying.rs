//! What a carrier holds, and the requests that an Internet gateway keeps.

use super::*;
use crate::secret::random_bytes;
use crate::testing::SECOND;

const QUOTA: CarryingQuota = CarryingQuota { bytes: 1_000_000, share_percent: 50 };

/// A cargo that Alice's home sends on a visit. Later visits have higher numbers.
fn cargo(visit: u32, size: usize) -> Carried {
    Carried {
        digest: random_bytes(),
        kind: CarriedKind::Cargo,
        sender: ALICE,
        recipient: BOB,
        address: Some("a.example".into()),
        message_id: "'; --".into(),
        visit: u64::MAX - u64::from(visit),
        created_at: NOW + SECOND * visit,
        expires_at: NOW + DAY,
        size,
    }
}

fn offer(item: &Carried) -> NewCarried {
    let bytes: Vec<u8> = (0..=250).cycle().take(item.size).collect();
    NewCarried { item: item.clone(), bytes: bytes.into(), quota: QUOTA, now: NOW }
}

pub async fn an_item_is_taken_once_and_remembered_after_it_has_been_passed_on(rig: Rig) {
    let (item, request) = (cargo(1, 200_000), Carried { kind: CarriedKind::Cca, ..cargo(1, 10) });
    let offers = [&item, &item, &request, &item].map(offer).into();
    let verdicts = rig.race(offers, |store, new| async move { store.carry(new).await }).await;
    assert_eq!(count(&verdicts, CarryVerdict::Stored), 2);
    rig.store.note_passed_on(&[request.digest, [0; 32]]).await.unwrap();
    let rig = rig.reopen().await;
    assert_eq!(rig.other.carried(NOW).await.unwrap(), std::slice::from_ref(&item));
    assert!(rig.other.read_carried(&item, NOW).await.unwrap().unwrap() == offer(&item).bytes);
    assert_eq!(rig.other.read_carried(&request, NOW).await.unwrap(), None);
    assert_eq!(rig.other.carry(offer(&request)).await.unwrap(), CarryVerdict::NotNeeded);
    assert_eq!(
        rig.other.carried_states(&[request.digest, [0; 32], item.digest]).await.unwrap(),
        [CarriedState::PassedOn, CarriedState::Unknown, CarriedState::Known]
    );
    let seen = RequestSeen { home: ALICE, gateway: BOB };
    assert_eq!(rig.other.requests_seen(NOW).await.unwrap(), [seen]);
    for gateway in 10..20 {
        let recipient = NodeId([gateway; 32]);
        let made_up = Carried { digest: random_bytes(), recipient, ..request.clone() };
        rig.store.carry(offer(&made_up)).await.unwrap();
    }
    assert_eq!(rig.other.requests_seen(NOW).await.unwrap().len(), 4);
}

pub async fn what_is_pushed_out_or_expires_is_a_loss_and_what_is_superseded_is_not(rig: Rig) {
    let request = |visit| Carried { kind: CarriedKind::Cca, ..cargo(visit, 10) };
    for item in [cargo(1, 300_000), request(1), cargo(2, 300_000), request(2)] {
        assert_eq!(rig.store.carry(offer(&item)).await.unwrap(), CarryVerdict::Stored);
    }
    let totals = CarriedTotals { cargoes: 1, requests: 1, bytes: 300_010 };
    assert_eq!(rig.other.carried_totals(NOW).await.unwrap(), totals);
    let later = NOW + 3 * DAY;
    assert_eq!(rig.other.carried(later).await.unwrap(), []);
    rig.store.purge(later, later, &|| {}).await.unwrap();
    assert_eq!(rig.other.carried_totals(NOW).await.unwrap(), CarriedTotals::default());
    let losses = rig.other.losses(later).await.unwrap();
    assert!(losses.iter().all(|loss| loss.cause == LossCause::Carried), "{losses:?}");
    assert_eq!(losses.iter().map(|loss| loss.parcels).sum::<u64>(), 2);
}

pub async fn the_quota_holds_however_many_hand_over_at_once(rig: Rig) {
    let offers = (0..12).map(|_| offer(&cargo(1, 100_000))).collect();
    let verdicts = rig.race(offers, |store, new| async move { store.carry(new).await }).await;
    assert_eq!(count(&verdicts, CarryVerdict::Stored), 5);
    assert_eq!(count(&verdicts, CarryVerdict::ShareFull), 7);
}

pub async fn only_a_homes_latest_request_is_kept_and_only_while_it_is_valid(rig: Rig) {
    for (cca, dated) in [(b"second", NOW), (b"latest", NOW + SECOND), (b"oldest", NOW - SECOND)] {
        rig.store.keep_last_request(ALICE, cca, dated, dated + DAY).await.unwrap();
    }
    let rig = rig.reopen().await;
    assert_eq!(rig.other.last_request(ALICE, NOW).await.unwrap().unwrap(), b"latest");
    assert_eq!(rig.other.last_request(BOB, NOW).await.unwrap(), None);
    assert_eq!(rig.other.last_request(ALICE, NOW + 2 * DAY).await.unwrap(), None);
}
