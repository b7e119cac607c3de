//! PoHTTP (RS-007): parcels between hosts on the Internet, one `POST` each. Only an Internet
//! gateway speaks it.
//!
//! `server` takes the parcels that other hosts post. The rest of the module sends parcels. Each
//! route (one home's parcels for one Internet address) has an outbound sender of its own, so that
//! an address which is down or slow holds up no other:
//!
//! - `dispatcher` scans the outbound queue for routes, and runs their senders.
//! - `schedule` tells it, without I/O, where to scan and which sender to run or to stop.
//! - `turns` is the part of that schedule which shares the running senders fairly among homes.
//! - `client` posts one parcel to one address, and interprets the answer.

mod client;
mod dispatcher;
mod schedule;
mod server;
mod turns;

pub use dispatcher::keep_dispatching;
pub use server::PohttpServer;
