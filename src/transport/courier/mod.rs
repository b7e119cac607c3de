//! Moving cargo when there is no Internet: over CogRPC (RS-008), or through a folder on a stick.
//!
//! Cargo is a sealed batch of parcels and acknowledgements between two gateways. A cargo collection
//! authorization (CCA) is the signed request with which a courier may collect a home's cargo.
//!
//! Over the network:
//! - `client` is a private gateway's side. It calls a courier that has come to the home.
//! - `server` is an Internet gateway's side, which couriers call. It accepts each call as a
//!   `server_call`, and has `delivery` take cargo or `collection` give it.
//! - `cogrpc` holds the protocol's names and messages, and `grpc` frames those over HTTP/2.
//!
//! On a stick:
//! - `stick_sync` runs in the daemon, and decides what to read, write and remove.
//! - `stick` defines the orders that it gives for that.
//! - `folder` runs in the command, and carries the orders out on the stick's files.
//!
//! `sync` holds what a sync with a courier and a sync with a stick have in common.

mod client;
mod cogrpc;
mod collection;
mod delivery;
mod folder;
mod grpc;
mod server;
mod server_call;
mod stick;
mod stick_sync;
mod sync;

pub use client::{find_courier, sync_with_courier};
pub use folder::Folder;
pub use server::CogrpcServer;
pub use stick::{Order, Reply, Stick};
pub use stick_sync::sync_with_stick;
pub use sync::{Progress, Summary, SyncError};
