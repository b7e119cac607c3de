//! Backups that meet a fault.

use std::fs;

use rustix::process::Signal;

use super::{Sampling, sweep};
use crate::known_gateway::*;
use crate::support::*;

fn check_backup(known: &KnownGateway, file: &str) -> Verdict {
    let mut elsewhere = Daemon::with(SETTINGS);
    require(elsewhere.run(&["restore", file]).code == Some(0), "it cannot be restored")?;
    let restored = Messages::within(&elsewhere.path("data"));
    require(fs::read(restored.file(1)).is_ok_and(|file| file == b"content"), "a file is lost")?;
    require(restored.texts() == ["words"], "a message is lost")?;
    start(&mut elsewhere)?;
    known.compare(&elsewhere, &elsewhere.path("data"))
}

#[test]
fn a_backup_is_replaced_by_a_whole_one_or_not_at_all() {
    let mut known = KnownGateway::new();
    Messages::create(&known.daemon.path("data"), &["Alice"]).add(1, "words", b"content");
    let earlier = fs::read(known.back_up()).unwrap();
    known.add_parcel(100);
    // The backup then has a log to recover, and so writes to the gateway's own files too.
    known.daemon.stop(Signal::KILL);

    sweep("a backup", Sampling::Usual, |faulty| {
        let mut daemon = known.copy();
        let file = daemon.path("backup").display().to_string();
        fs::write(&file, &earlier).unwrap();
        let is_done = faulty.run(&mut daemon, &["backup", &file])?;
        if is_done || fs::read(&file).ok().as_ref() != Some(&earlier) {
            let which = if is_done { "a backup that exits 0" } else { "a backup that fails" };
            check_backup(&known, &file).map_err(|complaint| format!("{which}: {complaint}"))?;
        }
        start(&mut daemon)?;
        known.compare(&daemon, &daemon.path("data"))
    });
}
