//! Sending the parcels of the outbound queue to their next hop.
//!
//! A transport makes an [`OutboundSender`] and gives it a [`ParcelTransport`], which posts one
//! parcel and reports the [`Outcome`]. Everything else happens here:
//!
//! - `schedule` decides which page of the queue to read, which parcel to send and how long to
//!   wait. It does no I/O, and is given the time.
//! - `sender` carries out those decisions with tasks and timers, and reports back what happened.
//! - `queue` makes every call on the store: it lists parcels, reads them, and deletes those whose
//!   outcome calls for it.

mod queue;
mod schedule;
mod sender;

pub use queue::{NextHop, Outbound, OutboundParcel, Outcome};
pub use sender::{OutboundSender, ParcelTransport};
