//! Recovery from a database with lost or overwritten pages.

use std::fs;

use super::*;

/// A disk loses this much at a time, which is four of the database's pages.
const BLOCK: usize = 4096;
pub(super) const PAGE: usize = 1024;

/// Makes a stopped gateway that holds `count` parcels for its second app.
pub(super) async fn stopped_with(
    count: usize,
    size: usize,
) -> (Rig, [Certificate; 2], Vec<Vec<u8>>) {
    let (rig, alice, bob, draft) = Rig::with_pair().await;
    rig.gateway.nodes.revoke_node(key(3).id()).await.unwrap();
    let mut parcels = Vec::new();
    for _ in 0..count {
        parcels.push(rig.store(&alice, draft.sized(size).parcel()).await);
    }
    rig.stop().await;
    (rig, [alice, bob], parcels)
}

/// Makes a stopped gateway whose database is too large to be checked at the start.
pub(super) async fn stopped_with_many() -> (Rig, [Certificate; 2], Vec<Vec<u8>>) {
    stopped_with(24, 200_000).await
}

pub(super) fn position(bytes: &[u8], text: &[u8]) -> usize {
    bytes.windows(text.len()).rposition(|window| window == text).unwrap()
}

pub(super) fn spoil(rig: &Rig, change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = fs::read(rig.file("awalad.db")).unwrap();
    change(&mut bytes);
    fs::write(rig.file("awalad.db"), &bytes).unwrap();
    bytes
}

/// Checks that the gateway has kept its id, warns of the damage, and serves its apps. Returns the
/// parcels that survived.
async fn assert_recovered(rig: &Rig, id: NodeId, [alice, bob]: &[Certificate; 2]) -> Vec<Vec<u8>> {
    let status = rig.status().await;
    assert_eq!(status.id, id);
    assert!(
        status.warnings.iter().any(|warning| warning.says("damaged-1.db")),
        "{:?}",
        status.warnings
    );
    let new = rig.store(alice, rig.draft(0, bob).parcel()).await;
    let mut collected = rig.collect(bob).await;
    assert!(collected.pop() == Some(new));
    assert_eq!(rig.status().await.nodes, 2);
    collected
}

#[tokio::test]
async fn a_lost_header_or_schema_loses_nothing_else() {
    let faults: [fn(&mut Vec<u8>); 4] = [
        |bytes| bytes[..BLOCK].fill(0x55),
        |bytes| bytes[47] = 0x55,
        |bytes| {
            let page = position(bytes, b"CREATE TRIGGER parcel_added") / BLOCK * BLOCK;
            bytes[page..page + BLOCK].fill(0);
        },
        |bytes| {
            let letter_of_column = position(bytes, b"registered_at INTEGER");
            bytes[letter_of_column] ^= 1;
        },
    ];
    for fault in faults {
        let (mut rig, apps, parcels) = stopped_with(20, 20_000).await;
        let id = rig.gateway.keyring.identity().key().id();
        let damaged = spoil(&rig, fault);
        rig.start().await;
        assert!(assert_recovered(&rig, id, &apps).await == parcels);
        assert!(rig.store.is_revoked(key(3).id()));
        assert!(fs::read(rig.file("damaged-1.db")).unwrap() == damaged);

        fs::remove_file(rig.file("damaged-1.db")).unwrap();
        assert!(rig.status().await.warnings.is_empty());
    }
}

#[tokio::test]
async fn a_hole_costs_only_the_parcels_in_it() {
    let (mut rig, apps, parcels) = stopped_with(100, 1000).await;
    let id = rig.gateway.keyring.identity().key().id();
    spoil(&rig, |bytes| {
        const TABLE_LEAF: u8 = 13;
        let mut later_pages = (bytes.len() / PAGE / 2..).map(|page| page * PAGE);
        let leaf = later_pages.find(|start| bytes[*start] == TABLE_LEAF).unwrap();
        bytes[leaf..leaf + 4 * BLOCK].fill(0);
    });
    rig.start().await;
    let kept = assert_recovered(&rig, id, &apps).await;
    assert!((90..100).contains(&kept.len()), "{}", kept.len());
    let (found, lost): (Vec<_>, Vec<_>) =
        parcels.into_iter().partition(|parcel| kept.contains(parcel));
    assert!(kept == found);
    for parcel in lost {
        rig.store(&apps[0], parcel).await;
    }
    assert_eq!(rig.deliver(&apps[0], &kept[0]).await, Ok(Accepted::AlreadyHave));
}

#[tokio::test]
async fn a_truncated_file_keeps_its_earlier_parcels() {
    let (mut rig, apps, parcels) = stopped_with(40, 30_000).await;
    let id = rig.gateway.keyring.identity().key().id();
    spoil(&rig, |bytes| bytes.truncate(bytes.len() * 3 / 4));
    rig.start().await;
    let kept = assert_recovered(&rig, id, &apps).await;
    assert!(kept.len() >= 20 && parcels.starts_with(&kept), "{}", kept.len());
}

