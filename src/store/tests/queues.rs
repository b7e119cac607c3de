//! Admission, reading and deleting, by one caller at a time.

use super::*;
use crate::clock::{DRIFT, MINUTE};
use crate::testing::SECOND;

pub async fn a_parcel_is_read_back_whole_in_pieces_and_outlasts_a_restart(rig: Rig) {
    let mut stored = Vec::new();
    for size in [0, HEAD_SIZE, 3 * CHUNK_SIZE] {
        let draft = Draft::new(Destination::App, ALICE).id(size).with(|draft| draft.size = size);
        stored.push(rig.add(&draft).await);
    }
    let rig = rig.reopen().await;
    let mut read = Vec::new();
    for parcel in rig.waiting_for(ALICE).await {
        assert!(parcel.head_len() <= HEAD_SIZE);
        read.push(rig.read(rig.other.body(parcel, NOW).await.unwrap().unwrap()).await);
    }
    assert!(read == stored);
    let bytes = stored.iter().map(|parcel| parcel.len() as u64).sum();
    let sizes = QueueSizes { local: QueueSize { parcels: 3, bytes }, ..QueueSizes::default() };
    assert_eq!(rig.other.queue_sizes(NOW).await.unwrap(), sizes);
}

pub async fn a_body_that_is_being_read_outlasts_its_parcel(rig: Rig) {
    let stored = rig.add(&Draft::new(Destination::App, ALICE).with(|one| one.size = 500_000)).await;
    let listed = rig.waiting_for(ALICE).await.remove(0);
    let body = rig.other.open_parcel(listed.id, NOW).await.unwrap().unwrap();
    rig.store.remove_parcels(&[listed.id], Departure::Collected).await.unwrap();
    rig.store.reclaim(NOW, &|| {}).await.unwrap();
    assert!(rig.read(body).await == stored);
    assert!(rig.other.parcel(listed.id, NOW).await.unwrap().is_none());
    assert!(rig.other.body(listed, NOW).await.unwrap().is_none());
}

pub async fn each_node_and_route_gets_its_own_parcels_oldest_first(rig: Rig) {
    let (for_bob, mut outbound) =
        (rig.other.changes().subscribe(vec![BOB]), rig.other.changes().outbound());
    for (id, owner) in [ALICE, BOB, ALICE].into_iter().enumerate() {
        rig.add(&Draft::new(Destination::App, owner).id(id)).await;
        rig.add(&Draft::new(Destination::Internet, owner).id(10 + id)).await;
    }
    eventually(for_bob.arrival()).await;
    eventually(outbound.changed()).await.unwrap();

    let both = rig.other.parcels_for(&[BOB, ALICE], Position::START, 9, NOW).await.unwrap();
    assert_eq!(rig.ids_waiting_for(ALICE).await, [both[0].id, both[2].id]);
    let rest = rig.other.parcels_for(&[BOB, ALICE], both[0].position, 1, NOW).await.unwrap();
    assert_eq!(rest.iter().map(|parcel| parcel.id).collect::<Vec<_>>(), [both[1].id]);
    let next = rig.other.next_entry_for(&[BOB, ALICE], both[1].position, NOW).await.unwrap();
    assert_eq!(next, Some(QueueEntry { id: both[2].id, position: both[2].position }));

    let all = rig.other.outbound(None, Position::START, NOW).await.unwrap();
    let routes = rig.other.routes_of(&[all[0].id, all[1].id]).await.unwrap();
    assert_eq!(
        routes,
        [ALICE, BOB].map(|owner| OutboundRoute { owner, address: "a.example".into() })
    );
    let alices = rig.other.outbound(Some(&routes[0]), Position::START, NOW).await.unwrap();
    assert_eq!(alices.iter().map(|place| place.id).collect::<Vec<_>>(), [all[0].id, all[2].id]);
    assert_eq!(rig.other.outbound(None, all[1].position, NOW).await.unwrap(), all[2..]);
}

pub async fn the_same_bytes_are_a_duplicate_and_a_reused_id_is_refused(rig: Rig) {
    let draft = Draft::new(Destination::App, ALICE);
    let bytes = rig.add(&draft).await;
    rig.store
        .remove_parcels(&rig.ids_waiting_for(ALICE).await, Departure::Collected)
        .await
        .unwrap();
    let rig = rig.reopen().await;
    assert_eq!(rig.other.admit(draft.with_bytes(bytes)).await.unwrap(), Verdict::Duplicate);
    assert_eq!(rig.admit(&draft.with(|other| other.size = 6)).await, Verdict::IdReused);
    assert!(rig.waiting_for(ALICE).await.is_empty());

    let later = NOW + 2 * DAY;
    let after_expiry = draft.with(|other| (other.header.created_at, other.now) = (later, later));
    assert_eq!(rig.admit(&after_expiry).await, Verdict::Stored);
}

