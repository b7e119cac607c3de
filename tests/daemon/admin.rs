//! The admin listener: who may use it, and what its status page, metrics and health check say.

use std::io::Write;

use crate::support::*;

const ADMIN: &str = "admin.listen = 'http://127.0.0.1:0'\nadmin.hosts = 'Router.lan'\n";

fn text(response: Response) -> String {
    assert_eq!(response.status, 200);
    String::from_utf8(response.body).unwrap()
}

#[test]
fn it_is_off_by_default_and_read_only() {
    assert!(!Daemon::with("").started().log().contains("status page"));
    let daemon = Daemon::with(ADMIN).started();
    assert_eq!(text(daemon.admin("GET /healthz")), "ok\n");
    for (line, status) in [("POST /", 405), ("DELETE /metrics", 405), ("GET /v1/parcels", 404)] {
        assert_eq!(daemon.admin(line).status, status, "{line}");
    }
    assert_eq!(daemon.request("GET /metrics", &[], &[]).status, 404);
}

#[test]
fn a_foreign_host_header_is_refused() {
    let daemon = Daemon::with(ADMIN).started();
    let status = |headers: &str| {
        let mut stream = std::net::TcpStream::connect(daemon.admin_address()).unwrap();
        stream.write_all(format!("GET / HTTP/1.1\r\n{headers}\r\n").as_bytes()).unwrap();
        Response::read(stream).unwrap().status
    };
    for own in ["localhost:1", "127.0.0.1", "[::1]:9276", "router.LAN.:80"] {
        assert_eq!(status(&format!("Host: {own}\r\n")), 200, "{own}");
    }
    for foreign in [
        "evil.example",
        "localhost.evil.example",
        "203.0.113.1",
        "",
        "localhost\r\nHost: evil.example",
    ] {
        assert_eq!(status(&format!("Host: {foreign}\r\n")), 403, "{foreign}");
    }
    assert_eq!(status(""), 403);
}

#[test]
fn a_load_balancers_probe_needs_no_host_header() {
    let daemon = Daemon::with(ADMIN).started();
    for (head, status) in [
        ("GET /healthz HTTP/1.0", 200),
        ("OPTIONS /healthz HTTP/1.0", 200),
        ("GET /healthz HTTP/1.1\r\nHost:", 200),
        ("GET /healthz HTTP/1.1\r\nHost: evil.example", 403),
        ("GET /metrics HTTP/1.0", 403),
    ] {
        let mut stream = std::net::TcpStream::connect(daemon.admin_address()).unwrap();
        stream.write_all(format!("{head}\r\n\r\n").as_bytes()).unwrap();
        assert_eq!(Response::read(stream).unwrap().status, status, "{head}");
    }
}

#[test]
fn metrics_count_what_happened() {
    let (daemon, alice, bob, route) = pair(ADMIN);
    alice.send(&daemon, route.hello());
    bob.collect(&daemon);
    // The daemon counts a collection as open until a moment after its client has seen it close.
    until("the collection to end", || (daemon.status()["collections"] == 0).then_some(()));
    let waiting = alice.send(&daemon, route.hello());
    alice.deliver(&daemon, b"not a parcel");
    let mut open = Collection::open(&daemon, &[&bob], &[]);
    open.expect(&waiting);

    let metrics = text(daemon.admin("GET /metrics"));
    let expected = [
        "awalad_nodes 2",
        "awalad_open_collections 1",
        "awalad_parcels_accepted_total 2",
        "awalad_parcels_collected_total 1",
        r#"awalad_queued_parcels{queue="outbound"} 0"#,
        &format!(r#"awalad_queued_bytes{{queue="local"}} {}"#, waiting.len()),
        r#"awalad_refusals_total{request="delivery",code="400"} 1"#,
        "# TYPE awalad_refusals_total counter",
    ];
    for line in expected {
        assert!(metrics.lines().any(|found| found == line), "{line} is not in:\n{metrics}");
    }
}

#[test]
fn the_page_is_self_contained_and_keeps_text_as_text() {
    let mut daemon = Daemon::with(&format!("{ADMIN}data_dir = '<b>data'"));
    std::fs::create_dir(daemon.path("<b>data")).unwrap();
    std::fs::write(daemon.path("<b>data/damaged-1.db"), "").unwrap();
    daemon.start();
    let app = App::register(&daemon, 0);
    let mut hostile = app.route_to_internet();
    hostile.recipient_id = "<script>alert(1)</script>".into();
    app.send(&daemon, hostile.hello());
    hostile.internet_address = Some("<img src=x onerror=alert(1)>".into());
    for _ in 0..3 {
        assert_eq!(app.deliver(&daemon, &hostile.hello()).status, 422);
    }

    let response = daemon.admin("GET /");
    assert!(response.header("content-security-policy").unwrap().starts_with("default-src 'none'"));
    let page = text(response);
    let id = daemon.status()["id"].as_str().unwrap().to_owned();
    for shown in [
        &id,
        &app.id(),
        &daemon.urls()[0],
        "179 days left",
        "not a domain name",
        "3 times in a row",
        "<h2>Links</h2>",
        "<svg",
        "&lt;b&gt;data",
    ] {
        assert!(page.contains(shown), "{shown} is not in:\n{page}");
    }
    for markup in ["<script", "<img", "<b>", " src=", "url("] {
        assert!(!page.contains(markup), "{markup} is in:\n{page}");
    }
}
