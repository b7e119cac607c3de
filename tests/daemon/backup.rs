//! The `backup` and `restore` commands, and the files that they must refuse to replace.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::support::*;

#[test]
fn a_backup_taken_under_load_restores_elsewhere_with_its_keys() {
    let (daemon, alice, bob, route) = pair("");
    let before = [route.hello(), route.sized(3_000_000)].map(|parcel| alice.send(&daemon, parcel));
    daemon.json(&["key", "rotate"]);
    daemon.json(&["nodes", "revoke", &key(2).id().to_string()]);
    let file = daemon.path("it's a backup");
    let file = file.to_str().unwrap();
    fs::write(daemon.path("data/tunnel-client-token"), "a token").unwrap();
    let mut during = Vec::new();
    std::thread::scope(|scope| {
        let backup = scope.spawn(|| daemon.json(&["backup", file]));
        while !backup.is_finished() {
            during.push(alice.send(&daemon, route.hello()));
        }
    });
    assert_eq!(fs::metadata(file).unwrap().permissions().mode() & 0o777, 0o600);

    let mut elsewhere = Daemon::with("");
    assert_eq!(elsewhere.json(&["restore", file])["id"], daemon.status()["id"]);
    assert_eq!(fs::read(elsewhere.path("data/tunnel-client-token")).unwrap(), b"a token");
    elsewhere.start();
    assert_eq!(elsewhere.status()["id"], daemon.status()["id"]);
    // Parcels went on coming after the snapshot, so what is queued for each node may differ.
    let registrations = |daemon: &Daemon| {
        let nodes = daemon.json(&["nodes", "list"]).as_array().unwrap().clone();
        let fields = ["id", "registered_at", "expires_at", "revoked"];
        nodes.iter().map(|node| fields.map(|field| node[field].clone())).collect::<Vec<_>>()
    };
    assert_eq!(registrations(&elsewhere), registrations(&daemon));
    assert_eq!(alice.deliver(&elsewhere, &before[0]).status, 202);
    let collected = bob.collect(&elsewhere);
    assert!(collected[..2] == before && during.starts_with(&collected[2..]));
}

#[test]
fn restore_overwrites_only_when_told_to_and_only_with_a_sound_backup() {
    let (mut source, alice, bob, route) = pair("");
    let parcel = alice.send(&source, route.sized(100_000));
    source.stop(Signal::KILL);
    let (file, cut) = (source.path("backup"), source.path("cut"));
    let (file, cut) = (file.to_str().unwrap(), cut.to_str().unwrap());
    let restored_id = source.json(&["backup", file])["id"].clone();
    fs::write(cut, &fs::read(file).unwrap()[..50_000]).unwrap();

    let mut target = Daemon::with("").started();
    let own_id = target.json(&["key", "rotate"])["id"].clone();
    target.run(&["restore", file, "--force"]).assert_fails(1, "in use by another awalad");
    target.stop(Signal::KILL);
    target.run(&["restore", file]).assert_fails(1, "--force");
    for wrong in
        [cut, &vector("kotlin/manifest.json"), source.path("data/awalad.db").to_str().unwrap()]
    {
        target.run(&["restore", wrong, "--force"]).assert_fails(1, "not a whole backup");
    }
    target.start();
    assert_eq!(target.status()["id"], own_id);

    target.stop(Signal::KILL);
    target.json(&["restore", file, "--force"]);
    target.start();
    assert_eq!((target.status()["id"].clone(), bob.collect(&target)), (restored_id, vec![parcel]));
}

#[test]
fn a_backup_replaces_nothing_but_an_earlier_backup() {
    let daemon = Daemon::with("");
    daemon
        .run(&["backup", daemon.path("backup").to_str().unwrap()])
        .assert_fails(1, "no gateway has run here");
    let daemon = daemon.started();
    daemon
        .run(&["backup", daemon.path("awalad.toml").to_str().unwrap()])
        .assert_fails(1, "not an earlier backup");
    let again = [(); 2].map(|()| daemon.json(&["backup", daemon.path("backup").to_str().unwrap()]));
    assert_eq!(again[0], again[1]);
    daemon
        .run(&["backup", daemon.path("data/awalad.db").to_str().unwrap()])
        .assert_fails(1, "outside the data");
    daemon
        .run(&["backup", daemon.folder.path().to_str().unwrap()])
        .assert_fails(1, "not a regular file");
}

#[test]
fn a_backup_does_not_replace_another_gateways_files_or_a_copy_of_its_database() {
    let (daemon, mut other) = (Daemon::with("").started(), Daemon::with("").started());
    other.stop(Signal::TERM);
    fs::copy(other.path("data/awalad.db"), other.path("copy.db")).unwrap();
    for name in ["data/awalad.db", "data/lock", "copy.db"] {
        let before = fs::read(other.path(name)).unwrap();
        let outcome = daemon.run(&["backup", other.path(name).to_str().unwrap()]);
        outcome.assert_fails(1, "not an earlier backup");
        assert!(fs::read(other.path(name)).unwrap() == before);
    }
}

#[test]
fn a_key_that_cannot_sign_neither_starts_nor_goes_into_a_backup() {
    for name in ["data/keys/identity-1.pem", "data/tls-key.pem"] {
        let mut daemon = Daemon::with("poweb.listen = 'https://127.0.0.1:0'").started();
        daemon.stop(Signal::TERM);
        let (label, mut der) = {
            let pem = fs::read(daemon.path(name)).unwrap();
            der::pem::decode_vec(&pem).map(|(label, der)| (label.to_owned(), der)).unwrap()
        };
        // In an RSA key this is in the exponent for the second prime, which nothing else checks.
        let place = der.len().saturating_sub(200).max(50);
        der[place] ^= 1;
        fs::write(
            daemon.path(name),
            der::pem::encode_string(&label, Default::default(), &der).unwrap(),
        )
        .unwrap();
        daemon.run(&["run"]).assert_fails(1, name);
        daemon.run(&["backup", daemon.path("backup").to_str().unwrap()]).assert_fails(1, name);
        assert!(!daemon.path("backup").exists());
    }
}

#[test]
fn damage_that_hides_rows_from_a_backup_is_reported_and_spares_the_earlier_one() {
    let mut daemon = Daemon::with("").started();
    let (alice, bob) = (App::register(&daemon, 0), App::register(&daemon, 1));
    alice.send(&daemon, bob.authorize(&alice).hello());
    daemon.stop(Signal::TERM);
    let [earlier, new] = ["earlier", "new"].map(|name| daemon.path(name).display().to_string());
    daemon.json(&["backup", &earlier]);
    let database = daemon.path("data/awalad.db");
    // This table has no index, so nothing misses its row once its page says that it has none.
    change_database_at(&database, "INSERT INTO carried_discards VALUES (CAST('landmark' AS BLOB))");
    let mut bytes = fs::read(&database).unwrap();
    let page = bytes.windows(8).position(|window| window == b"landmark").unwrap() / 1024 * 1024;
    bytes[page + 3..page + 5].fill(0);
    fs::write(&database, &bytes).unwrap();
    daemon.run(&["backup", &earlier]).assert_fails(1, "keep it, and back up to a new file");
    let flawed = daemon.run(&["backup", &new]);
    assert!(flawed.code == Some(1) && flawed.stderr.contains("may lack something"), "{flawed:?}");

    fs::write(&database, [&[0x55; 100], &bytes[100..]].concat()).unwrap();
    let unreadable = daemon.path("unreadable").display().to_string();
    daemon.run(&["backup", &unreadable]).assert_fails(1, "start the gateway, which repairs it");
}
