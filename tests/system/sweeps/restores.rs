//! Restores that meet a fault.

use std::fs;
use std::path::Path;

use rustix::process::Signal;

use super::{Sampling, sweep};
use crate::known_gateway::*;
use crate::support::*;

/// Puts the backup in the daemon's folder, where the calls that read it are swept too.
fn bring(backup: &Path, daemon: &Daemon) -> String {
    fs::copy(backup, daemon.path("backup")).unwrap();
    daemon.path("backup").display().to_string()
}

#[test]
fn a_restore_into_an_empty_folder_finishes_when_repeated() {
    let known = KnownGateway::new();
    let backup = known.back_up();
    sweep("a restore into an empty folder", Sampling::Usual, |faulty| {
        let mut daemon = Daemon::with(SETTINGS);
        let file = bring(&backup, &daemon);
        if !faulty.run(&mut daemon, &["restore", &file])? {
            // This is refused if the first try had come far enough for a start to finish it.
            daemon.run(&["restore", &file]);
        }
        start(&mut daemon)?;
        known.compare(&daemon, &daemon.path("data"))
    });
}

#[test]
fn a_forced_restore_leaves_one_gateway_or_the_other_whole() {
    let (new, mut old) = (KnownGateway::new(), KnownGateway::new());
    Messages::create(&new.daemon.path("data"), &["Alice"]).add(1, "new", b"new");
    Messages::create(&old.daemon.path("data"), &["Carol"]).add(2, "old", b"old");
    let backup = new.back_up();
    // A second key and a live log are things that could be left behind, to mix with the new ones.
    old.id = old.daemon.json(&["key", "rotate"])["id"].clone();
    old.daemon.stop(Signal::KILL);
    sweep("a restore over a gateway", Sampling::Usual, |faulty| {
        let mut daemon = old.copy();
        let file = bring(&backup, &daemon);
        let is_done = faulty.run(&mut daemon, &["restore", &file, "--force"])?;
        start(&mut daemon)?;
        let is_old = daemon.status()["id"] == old.id;
        require(!(is_done && is_old), "it exits 0, and the old gateway is still there")?;
        let (which, expected) = if is_old { ("old", &old) } else { ("restored", &new) };
        let accounts = |daemon: &Daemon| {
            let mut files = files_below(&daemon.path("data/messages"));
            files.retain(|name, _| name != "restored" && !name.ends_with("journal"));
            files
        };
        require(accounts(&daemon) == accounts(&expected.daemon), "the accounts are not its own")?;
        let is_marked = daemon.path("data/messages/restored").exists();
        require(is_marked != is_old, "the mark of a restore is wrong")?;
        let verdict = expected.compare(&daemon, &daemon.path("data"));
        verdict.map_err(|complaint| format!("in the {which} gateway: {complaint}"))
    });
}
