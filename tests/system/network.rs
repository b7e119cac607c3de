//! Default ports and source addresses, in a network that has nothing else in it.

use std::fs;
use std::path::Path;

use crate::sandbox::Sandbox;
use crate::support::*;

fn network() -> Sandbox {
    let setup = "ip link set lo up && ip address add 203.0.113.1/32 dev lo && ip address add 192.168.1.1/32 dev lo";
    Sandbox::new("--net", setup, Path::new(""))
}

#[test]
fn the_port_is_276_or_13276_where_that_is_not_permitted() {
    let network = network();
    let unprivileged = ["setpriv", "--bounding-set=-net_bind_service"];
    for (restriction, url) in
        [(&[][..], "http://127.0.0.1:276"), (&unprivileged, "http://127.0.0.1:13276")]
    {
        let mut daemon = Daemon::with("");
        fs::write(daemon.path("awalad.toml"), "data_dir = 'data'").unwrap();
        daemon.wrapper = network.wrapper();
        daemon.wrapper.extend(restriction.iter().map(ToString::to_string));
        assert_eq!(daemon.started().json(&["ping"])["url"], url);
    }
}

#[test]
fn a_public_source_is_turned_away_unless_allowed() {
    let network = network();
    for (address, allowed, code) in
        [("192.168.1.1", false, 0), ("203.0.113.1", false, 1), ("203.0.113.1", true, 0)]
    {
        let mut daemon = Daemon::with(&format!(
            "poweb.listen = 'https://{address}:0'\npoweb.allow_public_sources = {allowed}"
        ));
        daemon.wrapper = network.wrapper();
        assert_eq!(daemon.started().run(&["ping"]).code, Some(code), "{address} {allowed}");
    }
}
