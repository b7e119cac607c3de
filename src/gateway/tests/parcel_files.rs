//! Large parcels, which are kept as files beside the database.

use std::fs;
use std::os::unix::fs::MetadataExt;

use super::damage::{position, spoil, stopped_with};
use super::*;
use crate::memory::{Held, SpoolFile};
use crate::store::{Loss, LossCause, back_up};

pub(super) const LARGE: usize = 400_000;

fn files(rig: &Rig) -> Vec<PathBuf> {
    let entries = fs::read_dir(rig.file("parcels")).into_iter().flatten();
    entries.map(|entry| entry.unwrap().path()).collect()
}

pub(super) fn file_of(rig: &Rig, parcel: &[u8]) -> PathBuf {
    files(rig).into_iter().find(|path| fs::read(path).unwrap() == parcel).unwrap()
}

fn spooled(rig: &Rig, bytes: &[u8]) -> Arc<SpoolFile> {
    let mut file = SpoolFile::create(rig.folder.path(), ()).unwrap();
    file.append(bytes).unwrap();
    file.into()
}

async fn receive(rig: &Rig, file: Arc<SpoolFile>) -> Result<Accepted, Cause> {
    rig.gateway.admission.receive(Held::InFile(file)).await.map_err(cause)
}

#[tokio::test]
async fn an_upload_becomes_the_parcels_file_which_goes_once_it_is_collected() {
    let (mut rig, _, bob, draft) = Rig::with_pair().await;
    let parcel = draft.sized(LARGE).parcel();
    let upload = spooled(&rig, &parcel);
    let inode = fs::metadata(upload.path()).unwrap().ino();
    assert_eq!(receive(&rig, upload).await, Ok(Accepted::Stored));
    assert_eq!(fs::metadata(file_of(&rig, &parcel)).unwrap().ino(), inode);
    assert_eq!(
        rig.receive(&parcel).await,
        Ok(Accepted::AlreadyHave),
        "its fingerprint is the same"
    );

    rig.restart().await;
    rig.tick().await;
    assert!(rig.collect(&bob).await == [parcel]);
    rig.tick().await;
    assert_eq!(files(&rig), [] as [PathBuf; 0]);
}

#[tokio::test]
async fn an_upload_that_is_refused_gets_the_usual_reason_and_leaves_no_file() {
    let (rig, _, _, draft) = Rig::with_pair().await;
    let sound = draft.sized(LARGE).parcel();
    let (mut altered, cut) = (sound.clone(), sound[..LARGE].to_vec());
    altered[LARGE / 2] ^= 1;
    rig.adjust(|policy| policy.storage.max_size.0 = LARGE as u64);
    for (bytes, expected) in
        [(altered, Cause::Invalid), (cut, Cause::Malformed), (sound, Cause::Full)]
    {
        let upload = spooled(&rig, &bytes);
        let path = upload.path().to_owned();
        assert_eq!(receive(&rig, upload).await, Err(expected));
        assert!(!path.exists() && files(&rig).is_empty());
    }
}

#[tokio::test]
async fn an_upload_that_cannot_be_read_back_is_our_fault() {
    let (rig, _, _, draft) = Rig::with_pair().await;
    let upload = spooled(&rig, &draft.sized(LARGE).parcel());
    fs::write(upload.path(), "").unwrap();
    assert_eq!(receive(&rig, upload).await, Err(Cause::Failed));
    assert!(rig.status().await.warnings.iter().any(|warning| warning.says("cannot be read back")));
}

#[tokio::test]
async fn of_copies_that_race_only_one_file_stays_and_it_is_never_taken_for_a_stray() {
    let (mut rig, _, bob, draft) = Rig::with_pair().await;
    let parcels = [(); 4].map(|()| draft.sized(LARGE).parcel());
    for parcel in &parcels {
        let copies = futures_util::future::join_all([(); 4].map(|()| rig.receive(parcel)));
        let (outcomes, tidied) = tokio::join!(copies, rig.gateway.upkeep.tidy(&|| {}));
        tidied.unwrap();
        assert_eq!(outcomes.iter().filter(|it| **it == Ok(Accepted::Stored)).count(), 1);
    }
    rig.tick().await;
    assert_eq!(files(&rig).len(), 4);
    assert!(rig.collect(&bob).await == parcels);
}

#[tokio::test]
async fn a_damaged_stray_is_swept_and_reported_and_other_files_are_left() {
    let (mut rig, [_, bob], parcels) = stopped_with(1, LARGE).await;
    let stray = rig.file(&format!("parcels/in-{}-{}", bob.subject(), "0".repeat(16)));
    let foreign = rig.file("parcels/notes.txt");
    [&stray, &foreign].into_iter().for_each(|path| fs::write(path, "text").unwrap());
    rig.start().await;
    rig.tick().await;
    assert!(!stray.exists() && foreign.exists());
    let loss = Loss { cause: LossCause::Damaged, parcels: 1, detail: String::new() };
    assert_eq!(rig.status().await.warnings, [Warning::ParcelsLost(loss)]);
    assert!(rig.collect(&bob).await == parcels);
}