pub async fn for_a_private_gateway_a_newer_parcel_replaces_a_queued_one(rig: Rig) {
    let draft = Draft::new(Destination::PrivateGateway, ALICE);
    let dated = |date| draft.with(|version| version.header.created_at = date);
    let (first, second) = (rig.add(&draft).await, rig.add(&dated(NOW + MINUTE)).await);
    assert_eq!(rig.admit(&dated(NOW + SECOND)).await, Verdict::Outdated);
    assert_eq!(rig.other.admit(draft.with_bytes(first)).await.unwrap(), Verdict::Duplicate);
    let [queued] = rig.ids_waiting_for(ALICE).await[..] else { panic!("both are queued") };
    assert!(rig.read(rig.other.open_parcel(queued, NOW).await.unwrap().unwrap()).await == second);

    rig.add(&draft.with(|other| other.header.recipient_id = "another app".into())).await;
    rig.store.remove_parcels(&[queued], Departure::Collected).await.unwrap();
    assert_eq!(rig.admit(&dated(NOW + 2 * MINUTE)).await, Verdict::IdReused);
}

pub async fn what_has_expired_is_hidden_takes_no_room_and_is_purged_as_a_loss(rig: Rig) {
    let draft = Draft::new(Destination::App, ALICE).with(|one| one.size = 10_000);
    let draft = draft.with(|one| one.quota.bytes = 15_000);
    rig.add(&draft).await;
    let (last_moment, later) = (NOW + DAY + DRIFT, NOW + DAY + DRIFT + SECOND);
    let visible = async |now| rig.other.parcels_for(&[ALICE], Position::START, 9, now).await;
    assert_eq!(visible(last_moment).await.unwrap().len(), 1);
    assert_eq!(visible(later).await.unwrap().len(), 0);
    assert_eq!(rig.other.queue_sizes(later).await.unwrap(), QueueSizes::default());

    let at = |now| draft.id(1).with(|one| (one.header.created_at, one.now) = (now, now));
    assert_eq!(rig.admit(&at(last_moment)).await, Verdict::QueueFull);
    assert_eq!(rig.admit(&at(later)).await, Verdict::Stored);

    assert_eq!(rig.store.purge(last_moment, later, &|| {}).await.unwrap(), 0);
    assert_eq!(rig.waiting_for(ALICE).await.len(), 2, "it is only hidden so far");
    assert!(rig.store.purge(later, later, &|| {}).await.unwrap() > 0);
    assert_eq!(rig.waiting_for(ALICE).await.len(), 1);
    let loss = Loss { cause: LossCause::Expired, parcels: 1, detail: String::new() };
    assert_eq!(rig.other.losses(later).await.unwrap(), [loss]);
}

pub async fn each_limit_of_the_quota_is_named_and_reported_before_it_is_reached(rig: Rig) {
    let draft = Draft::new(Destination::App, ALICE);
    let size = rig.add(&draft).await.len() as u64;
    let shares = Some(NearlyFull::ShareOf(ALICE));
    let [whole, none] = [Some(NearlyFull::Whole), None];
    for (quota, verdict, bytes, records) in [
        (Quota { bytes: size, ..ROOMY }, Verdict::QueueFull, whole, none),
        (Quota { bytes: 4 * size, share_percent: 25, ..ROOMY }, Verdict::ShareFull, shares, none),
        (Quota { owner_bytes: size, ..ROOMY }, Verdict::ShareFull, shares, none),
        (Quota { records: 1, ..ROOMY }, Verdict::ReplayTableFull, none, whole),
        (Quota { records: 4, share_percent: 25, ..ROOMY }, Verdict::ReplayShareFull, none, shares),
    ] {
        assert_eq!(rig.admit(&draft.id(1).with(|one| one.quota = quota)).await, verdict);
        assert_eq!(rig.other.fullness(quota, NOW).await.unwrap(), Fullness { bytes, records });
    }
    assert_eq!(rig.other.fullness(ROOMY, NOW).await.unwrap(), Fullness::default());
    let quarter = Quota { bytes: 4 * size + 99, share_percent: 25, ..ROOMY };
    rig.add(&Draft::new(Destination::App, BOB).id(2).with(|one| one.quota = quarter)).await;
}

pub async fn a_rate_limit_counts_every_period_that_holds_the_parcel(rig: Rig) {
    let draft = Draft::limited(Destination::App, ALICE, Some(RateLimit { limit: 2, period: 60 }));
    let (stored, over) = (Verdict::Stored, Verdict::OverRate);
    let cases =
        [(100, stored), (159, stored), (130, over), (99, stored), (160, stored), (101, over)];
    for (seconds, verdict) in cases {
        let dated = draft.id(seconds).with(|one| one.header.created_at = NOW + seconds * SECOND);
        assert_eq!(rig.admit(&dated).await, verdict, "at {seconds}");
    }
}

