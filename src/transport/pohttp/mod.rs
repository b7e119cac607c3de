//! PoHTTP (RS-007): parcels between hosts on the Internet, one `POST` each.

mod destination;
mod dispatch;
mod server;
mod turns;

pub use dispatch::keep_dispatching;
pub use server::Server;
