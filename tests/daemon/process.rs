//! Starting and stopping the daemon, its data folder and the repair of its database, and its log.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::process::{Signal, kill_process};

use crate::support::*;

/// Returns every path under `folder`, with the content of each regular file.
fn contents(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let mut found = Vec::new();
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            found.extend(contents(&path));
        }
        found.push((
            path.clone(),
            if path.is_file() { fs::read(path).unwrap() } else { Vec::new() },
        ));
    }
    found.sort();
    found
}

/// Runs SQL on the database of a daemon that is stopped.
pub fn change_database(daemon: &Daemon, sql: &'static str) {
    change_database_at(&daemon.path("data/awalad.db"), sql);
}

#[test]
fn a_signal_closes_collections_with_4000_finishes_uploads_and_exits_with_0() {
    const GRACE_PERIOD: Duration = Duration::from_secs(3);
    let attempt = |signal| {
        let (mut daemon, alice, bob, route) = pair("");
        let (id, parcel) = (daemon.status()["id"].clone(), route.hello());
        let mut collection = Collection::open(&daemon, &[&alice], &[]);
        let length = format!("Content-Length: {}", parcel.len());
        let headers = [PARCEL_TYPE, &alice.countersign(&parcel), &length, "Expect: 100-continue"];
        let [mut upload, stalled] = [(); 2].map(|()| daemon.begin("POST /v1/parcels", &headers));
        for stream in [&upload, &stalled] {
            assert_eq!(Response::read(stream).unwrap().status, 100);
        }

        let signalled_at = Instant::now();
        kill_process(daemon.pid(), signal).unwrap();
        let ending = collection.event();
        let response = upload.write_all(&parcel).and_then(|()| Response::read(upload));
        // The daemon rightly cuts off an upload that a busy machine has delayed for this long.
        if response.is_err() && signalled_at.elapsed() >= GRACE_PERIOD {
            return None;
        }
        assert_eq!(ending, Event::Closed(4000));
        assert_eq!(response.unwrap().status, 202);
        assert_eq!(daemon.stop(signal), Some(0));
        daemon.start();
        assert_eq!((bob.collect(&daemon), daemon.status()["id"].clone()), (vec![parcel], id));
        Some(())
    };
    for signal in [Signal::TERM, Signal::INT] {
        until("an upload to finish within the grace period", || attempt(signal));
    }
}

#[test]
fn a_taken_port_a_locked_folder_and_a_stopped_daemon_each_get_one_line() {
    let mut daemon = Daemon::with("").started();
    let rival = Daemon::with(&format!("poweb.listen = 'http://{}'", daemon.address()));
    rival
        .run(&["run"])
        .assert_fails(1, "already in use; stop the program that has it, or change poweb.listen");
    daemon.run(&["run"]).assert_fails(1, "in use by another awalad; stop that one");
    daemon.status();

    daemon.stop(Signal::KILL);
    for command in [&["status"][..], &["ping"], &["nodes", "list"], &["parcels", "list"]] {
        daemon.run(command).assert_fails(1, "start it with `awalad run`");
    }
    Daemon::with("").run(&["status"]).assert_fails(1, "not running");
    Daemon::with("data_dir = 'awalad.toml'").run(&["run"]).assert_fails(1, "set data_dir");
}

#[test]
fn the_data_folder_is_private_wherever_it_is() {
    let name = format!("{}/it's a ?very# long %41 path", "x".repeat(120));
    let mut daemon =
        Daemon::with(&format!("data_dir = \"{name}\"\npoweb.listen = 'https://127.0.0.1:0'"));
    fs::create_dir_all(daemon.path(&name)).unwrap();
    fs::set_permissions(daemon.path(&name), fs::Permissions::from_mode(0o777)).unwrap();
    daemon.start();
    daemon.json(&["ping"]);
    let paths: Vec<_> =
        contents(&daemon.path(&name[..120])).into_iter().map(|(path, _)| path).collect();
    assert!(paths.contains(&daemon.path(&name).join("awalad.db")));
    for path in paths {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0, "{}", path.display());
    }
}

#[test]
fn a_database_from_a_newer_release_is_refused_untouched() {
    let (mut daemon, alice, _, route) = pair("");
    alice.send(&daemon, route.hello());
    daemon.stop(Signal::TERM);
    change_database(
        &daemon,
        "INSERT INTO _sqlx_migrations VALUES (9999, 'later', '', true, x'', 0)",
    );
    let before = contents(&daemon.path("data"));
    daemon.run(&["run"]).assert_fails(1, "newer release");
    assert!(contents(&daemon.path("data")) == before);
}

