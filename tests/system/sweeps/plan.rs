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

/// As `pread(data/awalad.db) #3`, with a `+` if it lasts.
impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{} #{}{}", self.call, self.nth, if self.is_lasting { "+" } else { "" })
    }
}

/// How a call that is repeated on one file is thinned out, unless `SWEEP=all` is set.
#[derive(Clone, Copy)]
pub enum Sampling {
    Usual,
    /// Only the first of each fails.
    Sparse,
}

impl Sampling {
    /// `calls` says how often an undisturbed run makes each.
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
            // SQLite takes a lock that fails for one that another process holds, and waits for it for
            // seconds at each statement. No disk can cause that, since locks are kept in memory.
            faults.retain(|fault| !(fault.is_lasting && fault.call.name == "fcntl"));
            faults
                .extend((1..=count).step_by(count.div_ceil(samples)).map(|nth| fault(nth, false)));
            // A fault that lasts from the very first call mostly keeps the work from beginning.
            if samples > 1 && count > 4 {
                faults.push(fault(count / 2, true));
            }
        }
        // SQLite takes a lock that fails for one that another process holds, and waits for it for
        // seconds at each statement. No disk can cause that, since locks are kept in memory.
        faults.retain(|fault| !(fault.is_lasting && fault.call.name == "fcntl"));
        faults
    }

    /// The most that are made to fail of one call on one file.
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
