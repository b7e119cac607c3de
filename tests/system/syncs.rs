//! Checks that the daemon calls `fsync` before it acknowledges anything. Killing it cannot show
//! that, since the page cache survives a kill, so these tests read a trace of its system calls.

use std::collections::HashMap;
use std::fs;

use rustix::process::Signal;

use crate::support::*;

/// Runs `work` against a traced daemon, and returns each system call as it returned.
fn trace(daemon: &mut Daemon, work: impl FnOnce(&Daemon)) -> Vec<String> {
    let file = daemon.path("trace");
    let calls = "trace=pwrite64,write,writev,sendto,sendmsg,fsync,fdatasync,connect";
    // With -D the daemon stays our own child, and gets our signals.
    let words = ["strace", "-D", "-f", "-y", "-e", calls, "-o", file.to_str().unwrap()];
    daemon.wrapper = words.map(Into::into).into();
    daemon.start();
    work(daemon);
    daemon.stop(Signal::KILL);

    let (mut finished, mut unfinished) = (Vec::new(), HashMap::new());
    for line in fs::read_to_string(file).unwrap().lines() {
        let (thread, call) = line.split_once(' ').unwrap();
        let call = call.trim_start().to_owned();
        if call.starts_with("<...") {
            finished.extend(unfinished.remove(thread).map(|start: String| start + &call));
        } else if call.contains("<unfinished") && call.contains("sync(") {
            unfinished.insert(thread.to_owned(), call);
        } else {
            // A write counts from its start, since its effect may be seen before it returns.
            finished.push(call);
        }
    }
    finished
}

/// For each call that `is_acknowledgement`: whether the log was synced since the last such call,
/// and after all that had been written to it.
fn synced_before(calls: &[String], is_acknowledgement: impl Fn(&str) -> bool) -> Vec<bool> {
    let (mut verdicts, mut is_synced) = (Vec::new(), false);
    for call in calls {
        if call.contains("awalad.db-wal>") {
            is_synced = call.contains("sync(") && call.ends_with("= 0");
        } else if is_acknowledgement(call) {
            verdicts.push(std::mem::take(&mut is_synced));
        }
    }
    verdicts
}

#[test]
fn a_sync_comes_before_each_acknowledgement() {
    let mut daemon = Daemon::with("");
    let mut retry = None;
    let calls = trace(&mut daemon, |daemon| {
        let app = App::register(daemon, 0);
        let route = app.authorize(&app);
        let parcels = [0, 1000, 10_000].repeat(4).into_iter().map(|size| route.sized(size));
        let last = parcels.map(|parcel| app.send(daemon, parcel)).last();
        assert_eq!(app.collect(daemon).len(), 12);
        app.send(daemon, route.sized(3_000_000));
        retry = Some((app, last.unwrap()));
    });
    assert_eq!(synced_before(&calls, |call| call.contains("HTTP/1.1 202")), [true; 13]);
    assert_eq!(
        synced_before(&calls, |call| call.contains("HTTP/1.1 200")),
        [true; 2],
        "the start, and the registration"
    );
    assert_eq!(
        synced_before(&calls, |call| call.contains(r#""\210\2\3\350""#)),
        [true],
        "the close with 1000"
    );
    let last_sync_of = |name| {
        let is_it = |call: &String| call.contains("sync(") && call.contains(name);
        calls.iter().rposition(is_it).unwrap()
    };
    let syncs = ["/awalad-upload-", "/parcels>", "awalad.db-wal>"].map(last_sync_of);
    assert!(syncs.is_sorted(), "a large parcel's file and its name are on disk before its row");
    assert!(!calls.iter().any(|call| call.starts_with("connect(")), "the daemon contacts nobody");

    let (app, parcel) = retry.unwrap();
    let calls = trace(&mut daemon, |daemon| drop(app.send(daemon, parcel)));
    assert_eq!(
        synced_before(&calls, |call| call.contains("HTTP/1.1 202")),
        [true],
        "a retry after a kill"
    );
}

#[test]
fn a_file_system_that_cannot_map_files_gets_a_rollback_journal() {
    let mut daemon = Daemon::with("");
    let [index, trace] =
        ["data/awalad.db-shm", "trace"].map(|name| daemon.path(name).display().to_string());
    let as_on_jffs2 =
        ["strace", "-D", "-f", "-o", &trace, "-P", &index, "-e", "inject=mmap:error=EINVAL"];
    daemon.wrapper = as_on_jffs2.map(Into::into).into();
    daemon.start();
    let app = App::register(&daemon, 0);
    let parcels = [0, 1_000_000].map(|size| app.send(&daemon, app.authorize(&app).sized(size)));
    assert!(daemon.path("data/awalad.db-journal").exists());
    daemon.json(&["backup", daemon.path("backup").to_str().unwrap()]);
    daemon.restart(Signal::KILL);
    assert!(app.collect(&daemon) == parcels);
    assert_eq!(daemon.status()["warnings"], serde_json::json!([]));
}