#[tokio::test]
async fn with_nothing_left_the_apps_work_on_without_registering_again() {
    let faults: [fn(&mut Vec<u8>); 2] = [|bytes| bytes.fill(0x55), Vec::clear];
    for fault in faults {
        let (mut rig, apps, _) = stopped_with(3, 5).await;
        let id = rig.gateway.keyring.identity().key().id();
        spoil(&rig, fault);
        rig.start().await;
        assert!(assert_recovered(&rig, id, &apps).await.is_empty());
    }
}

#[tokio::test]
async fn damage_in_a_file_too_large_to_check_at_the_start_is_found_later() {
    let (mut rig, apps, parcels) = stopped_with_many().await;
    let id = rig.gateway.keyring.identity().key().id();
    spoil(&rig, |bytes| {
        let place = position(bytes, &parcels[1][parcels[1].len() - 16..]) / BLOCK * BLOCK;
        bytes[place - 8 * BLOCK..place].fill(0);
    });
    rig.start().await;
    assert!(rig.status().await.warnings.is_empty());
    assert!(rig.store.check_health().await.is_err());
    rig.store.needs_reopening().await;
    rig.restart().await;
    assert!(assert_recovered(&rig, id, &apps).await == [&parcels[..1], &parcels[2..]].concat());
    assert_eq!(rig.deliver(&apps[0], &parcels[0]).await, Ok(Accepted::AlreadyHave));
    assert_eq!(rig.deliver(&apps[0], &parcels[1]).await, Ok(Accepted::Stored), "the broken one");
}

#[tokio::test]
async fn any_one_lost_block_is_survived() {
    let (mut rig, [alice, bob], parcels) = stopped_with(4, 20_000).await;
    let sound = fs::read(rig.file("awalad.db")).unwrap();
    for page in 0..sound.len() / BLOCK {
        spoil(&rig, |bytes| {
            bytes.clone_from(&sound);
            bytes[page * BLOCK..][..BLOCK].fill(0x55);
        });
        rig.start().await;
        let new = rig.store(&alice, rig.draft(0, &bob).parcel()).await;
        let mut collected = rig.collect(&bob).await;
        assert!(collected.pop() == Some(new), "page {page}");
        for parcel in parcels.iter().filter(|parcel| !collected.contains(parcel)) {
            rig.store(&alice, parcel.clone()).await;
        }
        rig.stop().await;
    }
}

#[tokio::test]
async fn apps_under_an_earlier_key_outlast_the_loss_of_its_certificates() {
    let (mut rig, alice, bob, _) = Rig::with_pair().await;
    let id = rig.gateway.keyring.rotate_key().await.unwrap();
    rig.stop().await;
    spoil(&rig, Vec::clear);
    rig.start().await;
    rig.tick().await;
    assert!(assert_recovered(&rig, id, &[alice, bob]).await.is_empty());
}

#[tokio::test]
async fn a_database_that_vanishes_under_us_is_not_written_to_for_long() {
    let rig = Rig::new().await;
    fs::remove_file(rig.file("awalad.db")).unwrap();
    assert!(rig.gateway.upkeep.tidy(&|| {}).await.is_err());
    rig.store.needs_reopening().await;
}

#[tokio::test]
async fn a_salvage_that_loses_no_parcel_keeps_the_records_of_those_that_have_left() {
    let (mut rig, [alice, bob], parcels) = stopped_with(3, 5).await;
    rig.start().await;
    rig.collect(&bob).await;
    rig.store(&alice, rig.draft(0, &bob).parcel()).await;
    rig.stop().await;
    spoil(&rig, |bytes| bytes[..BLOCK].fill(0));
    rig.start().await;
    assert_eq!(rig.deliver(&alice, &parcels[0]).await, Ok(Accepted::AlreadyHave));
}

#[tokio::test]
async fn a_data_folder_that_has_gone_is_not_made_again() {
    let rig = Rig::new().await;
    rig.stop().await;
    fs::remove_dir_all(rig.folder.path()).unwrap();
    fs::create_dir(rig.folder.path()).unwrap();
    let refusal = rig.backend.open().await.err().unwrap();
    assert!(refusal.to_string().contains("pulled out"), "{refusal}");
    assert_eq!(fs::read_dir(rig.folder.path()).unwrap().count(), 0);
}

#[tokio::test]
async fn a_lost_root_page_does_not_take_the_rows_below_it() {
    const TABLE_INTERIOR: u8 = 5;
    let (mut rig, apps, parcels) = stopped_with(40, 5).await;
    let id = rig.gateway.keyring.identity().key().id();
    spoil(&rig, |bytes| {
        let roots = bytes.chunks_mut(PAGE).skip(2).filter(|page| page[0] == TABLE_INTERIOR);
        assert!(roots.map(|root| root.fill(0)).count() > 0);
    });
    rig.start().await;
    assert!(assert_recovered(&rig, id, &apps).await == parcels);
}
