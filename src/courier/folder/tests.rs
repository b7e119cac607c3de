use std::fs;
use std::os::unix::fs::symlink;

use tempfile::TempDir;

use super::{Folder, Item, NodeId, Order};

const HOME: NodeId = NodeId([0xaa; 32]);
const RELAY: NodeId = NodeId([0xbb; 32]);
const INBOX: &str = "awala/bbbbbbbb/aaaaaaaa";

fn stick() -> (TempDir, Folder) {
    let directory = TempDir::new().unwrap();
    let folder = Folder::open(directory.path()).unwrap();
    (directory, folder)
}

fn contents(folder: &mut Folder) -> Vec<Vec<u8>> {
    let count = folder.list(&[RELAY]).unwrap().len();
    (0..count).map(|place| folder.read(place).unwrap()).collect()
}

#[test]
fn only_whole_files_of_ours_are_listed_and_only_ours_are_cleared() {
    let (directory, mut folder) = stick();
    folder.write([HOME, RELAY], Item::Cargo, b"cargo").unwrap();
    let (inbox, outside) = (directory.path().join(INBOX), directory.path().join("secret"));
    fs::write(&outside, "secret").unwrap();
    fs::write(inbox.join("01234567.tmp"), "pulled out").unwrap();
    fs::write(inbox.join("holiday.cgo"), "a stranger's").unwrap();
    fs::create_dir(inbox.join("11111111.cgo")).unwrap();
    symlink(&outside, inbox.join("22222222.cgo")).unwrap();
    assert_eq!(contents(&mut folder), [b"cargo"]);
    assert!(folder.list(&[HOME]).unwrap().is_empty());

    folder.carry_out(Order::Clear([HOME, RELAY]), &[]).unwrap();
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
    assert_eq!(folder.list(&[RELAY]).unwrap(), [Item::Cca]);
    folder.carry_out(Order::Remove(0), &[]).unwrap();
    folder.write([HOME, RELAY], Item::Cca, b"new").unwrap();
    assert_eq!(contents(&mut folder), [b"new"]);
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 1);
}

#[test]
fn a_link_in_place_of_any_folder_is_not_followed() {
    for depth in 0..3 {
        let (directory, mut folder) = stick();
        folder.write([HOME, RELAY], Item::Cargo, b"cargo").unwrap();
        let inbox = directory.path().join(INBOX);
        let (linked, outside) =
            (inbox.ancestors().nth(depth).unwrap(), directory.path().join("out"));
        fs::rename(linked, &outside).unwrap();
        symlink(&outside, linked).unwrap();
        assert!(contents(&mut folder).is_empty());
        folder.clear([HOME, RELAY]).unwrap();
        assert!(folder.write([HOME, RELAY], Item::Cargo, b"more").is_err());
        assert_eq!(fs::read_dir(inbox).unwrap().count(), 1);
    }
}
