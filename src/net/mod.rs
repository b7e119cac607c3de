//! What every transport needs from the network: listeners, TLS, HTTP, and uploads in bounded memory.

pub mod http;
mod linger;
mod listener;
mod slots;
pub mod tls;
mod upload;

use tokio::io::{AsyncRead, AsyncWrite};

pub use listener::{Door, Listener, Port};
pub use slots::{Slot, Slots};
pub use upload::{UploadError, Uploads, read_small};

/// A connection, with or without TLS.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}
