//! What must hold when many callers, in several processes, write at once.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use super::*;
use crate::clock::MINUTE;

const WRITERS: usize = 24;

impl Rig {
    async fn admit_together(&self, parcels: Vec<NewParcel>) -> Vec<Verdict> {
        self.race(parcels, |store, new| async move { store.admit(new).await }).await
    }
}

fn numbered(draft: &Draft) -> Vec<NewParcel> {
    (10..10 + WRITERS).map(|id| draft.id(id).new_parcel()).collect()
}

pub async fn one_of_many_equal_parcels_is_stored(rig: Rig) {
    let draft = Draft::new(Destination::App, ALICE);
    let bytes = draft.encode();
    let copies = (0..WRITERS).map(|_| draft.with_bytes(bytes.clone())).collect();
    let verdicts = rig.admit_together(copies).await;
    assert_eq!(count(&verdicts, Verdict::Stored), 1);
    assert_eq!(count(&verdicts, Verdict::Duplicate), WRITERS - 1);
    assert_eq!(rig.waiting_for(ALICE).await.len(), 1);
}

pub async fn a_quota_holds_however_many_write_at_once(rig: Rig) {
    // Seven fit in the whole, and four in one owner's share.
    let size = Draft::new(Destination::App, ALICE).id(10).encode().len() as u64;
    let quota = Quota { bytes: size * 15 / 2, share_percent: 60, ..ROOMY };
    let parcels =
        (10..10 + WRITERS).zip([ALICE, ALICE, BOB].into_iter().cycle()).map(|(id, owner)| {
            Draft::new(Destination::App, owner).id(id).with(|one| one.quota = quota).new_parcel()
        });
    let verdicts = rig.admit_together(parcels.collect()).await;
    assert_eq!(count(&verdicts, Verdict::Stored), 7);
    let mut shares = [rig.waiting_for(ALICE).await.len(), rig.waiting_for(BOB).await.len()];
    shares.sort();
    assert_eq!(shares, [3, 4]);
}

pub async fn a_rate_limit_holds_however_many_write_at_once(rig: Rig) {
    let limit = Some(RateLimit { limit: 5, period: 60 });
    let verdicts = rig
        .admit_together(numbered(&Draft::limited(Destination::PrivateGateway, ALICE, limit)))
        .await;
    assert_eq!(count(&verdicts, Verdict::Stored), 5);
    assert_eq!(count(&verdicts, Verdict::OverRate), WRITERS - 5);
}

/// Large parcels take longer to commit, so a back end that numbers them first commits out of order.
pub async fn a_reader_who_follows_positions_misses_nothing(rig: Rig) {
    let parcels = (0..2 * WRITERS).map(|id| {
        let destination = [Destination::App, Destination::Internet][id % 2];
        let draft = Draft::new(destination, [ALICE, BOB][id / 2 % 2]).id(id);
        draft.with(|one| one.size = if id % 5 == 0 { 300_000 } else { 5 }).new_parcel()
    });
    let subscription = rig.other.changes().subscribe(vec![ALICE, BOB]);
    let mut news = rig.other.changes().outbound();
    let collect = async {
        let (mut after, mut seen) = (Position::START, Vec::new());
        while seen.len() < WRITERS {
            let page = rig.other.parcels_for(&[ALICE, BOB], after, 3, NOW).await.unwrap();
            seen.extend(page.iter().map(|parcel| parcel.id));
            match page.last() {
                Some(last) => after = last.position,
                None => eventually(subscription.arrival()).await,
            }
        }
        seen
    };
    let send = async {
        let (mut after, mut seen) = (Position::START, Vec::new());
        while seen.len() < WRITERS {
            let page = rig.other.outbound(None, after, NOW).await.unwrap();
            seen.extend(page.iter().map(|place| place.id));
            match page.last() {
                Some(last) => after = last.position,
                None => eventually(news.changed()).await.unwrap(),
            }
        }
        seen
    };
    let (collected, sent, _) = tokio::join!(collect, send, rig.admit_together(parcels.collect()));
    assert_eq!(collected.iter().chain(&sent).collect::<BTreeSet<_>>().len(), 2 * WRITERS);
}

