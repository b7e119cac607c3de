//! The `wipe` command, and the files that it must leave alone.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::symlink;

use rustix::process::{Signal, kill_process};
use serde_json::json;

use crate::support::*;

/// Files that a gateway may have left, each of which may hold keys.
const COPIES: [&str; 13] = [
    "keys/identity-7.pem.partial",
    "tls-key.pem",
    "tls-key.pem.partial",
    "tunnel-client-token",
    "awalad.db.partial",
    "awalad.db.restored-journal",
    "awalad.db.salvaged",
    "damaged-2.db",
    "damaged-2.db-wal",
    "messages/messages.db-journal",
    "messages/restoring/messages.db",
    "messages/restoring/earlier/messages.db",
    "messages/set-aside-1/messages.db",
];

fn put(daemon: &Daemon, name: &str) {
    let path = daemon.path("data").join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, name).unwrap();
}

fn names_left(daemon: &Daemon) -> Vec<String> {
    files_below(&daemon.path("data")).into_keys().collect()
}

#[test]
fn a_gateway_that_runs_or_hangs_is_ended_and_the_next_one_is_new() {
    for hangs in [false, true] {
        let (mut daemon, alice, _, route) =
            pair("poweb.listen = ['http://127.0.0.1:0', 'https://127.0.0.1:0']");
        alice.send(&daemon, route.hello());
        let id = daemon.status()["id"].clone();
        daemon.run(&["wipe"]).assert_fails(2, "--yes");
        assert_eq!(daemon.status()["queues"]["local"]["parcels"], 1);
        if hangs {
            kill_process(daemon.pid(), Signal::STOP).unwrap();
        }
        assert_eq!(daemon.json(&["wipe", "--yes"]), json!({ "stopped": true, "left": [] }));
        assert_eq!(daemon.stop(Signal::TERM), None, "it was killed");
        assert_eq!(names_left(&daemon), ["lock"]);
        assert_eq!(daemon.json(&["wipe", "--yes"]), json!({ "stopped": false, "left": [] }));
        daemon.start();
        let status = daemon.status();
        assert!(
            status["id"] != id && status["nodes"] == 0 && status["warnings"] == json!([]),
            "{status}"
        );
    }
}

#[test]
fn every_copy_of_a_key_is_overwritten_and_other_peoples_files_stay() {
    let mut daemon = Daemon::with("").started();
    daemon.stop(Signal::KILL);
    Messages::create(&daemon.path("data"), &["Alice"]).add(1, "words", b"content");
    let foreign = [
        "awalad.db.notes",
        "damaged-roof.db",
        "keys/house.pem",
        "letter.txt",
        "messages/files/photo.jpg",
        "messages/from-mum.txt",
        "tls-certificate.pem/inside",
    ];
    // This also damages the database.
    COPIES.iter().chain(&foreign).chain(&["awalad.db"]).for_each(|name| put(&daemon, name));
    let live = ["keys/identity-1.pem", "awalad.db", "awalad.db-wal", "messages/messages.db"];
    // An open file can still be read once it has been removed.
    let open = |name| (name, File::open(daemon.path("data").join(name)).unwrap());
    let secrets: Vec<_> = COPIES.iter().chain(&live).map(open).collect();

    daemon.json(&["wipe", "--yes"]);
    for (name, mut file) in secrets {
        let mut content = Vec::new();
        file.read_to_end(&mut content).unwrap();
        assert!(!content.is_empty() && content.iter().all(|byte| *byte == 0), "{name}");
    }
    let mut left = files_below(&daemon.path("data"));
    left.remove("lock");
    assert_eq!(left, foreign.map(|name| (name.into(), name.into())).into());
}

#[test]
fn links_are_reported_and_not_followed() {
    let mut daemon = Daemon::with("").started();
    daemon.stop(Signal::TERM);
    let outside = Messages::create(&daemon.path("outside"), &["Alice"]);
    symlink(outside.add(1, "words", b"content"), daemon.path("data/tls-key.pem")).unwrap();
    symlink(&outside.folder, daemon.path("data/messages")).unwrap();
    let before = files_below(&outside.folder);
    let outcome = daemon.run(&["wipe", "--yes"]);
    outcome.assert_fails(1, "may still be readable");
    assert_eq!(outcome.stdout.matches(outside.folder.to_str().unwrap()).count(), 2, "{outcome:?}");
    assert!(files_below(&outside.folder) == before);
    assert_eq!(names_left(&daemon), ["lock"]);
}

#[test]
fn a_folder_in_which_no_gateway_has_run_is_refused() {
    let daemon = Daemon::with("");
    daemon.run(&["wipe", "--yes"]).assert_fails(1, "no gateway has run here");
    put(&daemon, "tls-key.pem");
    daemon.run(&["wipe", "--yes"]).assert_fails(1, "no gateway has run here");
    assert_eq!(names_left(&daemon), ["tls-key.pem"]);
}

#[test]
fn a_wipe_that_was_cut_short_is_finished_by_the_next_start_or_restore() {
    let mut daemon = Daemon::with("").started();
    let file = &daemon.path("backup").display().to_string();
    let id = daemon.json(&["backup", file])["id"].clone();
    for restores in [false, true] {
        daemon.stop(Signal::TERM);
        Messages::create(&daemon.path("data"), &["Alice"]).add(1, "words of Alice", b"content");
        put(&daemon, "awalad.wiping");
        daemon.run(&["backup", file]).assert_fails(1, "being wiped");
        if restores {
            daemon.json(&["restore", file]);
        }
        daemon.start();
        assert_eq!(daemon.status()["id"] == id, restores);
        assert!(
            !daemon.path("data/messages").exists() && !daemon.path("data/awalad.wiping").exists()
        );
    }
}

#[test]
fn the_keys_go_even_if_the_folders_holder_cannot_be_ended() {
    let mut daemon = Daemon::with("").started();
    fs::remove_file(daemon.path("data/control.sock")).unwrap();
    let outcome = daemon.run(&["wipe", "--yes"]);
    outcome.assert_fails(1, "not finished");
    assert!(outcome.stdout.contains("stop every awalad"), "{outcome:?}");
    assert!(!daemon.path("data/keys").exists() && daemon.path("data/awalad.wiping").exists());
    daemon.restart(Signal::KILL);
    assert_eq!(daemon.status()["warnings"], json!([]));
}
