//! Tests of the real binary, on loopback.

#[path = "../support/mod.rs"]
pub mod support;

mod admin;
mod backup;
mod collection;
mod commands;
mod delivery;
mod examples;
mod http;
mod kills;
mod process;
mod reload;
mod supervision;
mod tls;
