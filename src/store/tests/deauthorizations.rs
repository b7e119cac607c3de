//! Withdrawn PDAs: which parcels they cover, how many there may be, and who has been told of them.

use super::*;
use crate::clock::DRIFT;
use crate::pki::SerialNumber;
use crate::testing::SECOND;

const HOME: NodeId = NodeId([3; 32]);
const OTHER_HOME: NodeId = NodeId([4; 32]);
const NOTHING_DELETED: Withdrawal = Withdrawal::Stored { parcels_deleted: 0 };

/// A draft of a parcel that waits for `home`, under a new PDA from `endpoint`.
fn through(home: NodeId, endpoint: NodeId, id: u8) -> Draft {
    let draft = Draft::new(Destination::PrivateGateway, home).id(id);
    draft.with(|draft| draft.header.recipient_id = endpoint.to_string())
}

fn pda_of(draft: &Draft) -> WithdrawnPda {
    let endpoint = draft.header.recipient_id.parse().unwrap();
    WithdrawnPda { endpoint, serial: draft.sender.serial_number(), expires_at: NOW + DAY }
}

fn numbered(number: u8) -> WithdrawnPda {
    WithdrawnPda { endpoint: ALICE, serial: SerialNumber::new(&[number]), expires_at: NOW + DAY }
}

pub async fn a_withdrawal_covers_one_pda_for_one_owner_and_deletes_what_waits(rig: Rig) {
    let blocked = through(HOME, ALICE, 0);
    let others = [
        through(HOME, ALICE, 1),
        blocked.id(2).with(|draft| draft.header.recipient_id = BOB.to_string()),
        blocked.id(3).with(|draft| draft.owner = OTHER_HOME),
        blocked.id(4).with(|draft| draft.destination = Destination::Internet),
    ];
    for draft in others.iter().chain([&blocked.with(|draft| draft.size = 2 * CHUNK_SIZE)]) {
        rig.add(draft).await;
    }
    let before = rig.ids_waiting_for(HOME).await;
    let outcome = rig.other.withdraw(HOME, &[pda_of(&blocked)], 9).await.unwrap();
    assert_eq!(outcome, Withdrawal::Stored { parcels_deleted: 1 });
    assert_eq!(rig.ids_waiting_for(HOME).await, before[..2]);
    assert_eq!(rig.waiting_for(OTHER_HOME).await.len(), 1);
    assert_eq!(rig.admit(&blocked.id(5)).await, Verdict::Deauthorized);

    let rig = rig.reopen().await;
    // The sender must give up, and not wait for room.
    let over_quota = blocked.id(5).with(|draft| draft.quota.owner_bytes = 0);
    assert_eq!(rig.admit(&over_quota).await, Verdict::Deauthorized);
    for (id, draft) in (6..).zip(&others) {
        rig.add(&draft.id(id)).await;
    }
    let all = WithdrawnPda { serial: None, ..pda_of(&blocked) };
    let outcome = rig.other.withdraw(HOME, &[all], 9).await.unwrap();
    assert_eq!(outcome, Withdrawal::Stored { parcels_deleted: 2 });
    assert_eq!(rig.admit(&through(HOME, ALICE, 10)).await, Verdict::Deauthorized);
    rig.add(&through(HOME, BOB, 11)).await;
}

pub async fn withdrawals_are_limited_for_each_owner_until_they_are_purged(rig: Rig) {
    let withdraw = |store: Arc<dyn Store>, number| async move {
        store.withdraw(HOME, &[numbered(number), numbered(0)], 5).await
    };
    let outcomes = rig.race((1..=20).collect(), withdraw).await;
    assert_eq!([NOTHING_DELETED, Withdrawal::TooMany].map(|one| count(&outcomes, one)), [4, 16]);
    let later = WithdrawnPda { expires_at: NOW + 2 * DAY, ..numbered(0) };
    for (owner, pda, expected) in [
        (HOME, numbered(0), Withdrawal::AlreadyKnown),
        (HOME, later.clone(), NOTHING_DELETED),
        (HOME, later, Withdrawal::AlreadyKnown),
        (OTHER_HOME, numbered(99), NOTHING_DELETED),
    ] {
        assert_eq!(rig.store.withdraw(owner, &[pda], 5).await.unwrap(), expected);
    }
    let end = NOW + DAY + DRIFT;
    assert_eq!(rig.store.purge(end, end + DAY, &|| {}).await.unwrap(), 0);
    assert_eq!(rig.store.purge(end + SECOND, end + DAY, &|| {}).await.unwrap(), 5);
    assert_eq!(withdraw(rig.store.clone(), 99).await.unwrap(), NOTHING_DELETED);
}

pub async fn a_withdrawal_lasts_as_long_as_its_pda_is_tolerated(rig: Rig) {
    let draft = Draft::new(Destination::App, ALICE).with(|draft| draft.header.ttl *= 3);
    rig.other.withdraw(ALICE, &[pda_of(&draft)], 9).await.unwrap();
    let at = |now| draft.with(|draft| draft.now = now);
    assert_eq!(rig.admit(&at(NOW + DAY + DRIFT)).await, Verdict::Deauthorized);
    assert_eq!(rig.admit(&at(NOW + DAY + DRIFT + SECOND)).await, Verdict::Stored);
}

pub async fn our_own_withdrawals_are_listed_for_each_channel_until_it_has_answered(rig: Rig) {
    let (ends, pdas) = (ChannelEnds { own: HOME, peer: BOB }, [numbered(1), numbered(2)]);
    let mut news = rig.other.changes().trust();
    rig.store.withdraw(OTHER_HOME, &[numbered(3)], 9).await.unwrap();
    rig.store.withdraw(ALICE, &pdas, 9).await.unwrap();
    eventually(news.changed()).await.unwrap();
    rig.store.note_told(ends, &pdas[..1], Told::Answered, NOW).await.unwrap();
    for time in [NOW, NOW + 2 * SECOND] {
        rig.store.note_told(ends, &pdas, Told::Shipped, time).await.unwrap();
    }

    let rig = rig.reopen().await;
    let list = async |ends, shipped_since, now| {
        rig.other.unanswered_withdrawals(ends, shipped_since, 9, now).await.unwrap()
    };
    assert_eq!(list(ends, None, NOW).await, pdas[1..]);
    assert_eq!(list(ends, Some(NOW), NOW).await, pdas[1..]);
    assert_eq!(list(ends, Some(NOW + SECOND), NOW).await, []);
    assert_eq!(list(ends, None, NOW + 2 * DAY).await, []);
    for other in [ChannelEnds { own: OTHER_HOME, ..ends }, ChannelEnds { peer: OTHER_HOME, ..ends }]
    {
        assert_eq!(list(other, Some(NOW + SECOND), NOW).await, pdas);
        assert_eq!(rig.other.unanswered_withdrawals(other, None, 1, NOW).await.unwrap().len(), 1);
    }

    let (serial, mut news) = (pdas[0].serial.as_ref().unwrap(), rig.other.changes().trust());
    rig.store.forget_told(ALICE, serial, NOW).await.unwrap();
    assert_eq!(list(ends, None, NOW).await, pdas[1..]);
    rig.store.forget_told(ALICE, serial, NOW + SECOND).await.unwrap();
    eventually(news.changed()).await.unwrap();
    assert_eq!(list(ends, Some(NOW + SECOND), NOW).await, pdas[..1]);
    // These are the three withdrawals, and the one note that is left.
    assert_eq!(rig.store.purge(NOW + 2 * DAY, NOW + 2 * DAY, &|| {}).await.unwrap(), 4);
}
