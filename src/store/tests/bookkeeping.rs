//! All that the store keeps besides the parcels themselves.

use super::*;
use crate::clock::HOUR;
use crate::message::Acknowledgement;
use crate::pki::{Pairing, PrivateKey, SelfIssued, SessionKeyPair};
use crate::testing::{Chain, key};

pub async fn registrations_and_revocations_are_seen_by_everyone(rig: Rig) {
    let Chain { gateway, endpoint, .. } = Chain::issued_at(NOW);
    let (node, issuer) = (endpoint.subject(), gateway.subject());
    assert!(!rig.other.is_registered(node, NOW).await.unwrap());
    assert!(rig.store.register(&endpoint, issuer, 1, NOW).await.unwrap());
    assert!(rig.store.register(&endpoint, issuer, 1, NOW).await.unwrap(), "it is not new");
    assert!(rig.other.is_registered(node, NOW).await.unwrap());
    assert!(!rig.other.is_registered(node, NOW + 200 * DAY).await.unwrap());
    assert_eq!(rig.other.node_certificates(node).await.unwrap(), [endpoint]);

    let mut trust = rig.other.changes().trust();
    assert!(rig.store.revoke(node, NOW).await.unwrap());
    assert!(!rig.other.revoke(node, NOW).await.unwrap());
    eventually(trust.changed()).await.unwrap();
    assert_eq!((rig.other.is_revoked(node), rig.other.count_nodes(NOW).await.unwrap()), (true, 0));

    rig.store.note_seen(node, NOW + HOUR);
    let rig = rig.reopen().await;
    let [listed] = &rig.other.list_nodes(None, NOW).await.unwrap()[..] else { panic!() };
    assert_eq!((listed.id, listed.revoked, listed.last_seen), (node, true, Some(NOW + HOUR)));
    assert!(rig.other.list_nodes(Some(node), NOW).await.unwrap().is_empty());
    let mut trust = rig.other.changes().trust();
    assert!(rig.store.unrevoke(node).await.unwrap() && !rig.store.unrevoke(node).await.unwrap());
    eventually(trust.changed()).await.unwrap();
    assert_eq!(rig.store.count_nodes(NOW).await.unwrap(), 1);

    rig.store.disown_nodes(issuer).await.unwrap();
    assert_eq!(rig.store.count_nodes(NOW).await.unwrap(), 0);
    assert!(rig.other.is_registered(node, NOW).await.unwrap());
}

pub async fn keys_certificates_and_pairings_outlast_a_restart(rig: Rig) {
    assert!(rig.store.keys().await.unwrap().is_empty());
    let copy = |number: u8| IdentityKey {
        number: number.into(),
        key: PrivateKey::from_pkcs8(key(number.into()).pkcs8()).unwrap(),
    };
    for number in [2, 1, 3] {
        rig.store.add_key(&copy(number)).await.unwrap();
    }
    rig.store.remove_key(&copy(2)).await.unwrap();
    let own = SelfIssued::issue(key(1), NOW).unwrap();
    rig.store.add_certificate(&own).await.unwrap();
    let [earlier, later] = [NOW, NOW + DAY].map(Chain::issued_at).map(|chain| Pairing {
        address: "a.example".into(),
        certificate: chain.gateway,
        authority: chain.root,
    });
    let (session_key, authority) = (SessionKeyPair::generate().public(), key(0).id());
    rig.store.add_pairing(&earlier, Some(&session_key), NOW).await.unwrap();
    rig.store.add_pairing(&later, None, NOW).await.unwrap();
    rig.store.trust_upstream("b.example", BOB).await.unwrap();
    rig.store.set_upstream_servers("a.example", "servers").await.unwrap();
    for (address, name) in [("a.example", Some("x")), ("b.example", Some("y")), ("a.example", None)]
    {
        rig.store.set_upstream_name(address, name).await.unwrap();
    }
    let upstream = UpstreamName { address: "a.example".into(), id: authority };
    rig.store.add_revoked_key(key(1), &own.0, Some(&upstream)).await.unwrap();
    rig.store.add_revocation_notice(BOB, NOW + DAY).await.unwrap();

    let rig = rig.reopen().await;
    let (store, ends) = (&rig.other, ChannelEnds { own: key(1).id(), peer: authority });
    let ids: Vec<_> = store.keys().await.unwrap().iter().map(|own| own.key.id()).collect();
    assert_eq!(ids, [key(1).id(), key(3).id()]);
    assert_eq!(store.certificates().await.unwrap(), std::slice::from_ref(&own));
    assert_eq!(store.pairings().await.unwrap(), std::slice::from_ref(&later));
    assert_eq!(store.peer_key(ends, None).await.unwrap(), Some(session_key));
    let trusted = [("a.example".into(), authority), ("b.example".into(), BOB)];
    assert_eq!(store.upstream_keys().await.unwrap(), trusted.into());
    assert_eq!(store.upstream_servers("a.example").await.unwrap().unwrap(), "servers");
    assert_eq!(store.upstream_names().await.unwrap(), [("b.example".into(), "y".into())].into());
    assert_eq!(store.upstream_servers("b.example").await.unwrap(), None);
    assert_eq!(store.revoked_keys(NOW).await.unwrap()[0].upstream, Some(upstream));
    assert!(store.revoked_keys(NOW + 200 * DAY).await.unwrap().is_empty());
    assert_eq!(store.revocation_notices(NOW).await.unwrap(), [BOB]);
    assert_eq!(store.revocation_notices(NOW + 2 * DAY).await.unwrap(), []);

    store.remove_certificate(&own.0).await.unwrap();
    store.remove_certificate(&later.certificate).await.unwrap();
    assert!(store.certificates().await.unwrap().is_empty());
    assert!(store.pairings().await.unwrap().is_empty());
}

