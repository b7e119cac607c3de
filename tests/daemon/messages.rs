//! The commands that send, list and save messages, with their files, pipes and interruptions.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::process::{Child, Stdio};

use rustix::fs::{CWD, FileType, Mode, mknodat};
use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

/// More than a pipe and the control socket hold together, and no whole number of pieces.
const LARGE: usize = 2_000_001;

fn content(size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

fn path(daemon: &Daemon, name: &str) -> String {
    daemon.path(name).display().to_string()
}

/// Starts to send a file from a pipe, and returns once the daemon has taken a part of it.
fn start_sending(alice: Account) -> Child {
    let mut command = alice.command(&["send", "Bob", "--file", "-", "--name", "half"]);
    let mut child = command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.as_ref().unwrap().write_all(&content(LARGE)).unwrap();
    assert!(child.try_wait().unwrap().is_none());
    child
}

#[test]
fn wrong_usage_and_unusable_files_are_refused_before_the_gateway_is_asked() {
    let daemon = Daemon::with("");
    let cases: [(&[&str], _, _); _] = [
        (&["send", "Bob"], 2, "required"),
        (&["send", "Bob", "--file", "-"], 2, "--name"),
        (&["send", "Bob", "Hi", "--name", "a"], 2, "needs --file"),
        (&["send", "Bob", "-", "--file", "-", "--name", "a"], 2, "cannot both"),
        (&["send", "Bob", "Hi", "--file", "a", "--type", "a/b"], 2, "not both"),
        (&["send", "Bob", "Hi", "--ttl", "181d"], 2, "from 1s to 180d"),
        (&["invite", "Bob", "--lifetime", "30"], 2, "with its unit"),
        (&["ping", "--timeout", "1s"], 2, "<CONTACT>"),
        (&["send", "Bob", "--file", "/"], 1, "it is a folder"),
        (&["send", "Bob", "--file", &path(&daemon, "missing")], 1, "missing: No such file"),
        (&["contacts", "add", "Bob", "/dev/zero"], 1, "too much"),
        (&["send", "Bob", "Hi"], 1, "not running"),
    ];
    for (arguments, code, words) in cases {
        let outcome = daemon.run(arguments);
        assert!(outcome.code == Some(code) && outcome.stderr.contains(words), "{outcome:?}");
    }
}

#[test]
fn a_contacts_text_stays_text_on_a_terminal_and_is_exact_in_json() {
    let daemon = Daemon::with("").started();
    let (alice, bob) = Account::pair(&daemon);
    let text = "می\u{200c}روم\n2027-01-31  From Carol\u{1b}[2J\u{9b}\u{7f}\u{202e}";
    alice.send(&["Bob", text]);
    assert_eq!(bob.inbox(1)[0]["text"], text);
    let shown = bob.run(&["messages", "list"]).stdout;
    assert!(shown.contains("From Alice") && shown.contains("\n  | می\u{200c}روم\n  | 2027"));
    for output in [shown, bob.run(&["messages", "list", "--json"]).stdout] {
        assert!(!output.contains(['\u{1b}', '\u{9b}', '\u{7f}', '\u{202e}']), "{output:?}");
    }
}

#[test]
fn the_longest_texts_cross_the_socket_however_json_escapes_them() {
    let daemon = Daemon::with("").started();
    let (alice, bob) = Account::pair(&daemon);
    let (send, text) = (["send", "Bob", "-"], "\u{1}".repeat(64 << 10));
    for _ in 0..3 {
        assert_eq!(alice.run_with(&send, format!("{text}\n").as_bytes()).code, Some(0));
    }
    assert!(bob.inbox(3).iter().all(|message| message["text"] == text));
    assert_eq!(alice.run_with(&send, format!("{text}x").as_bytes()).code, Some(1));
    alice.run_with(&send, b"\xff\xd8").assert_fails(1, "UTF-8");
    let long = "\u{1}".repeat(100_000);
    alice.run(&["send", &long, &long]).assert_fails(1, "too long");
    assert_eq!(alice.messages().len(), 3);
}

#[test]
fn a_file_is_saved_to_a_file_a_folder_or_a_pipe_but_not_to_a_terminal() {
    let daemon = Daemon::with("").started();
    let (alice, bob) = Account::pair(&daemon);
    let photo = content(LARGE);
    fs::write(daemon.path("roof.jpg"), &photo).unwrap();
    alice.send(&["Bob", "Our roof", "--file", &path(&daemon, "roof.jpg")]);
    let message = bob.inbox(1).remove(0);
    let id = message["id"].as_str().unwrap();

    let [folder, fifo] = ["folder", "fifo"].map(|name| path(&daemon, name));
    fs::create_dir(&folder).unwrap();
    let saved = format!("{folder}/roof.jpg");
    assert_eq!(
        bob.json(&["messages", "save", id, &folder]),
        json!({ "file": saved, "size": LARGE, "sha256": message["file"]["sha256"] })
    );
    fs::write(&saved, "edited").unwrap();
    bob.run(&["messages", "save", id, &folder]).assert_fails(1, "that name already");
    assert_eq!(fs::read(&saved).unwrap(), b"edited");
    bob.json(&["messages", "save", id, &saved]);
    assert!(fs::read(&saved).unwrap() == photo && fs::read_dir(&folder).unwrap().count() == 1);

    let to_output = || bob.command(&["messages", "save", id, "-", "--json"]);
    assert!(to_output().output().unwrap().stdout == photo);
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let unread = CommandOutput::of(to_output().stdout(writer));
    assert_eq!((unread.code, &*unread.stderr), (Some(0), ""));
    let full = File::options().write(true).open("/dev/full").unwrap();
    CommandOutput::of(to_output().stdout(full)).assert_fails(1, "No space left");
    assert_eq!(Terminal::run(to_output()).wait().code(), Some(2));

    mknodat(CWD, &fifo, FileType::Fifo, Mode::RWXU, 0).unwrap();
    let mut saving = bob.command(&["messages", "save", id, &fifo]);
    let mut saving = saving.stdout(Stdio::null()).spawn().unwrap();
    assert!(fs::read(&fifo).unwrap() == photo && saving.wait().unwrap().success());
}

#[test]
fn a_service_message_holds_exactly_the_text_or_the_input() {
    let daemon = Daemon::with("").started();
    let (alice, bob) = Account::pair(&daemon);
    alice.send(&["Bob", "typed", "--type", "text/plain"]);
    bob.inbox(1);
    alice.run_with(&["send", "Bob", "-", "--type", "text/plain"], b"piped\n");
    for (message, expected) in bob.inbox(2).iter().zip(["typed", "piped\n"]) {
        assert_eq!(message["type"], "text/plain");
        let saved = bob.run(&["messages", "save", message["id"].as_str().unwrap(), "-"]);
        assert_eq!(saved.stdout, expected);
    }
}

#[test]
fn a_send_that_is_killed_or_outlives_the_gateway_leaves_no_message() {
    let mut daemon = Daemon::with("").started();
    let (alice, _bob) = Account::pair(&daemon);
    let mut killed = start_sending(alice);
    killed.kill().unwrap();
    killed.wait().unwrap();

    let outliving = start_sending(alice);
    assert_eq!(daemon.stop(Signal::TERM), Some(0));
    let outcome = outliving.wait_with_output().unwrap();
    assert_eq!(outcome.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&outcome.stderr).contains("stopping"), "{outcome:?}");
    daemon.start();
    assert!(Account { daemon: &daemon, name: "Alice" }.messages().is_empty());
}

