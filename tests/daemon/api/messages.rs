//! Sending, listing, fetching and deleting messages.

use std::net::Shutdown;

use super::*;

fn noise(size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

#[test]
fn a_text_is_sent_once_and_a_service_message_keeps_its_type() {
    let (_daemon, alice, bob) = home("");
    let waiting = bob.begin("GET /messages?with=alice&wait=99999", &[]);
    let post = || {
        let line = "POST /contacts/Bob/messages?ttl=3600";
        id_of(&json_of(202, &alice.call(line, &["Idempotency-Key: 1"], "1+1 & café".as_bytes())))
    };
    let id = post();
    assert_eq!(post(), id);
    assert_eq!(json_of(200, &answer(waiting))[0]["text"], "1+1 & café");
    assert_eq!(alice.list("/messages").len(), 1);
    assert_eq!(alice.json(200, &format!("GET /messages/{id}"), b"")["direction"], "out");
    assert_eq!(alice.call(&format!("DELETE /messages/{id}"), &[], b"").status, 204);
    assert!(alice.list("/messages?wait=1").is_empty());

    alice.send("Bob/messages?type=image/svg+xml", b"<svg/>");
    let message = &bob.inbox(2)[1];
    assert_eq!(message["type"], "image/svg+xml");
    let content = bob.call(&format!("GET /messages/{}/file", id_of(message)), &[], b"");
    assert_eq!(content.body, b"<svg/>");
    assert_eq!(content.header("content-type"), Some("application/octet-stream"));
}

#[test]
fn a_listing_goes_on_across_pages_up_to_its_limit() {
    let (_daemon, alice, _bob) = home("");
    let sizes = [10; 101].into_iter().chain([65_536; 3]);
    let ids: Vec<_> = sizes.map(|size| alice.send("Bob/messages", &vec![b'"'; size])).collect();
    let listed = |query: &str| -> Vec<_> {
        alice.list(&format!("/messages?{query}")).iter().map(id_of).collect()
    };
    assert_eq!(listed(""), ids[..100]);
    assert_eq!(listed("limit=103"), ids[..103]);
    assert_eq!(listed("limit=99999999999999999999"), ids);
    assert_eq!(listed(&format!("after={}", ids[99])), ids[100..]);
}

#[test]
fn a_file_goes_up_in_chunks_and_comes_down_in_ranges_as_an_attachment() {
    let (_daemon, alice, bob) = home("");
    let page = noise(700_000);
    let line = "POST /contacts/Bob/messages?filename=caf%C3%A9.html&text=Our+menu";
    let mut stream = alice.begin(line, &["Transfer-Encoding: chunked", "Expect: 100-continue"]);
    assert_eq!(Response::read(&mut stream).unwrap().status, 100);
    for chunk in page.chunks(99_999).chain([&[][..]]) {
        let size = format!("{:x}\r\n", chunk.len());
        stream.write_all(&[size.as_bytes(), chunk, b"\r\n"].concat()).unwrap();
    }
    json_of(202, &answer(stream));

    let message = &bob.inbox(1)[0];
    assert_eq!(message["text"], "Our menu");
    let path = format!("/messages/{}/file", id_of(message));
    let get = |headers: &[&str]| bob.call(&format!("GET {path}"), headers, b"");
    let (whole, etag) = (get(&[]), message["file"]["sha256"].to_string());
    assert!(whole.status == 200 && whole.body == page);
    let disposition = "attachment; filename=\"caf_.html\"; filename*=UTF-8''caf%C3%A9.html";
    assert_eq!(whole.header("content-disposition"), Some(disposition));
    assert_eq!(whole.header("x-content-type-options"), Some("nosniff"));
    assert!(whole.header("content-security-policy").unwrap().ends_with("sandbox"));
    assert_eq!(whole.header("etag"), Some(&*etag));

    for (range, first, last) in
        [("65535-600000", 65_535, 600_000), ("699990-", 699_990, 699_999), ("-1", 699_999, 699_999)]
    {
        let part = get(&[&format!("Range: bytes={range}"), &format!("If-Range: {etag}")]);
        assert!(part.status == 206 && part.body == page[first..=last], "{range}");
        assert_eq!(part.header("content-range"), Some(&*format!("bytes {first}-{last}/700000")));
    }
    assert_eq!(get(&["Range: bytes=0-0", "If-Range: \"other\""]).body.len(), page.len());
    let beyond = get(&["Range: bytes=700000-"]);
    assert_refused(&beyond, 416, "700000 bytes");
    assert_eq!(beyond.header("content-range"), Some("bytes */700000"));

    let mut head = String::new();
    bob.begin(&format!("HEAD {path}"), &["Connection: close"]).read_to_string(&mut head).unwrap();
    assert!(head.contains("content-length: 700000\r\n") && head.ends_with("\r\n\r\n"), "{head}");
}

#[test]
fn an_upload_that_is_cut_sends_nothing_and_gives_up_its_turn() {
    let (_daemon, alice, bob) = home("");
    // There are more of these than may be in progress at once.
    for framing in ["Content-Length: 900000", "Transfer-Encoding: chunked"].repeat(4) {
        let line = "POST /contacts/Bob/messages?filename=cut";
        let mut stream = alice.begin(line, &[framing, "Expect: 100-continue"]);
        assert_eq!(Response::read(&mut stream).unwrap().status, 100);
        stream.write_all(&[&b"a0000\r\n"[..], &noise(0xa0000), b"\r\n"].concat()).unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        stream.read_to_end(&mut Vec::new()).ok();
    }
    alice.send("Bob/messages?filename=empty", b"");
    let message = &bob.inbox(1)[0];
    assert_eq!(message["file"]["name"], "empty");
    let file = bob.call(&format!("GET /messages/{}/file", id_of(message)), &[], b"");
    assert_eq!((file.status, file.header("content-length")), (200, Some("0")));
    assert_eq!(alice.list("/messages").len(), 1);
}
