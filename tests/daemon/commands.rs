//! The operator's commands: what each does, what it prints, and its exit code.

use std::fs;

use der::pem::{self, LineEnding};
use serde_json::json;

use crate::support::*;

#[test]
fn status_has_its_fixed_fields() {
    let (daemon, alice, _, route) = pair("");
    let local = alice.send(&daemon, route.hello());
    let outbound = alice.send(&daemon, alice.route_to_internet().sized(1000));
    let status = daemon.status();
    let expected = json!({
        "id": status["id"].as_str().unwrap(),
        "role": "private",
        "certificate": { "not_before": status["certificate"]["not_before"].as_str().unwrap(), "not_after": alice.certificate.period().not_after },
        "nodes": 2,
        "collections": 0,
        "listen": daemon.urls(),
        "queues": {
            "local": { "parcels": 1, "bytes": local.len() },
            "outbound": { "parcels": 1, "bytes": outbound.len() },
        },
        "upstream": { "state": "none", "last_error": null },
        "warnings": [],
        "warning_details": [],
    });
    assert_eq!(status, expected);
    let text = daemon.run(&["status"]).stdout;
    assert!(
        text.contains(status["id"].as_str().unwrap()) && text.contains("2 registered"),
        "{text}"
    );
}

#[test]
fn ping_reports_a_round_trip_and_leaves_nothing_behind() {
    let daemon = Daemon::with("").started();
    let before = daemon.status();
    assert!(daemon.json(&["ping"])["round_trip_ms"].as_f64().unwrap() > 0.0);
    // The daemon counts a collection as open until a moment after its client has seen it close.
    until("the collection to end", || (daemon.status()["collections"] == 0).then_some(()));
    assert_eq!((daemon.status(), daemon.json(&["nodes", "list"])), (before, json!([])));
    Daemon::with("storage.max_size = 100")
        .started()
        .run(&["ping"])
        .assert_fails(1, "the queue is full");
}

#[test]
fn nodes_are_listed_revoked_and_restored() {
    let (daemon, alice, bob, route) = pair("");
    let parcel = alice.send(&daemon, route.hello());
    let mut open = Collection::open(&daemon, &[&bob], &[]);
    open.expect(&parcel);
    daemon.json(&["nodes", "revoke", &bob.id()]);
    assert_eq!(open.event(), Event::Closed(4000));
    assert_eq!(Collection::open(&daemon, &[&bob], &[]).event(), Event::Closed(1003));
    assert_eq!(bob.deliver(&daemon, &parcel).status, 403);

    let nodes = daemon.json(&["nodes", "list"]);
    let listed =
        |app: &App| nodes.as_array().unwrap().iter().find(|node| node["id"] == app.id()).unwrap();
    assert_eq!([&listed(&alice)["revoked"], &listed(&bob)["revoked"]], [false, true]);
    assert_eq!(listed(&alice)["expires_at"], json!(alice.certificate.period().not_after));
    assert_eq!(daemon.run(&["nodes", "list"]).stdout.lines().count(), 3);

    daemon.json(&["nodes", "restore", &bob.id()]);
    assert_eq!(bob.collect(&daemon), [parcel]);
    daemon.run(&["nodes", "restore", &bob.id()]).assert_fails(1, "is not revoked");
    daemon
        .run(&["nodes", "revoke", daemon.status()["id"].as_str().unwrap()])
        .assert_fails(1, "key revoke");
    assert_eq!(daemon.run(&["nodes", "revoke", "bob"]).code, Some(2));
}

#[test]
fn keys_are_rotated_and_revoked() {
    let (daemon, alice, _, route) = pair("");
    let first = daemon.status()["id"].clone();
    let second = daemon.json(&["key", "rotate"])["id"].clone();
    assert!(first != second && daemon.status()["id"] == second);
    alice.send(&daemon, route.hello());
    assert_ne!(daemon.json(&["key", "revoke"])["id"], second);
    assert_eq!(alice.deliver(&daemon, &route.hello()).status, 403);
    daemon.json(&["ping"]);
}

