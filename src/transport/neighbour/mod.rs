//! Links between neighbouring homes, which `docs/blackout-protocol.md` specifies.
//!
//! A link is two TLS connections, one for each direction, which either end may dial. After the
//! `handshake`, the end that sends is an HTTP/2 client on its `connection`, and the other end is the
//! server that is `receiving`.
//!
//! [`Links`] accepts calls, and keeps one `link` going for each neighbour. That dials when it must,
//! has `sending` deliver the parcels, and has `sharing` copy what is carried. `discovery` finds where
//! to dial, by mDNS.

mod connection;
mod discovery;
mod handshake;
mod link;
mod links;
mod receiving;
mod sending;
mod sharing;

pub use discovery::{keep_discovering, packet as mdns_packet};
pub use links::{Links, MAX_CONNECTIONS};

/// The paths of the requests on a link.
mod path {
    pub const PARCELS: &str = "/v1/parcels";
    pub const OFFERS: &str = "/v1/offers";
    pub const CARRIED: &str = "/v1/carried";
}
