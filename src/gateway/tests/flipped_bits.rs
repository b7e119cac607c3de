//! Damage that leaves every page well formed, so that SQLite sees no fault. It must cost no more
//! than the row that it is in.

use std::collections::BTreeSet;
use std::fs;

use super::damage::{PAGE, position, spoil, stopped_with, stopped_with_many};
use super::parcel_files::{LARGE, file_of};
use super::*;
use crate::gateway::admission::resending::judge_duplicate;
use crate::message::VerifiedParcel;
use crate::pki::SignatureCache;
use crate::store::{
    Destination, Loss, LossCause, NewParcel, ParcelFilter, ParcelId, StoreError, Verdict, back_up,
};

/// Collects as [`Rig::collect`] does, but tries again if the collection is cut short, as an app
/// would.
pub(super) async fn collect_patiently(rig: &mut Rig, app: &Certificate) -> Vec<Vec<u8>> {
    let mut parcels = Vec::new();
    for _attempt in 0..4 {
        let mut collector = rig.collector(&[app]).await.unwrap();
        let collected = async {
            while let Some(parcel) = collector.next().await? {
                let id = parcel.id;
                let Some(mut body) = collector.read(parcel).await? else { continue };
                let mut bytes = Vec::new();
                while let Some(piece) = collector.next_piece(&mut body).await? {
                    bytes.extend(piece);
                }
                collector.acknowledge(id);
                parcels.push(bytes);
            }
            Ok::<_, Denial>(())
        };
        match collected.await {
            Ok(()) if !collector.has_skipped() => return parcels,
            Err(denial) if denial.cause == Cause::Unavailable => {}
            _ => {
                rig.store.needs_reopening().await;
                rig.restart().await;
            }
        }
    }
    panic!("the collection never ended well");
}

/// Flips a bit near the end of a parcel, wherever that is stored.
fn spoil_end_of(rig: &Rig, parcel: &[u8]) {
    let path = if parcel.len() > LARGE { file_of(rig, parcel) } else { rig.file("awalad.db") };
    let mut bytes = fs::read(&path).unwrap();
    let place = position(&bytes, &parcel[parcel.len() - 16..]);
    bytes[place] ^= 1;
    fs::write(path, bytes).unwrap();
}

#[tokio::test]
async fn a_parcel_that_is_sent_again_replaces_a_copy_whose_damage_nobody_has_noticed() {
    for size in [5, 100_000, LARGE] {
        let (mut rig, [alice, bob], parcels) = stopped_with(2, size).await;
        spoil_end_of(&rig, &parcels[1]);
        rig.start().await;
        assert_eq!(rig.deliver(&alice, &parcels[0]).await, Ok(Accepted::AlreadyHave));
        assert_eq!(rig.deliver(&alice, &parcels[1]).await, Ok(Accepted::Stored), "{size}");
        assert!(rig.collect(&bob).await == parcels);
    }
}

#[tokio::test]
async fn a_duplicate_is_stored_if_a_collector_has_dropped_its_copy_since_the_verdict() {
    let (mut rig, [_, bob], parcels) = stopped_with(1, 5).await;
    spoil_end_of(&rig, &parcels[0]);
    rig.start().await;
    assert!(collect_patiently(&mut rig, &bob).await.is_empty());
    let parcel = VerifiedParcel::verify(parcels[0].clone().into(), NOW, &SignatureCache::default());
    let new = NewParcel {
        parcel: parcel.unwrap(),
        destination: Destination::App,
        owner: bob.subject(),
        home: None,
        neighbour: None,
        quota: rig.gateway.policy().quota(),
        now: NOW,
    };
    assert_eq!(judge_duplicate(&*rig.store, new).await.unwrap(), Verdict::Stored);
    assert!(rig.collect(&bob).await == parcels);
}

