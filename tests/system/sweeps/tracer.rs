//! Running a command with one of its file system calls failing.
//!
//! strace can fail a call too, but it counts for each thread apart, and every connection to SQLite
//! has a thread. The first read of the second connection could never fail without that of the
//! first failing before it. This tracer counts for the whole process.

use std::collections::BTreeMap;
use std::fs;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::process::{ChildStdin, Stdio};
use std::thread::JoinHandle;

use nix::libc::{EIO, ENOSYS};
use nix::sys::ptrace::{self, Options};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use rustix::process::{PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};
use tempfile::NamedTempFile;

use super::calls::Call;
use super::plan::Fault;
use crate::support::{Daemon, until};

/// What the tracer saw.
#[derive(Default)]
pub struct Trace {
    /// How often each call was made.
    pub calls: BTreeMap<Call, usize>,
    pub injections: usize,
    /// The exit code, unless a signal ended the process.
    pub code: Option<i32>,
}

pub struct Traced {
    /// Unlike a process id, this cannot come to mean another process.
    process: OwnedFd,
    stderr: NamedTempFile,
    tracer: Option<JoinHandle<Trace>>,
}

impl Traced {
    #[expect(clippy::zombie_processes, reason = "the tracer waits for it")]
    pub fn spawn(daemon: &mut Daemon, arguments: &[&str], fault: Option<Fault>) -> Self {
        // The shell holds the command back until its input ends, by when the tracer has attached.
        let gate = ["sh", "-c", r#"read -r _; exec "$@""#, "sh"].map(Into::into).into();
        let wrapper = std::mem::replace(&mut daemon.wrapper, gate);
        let mut command = daemon.command(arguments);
        daemon.wrapper = wrapper;

        let stderr = NamedTempFile::new().unwrap();
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(stderr.reopen().unwrap());
        let mut child = command.spawn().unwrap();
        let process = pidfd_open(rustix::process::Pid::from_child(&child), PidfdFlags::empty());
        let (pid, gate) = (Pid::from_raw(child.id().cast_signed()), child.stdin.take().unwrap());
        let tracer = Tracer { folder: daemon.folder.path().into(), fault, trace: Trace::default() };
        let tracer = std::thread::spawn(move || tracer.follow(pid, gate));
        Self { process: process.unwrap(), stderr, tracer: Some(tracer) }
    }

    pub fn stderr(&self) -> String {
        fs::read_to_string(&self.stderr).unwrap()
    }

    pub fn has_ended(&self) -> bool {
        self.tracer.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Sends a signal to the process, or does nothing if it has ended.
    pub fn signal(&self, signal: Signal) {
        pidfd_send_signal(&self.process, signal).ok();
    }

    pub fn wait(&mut self) -> Trace {
        until("the traced command to end", || self.has_ended().then_some(()));
        self.tracer.take().unwrap().join().unwrap()
    }
}

impl Drop for Traced {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
    }
}

/// The tracer and its process take turns at every call. In a virtual machine, waking another core
/// for each turn makes that several times slower.
fn share_a_core_with(process: Pid) {
    let mut core = CpuSet::new();
    core.set(sched_getcpu());
    for thread in [None, rustix::process::Pid::from_raw(process.as_raw())] {
        sched_setaffinity(thread, &core).unwrap();
    }
}

struct Tracer {
    folder: PathBuf,
    fault: Option<Fault>,
    trace: Trace,
}

impl Tracer {
    fn follow(mut self, process: Pid, gate: ChildStdin) -> Trace {
        share_a_core_with(process);
        let options = Options::PTRACE_O_TRACESYSGOOD
            | Options::PTRACE_O_TRACECLONE
            | Options::PTRACE_O_EXITKILL;
        ptrace::seize(process, options).expect("this test needs ptrace");
        ptrace::interrupt(process).unwrap();
        drop(gate);
        // The children of other threads belong to other tests.
        let only_ours = WaitPidFlag::__WALL | WaitPidFlag::__WNOTHREAD;
        loop {
            let (thread, signal) = match waitpid(None, Some(only_ours)).unwrap() {
                WaitStatus::Exited(ended, code) if ended == process => {
                    return Trace { code: Some(code), ..self.trace };
                }
                WaitStatus::Signaled(ended, ..) if ended == process => return self.trace,
                WaitStatus::PtraceSyscall(thread) => {
                    self.inspect(thread);
                    (thread, None)
                }
                WaitStatus::PtraceEvent(thread, ..) => (thread, None),
                WaitStatus::Stopped(thread, signal) => (thread, Some(signal)),
                _ => continue,
            };
            // This fails if another thread has ended the process meanwhile.
            ptrace::syscall(thread, signal).ok();
        }
    }

    /// A thread stops here both before and after each call.
    fn inspect(&mut self, thread: Pid) {
        let error = |number: i32| i64::from(-number).cast_unsigned();
        // Until the call has been made, the kernel keeps this error in place of its result.
        let entering = ptrace::getregs(thread).ok().filter(|found| found.rax == error(ENOSYS));
        let Some(mut registers) = entering else { return };
        let Some(call) = Call::entered(thread, &registers, &self.folder) else { return };
        let fault = self.fault.as_ref().filter(|fault| fault.call == call);
        let count = self.trace.calls.entry(call).or_default();
        *count += 1;
        if fault.is_some_and(|fault| fault.strikes(*count)) {
            // The kernel skips a call with this number, and leaves the result as we have set it.
            (registers.orig_rax, registers.rax) = (u64::MAX, error(EIO));
            self.trace.injections += usize::from(ptrace::setregs(thread, registers).is_ok());
        }
    }
}