pub async fn a_parcel_is_deleted_once(rig: Rig) {
    rig.admit_together(numbered(&Draft::new(Destination::App, ALICE))).await;
    let ids = vec![rig.ids_waiting_for(ALICE).await; 8];
    let remove = |store: Arc<dyn Store>, ids: Vec<_>| async move {
        store.remove_parcels(&ids, Departure::Collected).await
    };
    assert_eq!(rig.race(ids, remove).await.iter().sum::<u64>(), WRITERS as u64);
    assert_eq!(rig.other.queue_sizes(NOW).await.unwrap(), QueueSizes::default());
}

pub async fn the_limit_on_nodes_holds(rig: Rig) {
    let certificates = (0..4).map(|key| issue(CertificateKind::Endpoint, key, None, NOW)).collect();
    let register = |store: Arc<dyn Store>, certificate| async move {
        store.register(&certificate, ALICE, 2, NOW).await
    };
    assert_eq!(count(&rig.race(certificates, register).await, true), 2);
}

pub async fn a_grant_is_taken_once(rig: Rig) {
    let now = Moment { wall: NOW, monotonic: Instant::now() };
    let grant = Grant { node: ALICE, expires_at: NOW + MINUTE, deadline: None };
    rig.store.add_grant([7; 32], grant, now).await.unwrap();
    let too_late = Moment { wall: NOW + 2 * MINUTE, ..now };
    for (node, moment, refusal) in
        [(BOB, now, GrantRefusal::ForAnotherNode), (ALICE, too_late, GrantRefusal::Unknown)]
    {
        assert_eq!(rig.other.take_grant([7; 32], node, moment).await.unwrap(), Err(refusal));
    }
    let take =
        |store: Arc<dyn Store>, ()| async move { store.take_grant([7; 32], ALICE, now).await };
    let taken = rig.race(vec![(); WRITERS], take).await;
    assert_eq!(count(&taken, Ok(grant)), 1);
    assert_eq!(count(&taken, Err(GrantRefusal::Unknown)), WRITERS - 1);
}

pub async fn a_cca_has_only_its_tries(rig: Rig) {
    let names = vec![CcaName { sender: ALICE, message_id: "1".into() }; WRITERS];
    let spend =
        |store: Arc<dyn Store>, name| async move { store.spend_cca_tries(&name, 1, NOW).await };
    assert_eq!(count(&rig.race(names, spend).await, true), usize::from(CcaProgress::TRIES));
}

pub async fn a_tunnel_token_is_bound_to_one_client(rig: Rig) {
    let tunnel = StoredTunnel { id: "t".into(), expires_at: NOW + DAY, services: Vec::new() };
    let new = NewTunnel { tunnel, source_digest: [1; 32], destination_digest: [2; 32] };
    assert!(rig.store.add_tunnel(&new, NOW).await.unwrap());
    let bind = |store: Arc<dyn Store>, client| async move {
        store.bind_tunnel_token([1; 32], [client; 32]).await
    };
    let bound = rig.race((0..20).collect(), bind).await;
    assert_eq!(count(&bound, true), 1);
    let winner = rig.other.tunnel_token([1; 32], NOW).await.unwrap().unwrap().client.unwrap()[0];
    assert!(bound[usize::from(winner)]);
    assert!(rig.other.bind_tunnel_token([1; 32], [winner; 32]).await.unwrap());
}

pub async fn a_lease_has_one_holder_at_a_time(rig: Rig) {
    let _on_another_subject = rig.store.lease(LeaseSubject::CargoFor(BOB)).await.unwrap();
    assert!(rig.other.try_lease(LeaseSubject::CargoFor(BOB)).await.unwrap().is_none());
    let hold = |store: Arc<dyn Store>, holders: Arc<AtomicUsize>| async move {
        let _lease = store.lease(LeaseSubject::CargoFor(ALICE)).await?;
        let others = holders.fetch_add(1, Ordering::SeqCst);
        store.probe().await?;
        holders.fetch_sub(1, Ordering::SeqCst);
        Ok(others)
    };
    assert_eq!(eventually(rig.race(vec![Arc::default(); WRITERS], hold)).await, [0; WRITERS]);
}
