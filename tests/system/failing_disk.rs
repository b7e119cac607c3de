//! A disk that fails its reads, or its writes, for a while. The gateway must not take that for damage
//! to the database, and must not blame an app for it.

use rustix::process::Signal;
use serde_json::Value;

use crate::disk::{Disk, Request};
use crate::known_gateway::salvages;
use crate::ledger::{Faults, Ledger};
use crate::support::*;

/// How many requests fail in a row. A short outage is the more treacherous, since it lets the
/// gateway act on what it has concluded from the errors.
const OUTAGES: [usize; 7] = [1, 2, 4, 8, 16, 64, usize::MAX];
const PAYLOAD_SIZES: [usize; 4] = [100, 20_000, 400_000, 100];

struct Trial {
    gateway: Daemon,
    is_running: bool,
    id: Value,
    ledger: Ledger,
    disk: Disk,
}

impl Trial {
    fn new() -> Self {
        let disk = Disk::new();
        let gateway = disk.daemon("gateway", "").started();
        let (id, ledger) = (gateway.status()["id"].clone(), Ledger::open(&gateway));
        Self { gateway, is_running: true, id, ledger, disk }
    }

    fn stop(&mut self, signal: Signal) {
        if std::mem::take(&mut self.is_running) {
            self.gateway.stop(signal);
        }
        assert!(!self.gateway.log().contains("panicked"), "{}", self.gateway.log());
    }

    /// As a service manager would. The gateway may well refuse to start on a failing disk.
    fn restart(&mut self) {
        self.stop(Signal::TERM);
        self.is_running = self.gateway.try_start().is_ok();
    }

    /// The gateway may serve the apps, ask them to retry or hang up, but must not blame them.
    fn let_apps_try(&self) {
        if !self.is_running {
            return;
        }
        let address = self.gateway.address();
        for _ in 0..2 {
            for size in PAYLOAD_SIZES {
                let status = self.ledger.deliver(address, &self.ledger.parcel(size));
                assert!(matches!(status, None | Some(202 | 500..)), "the answer was {status:?}");
            }
            // Most parcels are left in the queue, since only there can they be lost.
            let code = self.ledger.collect(address, 3);
            assert!(matches!(code, None | Some(1000 | 1011 | 1013)), "the close was {code:?}");
        }
    }

    fn assert_recovers(&mut self) {
        self.stop(Signal::TERM);
        self.disk.plug_in_again(0.0);
        self.restart();
        assert!(self.is_running, "it does not start on a healthy disk");
        self.ledger.audit(self.gateway.address());
        let status = self.gateway.status();
        assert_eq!(self.ledger.faults(), Faults::default());
        assert_eq!(salvages(&status), 0, "a sound database was salvaged");
        assert_eq!(status["id"], self.id);
    }
}

/// Puts a gateway through each outage, from the state that `prepare` leaves it in.
fn endure_outages(kind: Request, prepare: impl Fn(&mut Trial)) {
    let mut trial = Trial::new();
    for length in OUTAGES {
        println!("The next {length} requests to {kind:?} fail.");
        // That is more than SQLite's own cache holds.
        trial.ledger.queue(trial.gateway.address(), &PAYLOAD_SIZES.repeat(4));
        prepare(&mut trial);
        let earlier_refusals = trial.disk.refusals();
        trial.disk.fail(kind, length);
        trial.let_apps_try();
        trial.restart();
        trial.let_apps_try();
        assert!(trial.disk.refusals() > earlier_refusals, "nothing reached the failing drive");
        trial.assert_recovers();
    }
}

fn while_serving(trial: &mut Trial) {
    trial.disk.drop_cache();
}

fn after_a_stop(trial: &mut Trial) {
    trial.stop(Signal::TERM);
    trial.disk.drop_cache();
}

/// The kernel then knows nothing of the folders either, so even a look-up has to read.
fn after_a_power_cut(trial: &mut Trial) {
    trial.stop(Signal::KILL);
    trial.disk.plug_in_again(0.0);
}

#[test]
fn reads_that_fail_while_it_serves_cost_nothing() {
    endure_outages(Request::Read, while_serving);
}

#[test]
fn reads_that_fail_after_a_stop_cost_nothing() {
    endure_outages(Request::Read, after_a_stop);
}

#[test]
fn reads_that_fail_after_a_power_cut_cost_nothing() {
    endure_outages(Request::Read, after_a_power_cut);
}

#[test]
fn writes_that_fail_while_it_serves_cost_nothing() {
    endure_outages(Request::Write, while_serving);
}

#[test]
fn writes_that_fail_after_a_power_cut_cost_nothing() {
    endure_outages(Request::Write, after_a_power_cut);
}