pub async fn a_session_key_is_kept_for_its_peer_until_it_is_retired(rig: Rig) {
    let (end, store) = (NOW + 60 * DAY, &rig.other);
    let initial = rig.store.initial_session_key(ALICE, end).await.unwrap();
    assert_eq!(store.initial_session_key(ALICE, end).await.unwrap(), initial);
    let mut ids = vec![initial.id];
    for _ in 0..3 {
        let pair = SessionKeyPair::generate();
        rig.store.add_session_key(&pair, ALICE, end).await.unwrap();
        ids.push(pair.public().id);
    }
    assert!(store.session_key(BOB, &ids[1]).await.unwrap().is_none());
    rig.store.retire_session_keys_before(&ids[2], NOW + DAY).await.unwrap();
    rig.store.purge(NOW + 2 * DAY, NOW + 2 * DAY, &|| {}).await.unwrap();
    let kept = join_all(ids.iter().map(|id| store.session_key(ALICE, id))).await;
    let kept: Vec<_> = kept.into_iter().map(|found| found.unwrap().is_some()).collect();
    assert_eq!(kept, [true, false, true, true]);

    let ends = ChannelEnds { own: BOB, peer: ALICE };
    let keys = [(); 3].map(|()| SessionKeyPair::generate().public());
    for (key, dated) in keys.iter().zip([NOW, NOW + 2 * HOUR, NOW + HOUR]) {
        rig.store.note_peer_key(ends, key, dated, end).await.unwrap();
    }
    assert_eq!(store.peer_key(ends, None).await.unwrap().as_ref(), Some(&keys[1]));
    assert_eq!(store.peer_key(ChannelEnds { own: ALICE, peer: BOB }, None).await.unwrap(), None);
}

pub async fn parcels_are_shipped_least_travelled_first_and_large_ones_last(rig: Rig) {
    for (id, size) in [90_000, 5, 60_000, 5, 5].into_iter().enumerate() {
        rig.add(&Draft::new(Destination::PrivateGateway, ALICE).id(id).with(|one| one.size = size))
            .await;
    }
    rig.add(&Draft::new(Destination::PrivateGateway, BOB).id("for another")).await;
    let (ids, [first, second]) =
        (rig.ids_waiting_for(ALICE).await, [[1; 8], [2; 8]].map(Trip::new));
    let list = async |trip, after| {
        let set = ParcelSet::WaitingFor(ALICE);
        rig.other.parcels_to_ship(&set, trip, 50_000, after, NOW).await.unwrap()
    };
    let order = |page: &[ShippingPlace]| -> Vec<_> {
        page.iter().map(|place| ids.iter().position(|id| *id == place.id).unwrap()).collect()
    };
    let page = list(first, ShippingPlace::START).await;
    assert_eq!(order(&page), [1, 3, 4, 2, 0]);
    assert_eq!(order(&list(first, page[2]).await), [2, 0]);
    rig.store.note_shipped(&[ids[1], ids[2]], first).await.unwrap();
    assert_eq!(order(&list(first, ShippingPlace::START).await), [3, 4, 0]);
    assert_eq!(order(&list(second, ShippingPlace::START).await), [3, 4, 1, 2, 0]);
}

pub async fn an_acknowledgement_deletes_only_within_its_reach(rig: Rig) {
    let local = Draft::new(Destination::PrivateGateway, ALICE).id("local");
    let outbound = Draft::new(Destination::Internet, ALICE).id("outbound");
    let [for_alice, for_bob] = [ALICE, BOB].map(ParcelSet::WaitingFor);
    let going_out = &ParcelSet::Outbound;
    for (draft, reaches) in [
        (local, [(&for_bob, 0), (going_out, 0), (&for_alice, 1), (&for_alice, 0)]),
        (outbound, [(&for_bob, 0), (&for_alice, 0), (going_out, 1), (going_out, 0)]),
    ] {
        rig.add(&draft).await;
        let parcel = Acknowledgement::of(draft.sender.subject(), &draft.header);
        for (reach, deleted) in reaches {
            assert_eq!(rig.other.delete_acknowledged(reach, &parcel).await.unwrap(), deleted);
        }
    }
}

