//! Closes a socket without losing the last response that was written to it.
//!
//! A socket that is closed with unread data is reset, and a client that is still uploading then
//! sees a broken pipe instead of our early response. So whatever the client goes on sending is read
//! and discarded first, within limits.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep};

/// How much is discarded at most. It is twice the largest legal body, so that a client that is a
/// little over the limit gets its response too.
const MAX_DISCARDED: usize = 16 << 20;
const MAX_SILENCE: Duration = Duration::from_secs(2);
/// How long the discarding may last. The largest parcel takes 67 s at 1 Mbit/s.
const MAX_DURATION: Duration = Duration::from_secs(120);

/// A socket whose shutdown drains the peer's remaining data.
pub(super) struct LingeringClose {
    socket: TcpStream,
    closing: Option<Closing>,
}

struct Closing {
    discarded: usize,
    deadline: Instant,
    timer: Pin<Box<Sleep>>,
}

impl LingeringClose {
    pub fn new(socket: TcpStream) -> Self {
        Self { socket, closing: None }
    }
}

impl AsyncRead for LingeringClose {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(cx, buffer)
    }
}

impl AsyncWrite for LingeringClose {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { socket, closing } = self.get_mut();
        if closing.is_none() {
            ready!(Pin::new(&mut *socket).poll_shutdown(cx))?;
        }
        let closing = closing.get_or_insert_with(|| Closing {
            discarded: 0,
            deadline: Instant::now() + MAX_DURATION,
            timer: Box::pin(sleep(MAX_SILENCE)),
        });
        let mut scrap = [0; 16 << 10];
        while closing.discarded <= MAX_DISCARDED && closing.timer.as_mut().poll(cx).is_pending() {
            let mut buffer = ReadBuf::new(&mut scrap);
            ready!(Pin::new(&mut *socket).poll_read(cx, &mut buffer))?;
            if buffer.filled().is_empty() {
                break;
            }
            closing.discarded += buffer.filled().len();
            closing.timer.as_mut().reset(closing.deadline.min(Instant::now() + MAX_SILENCE));
        }
        Poll::Ready(Ok(()))
    }
}
