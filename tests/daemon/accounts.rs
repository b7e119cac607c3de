//! The commands for accounts, their tokens and their passphrases, and for contacts.

use std::fs;
use std::os::unix::process::ExitStatusExt;

use serde_json::json;

use crate::support::*;

const PASSPHRASE: &str = "correct horse battery";

#[test]
fn accounts_are_added_shown_in_the_status_and_removed() {
    let daemon = Daemon::with("admin.listen = 'http://127.0.0.1:0'").started();
    assert_eq!(daemon.json(&["accounts", "list"]), json!([]));
    assert_eq!(daemon.status().get("messenger"), None);

    let added = daemon.json(&["accounts", "add", "Zoë"]);
    assert_eq!(added, json!({ "name": "Zoë", "id": added["id"], "sealed": false }));
    assert_eq!(daemon.json(&["accounts", "list"]), json!([added]));
    assert!(daemon.run(&["accounts", "key", "ZOË"]).stdout.starts_with("-----BEGIN PUBLIC KEY"));
    daemon.run(&["contacts", "list", "--as", "Nobody"]).assert_fails(1, "Nobody");

    until("the account to be counted", || {
        (daemon.status()["messenger"]["accounts"] == 1).then_some(())
    });
    assert!(daemon.run(&["status"]).stdout.contains("1 account, nothing waiting to leave"));
    for (path, words) in [("/", "1 account, "), ("/metrics", "\nawalad_accounts 1\n")] {
        let response = daemon.admin(&format!("GET {path}"));
        assert!(String::from_utf8_lossy(&response.body).contains(words), "{path}");
    }

    daemon.json(&["accounts", "remove", "zoë"]);
    assert_eq!(daemon.json(&["accounts", "list"]), json!([]));
    until("the status to leave accounts out", || {
        daemon.status().get("messenger").is_none().then_some(())
    });
}

#[test]
fn a_token_is_shown_once_and_can_be_revoked_by_its_id() {
    let daemon = Daemon::with("").started();
    let made = daemon.run(&["accounts", "token", "me"]);
    let listed = daemon.json(&["accounts", "tokens", "me"]);
    let id = listed[0]["id"].as_str().unwrap();
    assert!(made.stdout.split_whitespace().count() == 1 && made.stderr.contains(id), "{made:?}");
    assert!(!listed.to_string().contains(made.stdout.trim()));
    daemon.json(&["accounts", "revoke-token", "me", id]);
    assert_eq!(daemon.json(&["accounts", "tokens", "me"]), json!([]));
    assert_eq!(daemon.run(&["accounts", "revoke-token", "me", id]).code, Some(1));
}

#[test]
fn a_sealed_account_needs_its_passphrase_only_to_read() {
    let daemon = Daemon::with("").started();
    let (alice, _bob) = Account::pair(&daemon);
    let file = daemon.path("passphrase");
    let flag = ["--passphrase-file", file.to_str().unwrap()];
    let list = [&["messages", "list"][..], &flag].concat();
    assert_eq!(alice.json(&list), json!([]), "until it is sealed, the file is not even opened");

    daemon.run(&["accounts", "seal", "Alice"]).assert_fails(1, "--passphrase-file");
    fs::write(&file, format!("\u{feff}{PASSPHRASE}\r\n")).unwrap();
    let seal = [&["accounts", "seal", "Alice"][..], &flag].concat();
    assert_eq!(daemon.json(&seal)["sealed"], true);
    daemon.run(&seal).assert_fails(1, "sealed already");

    let id = alice.send(&["Bob", "Secret words"]);
    alice.run(&["messages", "list"]).assert_fails(1, "--passphrase-file");
    daemon.run(&["accounts", "token", "Alice"]).assert_fails(1, "--passphrase-file");
    assert_eq!(alice.json(&list)[0]["text"], "Secret words");
    let piped = ["messages", "list", "--passphrase-file", "-"];
    assert!(alice.run_with(&piped, PASSPHRASE.as_bytes()).stdout.contains("Secret words"));
    alice.run_with(&piped, b"another passphrase").assert_fails(1, "passphrase");
    assert_eq!(alice.json(&["messages", "delete", &id, &id]), json!({ "deleted": 1 }));
}

