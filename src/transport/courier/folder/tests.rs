//! Reading and writing a stick, for which a temporary folder stands in.

use std::fs;
use std::os::unix::fs::symlink;

use tempfile::TempDir;

use super::{Addressing, FileKind, Folder, NodeId, Order};

const HOME: NodeId = NodeId([0xaa; 32]);
const RELAY: NodeId = NodeId([0xbb; 32]);
const UP: Addressing = Addressing { sender: HOME, recipient: RELAY };
const INBOX: &str = "awala/bbbbbbbb/aaaaaaaa";

fn stick() -> (TempDir, Folder) {
    let directory = TempDir::new().unwrap();
    let folder = Folder::open(directory.path()).unwrap();
    (directory, folder)
}

fn contents(folder: &mut Folder) -> Vec<Vec<u8>> {
    let count = folder.list(&[RELAY]).unwrap().len();
    (0..count).map(|index| folder.read(index).unwrap()).collect()
}

#[test]
fn only_whole_files_of_ours_are_listed_and_only_ours_are_cleared() {
    let (directory, mut folder) = stick();
    folder.write(UP, FileKind::Cargo, b"cargo").unwrap();
    let (inbox, outside) = (directory.path().join(INBOX), directory.path().join("secret"));
    fs::write(&outside, "secret").unwrap();
    fs::write(inbox.join("01234567.tmp"), "pulled out").unwrap();
    fs::write(inbox.join("holiday.cgo"), "a stranger's").unwrap();
    fs::create_dir(inbox.join("11111111.cgo")).unwrap();
    symlink(&outside, inbox.join("22222222.cgo")).unwrap();
    assert_eq!(contents(&mut folder), [b"cargo"]);
    assert!(folder.list(&[HOME]).unwrap().is_empty());

    folder.carry_out(Order::Clear(UP), &[]).unwrap();
    let mut left: Vec<_> =
        fs::read_dir(inbox).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    left.sort();
    assert_eq!(left, ["11111111.cgo", "22222222.cgo", "holiday.cgo"]);
}

#[test]
fn names_may_come_back_in_capitals() {
    let (directory, mut folder) = stick();
    let inbox = directory.path().join(INBOX.to_uppercase());
    fs::create_dir_all(&inbox).unwrap();
    fs::write(inbox.join("ABCDEF01.CCA"), "old").unwrap();
    assert_eq!(folder.list(&[RELAY]).unwrap(), [FileKind::Cca]);
    folder.carry_out(Order::Remove(0), &[]).unwrap();
    folder.write(UP, FileKind::Cca, b"new").unwrap();
    assert_eq!(contents(&mut folder), [b"new"]);
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 1);
}

#[test]
fn a_link_in_place_of_any_folder_is_not_followed() {
    for depth in 0..3 {
        let (directory, mut folder) = stick();
        folder.write(UP, FileKind::Cargo, b"cargo").unwrap();
        let inbox = directory.path().join(INBOX);
        let (linked, outside) =
            (inbox.ancestors().nth(depth).unwrap(), directory.path().join("out"));
        fs::rename(linked, &outside).unwrap();
        symlink(&outside, linked).unwrap();
        assert!(contents(&mut folder).is_empty());
        folder.clear(UP).unwrap();
        assert!(folder.write(UP, FileKind::Cargo, b"more").is_err());
        assert_eq!(fs::read_dir(inbox).unwrap().count(), 1);
    }
}

#[test]
fn the_awala_folder_itself_serves_as_the_stick() {
    let (directory, folder) = stick();
    folder.write(UP, FileKind::Cargo, b"cargo").unwrap();
    let mut inner = Folder::open(&directory.path().join("awala/")).unwrap();
    inner.write(UP, FileKind::Cargo, b"cargo").unwrap();
    assert_eq!(contents(&mut inner), [b"cargo"; 2]);
    assert!(!directory.path().join("awala/awala").exists());

    // A stick that was mounted under that name has always had its own folder inside.
    let labelled = directory.path().join("media/AWALA");
    fs::create_dir_all(&labelled).unwrap();
    fs::rename(directory.path().join("awala"), labelled.join("awala")).unwrap();
    assert_eq!(contents(&mut Folder::open(&labelled).unwrap()).len(), 2);
}

#[test]
fn a_stick_that_a_release_wrote_is_read() {
    let released = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released/309945b");
    let manifest = fs::read(format!("{released}/manifest.json")).unwrap();
    let manifest: serde_json::Value = serde_json::from_slice(&manifest).unwrap();
    let mut folder = Folder::open(format!("{released}/stick").as_ref()).unwrap();
    for role in ["private", "internet"] {
        let id = manifest[role]["id"].as_str().unwrap();
        assert!(folder.list(&[id.parse().unwrap()]).unwrap().contains(&FileKind::Cargo));
        let file = folder.read(0).unwrap();
        assert_eq!(crate::message::Ramf::decode(&file).unwrap().header.recipient_id, id);
    }
}