#[test]
fn parcels_are_listed_and_deleted_by_the_same_selection() {
    let (daemon, alice, bob, route) = pair("");
    let mut outward = bob.route_to_internet();
    outward.recipient_id = "'; DROP TABLE parcels; --".into();
    let local: Vec<_> = (0..300).map(|_| alice.send(&daemon, route.hello())).collect();
    bob.send(&daemon, outward.hello());
    let list = |selection: &[&str]| {
        daemon.json(&[&["parcels", "list"], selection].concat()).as_array().unwrap().clone()
    };
    let delete = |selection: &[&str]| {
        daemon.json(&[&["parcels", "delete"], selection].concat())["deleted"].clone()
    };

    assert_eq!([list(&[]).len(), list(&["--recipient", &bob.id()]).len()], [301, 300]);
    assert_eq!(daemon.run(&["parcels", "list"]).stdout.lines().count(), 302);
    let outbound = list(&["--queue", "outbound"]);
    assert_eq!((outbound.len(), &outbound[0]["recipient_id"]), (1, &json!(outward.recipient_id)));

    assert_eq!(daemon.run(&["parcels", "delete"]).code, Some(2));
    let first = list(&[])[0]["id"].to_string();
    assert_eq!(delete(&[&first]), 1);
    daemon.run(&["parcels", "delete", &first]).assert_fails(1, "no such parcel");
    Collection::open(&daemon, &[&bob], &[]).expect(&local[1]);
    assert_eq!(
        [delete(&["--sender", &bob.id()]), delete(&["--all"]), delete(&["--all"])],
        [1, 299, 0]
    );
}

#[test]
fn a_sync_reports_the_same_fields_whether_it_succeeds_or_fails() {
    let daemon = Daemon::with("role = 'internet'\ninternet.address = 'a.example'").started();
    let synced = daemon.json(&["courier", "sync", "--dir", daemon.path("").to_str().unwrap()]);
    let refused = daemon.run(&["courier", "sync", "--address", "127.0.0.1:1", "--json"]);
    refused.assert_fails(1, "add --dir");
    let refused = refused.json();
    assert!(synced["error"].is_null() && refused["error"].is_string(), "{synced} {refused}");
    for report in [synced, refused] {
        let fields: Vec<_> = report.as_object().unwrap().keys().collect();
        assert_eq!(fields, ["error", "received", "sent", "unrequested_parcels", "warnings"]);
    }
}

#[test]
fn settings_are_checked_and_shown_without_touching_the_data_folder() {
    let daemon = Daemon::with("storage.max_size = '512 mib'");
    assert_eq!(daemon.json(&["config", "check"])["valid"], true);
    assert_eq!(daemon.json(&["config", "show"])["storage"]["max_size"], "512MiB");
    let overridden =
        CommandOutput::of(daemon.command(&["config", "show"]).env("AWALAD_LIMITS__NODES", "7"));
    assert!(overridden.stdout.contains("\nnodes = 7\n"), "{overridden:?}");
    let file = daemon.path("awalad.toml");
    assert_eq!(awalad(&["--config", file.to_str().unwrap(), "config", "check"]).code, Some(0));

    daemon.configure("storage.maxsize = 1");
    for command in [&["config", "check"][..], &["run"], &["status"]] {
        daemon
            .run(command)
            .assert_fails(2, "awalad.toml: storage.maxsize: no such setting; did you mean");
    }
    assert!(!daemon.path("data").exists());
}

#[test]
fn inspect_judges_by_time_and_trust() {
    let parcel = vector("kotlin/parcel-private-small.ramf");
    let inspect = |more: &[&str]| {
        awalad(&[&["inspect", &parcel, "--json", "--at", "2026-12-21T12:00:00Z"], more].concat())
    };
    let folder = tempfile::tempdir().unwrap();
    let (root, stranger) =
        (folder.path().join("root.pem"), vector("kotlin/endpoint-self.cert.der"));
    let der = fs::read(vector("kotlin/internet-gateway.cert.der")).unwrap();
    fs::write(&root, pem::encode_string("CERTIFICATE", LineEnding::CRLF, &der).unwrap()).unwrap();
    let (root, unrelated) = (root.to_str().unwrap(), vector("variants/baseline-der.trust0.der"));

    for trust in [
        &[][..],
        &["--trust", root],
        &["--trust", &unrelated, "--trust", root],
        &["--trust", &stranger],
    ] {
        let outcome = inspect(trust);
        assert_eq!(
            (outcome.code, &outcome.json()["kind"]),
            (Some(0), &json!("parcel")),
            "{outcome:?}"
        );
    }
    let untrusted = inspect(&["--trust", &unrelated]);
    assert_eq!((untrusted.code, &untrusted.json()["valid"]), (Some(1), &json!(false)));
    inspect(&["--trust", &parcel]).assert_fails(2, "is not a certificate");

    let expired = awalad(&["inspect", root, "--at", "2030-01-01T00:00:00Z"]);
    assert!(expired.code == Some(1) && expired.stdout.contains("expired"), "{expired:?}");
}

#[test]
fn inspect_reports_on_any_file_at_all() {
    for file in ["/dev/null", "/dev/zero", "/no/such/file", &vector("kotlin/manifest.json")] {
        let outcome = awalad(&["inspect", file, "--json"]);
        let report = outcome.json();
        assert_eq!(
            (outcome.code, &report["kind"], &report["valid"]),
            (Some(1), &json!("unknown"), &json!(false))
        );
        assert!(report["error"].is_string());
    }
}
