//! Incoming connections, from binding a port to reading a request's body.
//!
//! A [`Port`] is bound early, and a [`Listener`] accepts its connections as far as a
//! [`ConnectionLimiter`] allows. Each connection is wrapped in a [`Meter`], which charges its
//! buffers to the memory budget, and in `lingering_close`, so that its last response is not lost.
//! [`http`] then hands each request to a transport, which reads the body through [`Uploads`] or
//! refuses the request with a [`Problem`]. Behind [`TrustedProxies`], all of that goes by the
//! client that the proxy names.

pub mod http;
mod limiter;
mod lingering_close;
mod listener;
mod meter;
mod port;
mod problem;
mod proxies;
mod upload;

pub use limiter::ConnectionLimiter;
pub use listener::Listener;
pub use meter::{BufferCost, Meter};
pub use port::Port;
pub use problem::Problem;
pub use proxies::TrustedProxies;
#[cfg(feature = "messenger")]
pub use upload::BodyReader;
pub use upload::{UploadError, Uploader, Uploads, check_size, read_small};
