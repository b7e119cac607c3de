//! A data folder on a small disk that fills up, with parcels or with other programs' files.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

use rustix::process::Signal;

use crate::namespace::Namespace;
use crate::support::*;

struct SmallDisk {
    daemon: Daemon,
    alice: App,
    bob: App,
    route: ParcelRoute,
    /// A file on the same disk that is not the daemon's.
    filler: PathBuf,
    _namespace: Namespace,
}

impl SmallDisk {
    fn new() -> Self {
        let mut daemon =
            Daemon::with("data_dir = 'disk/data'\nadmin.listen = 'http://127.0.0.1:0'");
        let mount = r#"mkdir "$1" && mount -t tmpfs -o size=16m tmpfs "$1""#;
        let namespace = Namespace::new("--mount", mount, &daemon.path("disk"));
        daemon.wrapper = namespace.wrapper();
        daemon.start();
        let (alice, bob) = (App::register(&daemon, 0), App::register(&daemon, 1));
        let (route, filler) = (bob.authorize(&alice), namespace.reach(&daemon.path("disk/filler")));
        Self { daemon, alice, bob, route, filler, _namespace: namespace }
    }

    fn take_all_space(&self) {
        let mut file = File::options().create(true).append(true).open(&self.filler).unwrap();
        while file.write_all(&[1; 4096]).is_ok() {}
    }

    /// Returns what was accepted before the first 507.
    fn deliver_until_full(&self, size: usize) -> Vec<Vec<u8>> {
        let mut accepted = Vec::new();
        loop {
            let parcel = self.route.sized(size);
            let response = self.alice.deliver(&self.daemon, &parcel);
            if response.status != 202 {
                assert_eq!(response.status, 507, "{}", response.message());
                assert!(response.header("retry-after").is_some());
                return accepted;
            }
            accepted.push(parcel);
        }
    }

    fn assert_recovers(&self) {
        self.assert_has_room_again();
        assert_eq!(self.daemon.status()["warnings"], serde_json::json!([]));
    }

    fn assert_has_room_again(&self) {
        let parcel = self.route.sized(3_000_000);
        until("room", || (self.alice.deliver(&self.daemon, &parcel).status == 202).then_some(()));
        assert!(self.bob.collect(&self.daemon) == [parcel]);
    }
}

#[test]
fn a_disk_that_has_become_read_only_is_named_as_the_cause_and_can_be_backed_up() {
    let mut disk = SmallDisk::new();
    assert_eq!(disk.alice.deliver(&disk.daemon, &disk.route.sized(100)).status, 202);
    disk.daemon.stop(Signal::TERM);
    let mut remount = disk.daemon.wrapped("mount");
    remount.args(["-o", "remount,ro"]).arg(disk.daemon.path("disk"));
    assert!(remount.status().unwrap().success());
    disk.daemon.run(&["run"]).assert_fails(1, "mount it for writing");
    let backup = disk.daemon.path("backup");
    disk.daemon.run(&["backup", backup.to_str().unwrap()]);
    assert!(fs::metadata(backup).unwrap().len() > 0);
}

#[test]
fn a_disk_that_parcels_fill_answers_507_and_recovers_when_they_are_collected() {
    let disk = SmallDisk::new();
    let accepted = [2_000_000, 100_000, 1000].map(|size| disk.deliver_until_full(size)).concat();
    assert!(accepted.iter().map(Vec::len).sum::<usize>() > 10 << 20);
    assert_eq!(
        disk.alice.deliver(&disk.daemon, &accepted[accepted.len() - 1]).status,
        202,
        "a retry needs no room"
    );
    assert!(disk.bob.collect(&disk.daemon) == accepted);
    disk.assert_recovers();
}

#[test]
fn on_a_disk_that_others_fill_collection_and_deletion_go_on_even_after_a_restart() {
    for restart in [None, Some(Signal::TERM), Some(Signal::KILL)] {
        let mut disk = SmallDisk::new();
        let sizes = [1_000_000].into_iter().chain([2000; 150]);
        let mut parcels: Vec<_> =
            sizes.map(|size| disk.alice.send(&disk.daemon, disk.route.sized(size))).collect();
        disk.alice.send(&disk.daemon, disk.alice.route_to_internet().sized(1_000_000));
        restart.map(|signal| disk.daemon.stop(signal));
        disk.take_all_space();
        if restart.is_some() {
            disk.daemon.start();
        }

        // The daemon may give back the space of its own log, which the others then take too.
        until("the disk to stay full", || {
            disk.take_all_space();
            parcels.extend([100, 1_000_000].map(|size| disk.deliver_until_full(size)).concat());
            let is_warned = disk.daemon.status()["warnings"].to_string().contains("disk is full");
            (is_warned && disk.daemon.admin("GET /healthz").status == 503).then_some(())
        });
        // One collection for each, with the others taking whatever is freed in between.
        for parcel in parcels.drain(..20) {
            let mut collection = Collection::open(&disk.daemon, &[&disk.bob], &[]);
            let id = collection.expect(&parcel);
            collection.acknowledge(&id);
            collection.socket.close(None).unwrap();
            while matches!(collection.event(), Event::Delivery { .. }) {}
            disk.take_all_space();
        }
        assert!(disk.bob.collect(&disk.daemon) == parcels);
        disk.take_all_space();
        assert_eq!(disk.daemon.json(&["parcels", "delete", "--all"])["deleted"], 1);
        fs::remove_file(&disk.filler).unwrap();
        disk.assert_recovers();
    }
}

