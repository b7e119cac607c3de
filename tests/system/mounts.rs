//! A data folder or a stick whose disk is not mounted.

use std::fs;
use std::path::Path;

use rustix::process::Signal;

use crate::namespace::Namespace;
use crate::support::*;

/// Has the daemon see an `/etc/fstab` that lists its folder `usb stick`, after `step` is done there.
fn with_fstab(daemon: &mut Daemon, step: &str) -> Namespace {
    let usb = daemon.path("usb stick");
    fs::create_dir_all(&usb).unwrap();
    let listed = usb.to_str().unwrap().replace(' ', "\\040");
    fs::write(daemon.path("fstab"), format!("LABEL=stick {listed} ext4 nofail 0 2\n")).unwrap();
    let setup = format!("cd \"$1\" && mount --bind fstab /etc/fstab && {step}");
    let namespace = Namespace::new("--mount", &setup, daemon.folder.path());
    daemon.wrapper = namespace.wrapper();
    namespace
}

#[test]
fn no_gateway_is_started_afresh_where_a_listed_disk_is_not_mounted() {
    // A service's sandbox binds the empty mount point onto itself.
    for step in ["true", "mount --bind 'usb stick' 'usb stick'"] {
        for folder in ["usb stick", "usb stick/awalad/data"] {
            let mut daemon = Daemon::with(&format!("data_dir = '{folder}'"));
            let _namespace = with_fstab(&mut daemon, step);
            daemon.run(&["run"]).assert_fails(1, "is not mounted");
            assert_eq!(fs::read_dir(daemon.path("usb stick")).unwrap().count(), 0);
        }
    }
    let mut daemon = Daemon::with("data_dir = 'usb stick/awalad'");
    let _namespace = with_fstab(&mut daemon, "mount -t tmpfs stick 'usb stick'");
    daemon.started().json(&["ping"]);
}

#[test]
fn a_gateway_that_is_there_already_starts_whatever_fstab_says() {
    let mut daemon = Daemon::with("data_dir = 'usb stick/awalad'").started();
    let id = daemon.status()["id"].clone();
    daemon.stop(Signal::TERM);
    let _namespace = with_fstab(&mut daemon, "true");
    assert_eq!(daemon.started().status()["id"], id);
}

#[test]
fn a_stick_is_told_from_a_folder_on_the_systems_disk() {
    let mut daemon = Daemon::with("role = 'internet'\ninternet.address = 'a.example'");
    let stick = daemon.path("AWALA");
    fs::create_dir(&stick).unwrap();
    let namespace = Namespace::new("--mount", "mount -t tmpfs stick \"$1\"", &stick);
    daemon.wrapper = namespace.wrapper();
    daemon.start();
    let sync =
        |folder: &Path| daemon.run(&["courier", "sync", "--dir", folder.to_str().unwrap()]).stdout;
    let (on_stick, elsewhere) = (sync(&stick), sync(Path::new("/var")));
    assert!(on_stick.contains("can be unmounted") && !on_stick.contains("own disk"), "{on_stick}");
    assert!(elsewhere.contains("own disk") && !elsewhere.contains("unmounted"), "{elsewhere}");
}