#[test]
fn a_typed_passphrase_is_not_shown_and_ctrl_c_restores_the_terminal() {
    let daemon = Daemon::with("").started();
    for (again, code) in [("another passphrase", 1), (PASSPHRASE, 0)] {
        let mut terminal = Terminal::run(daemon.command(&["accounts", "seal", "me"]));
        terminal.answer("New passphrase", &format!("{PASSPHRASE}\n"));
        terminal.answer("again", &format!("{again}\n"));
        assert_eq!(terminal.wait().code(), Some(code));
        assert!(!terminal.screen().contains("horse"));
    }
    let mut terminal = Terminal::run(daemon.command(&["messages", "list"]));
    terminal.answer("Passphrase", &format!("{PASSPHRASE}x\x7f\n"));
    assert!(terminal.wait().success(), "{}", terminal.screen());

    let mut terminal = Terminal::run(daemon.command(&["messages", "list"]));
    terminal.answer("Passphrase", "corr\x03");
    let status = terminal.wait();
    let expected = if ignores_interrupts() { (None, Some(1)) } else { (Some(2), None) };
    assert_eq!((status.signal(), status.code()), expected);
}

/// A shell has its background jobs ignore SIGINT, and their children inherit that.
fn ignores_interrupts() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:")).unwrap();
    u64::from_str_radix(mask.trim(), 16).unwrap() & 2 != 0
}

#[test]
fn an_invitation_can_be_pasted_into_a_terminal_in_a_line_of_any_length() {
    let daemon = Daemon::with("").started();
    let bob = Account::add(&daemon, "Bob");
    let invited = daemon.run(&["invite", "Bob"]);
    assert!(invited.stdout.lines().count() == 1 && invited.stderr.contains("only in this home"));
    assert!(daemon.run(&["contacts", "list"]).stdout.starts_with("Bob: invited"));
    bob.run(&["contacts", "add", "Alice", invited.stdout.trim()])
        .assert_fails(2, "put it in a file");

    let mut terminal = Terminal::run(bob.command(&["contacts", "add", "Alice", "-"]));
    terminal.answer("Ctrl-D", &format!("{}{}\x04", "Hello! ".repeat(700), invited.stdout));
    assert!(terminal.wait().success(), "{}", terminal.screen());
    let number = bob.json(&["contacts", "list"])[0]["safety_number"].as_str().unwrap().to_owned();
    until("both to see one safety number", || {
        daemon.run(&["contacts", "list"]).stdout.contains(&number).then_some(())
    });
}

#[test]
fn the_largest_contact_file_is_searched_and_a_larger_one_is_refused() {
    let daemon = Daemon::with("").started();
    let bob = Account::add(&daemon, "Bob");
    let mut file = daemon.run(&["invite", "Bob"]).stdout.into_bytes();
    file.resize((512 << 10) + 1, b'\n');
    let add = ["contacts", "add", "Alice", "-"];
    bob.run_with(&add, &file).assert_fails(1, "too much for an invitation");
    assert_eq!(bob.run_with(&add, &file[..512 << 10]).code, Some(0));
}

#[test]
fn a_contact_is_pinged_blocked_unblocked_renamed_and_removed() {
    let daemon = Daemon::with("").started();
    let (alice, _bob) = Account::pair(&daemon);
    assert!(alice.json(&["ping", "bob", "--timeout", "90s"])["round_trip_ms"].is_f64());
    assert_eq!(alice.json(&["contacts", "block", "Bob"])["state"], "blocked");
    assert_eq!(alice.json(&["contacts", "unblock", "Bob"])["state"], "active");
    assert_eq!(alice.json(&["contacts", "rename", "bob", "Robert"])["name"], "Robert");
    alice.run(&["contacts", "rename", "Bob", "Rob"]).assert_fails(1, "no contact Bob");
    alice.json(&["contacts", "remove", "Robert"]);
    alice.run(&["ping", "Bob"]).assert_fails(1, "Bob");
    assert_eq!(alice.json(&["contacts", "list"]), json!([]));
}

#[test]
fn a_link_names_the_port_that_is_served_whatever_the_settings_say_by_now() {
    let daemon = Daemon::with("").started();
    daemon.json(&["accounts", "add", "Alice"]);
    daemon.run(&["accounts", "link", "Alice"]).assert_fails(1, "set messenger.listen");
    daemon.reload("messenger.listen = 'http://127.0.0.1:1'");
    daemon.run(&["accounts", "link", "Alice"]).assert_fails(1, "started without messenger.listen");

    let daemon = Daemon::with("messenger.listen = 'http://127.0.0.1:0'").started();
    daemon.json(&["accounts", "add", "Alice"]);
    let link = daemon.json(&["accounts", "link", "Alice"]);
    let address = link["url"].as_str().unwrap().split('/').nth(2).unwrap();
    std::net::TcpStream::connect(address).unwrap();
}
