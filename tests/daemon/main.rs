//! Tests of the real binary, on loopback. Each starts a daemon of its own, and uses it as an app or
//! an operator would. They need nothing but Rust, so plain `cargo test` runs them.

// A test may well take a file that cannot be looked at for one that is missing.
#![allow(clippy::disallowed_methods)]

#[path = "../support/mod.rs"]
pub mod support;

#[cfg(feature = "messenger")]
mod accounts;
mod admin;
#[cfg(feature = "messenger")]
mod api;
mod backup;
mod backup_accounts;
mod collection;
mod commands;
mod deauthorizations;
mod delivery;
mod examples;
mod health;
mod http;
mod keepalive;
mod kills;
mod memory;
#[cfg(feature = "messenger")]
mod messages;
mod process;
mod reload;
mod tls;
mod wipe;
