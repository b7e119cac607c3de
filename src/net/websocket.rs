//! Sets up a WebSocket with bounded buffers, at either end of a connection whose handshake is done.

use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};

use super::Stream;

/// The limits of one WebSocket, in bytes.
pub struct WebSocketLimits {
    /// The size of the read buffer, which is held for as long as the socket is open.
    pub read_buffer: usize,
    /// How much may wait to be written. Without this limit, pongs would pile up for a peer that
    /// pings and never reads.
    pub unsent: usize,
    pub frame: usize,
    pub message: usize,
}

impl WebSocketLimits {
    /// Starts a WebSocket with these limits on `stream`.
    pub async fn apply<S: Stream>(&self, stream: S, role: Role) -> WebSocketStream<S> {
        let config = WebSocketConfig::default()
            .read_buffer_size(self.read_buffer)
            .write_buffer_size(0)
            .max_write_buffer_size(self.unsent)
            .max_frame_size(Some(self.frame))
            .max_message_size(Some(self.message));
        WebSocketStream::from_raw_socket(stream, role, Some(config)).await
    }
}
