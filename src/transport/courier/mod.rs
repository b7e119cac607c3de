//! Moving cargo when there is no Internet: over CogRPC (RS-008), or through a folder on a stick.
//!
//! Cargo is a sealed batch of parcels and acknowledgements between two gateways. A cargo collection
//! authorization (CCA) is the signed request with which a courier may collect a home's cargo.
//!
//! Over the network:
//! - `client` makes the calls. A home uses it to `visit` a courier, and a carrier for `forwarding` to
//!   Internet gateways. `handover` says when a home's visit includes its queue.
//! - `server` takes the calls, at an Internet gateway or a carrier. It accepts each as a `server_call`,
//!   and has `delivery` take cargo, or `collection` give the `answer` to a request.
//! - `cogrpc` holds the protocol's names and messages, and `grpc` frames those over HTTP/2.
//!
//! On a stick:
//! - `stick_sync` runs in the daemon, and decides what to read, write and remove.
//! - `stick` defines the orders that it gives for that.
//! - `folder` runs in the command, and carries the orders out on the stick's files.
//!
//! `sync` holds what a sync with a courier and a sync with a stick have in common, and `intake` gives
//! the gateway what either has brought.

mod answer;
mod client;
mod cogrpc;
mod collection;
mod delivery;
mod folder;
mod forwarding;
mod grpc;
mod handover;
mod intake;
mod server;
mod server_call;
mod stick;
mod stick_sync;
mod sync;
mod visit;

pub use folder::Folder;
pub use forwarding::Forwarder;
pub use handover::Handover;
pub use server::CogrpcServer;
pub use stick::{Order, Reply, Stick};
pub use stick_sync::{StickOptions, sync_with_stick};
pub use sync::{Progress, Summary, SyncError};
pub use visit::{find_courier, sync_with_courier};