pub async fn an_internet_gateway_forgets_only_the_records_of_parcels_that_have_left(rig: Rig) {
    let quota = Quota { sharing: Sharing::AmongHomes, records: 3, ..ROOMY };
    let draft = Draft::new(Destination::PrivateGateway, ALICE).with(|one| one.quota = quota);
    let queued = rig.add(&draft).await;
    for id in 1..6 {
        rig.add(&draft.id(id)).await;
        let newest = rig.ids_waiting_for(ALICE).await[1];
        rig.store.remove_parcels(&[newest], Departure::Collected).await.unwrap();
    }
    assert_eq!(rig.other.admit(draft.with_bytes(queued)).await.unwrap(), Verdict::Duplicate);
    assert_eq!(rig.admit(&draft.id(5)).await, Verdict::IdReused);
    assert_eq!(rig.admit(&draft.id(1)).await, Verdict::Stored);
}

pub async fn a_duplicates_copy_is_found_among_its_lookalikes_while_it_is_queued(rig: Rig) {
    let draft = Draft::new(Destination::App, ALICE);
    rig.add(&draft.id(1)).await;
    let again = draft.id(2).with_bytes(rig.add(&draft.id(2)).await);
    rig.add(&draft.id(3)).await;
    let copy = rig.ids_waiting_for(ALICE).await[1];
    assert_eq!(rig.other.find_copy(&again).await.unwrap(), Some(copy));
    rig.store.remove_parcels(&[copy], Departure::Collected).await.unwrap();
    assert_eq!(rig.other.find_copy(&again).await.unwrap(), None);
}

pub async fn departures_are_counted_and_a_refusal_is_a_loss(rig: Rig) {
    let refused = Departure::Refused { reason: "no".into(), at: NOW };
    let departures = [Departure::Collected, Departure::Sent, refused, Departure::Deleted];
    for (id, departure) in departures.into_iter().enumerate() {
        rig.add(&Draft::new(Destination::App, ALICE).id(id)).await;
        let ids = rig.ids_waiting_for(ALICE).await;
        assert_eq!(rig.store.remove_parcels(&ids, departure).await.unwrap(), 1);
    }
    assert_eq!(rig.store.counts(), ParcelCounts { accepted: 4, collected: 1, sent: 1, dropped: 1 });
    let loss = |cause, detail: &str| Loss { cause, parcels: 1, detail: detail.into() };
    rig.store.note_loss(loss(LossCause::Invalid, "bad"), NOW).await.unwrap();
    let losses = [loss(LossCause::Refused, "no"), loss(LossCause::Invalid, "bad")];
    assert_eq!(rig.other.losses(NOW + 6 * DAY).await.unwrap(), losses);
    assert_eq!(rig.other.losses(NOW + 8 * DAY).await.unwrap(), []);
}

pub async fn the_operator_can_list_parcels_by_any_field(rig: Rig) {
    let local = Draft::new(Destination::App, ALICE).id("local");
    rig.add(&local).await;
    rig.add(&Draft::new(Destination::Internet, BOB).id("outbound")).await;
    let ids = rig.ids_waiting_for(ALICE).await;
    let any = ParcelFilter::default;
    for (filter, wanted) in [
        (any(), &["local", "outbound"][..]),
        (ParcelFilter { ids, ..any() }, &["local"]),
        (ParcelFilter { queue: Some(Queue::Outbound), ..any() }, &["outbound"]),
        (ParcelFilter { owner: Some(BOB), ..any() }, &["outbound"]),
        (ParcelFilter { recipient: Some(ALICE.to_string()), ..any() }, &["local"]),
        (ParcelFilter { sender: Some(local.sender.subject()), ..any() }, &["local", "outbound"]),
        (ParcelFilter { sender: Some(ALICE), ..any() }, &[]),
    ] {
        let listed = rig.other.list_parcels(&filter, ParcelId::default(), NOW).await.unwrap();
        assert_eq!(listed.iter().map(|one| &*one.message_id).collect::<Vec<_>>(), wanted);
    }
    assert_eq!(rig.other.local_parcels_except(&[BOB], NOW).await.unwrap(), 1);
    assert_eq!(rig.other.local_parcels_except(&[ALICE], NOW).await.unwrap(), 0);
}

pub async fn a_queued_parcel_is_found_by_its_name_and_shows_its_sender(rig: Rig) {
    let local = Draft::new(Destination::App, ALICE).id("local");
    rig.add(&local).await;
    rig.add(&Draft::new(Destination::Internet, BOB).id("outbound")).await;
    assert_eq!(rig.waiting_for(ALICE).await[0].sender, Some(local.sender.subject()));
    let find = async |sender, recipient, name| {
        rig.other.find_parcel(sender, recipient, name).await.unwrap()
    };
    let ids =
        [find(BOB, ALICE, "local").await.unwrap(), find(BOB, ALICE, "outbound").await.unwrap()];
    assert_eq!([find(ALICE, BOB, "local").await, find(ALICE, BOB, "outbound").await], [None; 2]);
    rig.store.remove_parcels(&ids[..1], Departure::Collected).await.unwrap();
    let remaining = NamedParcel { id: ids[1], message_id: "outbound".into() };
    assert_eq!(rig.other.names_of(&ids).await.unwrap(), [remaining]);
}