pub async fn acknowledgements_are_listed_by_position_and_a_cca_remembers_one(rig: Rig) {
    let of =
        |id: &str| Acknowledgement { sender: BOB, recipient_id: "r".into(), message_id: id.into() };
    for (peer, id, end) in
        [(ALICE, "a", NOW), (BOB, "b", NOW), (ALICE, "c", NOW), (ALICE, "a", NOW + DAY)]
    {
        rig.store.add_acknowledgement(peer, &of(id), end).await.unwrap();
    }
    let list = async |after, now| rig.other.acknowledgements_for(ALICE, after, now).await.unwrap();
    let all = list(Position::START, NOW).await;
    assert_eq!(
        all.iter().map(|one| one.acknowledgement.clone()).collect::<Vec<_>>(),
        [of("a"), of("c")]
    );
    assert_eq!(list(all[0].position, NOW).await, all[1..]);
    assert_eq!(list(Position::START, NOW + HOUR).await, all[..1]);

    let cca = CcaName { sender: ALICE, message_id: "1".into() };
    assert_eq!(rig.other.cca_progress(&cca).await.unwrap(), None);
    assert!(rig.store.spend_cca_tries(&cca, CcaProgress::TRIES, NOW + DAY).await.unwrap());
    assert!(!rig.store.spend_cca_tries(&cca, 0, NOW + DAY).await.unwrap());
    let advanced = CcaProgress { tries_left: 2, acknowledged_to: all[1].position, reductions: 1 };
    for progress in [advanced, CcaProgress { acknowledged_to: all[0].position, ..advanced }] {
        rig.store.advance_cca(&cca, progress).await.unwrap();
    }
    assert_eq!(rig.other.cca_progress(&cca).await.unwrap(), Some(advanced));
}

pub async fn a_secret_is_shared_and_outlasts_a_restart(rig: Rig) {
    for content in ["first", "second"] {
        rig.store.set_secret(Secret::Acme, content.as_bytes()).await.unwrap();
    }
    let rig = rig.reopen().await;
    assert_eq!(*rig.other.secret(Secret::Acme).await.unwrap().unwrap(), b"second");
    assert!(rig.other.secret(Secret::TunnelClientToken).await.unwrap().is_none());
}

pub async fn a_tunnel_lasts_until_it_is_removed_or_expires(rig: Rig) {
    let services = vec!["SSH".into(), "WEB".into()];
    let tunnel = StoredTunnel { id: "t".into(), expires_at: NOW + DAY, services };
    let new =
        NewTunnel { tunnel: tunnel.clone(), source_digest: [1; 32], destination_digest: [2; 32] };
    assert!(rig.store.add_tunnel(&new, NOW).await.unwrap());
    assert_eq!(rig.other.tunnels(NOW).await.unwrap(), std::slice::from_ref(&tunnel));
    let token = async |digest, now| rig.other.tunnel_token([digest; 32], now).await.unwrap();
    let (source, destination) = (token(1, NOW).await.unwrap(), token(2, NOW).await.unwrap());
    assert_eq!((source.is_source, destination.is_source), (true, false));
    assert_eq!((source.tunnel, source.services), (tunnel.id, tunnel.services));
    assert!(token(3, NOW).await.is_none() && token(1, NOW + DAY).await.is_none());
    assert!(rig.store.remove_tunnel("t").await.unwrap());
    assert!(!rig.store.remove_tunnel("t").await.unwrap() && token(2, NOW).await.is_none());
}

pub async fn urgent_notes_outlast_a_restart_and_a_closed_store_fails(rig: Rig) {
    assert_eq!(rig.store.clock_record().await.unwrap(), None);
    let record =
        ClockRecord { settled: NOW, candidate: NOW + DAY, candidate_age: HOUR, counted: DAY };
    rig.store.note_clock(record, true).await.unwrap();
    rig.store.trust_upstream("a.example", BOB).await.unwrap();
    rig.store.note_outage("a.example", Some(NOW), true).await.unwrap();
    assert_eq!(rig.store.last_courier_sync().await.unwrap(), None);
    rig.store.note_courier_sync(NOW).await.unwrap();
    rig.store.check_health().await.unwrap();

    let closed = rig.store.clone();
    let rig = rig.reopen().await;
    assert!(matches!(closed.revoke(BOB, NOW).await, Err(StoreError::Closed)));
    assert!(matches!(closed.queue_sizes(NOW).await, Err(StoreError::Closed)));
    assert_eq!(rig.other.clock_record().await.unwrap(), Some(record));
    assert_eq!(rig.other.last_courier_sync().await.unwrap(), Some(NOW));
    assert_eq!(rig.other.outage_start("a.example").await.unwrap(), Some(NOW));
}
