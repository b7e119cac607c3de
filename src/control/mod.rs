//! Everything that an operator can ask of a running gateway, by a command or on the admin pages.
//!
//! Each thing that can be asked is a type in [`operations`], and that type names the type of its
//! answer. The daemon has one [`ControlServer`], which performs them all. The admin pages run in
//! the daemon and call it directly. A command runs in a process of its own, and calls the methods
//! of the same names on a [`ControlClient`]. Both sides take the answer's type from the operation,
//! so they cannot disagree about it. `operation` defines the three shapes of answer: one value, a
//! listing that is read a page at a time, and a stream of items that are sent as they happen.
//!
//! Between the client and the server lies a Unix socket in the data folder. `socket` carries lines
//! of JSON over it, `request` names the operations that may cross it, and `socket_server` hands
//! each request to the server. A sync with a USB stick needs messages both ways, and has its two
//! ends in `remote_stick`. All that concerns accounts, contacts and messages is in `accounts`.
//!
//! Most operations are one call on the gateway. Two parts have state of their own: `health` makes
//! the [`StatusReport`], and `courier_syncs` runs one sync at a time. [`format`](mod@format) turns
//! answers into English, so that the terminal, the status page and the log use the same words.
//!
//! To add an operation, define its type in `operations`. If a command needs it, also give it a
//! variant and a line of the `requests!` macro in `request`. The compiler then asks for the line in
//! `socket_server`.

#[cfg(feature = "messenger")]
pub mod accounts;
mod client;
mod courier_syncs;
pub mod format;
mod health;
mod operation;
pub mod operations;
mod remote_stick;
mod report;
mod request;
mod server;
mod socket;
mod socket_server;
mod warning_log;

pub use client::ControlClient;
pub use courier_syncs::{CourierSettings, CourierSyncs, SyncEvent, SyncOutcome};
pub use health::{DaemonState, HealthMonitor};
pub use report::StatusReport;
pub use server::ControlServer;
pub use socket::{BindError, ControlError, ControlListener, listening_process};
#[cfg(feature = "postgres")]
pub use socket_server::refuse_commands;
pub use socket_server::serve_socket;
