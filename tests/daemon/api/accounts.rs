//! The account itself, and its contacts.

use super::*;

#[test]
fn a_contact_may_have_any_name_and_is_pinged_blocked_and_removed() {
    let (daemon, alice, _bob) = home("");
    let (carol, name) = (Client::of_new_account(&daemon, "Carol"), "C++%2F%D8%B9%20100%25%3F");
    introduce(&alice, name, &carol, "Alice");
    let listed = alice.json(200, "GET /contacts", b"");
    assert_eq!(listed, daemon.json(&["contacts", "list", "--as", "Alice"]));
    assert_eq!(listed[1]["name"], "C++/ع 100%?");
    assert_eq!(listed[1]["id"], carol.json(200, "GET /account", b"")["id"]);

    let act = |action: &str| alice.json(200, &format!("POST /contacts/{name}/{action}"), b"");
    assert!(act("ping?timeout=90")["round_trip_ms"].is_number());
    assert_eq!(act("block")["state"], "blocked");
    assert_eq!(act("unblock")["state"], "active");
    assert_refused(&alice.call("POST /contacts/Bob/invitation", &[], b""), 409, "Bob");
    assert_eq!(alice.call(&format!("DELETE /contacts/{name}"), &[], b"").status, 204);
    assert_eq!(alice.list("/contacts").len(), 1);
}

#[test]
fn the_key_and_an_authorization_are_exported_and_sealing_keeps_tokens_working() {
    let (daemon, alice, bob) = home("");
    let key = alice.call("GET /account/key", &[], b"").body;
    assert_eq!(key, daemon.run(&["accounts", "key", "Alice"]).stdout.as_bytes());
    let exported = alice.call("POST /contacts/Bob/authorization", &[], b"");
    assert_eq!((exported.status, exported.body[0]), (200, 0x30));
    assert_eq!(exported.header("awalad-local-only"), Some("true"));

    let (passphrase, file) = (b"correct horse\r\n", daemon.path("passphrase"));
    let mut events = streams::Events::open(&alice, &[]);
    assert_refused(&alice.call("POST /account/seal", &[], b"short"), 400, "passphrase");
    assert_eq!(alice.call("POST /account/seal", &[], passphrase).status, 204);
    assert_eq!(alice.json(200, "GET /account", b"")["sealed"], true);
    bob.send("Alice/messages", b"Under seal");
    assert_eq!(events.next_event().1["text"], "Under seal");
    std::fs::write(&file, passphrase).unwrap();
    let list = ["messages", "list", "--as", "Alice", "--passphrase-file", file.to_str().unwrap()];
    assert_eq!(daemon.json(&list), alice.json(200, "GET /messages", b""));
}
