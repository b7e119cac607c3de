//! Delivering parcels over PoWeb: the status for each fault, and uploads that are large or stall.

use std::io::Write;
use std::net::Shutdown;
use std::time::{Duration, Instant};

use awalad::message::MAX_PARCEL_SIZE;

use crate::support::*;

const POST: &str = "POST /v1/parcels";

#[test]
fn each_fault_gets_its_status_and_a_reason() {
    let (daemon, alice, bob, route) = pair("");
    let parcel = route.parcel(b"pay 100");
    let position = parcel.windows(3).rposition(|window| window == b"100").unwrap();
    let altered = [&parcel[..position], b"999", &parcel[position + 3..]].concat();
    let as_cargo = [b"AwalaC", &parcel[6..]].concat();
    let with = |authorization: &str| daemon.request(POST, &[PARCEL_TYPE, authorization], &parcel);
    let cases = [
        (with("Accept: */*"), 401),
        (with("Authorization: Bearer abcd"), 401),
        (with("Authorization: Awala-Countersignature !"), 401),
        (with("Authorization: Awala-Countersignature bm90IENNUw=="), 401),
        (with(&alice.countersign(&altered)), 403),
        (App::register(&Daemon::with("").started(), 0).deliver(&daemon, &parcel), 403),
        (alice.deliver(&daemon, b""), 400),
        (alice.deliver(&daemon, &parcel[..parcel.len() - 1]), 400),
        (alice.deliver(&daemon, &as_cargo), 400),
        (
            alice.deliver(&daemon, &[&b"AwalaP\0"[..], &[0x30, 0x80].repeat(2_000_000)].concat()),
            400,
        ),
        (alice.deliver(&daemon, &altered), 422),
        (daemon.request(POST, &[REQUEST_TYPE, &alice.countersign(&parcel)], &parcel), 415),
    ];
    for (number, (response, status)) in cases.iter().enumerate() {
        assert_eq!(response.status, *status, "case {number}: {}", response.message());
        assert!((10..200).contains(&response.message().len()), "case {number}");
    }
    assert_eq!(cases[0].0.header("www-authenticate"), Some("Awala-Countersignature"));
    assert!(bob.collect(&daemon).is_empty());
}

#[test]
fn either_scheme_is_read_in_any_case() {
    let (daemon, alice, bob, route) = pair("");
    for scheme in
        ["Relaynet-Countersignature", "awala-countersignature", "AWALA-COUNTERSIGNATURE  "]
    {
        let parcel = route.hello();
        let authorization = alice.countersign(&parcel).replace("Awala-Countersignature", scheme);
        assert_eq!(
            daemon.request(POST, &[&PARCEL_TYPE.to_uppercase(), &authorization], &parcel).status,
            202
        );
    }
    assert_eq!(bob.collect(&daemon).len(), 3);
}

