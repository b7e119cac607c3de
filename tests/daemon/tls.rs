//! Serving TLS, with a self-signed certificate or with the operator's own.

use std::fs;

use rustix::process::Signal;

use crate::support::*;

const HTTPS: &str = "poweb.listen = 'https://127.0.0.1:0'\n";

#[test]
fn a_self_signed_pair_is_made_once() {
    let mut daemon = Daemon::with(HTTPS).started();
    assert!(daemon.run(&["status"]).stdout.contains("self-signed, and valid until"));
    let certificate = fs::read(daemon.path("data/tls-certificate.pem")).unwrap();
    daemon.restart(Signal::TERM);
    assert!(daemon.json(&["ping"])["url"].as_str().unwrap().starts_with("https://"));
    assert_eq!(fs::read(daemon.path("data/tls-certificate.pem")).unwrap(), certificate);
}

#[test]
fn plain_http_is_not_served_and_a_browser_is_told_why() {
    let daemon = Daemon::with(HTTPS).started();
    assert!(request(daemon.address(), "POST /v1/parcels", &[], &[]).is_err());
    let answer = request(daemon.address(), "GET /", &[], &[]).unwrap();
    assert_eq!(
        (answer.status, &*answer.body),
        (400, &b"Type https:// at the start of this address.\n"[..])
    );
}

#[test]
fn the_self_signed_certificate_has_the_names_that_the_pages_are_reached_by() {
    let hosts = "messenger.hosts = ['chat.lan']\nadmin.hosts = ['status.lan']";
    let daemon = Daemon::with(&format!("{HTTPS}{hosts}")).started();
    let pem = fs::read(daemon.path("data/tls-certificate.pem")).unwrap();
    let (_, der) = der::pem::decode_vec(&pem).unwrap();
    let contents = String::from_utf8_lossy(&der);
    assert!(contents.contains("chat.lan") && contents.contains("status.lan"));
}

#[test]
fn the_operators_own_pair_is_used_and_checked() {
    let sources = [(); 2].map(|()| Daemon::with(HTTPS).started());
    let with = |certificate: &str, key: &str| {
        let (certificate, key) = (sources[0].path(certificate), sources[0].path(key));
        Daemon::with(&format!("{HTTPS}tls.certificate = {certificate:?}\ntls.key = {key:?}"))
    };
    let (certificate, key) = ("data/tls-certificate.pem", "data/tls-key.pem");
    let daemon = with(certificate, key).started();
    daemon.json(&["ping"]);
    assert!(!daemon.path(certificate).exists());

    let other_key = sources[1].path(key);
    let cases = [
        (with("missing.pem", key), "awalad.toml: tls.certificate: "),
        (with(key, key), "holds a private key, and no certificate"),
        (with(certificate, certificate), "holds a certificate, and no private key"),
        (
            with(certificate, other_key.to_str().unwrap()),
            "is not the one that the certificate is for",
        ),
    ];
    for (daemon, words) in cases {
        daemon.run(&["config", "check"]).assert_fails(2, words);
        daemon.run(&["run"]).assert_fails(2, words);
    }
}

#[cfg(feature = "postgres")]
#[test]
fn a_tls_file_that_the_databases_url_names_is_checked_before_it_is_needed() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("notes.txt"), "no certificate").unwrap();
    for (parameter, file) in [
        ("sslrootcert", "missing.pem"),
        ("sslrootcert", "notes.txt"),
        ("sslcert", "missing.pem"),
        ("sslkey", "missing.pem"),
    ] {
        let path = folder.path().join(file).display().to_string();
        let daemon = Daemon::with(&format!(
            "{HTTPS}role = 'internet'\ninternet.address = 'a.example'\n\
             storage.url = 'postgres://127.0.0.1:1/mail?{parameter}={path}'"
        ));
        let words = format!("{parameter} in the database's URL: {path}: ");
        daemon.run(&["config", "check"]).assert_fails(2, &words);
        daemon.run(&["run"]).assert_fails(2, &words);
    }
}
