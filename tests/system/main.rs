//! Tests that need more of Linux than `cargo test` may ask for: strace, util-linux, iproute2,
//! e2fsprogs, FUSE, loop devices and root. Run them with `cargo test --test system`.

// A test may well take a file that cannot be looked at for one that is missing.
#![allow(clippy::disallowed_methods)]

#[path = "../support/mod.rs"]
pub mod support;

mod disk;
mod failing_disk;
mod full_disk;
mod known_gateway;
mod ledger;
mod mounts;
mod namespace;
mod network;
mod power_cuts;
mod service;
// The sweeps' tracer knows the registers of one processor only.
#[cfg(target_arch = "x86_64")]
mod sweeps;
mod syncs;
