//! What `backup` and `restore` do with accounts, messages and their files.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{CWD, Mode, mkfifoat};
use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

/// A stopped gateway that has these accounts, and one message whose text is `words`.
fn home_with(accounts: &[&str], words: &str) -> (Daemon, Messages) {
    let mut daemon = Daemon::with("").started();
    daemon.stop(Signal::TERM);
    let messages = Messages::create(&daemon.path("data"), accounts);
    messages.add(1, words, &noise(200_000));
    (daemon, messages)
}

fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::fill(&mut bytes);
    bytes
}

fn path_in(daemon: &Daemon, name: &str) -> String {
    daemon.path(name).display().to_string()
}

/// Has every command run in a shell, after `setup`.
fn run_after(daemon: &mut Daemon, setup: &str) {
    daemon.wrapper = ["sh", "-c", &format!("{setup} && exec \"$@\""), "sh"].map(Into::into).into();
}

#[test]
fn accounts_and_files_are_restored_and_the_gateways_database_keeps_none_of_them() {
    let (source, messages) = home_with(&["Alice", "Bob"], "words of Alice");
    messages.add(2, "an empty file", b"");
    let receiving = File::options().write(true).open(messages.add(3, "a third", b"")).unwrap();
    receiving.write_all_at(&noise(100_000), 10_000_001).unwrap();
    receiving.set_len(30_000_000).unwrap();
    fs::write(messages.file(4), "a leftover").unwrap();
    let file = &path_in(&source, "backup");
    assert!(source.run(&["backup", file]).stdout.contains("has 2 accounts"));
    assert_eq!(source.json(&["backup", file])["accounts"], 2, "it replaces the first");
    assert!(fs::metadata(file).unwrap().len() < 1_000_000, "holes take no room");

    let target = Daemon::with("");
    let report = target.json(&["restore", file]);
    assert_eq!((&report["accounts"], &report["warnings"]), (&json!(2), &json!([])));
    let restored = Messages::within(&target.path("data"));
    let mut expected = files_below(&messages.folder);
    expected.retain(|name, content| !name.ends_with("journal") && content != b"a leftover");
    expected.insert("restored".into(), Vec::new());
    assert!(files_below(&restored.folder) == expected);
    assert!(fs::metadata(restored.file(3)).unwrap().blocks() < 2000);
    assert!(!restored.folder.join("restoring").exists());

    fs::remove_dir_all(&restored.folder).unwrap();
    assert!(!is_on_disk(&target.path("data"), "words of Alice"));
    let size = |daemon: &Daemon| fs::metadata(daemon.path("data/awalad.db")).unwrap().len();
    assert!(size(&target) < size(&source) + 50_000);
}

#[test]
fn a_file_larger_than_the_memory_allowed_is_backed_up_and_restored() {
    let (mut source, messages) = home_with(&["Alice"], "words");
    let content = noise(1_000_000).repeat(48);
    messages.add(2, "a video", &content);
    let (mut target, file) = (Daemon::with(""), &path_in(&source, "backup"));
    for daemon in [&mut source, &mut target] {
        run_after(daemon, "ulimit -d 32768");
    }
    source.json(&["backup", file]);
    target.json(&["restore", file]);
    assert!(fs::read(Messages::within(&target.path("data")).file(2)).unwrap() == content);
}

#[test]
fn messages_that_are_deleted_during_a_backup_are_not_in_it() {
    let (source, messages) = home_with(&["Alice"], "words to keep");
    // The backup waits at this pipe, after its snapshot, for as long as the test holds it open.
    let pipe = messages.add(2, "words to forget", b"");
    fs::remove_file(&pipe).unwrap();
    mkfifoat(CWD, &pipe, Mode::RWXU).unwrap();
    let unlinked = messages.add(3, "more words to forget", b"content");
    let file = &path_in(&source, "backup");
    std::thread::scope(|scope| {
        let backup = scope.spawn(|| source.json(&["backup", file]));
        let pipe = File::options().write(true).open(&pipe).unwrap();
        messages.sql("DELETE FROM messages WHERE id > 1");
        fs::remove_file(unlinked).unwrap();
        drop(pipe);
        assert_eq!(backup.join().unwrap()["warnings"], json!([]));
    });
    let target = Daemon::with("");
    target.json(&["restore", file]);
    assert_eq!(Messages::within(&target.path("data")).texts(), ["words to keep"]);
    assert!(!is_on_disk(&target.path("data"), "words to forget"));
}

#[test]
fn a_backup_that_is_cut_or_damaged_changes_nothing() {
    let (source, _) = home_with(&["Alice"], "words of Alice");
    let file = &path_in(&source, "backup");
    source.json(&["backup", file]);
    let whole = fs::read(file).unwrap();
    let (target, _) = home_with(&["Carol"], "words of Carol");
    let before = files_below(&target.path("data"));

    let page_size = usize::from(u16::from_be_bytes([whole[16], whole[17]]));
    let database = page_size * u32::from_be_bytes(whole[28..32].try_into().unwrap()) as usize;
    let end = whole.len();
    for place in
        [database, database + 1, database + 9, database + 99_000, end - 500, end - 40, end - 1]
    {
        let mut flipped = whole.clone();
        flipped[place] ^= 1;
        for content in [&flipped, &whole[..place]] {
            fs::write(file, content).unwrap();
            target.run(&["restore", file, "--force"]).assert_fails(1, "not a whole backup");
            assert!(files_below(&target.path("data")) == before, "at {place}");
        }
    }
}

