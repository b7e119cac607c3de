//! Reloading the settings and the TLS files on SIGHUP.

use std::fs;

use crate::support::*;

#[test]
fn the_log_level_and_the_limits_change_with_connections_open() {
    let (daemon, alice, bob, route) = pair("storage.max_size = '1KiB'");
    let (mut open, parcel) = (Collection::open(&daemon, &[&bob], &[]), route.hello());
    assert_eq!(alice.deliver(&daemon, &parcel).status, 507);

    daemon.reload("log.level = 'debug'\nlimits.upload_memory = '8MiB'");
    let id = open.expect(&alice.send(&daemon, parcel));
    open.acknowledge(&id);
    until("a debug line", || daemon.log().contains("accepted a parcel").then_some(()));
    open.expect(&alice.send(&daemon, route.largest()));

    daemon.reload("limits.connections = 4");
    let connect = || Collection::try_connect(daemon.address(), &[]);
    let _more = [(); 2].map(|()| until("a collection", connect));
    assert!(connect().is_none());
}

#[test]
fn a_bad_file_leaves_the_old_settings_running_and_says_why() {
    let (daemon, alice, _, route) = pair("");
    daemon.reload("storage.max_size = '1KiB'\nlimits.nodez = 1");
    assert!(daemon.log().contains("awalad.toml: limits.nodez: no such setting"));
    alice.send(&daemon, route.hello());
    daemon.configure("");
    let text = until("the warning", || {
        Some(daemon.run(&["status"]).stdout).filter(|text| text.contains("Wrong:"))
    });
    assert!(
        text.contains("limits.nodez") && text.contains("To do:  Correct that and reload."),
        "{text}"
    );

    daemon.reload("poweb.listen = 'http://127.0.0.1:1'");
    assert!(daemon.log().contains("a change to poweb.listen is not in effect yet; restart"));
    daemon.reload("");
    until("no warning", || {
        daemon.status()["warnings"].as_array().unwrap().is_empty().then_some(())
    });
}

#[test]
fn new_tls_files_are_served_and_broken_ones_are_not() {
    let settings = "poweb.listen = 'https://127.0.0.1:0'\n";
    let (daemon, other) = (Daemon::with(settings).started(), Daemon::with(settings).started());
    let own_files =
        format!("{settings}tls.certificate = 'tls-certificate.pem'\ntls.key = 'tls-key.pem'");
    let is_served =
        |owner: &Daemon| daemon.is_tls_certificate(&owner.path("data/tls-certificate.pem"));
    let copy = |name: &str| fs::copy(other.path("data").join(name), daemon.path(name)).unwrap();

    copy("tls-certificate.pem");
    daemon.reload(&own_files);
    assert!(is_served(&daemon) && !is_served(&other));
    copy("tls-key.pem");
    daemon.reload(&own_files);
    assert!(is_served(&other) && !is_served(&daemon));
    daemon.json(&["ping"]);
}
