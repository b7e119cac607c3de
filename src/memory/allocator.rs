//! Settings for glibc's allocator, whose defaults suit large machines.
//!
//! It gives each thread a pool of its own, which takes 64 MiB of address space and keeps what was
//! freed in it, even blocks of megabytes. Calling `mallopt` would need `unsafe`, and the variables
//! that do the same are read only when a program starts. So the daemon starts itself again.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::Command;

/// The last is also the sign that it has been done, or that the operator has made a choice.
const SETTINGS: [(&str, &str); 3] = [
    // Larger blocks get a mapping of their own, which goes when they are freed.
    ("MALLOC_MMAP_THRESHOLD_", "262144"),
    ("MALLOC_TRIM_THRESHOLD_", "1048576"),
    ("MALLOC_ARENA_MAX", "1"),
];
/// glibc removes its own variables from the environment of a program that has file capabilities.
const MARK: &str = "AWALAD_ALLOCATOR_TUNED";

/// Replaces this process with itself, under the same id. It returns if there is no need, or if
/// that fails, which costs only memory. Call it before anything has been opened.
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
