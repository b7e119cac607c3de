//! The ways in which parcels reach this gateway and leave it.
//!
//! Each transport speaks one protocol, as a server and as a client, and turns what it hears into
//! calls on [`crate::gateway`]. None decides anything about a parcel, and none uses the store.

pub mod courier;
pub mod pohttp;
pub mod poweb;
