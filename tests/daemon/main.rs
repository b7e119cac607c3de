//! Tests of the real binary, on loopback.

// A test may well take a file that cannot be looked at for one that is missing.
#![allow(clippy::disallowed_methods)]

#[path = "../support/mod.rs"]
pub mod support;

mod admin;
mod backup;
mod collection;
mod commands;
mod delivery;
mod examples;
mod health;
mod http;
mod kills;
mod memory;
mod process;
mod reload;
mod supervision;
mod tls;
