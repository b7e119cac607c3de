//! Tests of the real binary, on loopback.

#[path = "../support/mod.rs"]
pub mod support;

mod backup;
mod collection;
mod commands;
mod delivery;
mod http;
mod kills;
mod process;
mod supervision;
mod tls;
