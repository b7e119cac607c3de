//! Tunes glibc's allocator, whose defaults suit large machines.
//!
//! By default it gives each thread an arena of its own, which takes 64 MiB of address space and
//! keeps what was freed in it, even blocks of megabytes. Calling `mallopt` would need `unsafe`, and
//! the environment variables that do the same are read only when a program starts. So the daemon
//! executes itself again, with those variables set.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::Command;

/// The environment variables to set. If the last is set already, either this has been done or the
/// operator has made a choice, so nothing is changed.
const SETTINGS: [(&str, &str); 3] = [
    // Larger blocks get a mapping of their own, which goes when they are freed.
    ("MALLOC_MMAP_THRESHOLD_", "262144"),
    ("MALLOC_TRIM_THRESHOLD_", "1048576"),
    ("MALLOC_ARENA_MAX", "1"),
];
/// A variable of our own that also shows that the tuning has been done. It is needed because glibc
/// removes its own variables from the environment of a program that has file capabilities.
const MARK: &str = "AWALAD_ALLOCATOR_TUNED";

/// Executes this program again with the allocator's settings, under the same process id. It returns
/// if there is no need for that, or if it fails, which costs only memory. Call it before anything
/// has been opened.
pub fn tune_allocator() {
    let is_set = |name| env::var_os(name).is_some();
    if !cfg!(target_env = "gnu") || is_set(MARK) || is_set(SETTINGS[2].0) {
        return;
    }
    let (Ok(program), mut arguments) = (env::current_exe(), env::args_os()) else { return };
    let name = arguments.next().unwrap_or_default();
    let _failure =
        Command::new(program).arg0(name).args(arguments).envs(SETTINGS).env(MARK, "1").exec();
}
