//! `awalad`, a gateway for the Awala network.
//!
//! The supported interfaces are the command line, the settings and the network protocols. Of this
//! library, only [`main`] is. Each module imports only from the rows below its own:
//!
//! | Modules | Job |
//! |---|---|
//! | `cli` | Arguments and output. |
//! | `daemon` | Wiring, signals, logs, the scheduler, the control socket and the status page. |
//! | `poweb`, `pohttp`, `courier`, `tunnel` | Transports: they turn connections into calls on `gateway`. |
//! | `gateway` | The rules: registration, admission, routing, collection and revocation. |
//! | `store`, `net` | All SQL and files; listeners, connections, TLS, HTTP and DNS. |
//! | `message` | Message formats. Pure. |
//! | `pki` | Keys, certificates and paths. Pure. |
//! | `address`, `asn1`, `buffer`, `clock`, `config`, `textual` | Foundations. |

mod address;
mod asn1;
mod buffer;
mod cli;
mod config;
mod courier;
mod daemon;
mod gateway;
mod net;
mod pohttp;
mod poweb;
mod store;
mod textual;
mod tunnel;

// Reachable only so that this project's own tests and fuzzers can build and read messages.
#[doc(hidden)]
pub mod clock;
#[doc(hidden)]
pub mod message;
#[doc(hidden)]
pub mod pki;

#[doc(hidden)]
pub use tunnel::frame as tunnel_frame;

#[cfg(test)]
mod testing;

pub use cli::main;
