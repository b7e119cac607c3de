//! Starts that meet a fault. Each goes on to serve a little and to stop, which is swept too.

use std::fs;

use rustix::process::Signal;

use super::{FaultRun, Sampling, sweep};
use crate::known_gateway::*;
use crate::support::*;

const PAGE_SIZE: usize = 1024;

/// Starts a copy of the known gateway under the fault, offers it one more parcel, and starts it again.
fn start_twice(known: &KnownGateway, faulty: &mut FaultRun) -> Verdict {
    let (mut daemon, parcel) = (known.copy(), known.route.hello());
    let answer = faulty.serve(&mut daemon, |_, address| known.sender.try_deliver(address, &parcel));
    start(&mut daemon)?;
    let mut found = known.collect_from(&daemon, &daemon.path("data"))?;
    let is_kept = found.pop_if(|last| *last == parcel).is_some();
    require(found == known.parcels, "there are other parcels too")?;
    match answer?.and_then(Result::ok).map(|answer| answer.status) {
        Some(202) => require(is_kept, "a parcel that got 202 meanwhile is lost"),
        None | Some(500..) => Ok(()),
        Some(status) => Err(format!("a sound parcel gets {status}")),
    }
}

#[test]
fn a_start_after_a_clean_stop_loses_nothing() {
    let mut known = KnownGateway::new();
    known.daemon.stop(Signal::TERM);
    sweep("a start after a clean stop", Sampling::Usual, |faulty| start_twice(&known, faulty));
}

#[test]
fn a_start_after_a_kill_loses_nothing() {
    let mut known = KnownGateway::new();
    known.daemon.stop(Signal::KILL);
    assert!(fs::metadata(known.daemon.path("data/awalad.db-wal")).unwrap().len() > 0);
    sweep("a start after a kill", Sampling::Usual, |faulty| start_twice(&known, faulty));
}

#[test]
fn a_salvage_keeps_as_much_as_an_undisturbed_one() {
    let mut known = KnownGateway::new();
    known.daemon.stop(Signal::TERM);
    // A parcel ends with its signature, which nothing else in the file resembles.
    let mark = known.parcels[3].last_chunk::<32>().unwrap();
    let file = known.daemon.path("data/awalad.db");
    let mut database = fs::read(&file).unwrap();
    let last_page =
        database.windows(mark.len()).position(|bytes| bytes == mark).unwrap() / PAGE_SIZE;
    // The page before the parcel's last leads to it, so SQLite notices the loss.
    database.chunks_mut(PAGE_SIZE).nth(last_page - 1).unwrap().fill(0);
    fs::write(file, database).unwrap();

    let before = std::mem::take(&mut known.parcels);
    known.salvages = 1;
    let undisturbed = known.copy().started();
    known.parcels = known.collect_from(&undisturbed, &undisturbed.path("data")).unwrap();
    drop(undisturbed);
    let kept: Vec<_> = before.iter().map(|parcel| known.parcels.contains(parcel)).collect();
    assert!((before.len() / 2..before.len()).contains(&known.parcels.len()), "{kept:?}");
    sweep("a salvage", Sampling::Usual, |faulty| start_twice(&known, faulty));
}

#[test]
fn a_first_start_can_be_repeated() {
    // Each run has to make a key, which takes longer than all the rest.
    sweep("a first start", Sampling::Sparse, |faulty| {
        let mut daemon = Daemon::with(SETTINGS);
        let certificate = |daemon: &Daemon| fs::read(daemon.path("data/tls-certificate.pem")).ok();
        let seen = faulty.serve(&mut daemon, |daemon, _| {
            (daemon.run(&["status", "--json"]), certificate(daemon))
        });
        start(&mut daemon)?;
        let status = daemon.status();
        require(salvages(&status) == 0, "a needless salvage")?;
        if let Some((earlier, pinned)) = seen? {
            let is_same = earlier.code != Some(0) || earlier.json()["id"] == status["id"];
            require(is_same, "the id has changed")?;
            require(pinned == certificate(&daemon), "tls-certificate.pem has changed")?;
        }
        let app = App::register(&daemon, 0);
        let parcel = app.send(&daemon, app.authorize(&app).hello());
        require(app.collect(&daemon) == [parcel], "it does not carry parcels")
    });
}