#[tokio::test]
async fn any_flipped_bit_in_a_row_costs_at_most_that_parcel_which_can_be_sent_again() {
    let (mut rig, [alice, bob], parcels) = stopped_with(3, 5).await;
    let sound = fs::read(rig.file("awalad.db")).unwrap();
    // The row's header and its other columns lie just before the parcel's own bytes.
    let message_id = Ramf::decode(&parcels[1]).unwrap().header.message_id;
    let names = [message_id.as_bytes(), bob.subject().to_string().as_bytes()].concat();
    let columns = position(&sound, &names) - 80..position(&sound, &names) + names.len() + 20;
    for (place, bit) in columns.zip((0..8).cycle()) {
        spoil(&rig, |bytes| {
            bytes.clone_from(&sound);
            bytes[place] ^= 1 << bit;
        });
        rig.start().await;
        let listed =
            rig.gateway.inventory.list_parcels(&ParcelFilter::default(), ParcelId(0)).await;
        assert!(listed.unwrap().len() >= 2, "{place}");
        let mut collected = collect_patiently(&mut rig, &bob).await;
        if let Some(lost) = parcels.iter().find(|parcel| !collected.contains(parcel)) {
            rig.store(&alice, lost.clone()).await;
            collected.extend(rig.collect(&bob).await);
        }
        let which = |parcel| parcels.iter().position(|sent| sent == parcel);
        let collected: BTreeSet<_> = collected.iter().map(which).collect();
        assert_eq!(collected, [0, 1, 2].map(Some).into(), "{place}");
        assert_eq!(rig.status().await.queues.local, QueueSize::default(), "{place}");
        rig.stop().await;
    }
}

#[tokio::test]
async fn a_wrong_size_is_put_right_in_place_even_in_a_file_too_large_to_check_at_the_start() {
    let (mut rig, [_, bob], parcels) = stopped_with_many().await;
    let size = &u32::try_from(parcels[1].len()).unwrap().to_be_bytes()[1..];
    spoil(&rig, |bytes| {
        let message_id = Ramf::decode(&parcels[1]).unwrap().header.message_id;
        let row = bytes.windows(16).position(|part| part == message_id.as_bytes()).unwrap();
        let place =
            bytes.windows(10).skip(row).position(|part| part == [size, b"AwalaP\0"].concat());
        let place = row + place.unwrap();
        bytes[place] ^= 0x80;
    });
    rig.start().await;
    let listed = rig.gateway.inventory.list_parcels(&ParcelFilter::default(), ParcelId(0)).await;
    assert_eq!(listed.unwrap().len(), parcels.len());
    let collected = collect_patiently(&mut rig, &bob).await;
    assert!(parcels.iter().all(|parcel| collected.contains(parcel)));
    assert_eq!(rig.status().await.warnings, [], "nothing was lost, and no file was set aside");
}

#[tokio::test]
async fn a_parcel_whose_bytes_have_changed_is_not_handed_over_and_is_accepted_again() {
    for size in [5, 200_000, LARGE] {
        let (mut rig, [alice, bob], mut parcels) = stopped_with(3, size).await;
        let spoilt = parcels.remove(1);
        spoil_end_of(&rig, &spoilt);
        rig.start().await;
        let mut collected = collect_patiently(&mut rig, &bob).await;
        collected.dedup();
        assert!(collected == parcels);
        let loss = Loss { cause: LossCause::Damaged, parcels: 1, detail: String::new() };
        assert_eq!(rig.status().await.warnings, [Warning::ParcelsLost(loss)]);
        rig.store(&alice, spoilt).await;
    }
}

#[tokio::test]
async fn a_flipped_bit_in_a_checksum_or_an_index_loses_nothing() {
    for fault in 0..3 {
        let (mut rig, [_, bob], parcels) = stopped_with_many().await;
        let checksum = crc32fast::hash(&parcels[1]).to_be_bytes();
        // The index entries of the second parcel's first chunk, and of its place in its owner's queue.
        let entries =
            [b"\x04\x01\x02\x01\x02\x40\x00".to_vec(), [&bob.subject().0[..], b"\x02"].concat()];
        spoil(&rig, |bytes| {
            const INDEX_LEAF: u8 = 10;
            let mut indexes =
                bytes.chunks_mut(PAGE).filter(|page| fault == 2 || page[0] == INDEX_LEAF);
            let landmark = entries.get(fault).map_or(&checksum[..], Vec::as_slice);
            let place =
                |page: &[u8]| page.windows(landmark.len()).position(|part| part == landmark);
            let byte =
                indexes.find_map(|page| place(page).map(|at| &mut page[at + landmark.len() - 2]));
            *byte.unwrap() ^= 1;
        });
        rig.start().await;
        if fault == 1 {
            assert!(rig.store.check_health().await.is_err(), "no query would meet it");
            rig.store.needs_reopening().await;
            rig.restart().await;
        }
        let collected = collect_patiently(&mut rig, &bob).await;
        assert!(parcels.iter().all(|parcel| collected.contains(parcel)), "{fault}");
        assert_eq!(rig.status().await.warnings, [], "{fault}");
    }
}