/// Delivers a parcel with chunked transfer encoding, and returns the status of the response.
fn post_chunked(daemon: &Daemon, app: &App, parcel: &[u8]) -> u16 {
    let mut stream =
        daemon.begin(POST, &[PARCEL_TYPE, &app.countersign(parcel), "Transfer-Encoding: chunked"]);
    for chunk in parcel.chunks(3000).chain([&[][..]]) {
        stream
            .write_all(&[format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat())
            .unwrap();
    }
    stream.shutdown(Shutdown::Write).unwrap();
    Response::read(stream).unwrap().status
}

#[test]
fn a_chunked_body_is_accepted_up_to_the_same_limit() {
    let (daemon, alice, bob, route) = pair("");
    let parcels = [route.hello(), route.sized(100_000), route.largest()];
    for parcel in &parcels {
        assert_eq!(post_chunked(&daemon, &alice, parcel), 202);
    }
    assert_eq!(post_chunked(&daemon, &alice, &vec![0; MAX_PARCEL_SIZE + 1]), 413);
    assert!(bob.collect(&daemon) == parcels);
}

#[test]
fn expect_is_answered_with_continue_only_if_the_body_is_wanted() {
    let (daemon, alice, _, route) = pair("");
    let parcel = route.hello();
    let ask = |authorization: &str, size: usize| {
        let length = format!("Content-Length: {size}");
        let stream =
            daemon.begin(POST, &[PARCEL_TYPE, authorization, &length, "Expect: 100-Continue"]);
        (Response::read(&stream).unwrap().status, stream)
    };
    assert_eq!(ask("Authorization: none", parcel.len()).0, 401);
    assert_eq!(ask(&alice.countersign(&parcel), MAX_PARCEL_SIZE + 1).0, 413);
    let (status, mut stream) = ask(&alice.countersign(&parcel), parcel.len());
    stream.write_all(&parcel).unwrap();
    assert_eq!([status, Response::read(stream).unwrap().status], [100, 202]);
}

#[test]
fn an_oversized_body_gets_413_before_it_is_sent() {
    let daemon = Daemon::with("").started();
    for size in [MAX_PARCEL_SIZE as u64 + 1, 1 << 60] {
        let stream = daemon.begin(POST, &[PARCEL_TYPE, &format!("Content-Length: {size}")]);
        assert_eq!(Response::read(stream).unwrap().status, 413);
    }
}

#[test]
fn an_early_answer_reaches_a_client_that_sends_everything_first() {
    let daemon = Daemon::with("").started();
    for (size, status) in [(MAX_PARCEL_SIZE, 401), (MAX_PARCEL_SIZE + 1, 413)] {
        assert_eq!(daemon.request(POST, &[PARCEL_TYPE], &vec![0; size]).status, status);
    }
}

#[test]
fn large_uploads_beyond_the_memory_budget_are_all_accepted() {
    let (daemon, alice, bob, route) = pair("limits.upload_memory = '8MiB'");
    let mut parcels: Vec<_> = std::thread::scope(|scope| {
        let uploads = [(); 6].map(|()| scope.spawn(|| alice.send(&daemon, route.sized(6_000_000))));
        uploads.map(|upload| upload.join().unwrap()).into()
    });
    let mut collected = bob.collect(&daemon);
    parcels.sort();
    collected.sort();
    assert!(collected == parcels);
}

#[test]
fn an_upload_that_a_kill_cuts_short_leaves_no_file() {
    let (mut daemon, alice, _, route) = pair("");
    let length = format!("Content-Length: {MAX_PARCEL_SIZE}");
    let mut upload =
        daemon.begin(POST, &[PARCEL_TYPE, &alice.countersign(&route.hello()), &length]);
    upload.write_all(&vec![0; 500_000]).unwrap();
    let folder = daemon.path("data");
    let has_upload = || {
        let mut names = folder.read_dir().unwrap().map(|entry| entry.unwrap().file_name());
        names.any(|name| name.to_string_lossy().starts_with("awalad-upload-"))
    };
    until("the spool file", || has_upload().then_some(()));
    daemon.restart(rustix::process::Signal::KILL);
    assert!(!has_upload());
}

#[test]
fn stalled_uploads_hold_up_nobody_and_are_ended() {
    until("two deliveries before the stalled uploads time out", deliver_beside_stalled_uploads);
}

/// Returns `None` if the machine was so busy that the stalled uploads timed out by themselves.
fn deliver_beside_stalled_uploads() -> Option<()> {
    const UPLOAD_TIMEOUT: Duration = Duration::from_secs(30);
    let (daemon, alice, bob, route) = pair("limits.upload_memory = '8MiB'");
    let reply = alice.authorize(&bob);
    let parcels = [reply.hello(), reply.largest()];
    let authorization = alice.countersign(&route.hello());
    let stalled_at = Instant::now();
    let stalled = [MAX_PARCEL_SIZE, 250_000].repeat(16).into_iter().map(|size| {
        let mut stream =
            daemon.begin(POST, &[PARCEL_TYPE, &authorization, &format!("Content-Length: {size}")]);
        stream.write_all(&vec![0; 50_000]).unwrap();
        stream
    });
    let stalled: Vec<_> = stalled.collect();
    for parcel in parcels {
        bob.send(&daemon, parcel);
    }
    for stream in &stalled {
        stream.set_nonblocking(true).unwrap();
        let is_ended = stream.peek(&mut [0]).is_ok();
        if is_ended && stalled_at.elapsed() >= UPLOAD_TIMEOUT {
            return None;
        }
        assert!(!is_ended, "bob had to wait for a stalled upload to end");
        stream.set_nonblocking(false).unwrap();
    }
    assert_eq!(Response::read(&stalled[0]).unwrap().status, 408);
    Some(())
}

#[test]
fn when_stalled_uploads_take_every_spool_file_they_must_make_way() {
    let (daemon, alice, _, route) = pair("");
    let (parcel, length) = (route.largest(), format!("Content-Length: {MAX_PARCEL_SIZE}"));
    let stall = |app: App| {
        let headers = [PARCEL_TYPE, &app.countersign(&parcel), &length, "Expect: 100-continue"];
        [(); 16].map(|()| daemon.begin(POST, &headers))
    };
    let stalled: Vec<_> =
        (1..=4).flat_map(|number| stall(App::register(&daemon, number))).collect();
    // Each is asked for its body once it has a spool file.
    stalled.iter().for_each(|stream| assert_eq!(Response::read(stream).unwrap().status, 100));
    alice.send(&daemon, parcel.clone());
    // An upload gives up its spool file before its response is written, so that may come later.
    let statuses = until("a stalled upload to be answered", || {
        let answered = stalled.iter().filter(|stream| {
            stream.set_nonblocking(true).unwrap();
            let has_answer = stream.peek(&mut [0]).is_ok();
            stream.set_nonblocking(false).unwrap();
            has_answer
        });
        let statuses = answered.map(|stream| Response::read(stream).unwrap().status);
        Some(statuses.collect::<Vec<_>>()).filter(|statuses| !statuses.is_empty())
    });
    assert!(statuses.contains(&503), "{statuses:?}");
}
