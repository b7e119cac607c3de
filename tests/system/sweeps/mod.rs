//! Each file system call of a start, a backup, a restore and a wipe fails in turn with EIO: once,
//! and then from there on. Afterwards, on a healthy disk, nothing may be missing or half done.
//!
//! A call that is repeated many times on one file is only sampled, unless `SWEEP=all` is set.

mod backups;
mod calls;
mod plan;
mod restores;
mod starts;
mod tracer;
mod wipes;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};

use rustix::process::Signal;

use crate::known_gateway::{Verdict, require};
use crate::support::*;
use plan::{Fault, Sampling};
use tracer::{Trace, Traced};

/// One run within a sweep, in which one command meets one fault.
struct FaultRun {
    fault: Option<Fault>,
    trace: Trace,
}

impl FaultRun {
    /// Runs a command under the fault, and says whether it succeeded.
    fn run(&mut self, daemon: &mut Daemon, arguments: &[&str]) -> Result<bool, String> {
        self.finish(Traced::spawn(daemon, arguments, self.fault.clone()))
    }

    /// Starts a daemon under the fault. If it comes to listen, `visit` is called with it,
    /// and it is then stopped.
    fn serve<T>(
        &mut self,
        daemon: &mut Daemon,
        visit: impl FnOnce(&Daemon, SocketAddr) -> T,
    ) -> Result<Option<T>, String> {
        let traced = Traced::spawn(daemon, &["run"], self.fault.clone());
        let address = until("the daemon to listen or exit", || {
            let log = traced.stderr();
            let rest = log.split_once("serving PoWeb on http://").map(|(_, rest)| rest);
            let address = rest.and_then(|rest| rest.split_once('\n')?.0.parse().ok());
            (address.is_some() || traced.has_ended()).then_some(address)
        });
        let seen = address.map(|address| visit(daemon, address));
        traced.signal(Signal::TERM);
        self.finish(traced).map(|_| seen)
    }

    fn finish(&mut self, mut traced: Traced) -> Result<bool, String> {
        self.trace = traced.wait();
        let stderr = traced.stderr();
        require(!stderr.contains("panicked"), "it panics")?;
        match self.trace.code {
            Some(0) => Ok(true),
            Some(1) if self.fault.is_none() => Err(stderr),
            Some(1) => require(!stderr.is_empty(), "it fails without a word").map(|()| false),
            // A service manager gives up on exit code 2, which is for bad settings.
            Some(code) => Err(format!("it exits with {code}")),
            None => Err("it dies of a signal".into()),
        }
    }
}

/// Runs `scenario` once undisturbed, to learn its calls, and then once for each fault.
fn sweep(name: &str, sampling: Sampling, scenario: impl Fn(&mut FaultRun) -> Verdict) {
    let play = |fault| {
        let mut faulty = FaultRun { fault, trace: Trace::default() };
        let verdict = catch_unwind(AssertUnwindSafe(|| scenario(&mut faulty)));
        (faulty.trace, verdict.unwrap_or_else(|_| Err("the test panics, as shown above".into())))
    };
    let (clean, verdict) = play(None);
    assert_eq!(verdict, Ok(()), "with no fault at all");

    let faults = sampling.faults(&clean.calls);
    let (mut failures, mut missed) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
    for fault in &faults {
        let (trace, verdict) = play(Some(fault.clone()));
        if trace.injections == 0 {
            missed.push(fault.to_string());
        }
        if let Err(complaint) = verdict {
            failures.entry(complaint).or_default().push(fault.to_string());
        }
    }

    let (calls, hit) = (clean.calls.values().sum::<usize>(), faults.len() - missed.len());
    println!("{name}: {calls} calls, {hit} faults injected, and these missed: {missed:?}");
    let report = failures.iter().map(|(complaint, faults)| {
        format!("\n{complaint} ({}):\n    {}\n", faults.len(), faults.join(", "))
    });
    assert!(failures.is_empty(), "{name}:\n{}", report.collect::<String>());
    // Threads race, so the last few of some calls are not made in every run.
    assert!(hit >= 50 && missed.len() * 20 <= hit, "too few calls were made to fail");
}
