//! The ways in which parcels reach this gateway and leave it.
//!
//! - [`poweb`] links apps to a private gateway, and a private gateway to its Internet gateway.
//! - [`pohttp`] links an Internet gateway to other hosts on the Internet.
//! - [`courier`] carries cargo between a private gateway and its Internet gateway, by hand.
//! - [`neighbour`] links two private gateways that have each other's cards.
//!
//! Each transport speaks one protocol, as a server and as a client, and turns what it hears into
//! calls on [`crate::gateway`], which decides whether a parcel is accepted and where it goes. What
//! a transport does decide is timing: when to offer, retry or reconnect. Those decisions are kept
//! in files without I/O, so that they can be tested without waiting.

pub mod courier;
pub mod neighbour;
pub mod pohttp;
pub mod poweb;
