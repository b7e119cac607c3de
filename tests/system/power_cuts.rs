//! Power cuts at random moments. `CUTS=1000 cargo test --test system power_cuts -- --nocapture` is
//! the long mode.
//!
//! The power goes during a flush that is picked at random, and a random part of what was written
//! since the one before survives. That reaches every state that a cut at any instant could leave,
//! and spends no cuts on the time in which nothing is written.

use std::collections::HashMap;
use std::thread::scope;

use rustix::process::Signal;
use serde_json::Value;

use crate::disk::Disk;
use crate::known_gateway::{KnownGateway, SETTINGS, salvages, start};
use crate::ledger::{Faults, Ledger};
use crate::support::*;

/// The chances that an unsynced block outlasts a cut.
const SURVIVAL: [f64; 5] = [0.0, 0.1, 0.5, 0.9, 1.0];

/// What is going on when the power goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Work {
    Traffic,
    Rotation,
    FirstStart,
    Backup,
    Restore,
    ForcedRestore,
}

impl Work {
    /// Even a short run has each kind twice. After that, three rounds in four are traffic.
    fn of_round(round: usize) -> Self {
        use Work::*;
        let kinds = [Rotation, FirstStart, Backup, Restore, ForcedRestore];
        let period = if round < 12 { 6 } else { 20 };
        kinds.get(round % period).copied().unwrap_or(Traffic)
    }
}

struct Trial {
    gateway: Daemon,
    id: Value,
    ledger: Ledger,
    /// The parcels in the backup that is on the disk.
    backed_up: Option<Vec<Vec<u8>>>,
    /// A gateway to restore, and one for it to replace, each with a backup.
    known_gateways: [KnownGateway; 2],
    /// The most flushes that each kind of work has taken.
    lengths: HashMap<Work, usize>,
    /// How many cuts came before the work was done.
    interruptions: usize,
    disk: Disk,
}

impl Trial {
    fn new() -> Self {
        let disk = Disk::new();
        let gateway = disk.daemon("gateway", "").started();
        let known_gateways = [(); 2].map(|()| {
            let mut known = KnownGateway::new();
            known.back_up();
            known.daemon.stop(Signal::TERM);
            known
        });
        Self {
            id: gateway.status()["id"].clone(),
            ledger: Ledger::open(&gateway),
            gateway,
            backed_up: None,
            known_gateways,
            lengths: HashMap::new(),
            interruptions: 0,
            disk,
        }
    }

    fn round(&mut self, work: Work) {
        match work {
            Work::Traffic => self.cut(work, Self::carry_traffic),
            Work::Rotation => self.cut_rotation(),
            Work::FirstStart => self.cut_first_start(),
            Work::Backup => self.cut_backup(),
            Work::Restore | Work::ForcedRestore => self.cut_restore(work),
        }
        let status = self.gateway.status();
        assert_eq!(status["id"], self.id, "the id has changed");
        assert_eq!(salvages(&status), 0, "{}", self.gateway.log());
        self.ledger.audit(self.gateway.address());
    }

    /// Cuts the power during `action` or just after it, and then starts the gateway again. The
    /// first cut of each kind of work comes after it, so as to learn how long it is.
    fn cut<T>(&mut self, work: Work, action: impl FnOnce(&Self) -> T) -> T {
        let before = self.disk.flushes();
        if let Some(length) = self.lengths.get(&work) {
            self.disk.cut_power_after(fastrand::usize(..=*length));
        }
        let result = action(self);
        self.interruptions += usize::from(!self.disk.has_power());
        self.disk.cut_power();
        let length = self.lengths.entry(work).or_default();
        *length = (self.disk.flushes() - before).max(*length);

        self.gateway.stop(Signal::KILL);
        assert!(!self.gateway.log().contains("panicked"), "{}", self.gateway.log());
        self.disk.plug_in_again(fastrand::choice(SURVIVAL).unwrap());
        self.gateway.start();
        result
    }

    /// Returns the report of a command, unless the cut made it fail.
    fn attempt(&self, daemon: &Daemon, arguments: &[&str]) -> Option<Value> {
        let outcome = daemon.run(&[arguments, &["--json"]].concat());
        let is_done = outcome.code == Some(0);
        assert!(is_done || !self.disk.has_power(), "{outcome:?}");
        is_done.then(|| outcome.json())
    }

    fn carry_traffic(&self) {
        let (ledger, disk, address) = (&self.ledger, &self.disk, self.gateway.address());
        let send = || {
            for _ in (0..8).take_while(|_| disk.has_power()) {
                let status = ledger.deliver(address, &ledger.parcel(random_size()));
                assert!(status == Some(202) || !disk.has_power(), "the answer was {status:?}");
            }
        };
        scope(|scope| {
            let senders = [(); 3].map(|()| scope.spawn(send));
            // A parcel that has been collected cannot be lost, so half the time they pile up.
            if fastrand::bool() {
                while disk.has_power() && !senders.iter().all(|sender| sender.is_finished()) {
                    let code = ledger.collect(address, usize::MAX);
                    assert!(code == Some(1000) || !disk.has_power(), "the close was {code:?}");
                }
            }
        });
    }