#[tokio::test]
async fn a_flipped_bit_in_the_log_does_not_cost_the_commits_behind_it() {
    let (mut rig, alice, bob, draft) = Rig::with_pair().await;
    let mut parcels = Vec::new();
    for _ in 0..6 {
        parcels.push(rig.store(&alice, draft.sized(5).parcel()).await);
    }
    // Copy the files as they would be if the process were killed now.
    let [database, log] =
        ["awalad.db", "awalad.db-wal"].map(|name| fs::read(rig.file(name)).unwrap());
    // The migrations have left frames with another salt, which follow those that are in use.
    const FRAME: usize = 24 + PAGE;
    let in_use = log[32..].chunks(FRAME).take_while(|frame| frame[8..16] == log[16..24]).count();
    let end = 32 + in_use * FRAME;
    let (page_size, salt, last_frame) = (10, 17, end - 100);
    for place in [page_size, salt, 3000, end / 2, last_frame] {
        rig.stop().await;
        fs::remove_file(rig.file("damaged-1.db")).ok();
        let mut spoilt = log.clone();
        spoilt[place] ^= 1;
        fs::write(rig.file("awalad.db"), &database).unwrap();
        fs::write(rig.file("awalad.db-wal"), spoilt).unwrap();
        rig.start().await;
        assert_eq!(rig.file("damaged-1.db").exists(), place != last_frame, "{place}");
        let collected = rig.collect(&bob).await;
        assert!(collected.len() >= 5 && collected.iter().all(|parcel| parcels.contains(parcel)));
    }
}

#[tokio::test]
async fn a_flipped_bit_in_a_revocation_is_not_mended_in_silence() {
    let (mut rig, ..) = stopped_with(1, 5).await;
    spoil(&rig, |bytes| {
        let place = position(bytes, &key(3).id().0);
        bytes[place + 9] ^= 1;
    });
    rig.start().await;
    let set_aside = rig.file("damaged-1.db");
    assert_eq!(rig.status().await.warnings, [Warning::DatabaseDamaged { set_aside }]);
}

#[tokio::test]
async fn a_backup_with_a_damaged_parcel_does_not_replace_a_sound_one() {
    let (rig, _, parcels) = stopped_with(2, LARGE).await;
    let elsewhere = tempfile::tempdir().unwrap();
    let [sound, new] = ["sound", "new"].map(|name| elsewhere.path().join(name));
    for _twice in 0..2 {
        back_up(rig.folder.path(), None, &sound).await.unwrap();
    }
    let before = fs::read(&sound).unwrap();
    spoil_end_of(&rig, &parcels[1]);
    assert!(back_up(rig.folder.path(), None, &sound).await.is_err());
    assert!(fs::read(&sound).unwrap() == before);
    back_up(rig.folder.path(), None, &new).await.unwrap();
}

#[tokio::test]
async fn a_migration_checksum_that_does_not_match_is_refused_with_nothing_touched() {
    let (rig, ..) = stopped_with(3, 5).await;
    let spoilt = spoil(&rig, |bytes| {
        let checksum = position(bytes, &hex::decode("caf3b52176c0e19b").unwrap());
        bytes[checksum] ^= 1;
    });
    let refusal = rig.backend.open().await.err();
    assert!(matches!(refusal, Some(StoreError::OtherSchema { migration: 1, .. })), "{refusal:?}");
    assert!(fs::read(rig.file("awalad.db")).unwrap() == spoilt);
    assert!(!rig.file("damaged-1.db").exists());
}

#[tokio::test]
async fn an_earlier_key_outlasts_a_flipped_bit_in_its_certificate() {
    let (mut rig, alice, bob, draft) = Rig::with_pair().await;
    let certificate = rig.gateway.keyring.identity().certificates[0].der().to_vec();
    rig.gateway.keyring.rotate_key().await.unwrap();
    rig.stop().await;
    spoil(&rig, |bytes| {
        while let Some(place) = bytes.windows(64).position(|part| *part == certificate[300..364]) {
            bytes[place] ^= 1;
        }
    });
    rig.start().await;
    rig.wait(HOUR).await;
    let parcel = rig.store(&alice, draft.parcel()).await;
    assert!(rig.collect(&bob).await == [parcel]);
}

#[test]
fn a_key_with_a_flipped_bit_is_refused_or_else_can_sign() {
    let mut refused = 0;
    for place in (0..key(0).pkcs8().len()).step_by(7) {
        let mut pkcs8 = key(0).pkcs8().to_vec();
        pkcs8[place] ^= 2;
        match PrivateKey::from_pkcs8(&pkcs8) {
            Ok(flipped) => {
                key(0).public().verify(Pss::STANDARD, b"x", &flipped.sign(b"x")).unwrap()
            }
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 100, "{refused}");
}