#[test]
fn a_stolen_key_can_be_revoked_on_a_full_disk() {
    let disk = SmallDisk::new();
    disk.take_all_space();
    disk.daemon.json(&["key", "revoke"]);
    assert_eq!(disk.alice.deliver(&disk.daemon, &disk.route.hello()).status, 403);
}

#[test]
fn a_damaged_database_with_no_room_for_a_copy_is_salvaged_as_far_as_it_fits() {
    let mut disk = SmallDisk::new();
    let parcels: Vec<_> =
        (0..450).map(|_| disk.alice.send(&disk.daemon, disk.route.sized(20_000))).collect();
    disk.daemon.stop(Signal::TERM);
    let database = disk.filler.with_file_name("data/awalad.db");
    File::options().write(true).open(database).unwrap().write_all(&[0x55; 100]).unwrap();
    disk.daemon.start();
    let kept = disk.bob.collect(&disk.daemon);
    assert!(kept.len() >= 100 && parcels.starts_with(&kept), "{}", kept.len());
    assert!(disk.daemon.log().contains("no room to salvage"));
    fs::remove_file(disk.filler.with_file_name("data/damaged-1.db")).unwrap();
    disk.assert_has_room_again();
    let warnings: Vec<String> =
        serde_json::from_value(disk.daemon.status()["warnings"].take()).unwrap();
    let loss = format!("{} parcels were damaged", parcels.len() - kept.len());
    assert!(matches!(&warnings[..], [only] if only.contains(&loss)), "{warnings:?}");
}

#[test]
fn a_damaged_database_that_still_opens_is_served_until_there_is_room_to_salvage_all_of_it() {
    let mut disk = SmallDisk::new();
    let [broken, small] =
        [250_000, 1000].map(|size| disk.alice.send(&disk.daemon, disk.route.sized(size)));
    let outbound = disk.alice.route_to_internet();
    for _ in 0..11 {
        disk.alice.send(&disk.daemon, outbound.sized(250_000));
    }
    disk.daemon.stop(Signal::TERM);
    let database = disk.filler.with_file_name("data/awalad.db");
    let mut bytes = fs::read(&database).unwrap();
    let place = bytes.windows(32).position(|part| Some(part) == broken.rchunks(32).next()).unwrap();
    bytes[place - 100_000..place].fill(0);
    fs::write(&database, bytes).unwrap();
    disk.take_all_space();
    disk.daemon.start();
    let warns = |kind: &str| disk.daemon.status()["warning_details"].to_string().contains(kind);
    assert!(warns("repair_needs_room") && !warns("database_damaged"));

    fs::remove_file(&disk.filler).unwrap();
    until("the repair", || (disk.daemon.urls().len() == 2).then_some(()));
    assert!(warns("database_damaged") && !warns("repair_needs_room"));
    assert_eq!(disk.daemon.status()["queues"]["outbound"]["parcels"], 11);
    assert!(disk.bob.collect(&disk.daemon) == [small]);
    disk.alice.send(&disk.daemon, broken);
}

#[test]
fn a_wipe_needs_no_free_space() {
    let disk = SmallDisk::new();
    disk.alice.send(&disk.daemon, disk.route.hello());
    let data = disk.filler.with_file_name("data");
    let messages = Messages::within(&data);
    fs::create_dir(&messages.folder).unwrap();
    File::create_new(messages.database()).unwrap().set_len(100_000_000).unwrap();
    disk.take_all_space();
    assert_eq!(disk.daemon.json(&["wipe", "--yes"])["stopped"], true);
    assert!(files_below(&data).into_keys().eq(["lock"]));
}

#[test]
fn a_disk_with_room_only_for_small_parcels_is_reported_once_it_has_refused_one() {
    let disk = SmallDisk::new();
    fs::write(&disk.filler, vec![1; 10 << 20]).unwrap();
    let warns = || disk.daemon.status()["warning_details"].to_string().contains("disk_nearly_full");
    disk.alice.send(&disk.daemon, disk.route.hello());
    assert!(!warns());
    let large = disk.route.sized(6_000_000);
    assert_eq!(disk.alice.deliver(&disk.daemon, &large).status, 507);
    assert!(warns());
    fs::remove_file(&disk.filler).unwrap();
    assert!(!warns());
    disk.alice.send(&disk.daemon, large);
}

#[test]
fn expired_parcels_that_are_kept_on_a_full_disk_are_reported() {
    let mut disk = SmallDisk::new();
    disk.alice.send(&disk.daemon, disk.route.sized(100_000));
    disk.daemon.stop(Signal::TERM);
    // SQLite cannot follow a path into another mount namespace, so it is given a copy.
    let (database, copy) =
        (disk.filler.with_file_name("data/awalad.db"), disk.daemon.path("copy.db"));
    fs::copy(&database, &copy).unwrap();
    let two_days_off = "UPDATE parcels SET expires_at = unixepoch() - 86400;
        UPDATE clock SET counted = counted - 172800, candidate = candidate - 172800";
    change_database_at(&copy, two_days_off);
    fs::copy(&copy, &database).unwrap();
    disk.daemon.start();
    let warns = || disk.daemon.status()["warning_details"].to_string().contains("expired_kept");
    assert!(!warns());
    until("the warning", || {
        disk.take_all_space();
        warns().then_some(())
    });
}
