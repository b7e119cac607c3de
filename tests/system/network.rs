//! Default ports, addresses that come and go, and source addresses. Each test runs in a network
//! namespace that has nothing else in it.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::Path;

use serde_json::json;

use crate::namespace::Namespace;
use crate::support::*;

fn network() -> Namespace {
    let setup = "ip link set lo up && for address in 203.0.113.1 192.168.1.1 100.64.0.1; do
        ip address add $address/32 dev lo || exit; done";
    Namespace::new("--net", setup, Path::new(""))
}

fn inside(network: &Namespace, settings: &str) -> Daemon {
    let mut daemon = Daemon::with(settings);
    daemon.wrapper = network.wrapper();
    daemon
}

fn with_default_ports(network: &Namespace) -> Daemon {
    let daemon = inside(network, "");
    fs::write(daemon.path("awalad.toml"), "data_dir = 'data'").unwrap();
    daemon
}

impl Daemon {
    fn shell(&self, script: &str) {
        assert!(self.wrapped("sh").args(["-c", script]).status().unwrap().success(), "{script}");
    }

    fn warning_kinds(&self) -> Vec<String> {
        let details = self.status()["warning_details"].as_array().unwrap().clone();
        details.iter().map(|warning| warning["kind"].as_str().unwrap().into()).collect()
    }

    fn until_ping_passes(&self) {
        until("a ping to pass", || (self.run(&["ping"]).code == Some(0)).then_some(()));
    }
}

#[test]
fn both_default_ports_are_served_as_far_as_they_are_permitted_and_free() {
    let network = network();
    let [low, high] = ["http://127.0.0.1:276", "http://127.0.0.1:13276"];
    let served = |daemon: &Daemon| (daemon.status()["listen"].clone(), daemon.warning_kinds());
    assert_eq!(served(&with_default_ports(&network).started()), (json!([low, high]), vec![]));

    let mut unprivileged = with_default_ports(&network);
    unprivileged.wrapper.extend(["setpriv", "--bounding-set=-net_bind_service"].map(Into::into));
    unprivileged.start();
    assert_eq!(served(&unprivileged), (json!([high]), vec![]));
    assert_eq!(unprivileged.json(&["ping"])["url"], high);

    let second = with_default_ports(&network).started();
    assert_eq!(served(&second), (json!([low]), vec!["port_taken".into()]));
    with_default_ports(&network).run(&["run"]).assert_fails(1, "276: the port is already in use");
}

#[test]
fn an_address_that_is_not_up_is_served_when_it_comes_even_on_a_low_port_without_root() {
    let network = network();
    let mut daemon = inside(&network, "poweb.listen = 'https://10.9.8.7:443 http://127.0.0.1:0'");
    fs::create_dir(daemon.path("data")).unwrap();
    chown(daemon.path("data"), Some(65_534), None).unwrap();
    fs::set_permissions(daemon.path(""), Permissions::from_mode(0o755)).unwrap();
    daemon.start();
    assert_eq!(daemon.warning_kinds(), ["address_absent"]);
    assert!(daemon.json(&["ping"])["url"].as_str().unwrap().contains("127.0.0.1"));
    daemon.shell("ip address add 10.9.8.7/32 dev lo");
    assert_eq!(daemon.json(&["ping"])["url"], "https://10.9.8.7:443");
    assert!(daemon.warning_kinds().is_empty());
}

#[test]
fn a_link_local_address_is_served_whenever_its_interface_is_there() {
    let network = network();
    let daemon = inside(&network, "poweb.listen = 'https://[fe80::1%Lan0]:8276'").started();
    for _ in 0..2 {
        until("the warning", || (daemon.warning_kinds() == ["address_absent"]).then_some(()));
        daemon.shell(
            "ip link add Lan0 type veth peer name far && ip link set far up && ip link set Lan0 up \
             && ip address add fe80::1/64 dev Lan0 nodad",
        );
        daemon.until_ping_passes();
        assert!(daemon.warning_kinds().is_empty());
        daemon.shell("ip link delete Lan0");
    }
}

#[test]
fn with_ipv6_switched_off_every_address_means_ipv4() {
    let network = network();
    let daemon = inside(&network, "poweb.listen = 'http://[::1]:8275 https://[::]:8276'");
    daemon.shell("echo 1 > /proc/sys/net/ipv6/conf/lo/disable_ipv6");
    let daemon = daemon.started();
    assert_eq!(daemon.json(&["ping"])["url"], "https://127.0.0.1:8276");
    assert_eq!(daemon.warning_kinds(), ["address_absent"]);
}

#[test]
fn a_public_source_is_turned_away_unless_allowed() {
    let network = network();
    for (address, allowed, code) in [
        ("192.168.1.1", false, 0),
        ("100.64.0.1", false, 0),
        ("203.0.113.1", false, 1),
        ("203.0.113.1", true, 0),
    ] {
        let settings =
            format!("poweb.listen = 'https://{address}:0'\npoweb.allow_public_sources = {allowed}");
        let daemon = inside(&network, &settings).started();
        assert_eq!(daemon.run(&["ping"]).code, Some(code), "{address} {allowed}");
        assert_eq!(daemon.warning_kinds() == ["source_turned_away"], code == 1);
    }
}