#[tokio::test]
async fn a_missing_file_is_reported_and_its_parcel_is_accepted_again() {
    let (mut rig, [alice, bob], mut parcels) = stopped_with(2, LARGE).await;
    let lost = parcels.remove(0);
    fs::remove_file(file_of(&rig, &lost)).unwrap();
    rig.start().await;
    rig.tick().await;
    let loss = Loss { cause: LossCause::Damaged, parcels: 1, detail: String::new() };
    assert_eq!(rig.status().await.warnings, [Warning::ParcelsLost(loss)]);
    assert!(rig.collect(&bob).await == parcels);
    rig.store(&alice, lost).await;
}

#[tokio::test]
async fn a_file_that_cannot_be_read_is_kept_even_through_a_salvage() {
    let (mut rig, [_, bob], parcels) = stopped_with(1, LARGE).await;
    let (file, aside) = (file_of(&rig, &parcels[0]), rig.file("aside"));
    // Reading a folder fails, as reading a bad sector would.
    fs::rename(&file, &aside).and_then(|()| fs::create_dir(&file)).unwrap();
    spoil(&rig, |bytes| bytes[..100].fill(0));
    rig.start().await;
    for _twice in 0..2 {
        let mut collector = rig.collector(&[&bob]).await.unwrap();
        let parcel = collector.next().await.unwrap().unwrap();
        if let Some(mut body) = collector.read(parcel).await.unwrap() {
            collector.next_piece(&mut body).await.unwrap();
            assert!(collector.next_piece(&mut body).await.is_err());
        }
    }
    assert!(rig.status().await.warnings.iter().any(|warning| warning.says("parcels/in-")));
    let backup = tempfile::NamedTempFile::new().unwrap();
    assert_eq!(back_up(rig.folder.path(), None, backup.path()).await.unwrap().damaged_parcels, 1);

    fs::remove_dir(&file).and_then(|()| fs::rename(&aside, &file)).unwrap();
    assert!(rig.collect(&bob).await == parcels);
}

#[tokio::test]
async fn large_parcels_outlast_the_loss_of_the_whole_database() {
    let (mut rig, [alice, bob], parcels) = stopped_with(3, LARGE).await;
    rig.start().await;
    let outbound = rig.store(&alice, rig.internet_draft(0).sized(LARGE).parcel()).await;
    rig.stop().await;
    fs::remove_file(rig.file("awalad.db")).unwrap();
    rig.start().await;
    rig.tick().await;
    assert_eq!(rig.status().await.queues.outbound.bytes, outbound.len() as u64);
    assert_eq!(rig.deliver(&alice, &parcels[0]).await, Ok(Accepted::AlreadyHave));
    let collected = rig.collect(&bob).await;
    assert!(collected.len() == 3 && parcels.iter().all(|parcel| collected.contains(parcel)));
}

#[tokio::test]
async fn a_salvage_does_not_bring_back_a_parcel_that_was_collected() {
    let (mut rig, [_, bob], _) = stopped_with(1, LARGE).await;
    rig.start().await;
    rig.collect(&bob).await;
    rig.stop().await;
    assert_eq!(files(&rig).len(), 1);
    spoil(&rig, |bytes| bytes[..100].fill(0));
    rig.start().await;
    rig.tick().await;
    assert!(rig.collect(&bob).await.is_empty() && files(&rig).is_empty());
}

#[tokio::test]
async fn a_flipped_bit_in_a_files_name_loses_nothing() {
    let (mut rig, [_, bob], parcels) = stopped_with(1, LARGE).await;
    let name = file_of(&rig, &parcels[0]).file_name().unwrap().as_encoded_bytes().to_vec();
    spoil(&rig, |bytes| {
        let in_table = bytes.windows(name.len()).position(|part| part == name).unwrap();
        assert!(in_table < position(bytes, &name), "its index follows");
        bytes[in_table + name.len() - 1] ^= 1;
    });
    rig.start().await;
    rig.tick().await;
    assert!(rig.collect(&bob).await == parcels);
    let set_aside = rig.file("damaged-1.db");
    assert_eq!(rig.status().await.warnings, [Warning::DatabaseDamaged { set_aside }]);
}

