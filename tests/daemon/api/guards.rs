//! Who may use the API, and how it refuses.

use super::*;

#[test]
fn it_is_off_by_default_and_otherwise_needs_our_host_and_a_token_in_the_header() {
    assert!(!Daemon::with("").started().log().contains("the API on"));
    let settings = "messenger.listen = 'http://127.0.0.1:0/home'\nmessenger.hosts = 'router.lan'";
    let daemon = Daemon::with(settings).started();
    let Client { address, authorization } = Client::of_new_account(&daemon, "Alice");
    let ask = |line: &str, headers: &[&str]| {
        let mut stream = TcpStream::connect(address).unwrap();
        let headers: String = headers.iter().flat_map(|header| [header, "\r\n"]).collect();
        write!(stream, "{line} HTTP/1.1\r\nOrigin: https://a.example\r\n{headers}\r\n").unwrap();
        let response = answer(stream);
        assert_eq!(response.header("access-control-allow-origin"), None);
        assert_eq!(response.header("cache-control"), Some("no-store"));
        response
    };
    let (account, ours) = ("GET /home/api/v1/account", "Host: router.lan");
    assert_eq!(json_of(200, &ask(account, &[ours, &authorization]))["name"], "Alice");
    assert_eq!(json_of(200, &ask("GET /home/api/v1/openapi.json", &[ours]))["openapi"], "3.1.0");
    assert_refused(&ask("GET /api/v1/account", &[ours, &authorization]), 404, "no such path");
    assert_refused(&ask(account, &["Host: a.example", &authorization]), 403, "messenger.hosts");
    assert_refused(&ask(account, &[&authorization]), 403, "messenger.hosts");

    let token = authorization.rsplit(' ').next().unwrap();
    for refused in [
        ask(account, &[ours]),
        ask(account, &[ours, "Authorization: Bearer wrong"]),
        ask(account, &[ours, &format!("Cookie: token={token}")]),
        ask(&format!("{account}?access_token={token}"), &[ours]),
    ] {
        assert_refused(&refused, 401, "token");
        assert_eq!(refused.header("www-authenticate"), Some("Bearer"));
    }
    let preflight = ask("OPTIONS /home/api/v1/messages/1", &[ours]);
    assert_refused(&preflight, 405, "takes only");
    assert_eq!(preflight.header("allow"), Some("GET, HEAD, DELETE"));
}

#[test]
fn a_mistake_is_explained_and_sends_nothing() {
    let (_daemon, alice, _bob) = home("");
    let send = "POST /contacts/Bob/messages";
    for (line, body, status, words) in [
        ("GET /messages?limt=1", &b""[..], 400, "takes with, after, wait, limit"),
        ("GET /messages?limit=0", b"", 400, "limit must be"),
        ("GET /messages?wait=soon", b"", 400, "wait must be"),
        ("GET /messages?with=Nobody&wait=300", b"", 404, "Nobody"),
        ("POST /contacts/caf%E9/block", b"", 400, "not UTF-8"),
        ("POST /contacts/Carol/invitation", b"lifetime=60", 400, "no body"),
        ("POST /contacts/Carol", b"no such thing", 400, "invitation"),
        (send, b"caf\xe9", 400, "not UTF-8"),
        (send, &[b'a'; 65_537], 413, "?filename="),
        (&format!("{send}?ttl=0"), b"Hello", 400, "ttl must be"),
        (&format!("{send}?text=Hello"), b"Hello", 400, "caption"),
        (&format!("{send}?filename=a&type=a/b"), b"Hello", 400, "filename or type"),
    ] {
        assert_refused(&alice.call(line, &[], body), status, words);
    }
    assert_refused(&alice.call(send, &["Idempotency-Key:"], b"Hello"), 400, "Idempotency-Key");
    assert_refused(&alice.call("GET /events", &["Last-Event-ID: a"], b""), 400, "Last-Event-ID");
    assert!(alice.list("/messages").is_empty());
}

#[test]
fn a_file_is_refused_before_its_body_is_asked_for_and_a_reload_makes_room() {
    let (daemon, alice, _bob) = home("messenger.max_size = '8MiB'");
    let offer = |contact: &str, size: u64| {
        let headers = ["Expect: 100-continue", &format!("Content-Length: {size}")];
        answer(alice.begin(&format!("POST /contacts/{contact}/messages?filename=a"), &headers))
    };
    assert_refused(&offer("Nobody", 1), 404, "Nobody");
    assert_refused(&offer("Bob", (1 << 30) + 1), 413, "limit");
    assert_refused(&offer("Bob", 9 << 20), 507, "messenger.max_size");
    daemon.reload(SETTINGS);
    assert_eq!(offer("Bob", 9 << 20).status, 100);
}

#[test]
fn another_account_finds_nothing_and_the_log_tells_nothing() {
    let (mut daemon, alice, bob) = home("");
    let (carol, (_, token_id)) =
        (Client::of_new_account(&daemon, "Carol"), Client::with_new_token(&daemon, "Alice"));
    let id = alice.send("Bob/messages?filename=diary&text=confidential", b"confidential");
    for line in [
        &format!("GET /messages/{id}"),
        &format!("GET /messages/{id}/file"),
        &format!("DELETE /messages/{id}"),
        &format!("DELETE /tokens/{token_id}"),
        "GET /messages?with=Bob",
        "POST /contacts/Bob/block",
        "DELETE /contacts/Bob",
    ] {
        assert_refused(&carol.call(line, &[], b""), 404, "");
    }
    bob.inbox(1);
    daemon.stop(rustix::process::Signal::TERM);
    let (log, token) = (daemon.log(), alice.authorization.rsplit(' ').next().unwrap());
    for secret in [token, "Alice", "Bob", "diary", "confidential"] {
        assert!(!log.contains(secret), "{secret} is in the log");
    }
}