#[test]
fn a_parcel_that_is_not_whole_ends_one_collection_and_is_dropped_with_a_warning() {
    let (mut daemon, alice, bob, route) = pair("");
    let [broken, sound] =
        [route.sized(200_000), route.hello()].map(|parcel| alice.send(&daemon, parcel));
    daemon.stop(Signal::TERM);
    change_database(&daemon, "DELETE FROM chunks");
    daemon.start();
    assert_eq!(Collection::open(&daemon, &[&bob], &[]).event(), Event::Closed(4000));
    assert_eq!(bob.collect(&daemon), [sound]);
    assert!(daemon.status()["warnings"][0].as_str().unwrap().contains("damaged"));
    assert!(
        bob.collect(&daemon).is_empty()
            && alice.send(&daemon, broken.clone()) == bob.collect(&daemon)[0]
    );
}

/// Has `app` fill the outbound queue until the database is too large to be checked at the start.
fn enlarge_database(daemon: &Daemon, app: &App) {
    let route = app.route_to_internet();
    (0..18).for_each(|_| drop(app.send(daemon, route.sized(250_000))));
}

/// Stops the daemon, damages its large database, and starts it again. `spoil` gets the file and the
/// position of `landmark` in it.
fn spoil_large_database(daemon: &mut Daemon, landmark: &[u8], spoil: fn(&mut [u8], usize)) {
    daemon.stop(Signal::TERM);
    let mut bytes = fs::read(daemon.path("data/awalad.db")).unwrap();
    let place = bytes.windows(landmark.len()).position(|part| part == landmark).unwrap();
    spoil(&mut bytes, place);
    assert!(bytes.len() > 4 << 20);
    fs::write(daemon.path("data/awalad.db"), bytes).unwrap();
    daemon.start();
}

#[test]
fn damage_met_while_serving_closes_with_1011_and_is_repaired_in_place() {
    let (mut daemon, alice, bob, route) = pair("");
    let [broken, sound] =
        [route.sized(250_000), route.hello()].map(|parcel| alice.send(&daemon, parcel));
    enlarge_database(&daemon, &alice);
    spoil_large_database(&mut daemon, &broken[broken.len() - 32..], |bytes, end| {
        bytes[end - 50_000..end].fill(0);
    });
    assert_eq!(Collection::open(&daemon, &[&bob], &[]).event(), Event::Closed(1011));
    until("the repair", || (daemon.urls().len() == 2).then_some(()));
    assert_eq!(bob.collect(&daemon), [sound]);
    assert!(daemon.status()["warnings"][0].as_str().unwrap().contains("damaged"));
}

#[test]
fn a_row_with_a_flipped_size_can_be_listed_and_deleted() {
    let (mut daemon, alice, _, route) = pair("");
    // A row's overflow pages take 1,020 bytes each. What is left over stays in its first page, and at
    // this length that includes all of the landmark.
    let padding = 1020 + 400 - route.sized(300).len() % 1020;
    let [_, small] = [250_000, 300 + padding].map(|size| alice.send(&daemon, route.sized(size)));
    enlarge_database(&daemon, &alice);
    let size = u16::try_from(small.len()).unwrap().to_be_bytes();
    spoil_large_database(&mut daemon, &[&size, &small[..40]].concat(), |bytes, at| {
        bytes[at] ^= 0x80
    });
    assert_eq!(daemon.json(&["parcels", "list"]).as_array().unwrap().len(), 20);
    assert_eq!(daemon.json(&["parcels", "delete", "--all"])["deleted"], 20);
    assert_eq!(daemon.status()["queues"]["local"], serde_json::json!({ "parcels": 0, "bytes": 0 }));
}

#[test]
fn no_data_folder_is_made_through_a_link_that_leads_nowhere() {
    for folder in ["data", "data/awalad"] {
        let daemon = Daemon::with(&format!("data_dir = '{folder}'"));
        std::os::unix::fs::symlink(daemon.path("usb"), daemon.path("data")).unwrap();
        daemon.run(&["run"]).assert_fails(1, "is a link to");
        assert!(!daemon.path("usb").exists());
    }
}

#[test]
fn the_log_holds_no_key_token_or_payload() {
    let (mut daemon, alice, bob, route) = pair("log.level = 'debug'");
    let parcel = alice.send(&daemon, route.parcel(b"a secret payload"));
    let token = alice.countersign(b"other bytes");
    assert_eq!(daemon.request("POST /v1/parcels", &[PARCEL_TYPE, &token], &parcel).status, 403);
    daemon.request("GET /a-secret-path", &["Cookie: a secret cookie"], &[]);
    bob.collect(&daemon);
    daemon.stop(Signal::TERM);

    let (log, key) =
        (daemon.log(), fs::read_to_string(daemon.path("data/keys/identity-1.pem")).unwrap());
    assert!(
        log.contains("accepted a parcel") && log.contains("the countersignature is invalid"),
        "{log}"
    );
    for secret in ["secret", &token[token.len() - 40..], key.lines().nth(10).unwrap()] {
        assert!(!log.contains(secret), "{log}");
    }
    assert!(log.lines().all(|line| line.len() < 250), "{log}");
}
