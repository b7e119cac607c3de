//! Choosing which calls a sweep makes fail.

use std::collections::BTreeMap;
use std::fmt;

use super::calls::Call;

#[derive(Clone)]
pub struct Fault {
    pub call: Call,
    /// Which of those calls fails, counting from 1.
    nth: usize,
    /// Whether all that follow it fail too.
    is_lasting: bool,
}

impl Fault {
    pub fn strikes(&self, nth: usize) -> bool {
        nth == self.nth || (self.is_lasting && nth > self.nth)
    }
}

/// Writes a fault as `pread(data/awalad.db) #3`, with a `+` if all later calls fail too.
impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{} #{}{}", self.call, self.nth, if self.is_lasting { "+" } else { "" })
    }
}

/// How a call that is repeated on one file is thinned out, unless `SWEEP=all` is set.
#[derive(Clone, Copy)]
pub enum Sampling {
    Usual,
    /// Only the first call of each kind on each file fails.
    Sparse,
}

impl Sampling {
    /// Chooses the faults to inject. `calls` says how often an undisturbed run makes each call.
    pub fn faults(self, calls: &BTreeMap<Call, usize>) -> Vec<Fault> {
        let is_exhaustive = std::env::var("SWEEP").is_ok_and(|extent| extent == "all");
        let mut faults = Vec::new();
        for (call, &count) in calls {
            let fault = |nth, is_lasting| Fault { call: call.clone(), nth, is_lasting };
            if is_exhaustive {
                faults.extend((1..=count).flat_map(|nth| [fault(nth, false), fault(nth, true)]));
                continue;
            }
            let samples = self.samples(call);
            faults
                .extend((1..=count).step_by(count.div_ceil(samples)).map(|nth| fault(nth, false)));
            // A fault that lasts from the very first call mostly keeps the work from beginning.
            if samples > 1 && count > 4 {
                faults.push(fault(count / 2, true));
            }
        }
        // When locking fails, SQLite assumes that another process holds the lock, and waits seconds
        // at each statement. No disk can cause that, since locks are kept in memory.
        faults.retain(|fault| !(fault.is_lasting && fault.call.name == "fcntl"));
        faults
    }

    /// Returns how many repeats of one call on one file are made to fail, at most.
    fn samples(self, call: &Call) -> usize {
        match (self, call.name) {
            (Self::Sparse, _) => 1,
            // SQLite makes these again and again, to lock its files and to look at them.
            (_, "fcntl" | "fstat" | "fstatat" | "fchown" | "lstat" | "stat") => 2,
            (_, "pread" | "pwrite" | "write" | "fsync") => 5,
            _ => 12,
        }
    }
}
