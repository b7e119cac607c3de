//! The HTTP rules that all of PoWeb's endpoints share, and the two endpoints for registration.

use std::io::{Read, Write};

use awalad::message::{Registration, RegistrationRequest};

use crate::support::*;

const DIGEST: &str = "00112233445566778899aabbccddeeff00112233445566778899aabbccddeeff";

#[test]
fn registration_works_under_either_path_with_exact_content_types() {
    let daemon = Daemon::with("").started();
    let digest = hex::encode_upper(key(0).id().0);
    for path in ["pre-registration", "pre-registrations?query"] {
        let text = ["content-type: Text/Plain; charset=UTF-8"];
        let authorization = daemon.request(&format!("POST /v1/{path}"), &text, digest.as_bytes());
        let content_type = authorization.header("content-type");
        assert_eq!(content_type, Some("application/vnd.awala.node-registration.authorization"));

        let request = RegistrationRequest::sign(&authorization.body, key(0));
        let response = daemon.request("POST /v1/nodes", &[&REQUEST_TYPE.to_uppercase()], &request);
        let content_type = response.header("content-type");
        assert_eq!(content_type, Some("application/vnd.awala.node-registration.registration"));
        assert_eq!(
            Registration::decode(&response.body).unwrap().node_certificate.subject(),
            key(0).id()
        );
    }
    assert_eq!(daemon.status()["nodes"], 1);
}

#[test]
fn a_bad_pre_registration_gets_400_or_413() {
    let daemon = Daemon::with("").started();
    for (body, status) in
        [("", 400), (&DIGEST[1..], 400), (&"g".repeat(64), 400), (&"a".repeat(65), 413)]
    {
        assert_eq!(daemon.pre_register(body).status, status, "{body}");
    }
    for headers in [&[][..], &["Content-Type: text/html"]] {
        assert_eq!(
            daemon.request("POST /v1/pre-registration", headers, DIGEST.as_bytes()).status,
            400
        );
    }
}

#[test]
fn a_bad_registration_gets_400_403_or_413() {
    let daemon = Daemon::with("").started();
    let register = |body: &[u8]| daemon.request("POST /v1/nodes", &[REQUEST_TYPE], body).status;
    let authorize = || daemon.pre_register(&hex::encode(key(0).id().0)).body;
    let request = RegistrationRequest::sign(&authorize(), key(0));
    let mut badly_signed = request.clone();
    *badly_signed.last_mut().unwrap() ^= 1;
    for malformed in
        [&[][..], &request[..100], &badly_signed, &[0x30, 0x80].repeat(5000), &vec![0; 1 << 20]]
    {
        assert_eq!(register(malformed), 400);
    }
    assert_eq!(register(&vec![0; (1 << 20) + 1]), 413);
    assert_eq!(daemon.request("POST /v1/nodes", &[PARCEL_TYPE], &request).status, 415);
    // An authorization lasts only seconds, which the requests above may have used up.
    let authorization = authorize();
    let request = RegistrationRequest::sign(&authorization, key(0));
    assert_eq!(register(&RegistrationRequest::sign(&authorization, key(1))), 403);
    assert_eq!([register(&request), register(&request)], [200, 400]);
}

#[test]
fn limits_answer_503_or_507_with_retry_after() {
    let daemon =
        Daemon::with("limits.registrations_per_minute = 1\nstorage.max_size = '1KiB'").started();
    let app = App::register(&daemon, 0);
    let answers =
        [daemon.pre_register(DIGEST), app.deliver(&daemon, &app.route_to_internet().hello())];
    assert_eq!(answers.each_ref().map(|answer| answer.status), [503, 507]);
    assert!(answers.iter().all(|answer| answer.header("retry-after").is_some()));
}

#[test]
fn endpoints_are_under_the_prefix_and_nowhere_else() {
    let daemon = Daemon::with("poweb.listen = 'http://127.0.0.1:0/some/where'").started();
    let status =
        |line: &str| daemon.request(line, &["Content-Type: text/plain"], DIGEST.as_bytes()).status;
    assert_eq!(status("POST /some/where/v1/pre-registration"), 200);
    for path in ["/v1/pre-registration", "/some/wherev1/pre-registration", "/some/where/v1/", "/"] {
        assert_eq!(status(&format!("POST {path}")), 404, "{path}");
    }
    assert_eq!(status("GET /some/where/v1/parcels"), 405);
    assert_eq!(status("POST /some/where/v1/parcel-collection"), 405);
    assert_eq!(status("GET /some/where/v1/parcel-collection"), 426);
    daemon.json(&["ping"]);
}

#[test]
fn a_browser_gets_403_and_no_cors_headers() {
    let daemon = Daemon::with("").started();
    for line in
        ["POST /v1/pre-registration", "OPTIONS /v1/parcels", "GET /v1/parcel-collection", "GET /"]
    {
        let response =
            daemon.request(line, &["Origin: null", "Content-Type: text/plain"], DIGEST.as_bytes());
        assert_eq!(
            (response.status, response.header("access-control-allow-origin")),
            (403, None),
            "{line}"
        );
    }
    let mut collection = Collection::connect(&daemon, &[("Origin", "https://page.example")]);
    assert_eq!(collection.event(), Event::Closed(1008));
}

#[test]
fn heads_are_bounded_and_must_be_http() {
    let daemon = Daemon::with("").started();
    let long = format!("X-Long: {}", "a".repeat(100_000));
    for headers in [vec![long.as_str()], vec!["X-Many: 1"; 70]] {
        assert_eq!(daemon.request("GET /", &headers, &[]).status, 431);
    }
    let mut stream = daemon.connect();
    stream.write_all(b"\x16\x03\x01 not HTTP\r\n\r\n").unwrap();
    assert_eq!(Response::read(stream).unwrap().status, 400);
}

#[test]
fn a_connection_carries_many_requests_but_may_not_dawdle() {
    let daemon = Daemon::with("").started();
    let mut stream = daemon.connect();
    let head = "POST /v1/pre-registration HTTP/1.1\r\nContent-Type: text/plain\r\nContent-Length: 64\r\n\r\n";
    for _ in 0..3 {
        stream.write_all(format!("{head}{DIGEST}").as_bytes()).unwrap();
        assert_eq!(Response::read(&stream).unwrap().status, 200);
    }
    stream.write_all(&head.as_bytes()[..40]).unwrap();
    stream.read_to_end(&mut Vec::new()).expect("the daemon hangs up before the test gives up");
}

#[test]
fn connections_are_bounded_and_collections_cannot_take_them_all() {
    let (daemon, alice, bob, route) = pair("limits.connections = 8");
    let open = || Collection::try_connect(daemon.address(), &[]);
    let collections: Vec<_> = (0..6).map(|_| until("a collection", open)).collect();
    assert!(open().is_none());
    let parcel = route.hello();
    until("a delivery", || (alice.deliver(&daemon, &parcel).status == 202).then_some(()));

    let mut idle = Vec::new();
    let refusal = until("the limit", || {
        idle.push(daemon.connect());
        Some(daemon.pre_register(DIGEST)).filter(|response| response.status != 200)
    });
    assert_eq!((refusal.status, &*refusal.message()), (503, "there are too many connections"));
    assert!(idle.len() <= 8);
    drop((collections, idle));
    until("room", || (daemon.pre_register(DIGEST).status == 200).then_some(()));
    assert_eq!(bob.collect(&daemon), [parcel]);
}