#[test]
fn what_is_damaged_is_reported_the_rest_is_saved_and_the_earlier_backup_stays() {
    fn scribble(messages: &Messages, position: u64) {
        let database = File::options().write(true).open(messages.database()).unwrap();
        database.write_all_at(&[0xff; 16], position).unwrap();
    }
    // Each has a fault, the words that report it, and whether the first file is saved all the same.
    let cases: [(fn(&Messages), _, _); 8] = [
        (|it| drop(it.sql("UPDATE messages SET checksum = 1")), "01 is damaged", true),
        (|it| drop(it.sql("UPDATE accounts SET all_keys = '1'")), "key has changed", true),
        (|it| fs::remove_file(it.add(2, "lost", b"")).unwrap(), "02 is left out", true),
        (
            |it| {
                fs::remove_file(it.add(2, "unreadable", b"")).unwrap();
                fs::create_dir(it.file(2)).unwrap();
            },
            "02 is left out",
            true,
        ),
        (|it| scribble(it, 0), "messages.db is damaged", true),
        (|it| scribble(it, 6 * 4096), "messages.db is damaged", true),
        (
            |it| drop(it.sql("INSERT INTO messages (id, file) VALUES (2, '../../lock')")),
            "messages.db is damaged",
            true,
        ),
        (|it| fs::remove_file(it.database()).unwrap(), "messages.db is left out", false),
    ];
    let (source, messages) = home_with(&["Alice"], "words");
    let (earlier, new) = (&path_in(&source, "earlier"), &path_in(&source, "new"));
    let id = source.json(&["backup", earlier])["id"].clone();
    let sound = fs::read(earlier).unwrap();
    for (damage, words, is_file_saved) in cases {
        fs::remove_dir_all(&messages.folder).unwrap();
        Messages::create(&source.path("data"), &["Alice"]).add(1, "words", b"content");
        damage(&messages);
        source.run(&["backup", earlier]).assert_fails(1, words);
        assert!(fs::read(earlier).unwrap() == sound);
        let outcome = source.run(&["backup", new]);
        assert!(outcome.code == Some(1) && outcome.stderr.contains(words), "{outcome:?}");

        let target = Daemon::with("");
        Messages::create(&target.path("data"), &["Carol"]).add(1, "words of Carol", b"other");
        let report = target.json(&["restore", new, "--force"]);
        assert!(report["id"] == id && report["warnings"].to_string().contains(words), "{report}");
        let saved = fs::read(Messages::within(&target.path("data")).file(1)).ok();
        assert_eq!(saved, is_file_saved.then(|| b"content".into()));
        let aside = Messages { folder: report["set_aside"].as_str().unwrap().into() };
        assert_eq!(aside.texts(), ["words of Carol"]);
        fs::remove_file(new).unwrap();
    }
}

#[test]
fn a_forced_restore_erases_the_accounts_that_it_replaces_and_sets_others_aside() {
    let (source, messages) = home_with(&["Alice"], "words of Alice");
    let (with, without) = (&path_in(&source, "with"), &path_in(&source, "without"));
    source.json(&["backup", with]);
    fs::remove_dir_all(&messages.folder).unwrap();
    assert_eq!(source.json(&["backup", without])["accounts"], 0);

    let target = Daemon::with("");
    target.json(&["restore", without]);
    assert!(!target.path("data/messages").exists());
    let target = Daemon::with("");
    let live = Messages::create(&target.path("data"), &["Carol"]);
    let carols = live.add(7, "words of Carol", b"content");
    target.run(&["restore", with]).assert_fails(1, "--force");
    assert!(target.run(&["restore", with, "--force"]).stdout.contains("have been replaced"));
    assert!(!carols.exists() && !is_on_disk(&target.path("data"), "words of Carol"));

    let told = target.run(&["restore", without, "--force"]).stdout;
    let aside = Messages { folder: live.folder.join("set-aside-1") };
    assert!(
        told.contains("no accounts") && told.contains(aside.folder.to_str().unwrap()),
        "{told}"
    );
    assert!(!live.database().exists() && aside.file(1).exists());
    assert_eq!(aside.texts(), ["words of Alice"]);
}

#[test]
fn a_backup_that_outgrows_its_file_system_says_so_and_leaves_nothing() {
    let (mut source, messages) = home_with(&["Alice"], "words");
    messages.add(2, "a video", &noise(5_000_000));
    run_after(&mut source, "trap '' XFSZ && ulimit -f 4000");
    fs::create_dir(source.path("stick")).unwrap();
    source.run(&["backup", &path_in(&source, "stick/backup")]).assert_fails(1, "4 GiB on FAT");
    assert!(files_below(&source.path("stick")).is_empty());
}

#[test]
fn a_backup_says_whose_file_is_missing() {
    let daemon = Daemon::with("").started();
    let (alice, _bob) = Account::pair(&daemon);
    alice.json(&["contacts", "rename", "Bob", "Robert"]);
    fs::write(daemon.path("photo"), "content").unwrap();
    alice.json(&["send", "Robert", "--file", &path_in(&daemon, "photo")]);
    let files = fs::read_dir(daemon.path("data/messages/files")).unwrap();
    files.for_each(|file| drop(fs::remove_file(file.unwrap().path())));
    let backup = daemon.run(&["backup", &path_in(&daemon, "backup")]);
    assert!(backup.stderr.contains("account Alice, with the contact Robert"), "{backup:?}");
}
