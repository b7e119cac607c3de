//! The list of neighbours, and the parcels that are for them or from them.

use super::*;
use crate::pki::SessionKeyPair;

const NEXT_DOOR: NodeId = NodeId([3; 32]);

fn neighbour(number: u8) -> Neighbour {
    Neighbour {
        anchor: NodeId([number; 32]),
        name: format!("'; --{number}"),
        keys: vec![NodeId([number; 32]), NodeId([!number; 32])],
        session_key: SessionKeyPair::generate().public(),
        address: (number > 1).then(|| "[fd00::1]:21474".parse().unwrap()),
        last_seen: None,
    }
}

pub async fn the_list_keeps_its_order_through_changes_and_a_restart(rig: Rig) {
    let [mut first, second, third, fourth] = [9, 1, 5, 2].map(neighbour);
    for added in [&first, &second, &third] {
        rig.store.put_neighbour(added, None).await.unwrap();
    }
    first.keys.push(ALICE);
    rig.store.put_neighbour(&first, None).await.unwrap();
    rig.store.put_neighbour(&fourth, Some(third.anchor)).await.unwrap();
    rig.store.note_neighbour_seen(first.anchor, NOW);
    first.last_seen = Some(NOW);
    let rig = rig.reopen().await;
    assert_eq!(
        rig.other.neighbours().await.unwrap(),
        [first.clone(), second.clone(), fourth.clone()]
    );
    rig.store.remove_neighbour(second.anchor).await.unwrap();
    assert_eq!(rig.other.neighbours().await.unwrap(), [first, fourth]);
}

pub async fn each_next_hop_is_listed_only_its_own_parcels(rig: Rig) {
    let outbound = Draft::new(Destination::Internet, ALICE);
    let next_door = outbound.with(|draft| draft.home = Some(NEXT_DOOR));
    rig.add(&outbound.id(0)).await;
    rig.add(&outbound.id(1).with(|draft| draft.home = Some(BOB))).await;
    rig.add(&next_door.id(2)).await;
    rig.add(&next_door.id(3).with(|draft| draft.header.internet_address = None)).await;
    let all = rig.other.parcels_in(&ParcelSet::Outbound, Position::START, NOW).await.unwrap();
    let list = async |set| -> Vec<_> {
        let listed = rig.other.parcels_in(&set, Position::START, NOW).await.unwrap();
        listed.iter().map(|entry| all.iter().position(|it| it.id == entry.id).unwrap()).collect()
    };
    assert_eq!(list(ParcelSet::ForHomes(vec![NEXT_DOOR])).await, [2, 3]);
    assert_eq!(list(ParcelSet::ForHomes(vec![])).await, [0; 0]);
    assert_eq!(list(ParcelSet::ForUpstream { except: vec![] }).await, [0, 1, 2]);
    assert_eq!(list(ParcelSet::ForUpstream { except: vec![NEXT_DOOR] }).await, [0, 1]);
    for (place, is_kept) in [(0, false), (1, false), (2, true)] {
        assert_eq!(rig.store.keep_for_home(all[place].id, &[NEXT_DOOR]).await.unwrap(), is_kept);
    }
    assert_eq!(list(ParcelSet::ForUpstream { except: vec![] }).await, [0, 1]);
    assert_eq!(rig.other.queued_for_homes(&[NEXT_DOOR], NOW).await.unwrap().parcels, 2);
}

pub async fn a_neighbours_share_is_freed_as_its_parcels_leave(rig: Rig) {
    let share = NeighbourShare { anchor: NEXT_DOOR, bytes: 250_000 };
    let draft = Draft::new(Destination::App, ALICE).with(|draft| draft.size = 100_000);
    let theirs = draft.with(|draft| draft.neighbour = Some(share));
    let offers = (0..6).map(|number| theirs.id(number).new_parcel()).collect();
    let verdicts = rig.race(offers, |store, new| async move { store.admit(new).await }).await;
    assert_eq!(count(&verdicts, Verdict::Stored), 2);
    assert_eq!(count(&verdicts, Verdict::NeighbourShareFull), 4);
    rig.add(&draft.id("from elsewhere")).await;
    let rig = rig.reopen().await;
    assert_eq!(rig.admit(&theirs.id(6)).await, Verdict::NeighbourShareFull);
    let waiting = rig.ids_waiting_for(ALICE).await;
    rig.store.remove_parcels(&waiting[..1], Departure::Collected).await.unwrap();
    rig.add(&theirs.id(6)).await;
}
