//! `awalad`, a gateway for the Awala network.
//!
//! The supported interfaces are the command line, the settings and the network protocols. Of this
//! library, only [`main`] is. `docs/architecture.md` explains the modules.

// Tests may well take a file that cannot be looked at for one that is missing.
#![cfg_attr(test, allow(clippy::disallowed_methods))]

#[cfg(feature = "acme")]
mod acme;
mod address;
mod admin;
mod armor;
mod asn1;
mod cli;
mod config;
mod control;
mod daemon;
#[cfg_attr(not(feature = "messenger"), path = "endpoint/absent.rs")]
mod endpoint;
mod files;
mod gateway;
mod memory;
#[cfg(feature = "messenger")]
mod messenger;
mod net;
mod rate_limiter;
mod secret;
mod session;
mod store;
mod text_file;
mod textual;
mod transport;
mod tunnel;

// Reachable only so that this project's own tests and fuzzers can build and read messages.
#[doc(hidden)]
pub mod clock;
#[doc(hidden)]
pub mod message;
#[doc(hidden)]
pub mod pki;

#[cfg(feature = "messenger")]
#[doc(hidden)]
pub use endpoint::wire as endpoint_wire;
#[doc(hidden)]
pub use transport::neighbour::mdns_packet;
#[doc(hidden)]
pub use tunnel::frame as tunnel_frame;

#[cfg(test)]
mod testing;

pub use cli::main;
