//! The gateway says "all is well" only when it is, and each warning appears in the status, on the
//! page, in the metrics and in the log.

use std::fs;
use std::time::{Duration, SystemTime};

use rustix::process::Signal;

use crate::process::change_database;
use crate::support::*;

const SETTINGS: &str = "role = 'internet'\ninternet.address = 'a.example'\n\
    poweb.listen = ['http://127.0.0.1:0', 'https://127.0.0.1:0']\nadmin.listen = 'http://127.0.0.1:0'\n\
    tls.certificate = 'chain.pem'\ntls.key = 'key.pem'\n";

/// Gives the daemon a TLS certificate for `a.example` that lasts 90 days, of which `age` are over.
fn certify(daemon: &Daemon, age: u32) {
    let day = Duration::from_secs(86_400);
    let mut parameters = rcgen::CertificateParams::new(["a.example".into()]).unwrap();
    parameters.not_before = (SystemTime::now() - age * day).into();
    parameters.not_after = parameters.not_before + 90 * day;
    let key = rcgen::KeyPair::generate().unwrap();
    fs::write(daemon.path("chain.pem"), parameters.self_signed(&key).unwrap().pem()).unwrap();
    fs::write(daemon.path("key.pem"), key.serialize_pem()).unwrap();
}

#[test]
fn a_tls_certificate_that_is_old_or_for_another_name_is_a_warning_everywhere() {
    let cases = [
        (60, "a.example", None),
        (80, "a.example", Some(("tls_expiring", "under a sixth of its life"))),
        (100, "a.example", Some(("tls_expired", "certificate expired at"))),
        (1, "www.a.example", Some(("tls_wrong_name", "does not name www.a.example"))),
    ];
    for (age, host, warning) in cases {
        let daemon = Daemon::with(&format!("{SETTINGS}internet.host = '{host}'"));
        certify(&daemon, age);
        let daemon = daemon.started();
        until("the admin listener", || daemon.log().contains("status page").then_some(()));
        let [page, metrics] = ["GET /", "GET /metrics"].map(|line| daemon.admin(line).body);
        let [page, metrics] = [page, metrics].map(|body| String::from_utf8(body).unwrap());
        let [status, check] =
            [&["status"][..], &["config", "check"]].map(|words| daemon.run(words));
        assert!(daemon.status()["tls"]["not_after"].is_string());
        assert!(metrics.contains("\nawalad_tls_certificate_expiry_timestamp_seconds 1"));
        assert_eq!(check.code, Some(0), "the settings are valid, so a reload must go ahead");
        for text in [&page, &status.stdout] {
            assert_eq!(text.to_lowercase().contains("all is well"), warning.is_none(), "{text}");
        }
        let Some((kind, words)) = warning else { continue };
        assert!([page, status.stdout, check.stdout].iter().all(|text| text.contains(words)));
        assert!(metrics.contains(&format!("awalad_warning{{kind=\"{kind}\"}} 1")), "{metrics}");
        assert_eq!(daemon.status()["warning_details"][0]["kind"], kind);
        until("the log", || daemon.log().contains(words).then_some(()));
        assert_eq!(daemon.log().matches(words).count(), 1);
    }
}

#[test]
fn a_reload_vouches_for_the_clock_only_if_it_brings_no_new_certificate() {
    let daemon = Daemon::with(SETTINGS);
    certify(&daemon, 60);
    let mut daemon = daemon.started();
    daemon.stop(Signal::TERM);
    change_database(&daemon, "UPDATE clock SET settled = unixepoch() + 30 * 86400");
    daemon.start();
    let pre_registration = || daemon.pre_register(&"a".repeat(64)).status;
    certify(&daemon, 1);
    daemon.reload(SETTINGS);
    assert_eq!(pre_registration(), 503);
    daemon.reload(SETTINGS);
    assert_eq!(pre_registration(), 200);
}

#[test]
fn the_log_names_a_node_that_is_at_its_quota_once() {
    let (mut daemon, alice, bob, route) = pair("storage.max_size = '100KiB'");
    for _ in 0..5 {
        assert_eq!(alice.deliver(&daemon, &route.sized(60_000)).status, 507);
    }
    daemon.stop(Signal::TERM);
    let log = daemon.log();
    let lines = log.lines().filter(|line| line.contains("share") && line.contains(&bob.id()));
    assert_eq!(lines.count(), 1, "{log}");
}