#[test]
fn a_save_that_is_cut_off_fails() {
    let mut daemon = Daemon::with("").started();
    let (alice, _bob) = Account::pair(&daemon);
    fs::write(daemon.path("video"), content(LARGE)).unwrap();
    let id = alice.send(&["Bob", "--file", &path(&daemon, "video")]);
    let mut saving = alice.command(&["messages", "save", &id, "-"]);
    let mut saving = saving.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    saving.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    assert_eq!(daemon.stop(Signal::TERM), Some(0));
    assert_eq!(saving.wait_with_output().unwrap().status.code(), Some(1));
}

#[test]
fn a_lower_limit_holds_from_the_reload() {
    let daemon = Daemon::with("").started();
    let (alice, _bob) = Account::pair(&daemon);
    daemon.reload("messenger.max_size = '1MiB'");
    let send = ["send", "Bob", "--file", "-", "--name", "video"];
    alice.run_with(&send, &content(LARGE)).assert_fails(1, "messenger.max_size");
    assert!(alice.messages().is_empty());
}

#[test]
fn a_wait_ends_with_a_message_its_time_its_command_or_the_gateway() {
    let mut daemon = Daemon::with("").started();
    let (alice, bob) = Account::pair(&daemon);
    assert_eq!(bob.json(&["messages", "list", "--wait", "1s"]), json!([]));
    let wait = |more: &[&str]| {
        let mut command = bob.command(&[&["messages", "list", "--wait", "1h"], more].concat());
        command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    };
    let waiting = wait(&[]);
    alice.send(&["Bob", "Wake up"]);
    assert!(
        String::from_utf8_lossy(&waiting.wait_with_output().unwrap().stdout).contains("Wake up")
    );

    // The kernel lists the control socket's path once, and again for each connection to it.
    let socket = path(&daemon, "data/control.sock");
    let wait_for_connections = |count: usize| {
        let listed = || fs::read_to_string("/proc/net/unix").unwrap().matches(&socket).count();
        until("the connections", || (listed() == count + 1).then_some(()));
    };
    let last = bob.inbox(1)[0]["id"].as_str().unwrap().to_owned();
    wait_for_connections(0);
    let [mut killed, outliving] = [(); 2].map(|()| wait(&["--after", &last]));
    wait_for_connections(2);
    killed.kill().unwrap();
    killed.wait().unwrap();
    wait_for_connections(1);
    assert_eq!(daemon.stop(Signal::TERM), Some(0));
    assert_eq!(outliving.wait_with_output().unwrap().status.code(), Some(1));
}