    fn queue_some(&self) -> Vec<Vec<u8>> {
        self.ledger.queue(self.gateway.address(), &[(); 3].map(|()| random_size()))
    }

    fn cut_rotation(&mut self) {
        self.queue_some();
        let report =
            self.cut(Work::Rotation, |trial| trial.attempt(&trial.gateway, &["key", "rotate"]));
        // One that was cut short may or may not have taken effect. The audit shows either way that
        // the first key, under which the apps are registered, is still there.
        self.id = report.unwrap_or_else(|| self.gateway.status())["id"].clone();
    }

    fn cut_first_start(&mut self) {
        self.queue_some();
        let mut newcomer = self.disk.daemon("newcomer", SETTINGS);
        let served_as = self.cut(Work::FirstStart, |trial| {
            if let Err(log) = newcomer.try_start() {
                assert!(!trial.disk.has_power() && !log.contains("panicked"), "{log}");
                return None;
            }
            let status = trial.attempt(&newcomer, &["status"]);
            newcomer.stop(Signal::KILL);
            status.map(|status| status["id"].clone())
        });
        newcomer.start();
        let status = newcomer.status();
        assert_eq!(salvages(&status), 0, "{}", newcomer.log());
        assert!(served_as.is_none_or(|id| id == status["id"]), "the id has changed");
        newcomer.json(&["ping"]);
        drop(newcomer);
        self.disk.remove("newcomer");
    }

    fn cut_backup(&mut self) {
        let (queued, file) = (self.queue_some(), self.disk.path("backup"));
        let file = file.to_str().unwrap();
        let report =
            self.cut(Work::Backup, |trial| trial.attempt(&trial.gateway, &["backup", file]));

        let mut elsewhere = Daemon::with("");
        elsewhere.wrapper = self.disk.wrapper();
        elsewhere.json(&["restore", file]);
        let found = self.ledger.recipient.collect(&elsewhere.started());
        let is_earlier = report.is_none() && self.backed_up.as_ref() == Some(&found);
        assert!(found == queued || is_earlier, "the backup is neither the new one nor the last");
        self.backed_up = Some(found);
    }

    fn cut_restore(&mut self, work: Work) {
        self.queue_some();
        let files = self.known_gateways.each_ref().map(|known| known.daemon.path("backup"));
        let [new_backup, old_backup] = files.each_ref().map(|file| file.to_str().unwrap());
        let mut target = self.disk.daemon("target", SETTINGS);
        if work == Work::ForcedRestore {
            target.json(&["restore", old_backup]);
        }
        let report =
            self.cut(work, |trial| trial.attempt(&target, &["restore", new_backup, "--force"]));
        if report.is_none() && work == Work::Restore {
            // This is refused if the first try had come far enough for a start to finish it.
            target.run(&["restore", new_backup]);
        }

        assert_eq!(start(&mut target), Ok(()));
        let [new, old] = &self.known_gateways;
        let is_old = report.is_none() && target.status()["id"] == old.id;
        let expected = if is_old { old } else { new };
        assert_eq!(expected.compare(&target, &self.disk.path("target")), Ok(()));
        drop(target);
        self.disk.remove("target");
    }
}

/// Most fit in one row. Some are stored in pieces, and a few fill the log to a checkpoint.
fn random_size() -> usize {
    match fastrand::u8(..100) {
        0..2 => fastrand::usize(1_000_000..3_000_000),
        2..20 => fastrand::usize(16_000..400_000),
        _ => fastrand::usize(..8000),
    }
}

#[test]
fn nothing_that_was_promised_is_lost() {
    let cuts = std::env::var("CUTS").map_or(20, |count| count.parse().unwrap());
    let mut trial = Trial::new();
    for round in 0..cuts {
        let (work, before) = (Work::of_round(round), trial.ledger.faults());
        trial.round(work);
        if trial.ledger.faults() != before {
            println!("after cut {round}, during {work:?}: {:?}", trial.ledger.faults());
        }
    }
    let faults @ Faults { lost, altered, delivered_twice } = trial.ledger.faults();
    println!(
        "{cuts} cuts ({} in the middle of a sync), {} parcels accepted, {lost} lost, \
         {altered} altered, {delivered_twice} delivered twice after an acknowledged collection",
        trial.interruptions,
        trial.ledger.accepted()
    );
    assert_eq!(faults, Faults::default());
}