#[tokio::test]
async fn a_backup_holds_them_by_itself() {
    let (mut rig, [_, bob], parcels) = stopped_with(2, LARGE).await;
    let backup = tempfile::NamedTempFile::new().unwrap();
    assert_eq!(back_up(rig.folder.path(), None, backup.path()).await.unwrap().damaged_parcels, 0);
    fs::remove_dir_all(rig.file("parcels")).unwrap();
    fs::copy(backup.path(), rig.file("awalad.db.restored")).unwrap();
    crate::store::finish_restoring(&rig.folder).await.unwrap();
    rig.start().await;
    assert!(rig.collect(&bob).await == parcels);
}

#[tokio::test]
async fn a_damaged_head_is_put_right_from_the_file() {
    let (mut rig, [_, bob], parcels) = stopped_with(1, LARGE).await;
    rig.start().await;
    rig.restart_after("UPDATE parcels SET head = zeroblob(length(head))".into()).await;
    assert!(super::flipped_bits::collect_patiently(&mut rig, &bob).await == parcels);
    assert_eq!(rig.status().await.warnings, []);
}

#[tokio::test]
async fn the_copies_that_failed_deliveries_have_left_are_queued_once() {
    let (mut rig, [_, bob], parcels) = stopped_with(1, LARGE).await;
    let copy = rig.file(&format!("parcels/in-{}-{}", bob.subject(), "0".repeat(16)));
    fs::write(copy, &parcels[0]).unwrap();
    spoil(&rig, Vec::clear);
    rig.start().await;
    assert!(rig.collect(&bob).await == parcels);
}

#[tokio::test]
async fn a_file_that_cannot_be_removed_is_reported_and_holds_up_no_other() {
    let (mut rig, [_, bob], parcels) = stopped_with(6, LARGE).await;
    rig.start().await;
    let stuck = file_of(&rig, &parcels[0]);
    rig.collect(&bob).await;
    fs::remove_file(&stuck).and_then(|()| fs::create_dir(&stuck)).unwrap();
    for _twice in 0..2 {
        assert!(rig.gateway.upkeep.tidy(&|| {}).await.is_err());
        assert_eq!(files(&rig), std::slice::from_ref(&stuck));
    }
}

#[tokio::test]
async fn a_file_whose_commit_is_lost_is_queued_again_unless_it_has_been_here() {
    let (mut rig, [alice, bob], collected) = stopped_with(1, LARGE).await;
    let collected_file = file_of(&rig, &collected[0]);
    rig.start().await;
    rig.collect(&bob).await;
    rig.tick().await;
    rig.stop().await;
    let earlier = fs::read(rig.file("awalad.db")).unwrap();
    rig.start().await;
    let parcel = rig.store(&alice, rig.draft(0, &bob).sized(LARGE).parcel()).await;
    rig.stop().await;
    fs::write(rig.file("awalad.db"), earlier).unwrap();
    fs::write(collected_file, &collected[0]).unwrap();
    rig.start().await;
    rig.tick().await;
    assert_eq!(
        rig.status().await.queues.local,
        QueueSize { parcels: 1, bytes: parcel.len() as u64 }
    );
    assert_eq!(rig.deliver(&alice, &parcel).await, Ok(Accepted::AlreadyHave));
    assert_eq!(files(&rig).len(), 1);
    assert!(rig.collect(&bob).await == [parcel]);
}

#[tokio::test]
async fn a_file_of_the_wrong_size_is_reported_before_anyone_reads_it() {
    let (mut rig, [_, bob], parcels) = stopped_with(3, LARGE).await;
    for (parcel, kept) in parcels.iter().zip([0, 300_000]) {
        fs::write(file_of(&rig, parcel), &parcel[..kept]).unwrap();
    }
    rig.start().await;
    rig.tick().await;
    let loss = Loss { cause: LossCause::Damaged, parcels: 2, detail: String::new() };
    assert_eq!(rig.status().await.warnings, [Warning::ParcelsLost(loss)]);
    assert!(rig.collect(&bob).await == parcels[2..]);
}

#[tokio::test]
async fn a_file_whose_size_cannot_be_read_is_kept_and_hides_no_other_fault() {
    let (mut rig, _, parcels) = stopped_with(2, LARGE).await;
    let [looped, missing] = [0, 1].map(|index| file_of(&rig, &parcels[index]));
    [&looped, &missing].into_iter().for_each(|path| fs::remove_file(path).unwrap());
    // Looking at a link to itself fails, as looking at a bad inode would.
    std::os::unix::fs::symlink(&looped, &looped).unwrap();
    rig.start().await;
    rig.tick().await;
    let status = rig.status().await;
    assert_eq!(status.queues.local.parcels, 1);
    assert!(matches!(status.warnings[..], [Warning::DiskUnreadable(_), Warning::ParcelsLost(_)]));
}
