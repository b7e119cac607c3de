//! Tests that need more of Linux than `cargo test` may ask for: strace, util-linux, iproute2, and
//! root. Run them with `cargo test --test system`.

#[path = "../support/mod.rs"]
pub mod support;

mod full_disk;
mod network;
mod sandbox;
mod service;
mod syncs;
